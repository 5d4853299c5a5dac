"""`footprint`."""

import json
from dataclasses import asdict, replace
from datetime import timedelta
from pathlib import Path

import click

from lowtide.errors import InvalidInputError
from lowtide.sdk.client.fetching import fetching_for_meter
from lowtide.sdk.client.footprints import Footprint
from lowtide.sdk.files.hints import Hints
from lowtide.sdk.files.meters import METER_UNITS, read_meter
from lowtide.sdk.files.reading import is_file, read_series
from lowtide.sdk.files.writing import write_table
from lowtide.sdk.notices import tell, tell_notes
from lowtide.settings import BACKENDS
from lowtide_cli import options as opt
from lowtide_cli.connection import Connection
from lowtide_cli.report import show


@click.command()
@click.argument("meter", type=opt.FILE)
@click.option("--grid", "source", required=True, metavar="GRID|FILE", help="A stored grid, a zone, or a file of one.")
@click.option(
    "--meter-unit",
    type=click.Choice(list(METER_UNITS), case_sensitive=False),
    metavar="UNIT",
    help=f"If the meter states none: {', '.join(METER_UNITS)}.",
)
@click.option(
    "--running-total/--no-running-total",
    default=None,
    help="Whether its values add up all use so far. [default: as they look]",
)
@click.option(
    "--shift", "shift_percent", type=opt.PERCENT, help="Say what delaying this share of the use would have saved."
)
@click.option("--within", type=opt.SPAN, help="With --shift, the longest delay.")
@click.option("--model", help="For the forecasts of --shift. See `lowtide models`.")
@opt.screening_option
@opt.json_option
@click.option("--output", type=opt.TABLE, help="Write a row per month, as CSV or Parquet.")
@opt.plot_option
@opt.with_hints
@opt.with_connection
def footprint(
    meter: Path,
    source: str,
    meter_unit: str | None,
    running_total: bool | None,
    shift_percent: float | None,
    within: timedelta | None,
    model: str | None,
    screening: bool,
    as_json: bool,
    output: Path | None,
    plot: Path | None,
    hints: Hints,
    connection: Connection,
) -> None:
    """Show what a meter's electricity emitted, by the grid's observed intensity.

    METER has times and energy, power or a running total. A zone's history is fetched. Gaps in either are estimated.
    """
    if (shift_percent is None) != (within is None):
        raise click.UsageError("--shift and --within go together")
    table = read_meter(meter, hints, meter_unit, running_total)
    of_grid = replace(hints, columns={}, date_order=None, decimal=None, encoding=None, sheet=None)
    series = read_series(Path(source), of_grid) if is_file(source) else []
    if len(series) > 1:
        raise InvalidInputError(f"{source}: it holds several grids; `lowtide import` it, and name one")
    with (
        connection.open(BACKENDS if within else ()) as client,
        fetching_for_meter(client, connection.settings, [] if series else [source], table),
    ):
        if within:
            tell("forecasting every six hours of the meter's time, for --shift")
        found = client.footprint(
            table,
            series or source,
            timezone=hints.timezone,
            shift_percent=shift_percent,
            within=within,
            model=model,
            screening=screening,
        )
    if output:
        write_table(found.months, output)
    if plot:
        found.plot(plot)
    if as_json:
        texts = {"basis": str(found.basis), "accounting": found.basis.accounting}
        click.echo(json.dumps(asdict(found) | texts | {"months": found.months.to_dict("records")}, indent=2))
    else:
        unused = [name for name in found.months if str(name).startswith("estimated") and not found.months[name].any()]
        show(found.months.drop(columns=unused), decimals=1)
        click.echo("\n".join(_in_words(found, shift_percent)))
    tell_notes(found.notes)


def _in_words(found: Footprint, shift_percent: float | None) -> list[str]:
    def share(kg: float) -> str:
        return f"{kg:,.1f} kg" + (f" ({100 * kg / found.emissions_kg:.1f}%)" if found.emissions_kg > 0 else "")

    excess = found.at_yearly_mean_kg - found.emissions_kg
    lines = [
        f"{found.energy_kwh:,.1f} kWh on {found.grid} emitted {found.emissions_kg:,.1f} kgCO2eq ({found.basis})",
        f"  the yearly mean intensity would claim {found.at_yearly_mean_kg:,.1f} kg, "
        f"which is {share(abs(excess))} {'less' if excess < 0 else 'more'}",
        f"  {found.estimated_energy_percent:.1f}% of the energy is estimated, "
        f"and the intensity for {found.estimated_intensity_percent:.1f}% of it",
    ]
    if found.saved_by_forecasts_kg is not None and found.saved_with_foresight_kg is not None:
        lines.append(
            f"  shifting {shift_percent:g}% would have saved {share(found.saved_by_forecasts_kg)} by "
            f"{found.model}'s forecasts of the time, and {share(found.saved_with_foresight_kg)} with foresight"
        )
    return lines
