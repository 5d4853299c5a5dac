"""What a gateway says of its services, checkpoints and stored grids."""

import time
from collections.abc import Iterator

import pandas as pd

from lowtide.errors import LowtideError, UnauthenticatedError
from lowtide.modelling.checkpoints import FAILED
from lowtide.sdk.client.blocking import Client
from lowtide.sdk.client.configured import client_for
from lowtide.settings import Settings
from lowtide_cli.diagnostics.findings import Finding
from lowtide_cli.diagnostics.models import HORIZON, SyntheticSeries, check_model, out_of_time
from lowtide_cli.diagnostics.staleness import check_served_data

_LISTING_SERVICES = ("tsfm", "statistical", "imputation")
_LIGHT_MODELS = ("persistence", "lowtide-mini")  # One from each service, in case the other is down.
_MOST_GRIDS = 5


def check_gateway(address: str, settings: Settings, seconds: float, *, is_remote: bool) -> Iterator[Finding]:
    """Its services, and each of their models, within `seconds` in all."""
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
    series = SyntheticSeries()
    ready = listing[listing["ready"]]
    with connect() as client:
        if model := next((name for name in _LIGHT_MODELS if name in set(ready["id"])), None):
            yield _check_conformal(client, series, model)
    yield from _check_listing(listing)
    if is_remote:
        with connect() as client:
            yield from _check_stored_grids(client)
        with connect() as client:
            yield from check_served_data(client)
    else:
        yield from _check_named_models(settings, listing)
    # `auto` is left out: it only blends the others, and would hindcast the slowest of them many times over.
    for model, service in ready.loc[ready["service"] != "gateway", ["id", "service"]].itertuples(index=False):
        check = "imputer" if service == "imputation" else "model"
        with connect() as client:
            yield (
                check_model(client, series, check, model) if time.monotonic() < deadline else out_of_time(check, model)
            )


def _check_listing(listing: pd.DataFrame) -> Iterator[Finding]:
    """Which services answered, and why each model is not ready. One that nobody set up is no failure."""
    outages = listing.loc[listing["id"] == "", "reason"]
    for service in _LISTING_SERVICES:
        if count := int((listing["service"] == service).sum()):
            yield Finding("ok", "service", service, f"lists {count} models")
        else:
            reason = next((reason for reason in outages if service in reason), "it lists no models")
            yield Finding("fail", "service", service, reason, _cure(service))
    for model in listing[(listing["id"] != "") & ~listing["ready"]].to_dict("records"):
        name, reason = model["id"], model["reason"]
        if name in listing.attrs["failed_checkpoints"] or name.startswith("checkpoints."):
            name = name.removeprefix("checkpoints.")
            cure = f"mend or remove checkpoints.{name} of the {model['service']} service"
            yield Finding("fail", "checkpoint", name, reason.removeprefix(FAILED), cure)
        elif model["default_for"]:
            yield Finding("fail", "model", name, f"it is a default, and not ready: {reason}")
        else:
            yield Finding("skip", "imputer" if model["service"] == "imputation" else "model", name, reason)


def _check_named_models(settings: Settings, listing: pd.DataFrame) -> Iterator[Finding]:
    """A failure for each model in the configuration that no service has."""
    ids = set(listing.loc[listing["service"] != "imputation", "id"].str.lower())
    named = {"model": settings.model} | {f"grids.{grid}.model": entry.model for grid, entry in settings.grids.items()}
    for key, model in named.items():
        if model and model.strip().lower() not in ids:
            yield Finding("fail", "configuration", key, f"there is no model {model!r}", "see `lowtide models`")


def _check_conformal(client: Client, series: SyntheticSeries, model: str) -> Finding:
    """It lists no models, so it is asked for an interval around this one's forecast."""
    try:
        result = client.forecast(series.history, model=model, horizon=HORIZON, stateless=True)
    except LowtideError as error:
        return Finding("fail", "service", "conformal", str(error), _cure("conformal"))
    if result.details["calibrated"].all() and (result.table["lower"] < result.table["upper"]).all():
        return Finding("ok", "service", "conformal", "calibrated an interval")
    return Finding("fail", "service", "conformal", "a forecast came without a calibrated interval", _cure("conformal"))


def _check_stored_grids(client: Client) -> Iterator[Finding]:
    """A running gateway's database, and its providers as its last refreshes found them."""
    try:
        grids = client.grids()
    except LowtideError as error:
        yield Finding("fail", "database", "", str(error), "run `lowtide doctor` beside the gateway, without --gateway")
        return
    yield Finding("ok", "database", "", f"the gateway reads {len(grids)} grids")
    failing = grids[grids["refresh_error"] != ""]
    for grid in failing[:_MOST_GRIDS].to_dict("records"):
        cure = "`lowtide doctor` beside the gateway, without --gateway, tries its providers"
        yield Finding("fail", "refresh", grid["grid"], grid["refresh_error"], cure)
    if len(failing) > _MOST_GRIDS:
        yield Finding("fail", "refresh", "", f"{len(failing) - _MOST_GRIDS} more grids failed", "see `lowtide grids`")
    elif len(grids) and failing.empty:
        yield Finding("ok", "refresh", "", "no grid's last one failed")


def _cure(service: str) -> str:
    return f"read its log, and check the gateway's services.{service} and token"
