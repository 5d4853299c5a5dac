"""`demo`, and its simulated grids. They resemble real ones, and are no evidence of anything."""

import tempfile
from pathlib import Path

import click
import numpy as np
import pandas as pd

from lowtide.data import times
from lowtide.data.mix import emission_factors, intensity
from lowtide.data.series import Floats, Series
from lowtide.data.times import DAY, HOUR
from lowtide.sdk.client.blocking import Client
from lowtide.settings import SERVICES, Settings
from lowtide_cli.commands.serve import announce, with_gateway_ports
from lowtide_cli.hosting.supervisor import Supervisor
from lowtide_cli.plans import in_words
from lowtide_cli.report import show

_PORT = click.IntRange(0, 65535)
# Solar and wind capacity, and steady clean output, each relative to mean demand; then coal's part of the rest.
_GRIDS = {
    "simulated-hydro": (0.1, 0.2, 0.55, 0.0),
    "simulated-solar": (0.75, 0.15, 0.15, 0.05),
    "simulated-wind": (0.15, 0.8, 0.1, 0.3),
    "simulated-coal": (0.2, 0.15, 0.1, 0.75),
}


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
    grids = _simulated_grids(present)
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


def _simulated_grids(end: int, days: int = 40) -> list[Series]:
    """Hourly series for the `days` up to `end`, each with an outage of some hours in its last days."""
    rng = np.random.default_rng(7)
    hours = np.arange(end // HOUR - 24 * days, end // HOUR)

    def weather(memory_hours: float) -> Floats:
        """Smooth noise of unit variance, with a value for each hour."""
        lags = np.arange(8 * memory_hours)
        kernel = np.exp(-lags / memory_hours) * lags**0.5
        return np.convolve(rng.normal(size=len(hours) + len(kernel) - 1), kernel / np.linalg.norm(kernel), "valid")

    grids = []
    for grid, (solar, wind, steady, coal) in _GRIDS.items():
        weekday = (hours * HOUR // DAY + 3) % 7  # Monday is 0, and the epoch fell on a Thursday.
        weekend = weekday >= 5
        demand = (1 + 0.16 * np.cos(2 * np.pi * (hours - 17) / 24) + 0.02 * weather(3)) * (1 - 0.08 * weekend)
        sun = np.cos(2 * np.pi * (hours - 12) / 24).clip(0) * (0.85 + 0.1 * weather(14)).clip(0.2, 1)
        mix = {
            "solar": solar * sun,
            "wind": wind / (1 + np.exp(0.5 - 0.6 * weather(16))),
            "hydro": np.full(len(hours), steady),
        }
        fossil = (demand - sum(mix.values())).clip(0.06)
        values = intensity(mix | {"coal": coal * fossil, "gas": (1 - coal) * fossil}, emission_factors("lifecycle", {}))
        outage = len(hours) - int(rng.integers(30, 90))
        values[outage : outage + 9] = np.nan
        grids.append(Series(grid, int(hours[0]) * HOUR, HOUR, values))
    return grids
