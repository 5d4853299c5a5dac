"""Every check in order, on this machine or through a running gateway."""

import os
import tempfile
import time
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

from lowtide.errors import LowtideError, UnauthenticatedError
from lowtide.sdk.client.blocking import Client
from lowtide.sdk.client.configured import client_for
from lowtide.settings import SERVICES, Settings
from lowtide_cli.checkup import services
from lowtide_cli.checkup.configuration import check_configuration
from lowtide_cli.checkup.database import check_database
from lowtide_cli.checkup.device import check_device
from lowtide_cli.checkup.findings import Finding
from lowtide_cli.checkup.known_series import KnownSeries
from lowtide_cli.checkup.models import check_model, out_of_time
from lowtide_cli.checkup.providers import check_providers
from lowtide_cli.checkup.staleness import check_served_data, check_stored_data
from lowtide_cli.connection import Connection
from lowtide_cli.hosting.host import Host, private

_LIGHT_MODELS = ("persistence", "lowtide-mini")  # One from each service, in case the other is down.


def check_all(connection: Connection, seconds: float) -> Iterator[Finding]:
    """`seconds` bounds the calls to providers and services. Loading checkpoints comes on top."""
    try:
        settings = connection.settings
    except LowtideError as error:
        yield Finding(
            "fail", "configuration", "", str(error).removeprefix("configuration: "), "see docs/configuration.md"
        )
        return
    yield from check_configuration(settings, _source(connection.config))
    if connection.gateway:
        yield Finding("skip", "device", "", "it is the services' own", "run this beside them, without --gateway")
        yield from _through_gateway(connection.gateway, settings, seconds, is_remote=True)
        return
    with ThreadPoolExecutor(1) as beside:
        providers = beside.submit(check_providers, settings, seconds / 2)
        data: list[Finding] = []
        yield check_database(
            settings.db.get_secret_value(), lambda store: data.extend(check_stored_data(settings, store))
        )
        yield from data
        yield check_device(settings.compute)
        yield from _on_own_services(settings, seconds)
        yield from providers.result()


def _source(config: Path | None) -> str:
    path = config or Path(os.environ.get("LOWTIDE_CONFIG") or "lowtide.toml")
    return f"{path} and the environment" if path.exists() else "the environment, as there is no lowtide.toml"


def _on_own_services(settings: Settings, seconds: float) -> Iterator[Finding]:
    with tempfile.TemporaryDirectory() as folder:
        # A scratch store keeps the real one unmigrated, and a service that is ready can say what failed.
        own = private(settings).with_changes(db=str(Path(folder, "store.db")), zones=[])
        with Host(SERVICES, own) as host:
            yield from _through_gateway(host.address("gateway"), own, seconds, is_remote=False)


def _through_gateway(address: str, settings: Settings, seconds: float, *, is_remote: bool) -> Iterator[Finding]:
    deadline = time.monotonic() + seconds

    def allowed() -> float:
        """One call that hangs takes half of the time at most, and so leaves some for the rest."""
        return max(0.1, min(seconds / 2, deadline - time.monotonic()))

    def connect() -> Client:
        return client_for(address, settings.with_changes(limits={"call_time": allowed()}))

    try:
        with connect() as client:
            listing = client.models()
    except UnauthenticatedError as error:
        yield Finding("fail", "service", "gateway", str(error), "set LOWTIDE_SECURITY__TOKEN to one of its tokens")
        return
    except LowtideError as error:
        yield Finding("fail", "service", "gateway", str(error), "check that it runs, its address and the TLS settings")
        return
    yield Finding("ok", "service", "gateway", f"answers at {address}" if is_remote else "started in this process")
    known = KnownSeries()
    ready = listing[listing["ready"]]
    with connect() as client:
        if model := next((name for name in _LIGHT_MODELS if name in set(ready["id"])), None):
            yield services.check_conformal(client, known, model)
    yield from services.check_listing(listing)
    if is_remote:
        with connect() as client:
            yield from services.check_stored_grids(client)
        yield from check_served_data(address, settings, allowed())
    else:
        yield from services.check_named_models(settings, listing)
    # `auto` is left out: it only blends the others, and would hindcast the slowest of them many times over.
    for model, service in ready.loc[ready["service"] != "gateway", ["id", "service"]].itertuples(index=False):
        check = "imputer" if service == "imputation" else "model"
        with connect() as client:
            yield check_model(client, known, check, model) if time.monotonic() < deadline else out_of_time(check, model)
