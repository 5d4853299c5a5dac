"""`demo`."""

import tempfile
from pathlib import Path

import click
import pandas as pd

from lowtide.data import times
from lowtide.data.times import HOUR
from lowtide.sdk.client.blocking import Client
from lowtide.settings import SERVICES, Settings
from lowtide_cli.commands.serve import announce, with_gateway_ports
from lowtide_cli.hosting.supervisor import Supervisor
from lowtide_cli.plans import in_words
from lowtide_cli.report import show
from lowtide_cli.simulated import simulated_grids

_PORT = click.IntRange(0, 65535)


@click.command()
@click.option("--serve", is_flag=True, help="Stay up afterwards, with the dashboard.")
@click.option("--port", type=_PORT, help="The gateway's gRPC port. [default: 50050 with --serve]")
@click.option("--http-port", type=_PORT, help="The gateway's HTTP port. [default: 8050 with --serve]")
def demo(serve: bool, **ports: int | None) -> None:
    """Run the five services as five processes on simulated grids, forecast them and plan a job."""
    with tempfile.TemporaryDirectory() as scratch:
        settings = Settings().with_changes(db=str(Path(scratch) / "demo.db"), log_level="warning", **ports)
        if serve:
            settings = with_gateway_ports(settings)
        with Supervisor(SERVICES, settings) as services, Client(f"127.0.0.1:{services.ports['gateway']}") as client:
            click.echo(
                "Running: " + ", ".join(f"{name} (pid {process.pid})" for name, process in services.processes.items())
            )
            _show(client)
            if serve:
                click.echo()
                announce(settings, services.ports, services.http_port)
                services.wait()


def _show(client: Client) -> None:
    present = int(times.now()) // HOUR * HOUR
    grids = simulated_grids(present)
    ids = [series.grid for series in grids]
    client.push(grids)
    rows = []
    refreshed = {}
    for result in client.watch_forecasts():
        refreshed[result.details["grid"].iloc[0]] = result
        if len(refreshed) == len(grids):
            break
    for grid in ids:
        day = refreshed[grid].table.head(24)
        about = refreshed[grid].details.iloc[0]
        best = day.iloc[day["forecast"].argmin()]
        weights = ", ".join(f"{member} {shares.mean():.0%}" for member, shares in about["weights"].items())
        rows.append(
            {
                "grid": grid,
                "now": day["forecast"].iloc[0],
                "cleanest hour (UTC)": best["time"],
                "then": best["forecast"],
                "95% interval": f"{best['lower']:.0f} to {best['upper']:.0f}",
                "imputed hours": about["imputed_count"],
                f"{about['model']}'s weights": weights,
            }
        )
    click.echo("\nThe next 24 hours on simulated grids, in gCO2eq/kWh (lifecycle):\n")
    show(pd.DataFrame(rows), decimals=0)
    click.echo("\nA 3-hour, 10 kW job on simulated-solar that must end within 24 hours:\n")
    click.echo("\n".join(in_words(client.schedule("simulated-solar", duration=3, within=24, power_kw=10))))
