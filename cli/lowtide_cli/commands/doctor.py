"""`doctor`: every check in order, on this machine or through a running gateway."""

import json
import os
import tempfile
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from dataclasses import asdict
from pathlib import Path

import click

from lowtide.errors import LowtideError, NotReadyError
from lowtide.settings import SERVICES, Settings
from lowtide_cli import options as opt
from lowtide_cli.connection import Connection
from lowtide_cli.diagnostics.configuration import check_configuration
from lowtide_cli.diagnostics.database import check_database
from lowtide_cli.diagnostics.device import check_device
from lowtide_cli.diagnostics.findings import Finding
from lowtide_cli.diagnostics.providers import check_providers
from lowtide_cli.diagnostics.services import check_gateway
from lowtide_cli.diagnostics.staleness import check_stored_data
from lowtide_cli.hosting.host import Host, private


@click.command()
@click.option("--json", "as_json", is_flag=True, help="Print one JSON object.")
@click.option("--timeout", type=click.FloatRange(1, 86_400), default=45, metavar="SECONDS", help="For all its calls.")
@opt.with_connection
def doctor(as_json: bool, timeout: float, connection: Connection) -> None:
    """Check the configuration, database, data, services, providers, device and checkpoints, and run each model."""
    if connection.gateway and connection.db:
        raise click.UsageError("--db and --gateway do not go together: a gateway has its own database")
    findings = []
    for finding in _check_all(connection, timeout):
        findings.append(finding)
        if not as_json:
            click.echo(finding.line())
    failed = sum(finding.status == "fail" for finding in findings)
    if as_json:
        click.echo(json.dumps({"ok": not failed, "checks": list(map(asdict, findings))}, indent=2))
    if failed:
        raise NotReadyError(f"{failed} of {len(findings)} checks failed")


def _check_all(connection: Connection, seconds: float) -> Iterator[Finding]:
    """`seconds` bounds the calls to providers and services. Loading checkpoints comes on top."""
    try:
        settings = connection.settings
    except LowtideError as error:
        yield Finding("fail", "configuration", "", str(error).removeprefix("configuration: "), "see docs/reference.md")
        return
    yield from check_configuration(settings, _source(connection.config))
    if connection.gateway:
        yield Finding("skip", "device", "", "it is the services' own", "run this beside them, without --gateway")
        yield from check_gateway(connection.gateway, settings, seconds, is_remote=True)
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
            yield from check_gateway(host.address("gateway"), own, seconds, is_remote=False)
