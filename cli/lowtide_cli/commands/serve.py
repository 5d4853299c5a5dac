"""`serve`."""

from pathlib import Path

import click
import uvloop

from lowtide.serving.server import Server, join_address
from lowtide.settings import SERVICES, Settings, load_settings
from lowtide_cli.hosting.host import Host
from lowtide_cli.hosting.supervisor import Supervisor, configured_port

GATEWAY_PORT = 50050
HTTP_PORT = 8050
_PORT = click.IntRange(0, 65535)


@click.command()
@click.argument("services", nargs=-1, type=click.Choice(SERVICES), metavar="[SERVICE]...")
@click.option("--host", help="The address to listen on. [default: 127.0.0.1]")
@click.option("--port", type=_PORT, help=f"The gateway's gRPC port, or a lone service's. [default: {GATEWAY_PORT}]")
@click.option("--http-port", type=_PORT, help=f"The gateway's HTTP port. [default: {HTTP_PORT}]")
@click.option("--db", metavar="URL", help="SQLite file or PostgreSQL URL. [default: in your data folder]")
@click.option(
    "--allow-insecure", is_flag=True, default=None, help="Listen beyond loopback with neither TLS nor tokens."
)
@click.option("--zone", "zones", multiple=True, metavar="ZONE", help="Keep this zone's history and weather fresh.")
@click.option("--offline", is_flag=True, help="Call no provider and no model hub.")
@click.option("--config", type=click.Path(dir_okay=False, path_type=Path), help="TOML file. [default: ./lowtide.toml]")
def serve(
    services: tuple[str, ...],
    config: Path | None,
    allow_insecure: bool | None,
    zones: tuple[str, ...],
    offline: bool,
    **flags: object,
) -> None:
    """Run all five services, each as a process, or those named: tsfm, statistical, imputation, conformal, gateway."""
    names = list(dict.fromkeys(services or SERVICES))
    settings = load_settings(
        config,
        security={"allow_insecure": allow_insecure or None},
        zones=list(zones) or None,
        offline=offline or None,
        **flags,
    )
    if zones and "gateway" not in names:
        raise click.UsageError("--zone needs the gateway")
    if "gateway" in names:
        settings = with_gateway_ports(settings)
    elif len(names) > 1 and flags["port"] is not None:
        raise click.UsageError("--port needs the gateway or a single service; set the others' under [services]")
    elif settings.port is None:
        settings = settings.with_changes(port=configured_port(names[0], settings))
    if len(names) == 1:
        host = Host(names, settings)
        uvloop.run(host.serve(lambda: _announce_lone(names[0], settings, host.servers[names[0]])))
        return
    with Supervisor(names, settings) as supervisor:
        announce(settings, supervisor.ports, supervisor.http_port)
        supervisor.wait()


def with_gateway_ports(settings: Settings) -> Settings:
    """The settings with the gateway's usual gRPC and HTTP ports in place of any that are unset."""
    defaults = {"port": GATEWAY_PORT, "http_port": HTTP_PORT}
    return settings.with_changes(**{name: port for name, port in defaults.items() if getattr(settings, name) is None})


def _announce_lone(name: str, settings: Settings, server: Server) -> None:
    if reason := server.unready_reason:
        click.echo(f"{name} is not ready ({reason}): gRPC on {join_address(settings.host, server.port)}")
    else:
        announce(settings, {name: server.port}, server.http_port)


def announce(settings: Settings, ports: dict[str, int], http_port: int | None) -> None:
    """Print where the gateway listens, or without one where each service does, and the dashboard's address."""
    names = ["gateway"] if "gateway" in ports else list(ports)
    for name in names:
        click.echo(f"{name} is ready: gRPC on {join_address(settings.host, ports[name])}")
    if http_port:
        scheme = "https" if settings.security.tls_cert else "http"
        click.echo(f"dashboard: {scheme}://{join_address(settings.host, http_port)}/")
