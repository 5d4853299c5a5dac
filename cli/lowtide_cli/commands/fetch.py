"""`fetch`."""

import asyncio
from collections.abc import Sequence
from dataclasses import replace
from datetime import datetime
from pathlib import Path
from typing import Any, get_args

import click

from lowtide.data import times
from lowtide.data.covariates import Run
from lowtide.data.mix import FactorTable, with_intensity
from lowtide.data.series import IMPORTS_IN_WORDS, Accounting, Series
from lowtide.data.times import format_time
from lowtide.data.zones import suggestion
from lowtide.errors import InvalidInputError, LowtideError, NotFoundError, NotReadyError, Reason
from lowtide.sdk.client.fetching import ask_to_fetch
from lowtide.sdk.client.stored import history_table
from lowtide.sdk.files.writing import write_table
from lowtide.sdk.notices import give_credit, tell, tell_notes
from lowtide.settings import GridSettings, ProviderName, Settings
from lowtide_cli import options as opt
from lowtide_cli.connection import Connection
from lowtide_cli.zone_weather import run_table, zone_named
from lowtide_gateway.fetching import Download, Feeds, IntensityMethod, credits_of

_NAME_A_PROVIDER = "pass --provider, or configure one under [grids]"


@click.command()
@click.argument("grid")
@click.option(
    "--provider", type=click.Choice(get_args(ProviderName)), help="[default: as configured, else the catalogue's]"
)
@click.option("--zone", help="The provider's name for the grid.")
@click.option("--start", type=opt.TIME, help="[default: where the stored data ends, or 90 days ago]")
@click.option("--end", type=opt.TIME, help="[default: now]")
@click.option("--accounting", type=opt.ACCOUNTING, help="Whether a new grid counts imports. [default: consumption]")
@click.option("--factor-table", type=click.Choice(get_args(FactorTable)), help="A new grid's factors. [default: zone]")
@click.option("--switch", is_flag=True, help="Apply those two to a stored grid: replace its history and forecasts.")
@click.option("--prices", is_flag=True, help="Its day-ahead prices too, from now on, where they are free to use.")
@click.option("--output", type=opt.TABLE, help="Write a file instead of storing.")
@opt.with_connection
def fetch(
    grid: str,
    provider: str | None,
    zone: str | None,
    start: datetime | None,
    end: datetime | None,
    accounting: Accounting | None,
    factor_table: FactorTable | None,
    switch: bool,
    prices: bool,
    output: Path | None,
    connection: Connection,
) -> None:
    """Download a zone's history and weather, or a grid's from its provider. `lowtide fetch DE` needs no key."""
    settings = connection.settings
    if not (provider or zone or end or output):
        options = {"start": start, "accounting": accounting, "factor_table": factor_table, "switch": switch}
        if _fetch_by_name(connection, grid, options | {"prices": prices}):
            return
    if switch or prices:
        raise InvalidInputError(
            f"{'--switch' if switch else '--prices'} is for a zone that was fetched by name, "
            "or a grid with a configured provider, and goes without --provider, --zone, --end and --output"
        )
    provider = provider or settings.grids.get(grid, GridSettings()).provider
    may_add = bool(provider) or grid == "GB"  # For Britain, no provider has ever had to be named.
    if not provider:
        catalogued = zone_named(settings, grid)
        if not catalogued:
            raise InvalidInputError(f"grid {grid!r} has no provider{suggestion(grid) or '; ' + _NAME_A_PROVIDER}")
        grid = catalogued.id
        provider = catalogued.sources[0].provider if zone else None
    settings = settings.with_changes(grids={grid: {"provider": provider, "zone": zone}})
    if output:
        method = IntensityMethod.chosen(settings, grid, accounting, factor_table)
        series, _ = _download(settings, grid, method, start, end, stored_until=None, covariates=False)
        write_table(history_table(with_intensity(series, settings.factors_of(grid))), output)
        return
    if factor_table:
        remedy = f"set grids.{grid}.factor_table instead"
        raise InvalidInputError(f"a pushed grid would forget --factor-table, and later fetches would mix two; {remedy}")
    with connection.open(backends=()) as client:
        known = client.grids().dropna(subset="end_time").set_index("grid")
        until = None
        method = IntensityMethod.chosen(settings, grid, accounting)
        if grid in known.index:
            if not may_add:
                raise InvalidInputError(f"grid {grid!r} holds data that this could overwrite; {_NAME_A_PROVIDER}")
            until = int(known["end_time"][grid].timestamp())
            method = replace(method, accounting=known["accounting"][grid] or None)
            if accounting not in (None, method.accounting):
                remedy = "leave out --accounting, or use another id"
                raise InvalidInputError(f"grid {grid!r} is not known to be stored as {accounting}; {remedy}")
        # The store does not know a pushed grid's factors. Its generation has the worldwide ones, as it always had.
        is_table_chosen = settings.refresh.factor_table or settings.grids[grid].factor_table
        if method.accounting != "consumption" and not is_table_chosen:
            method = replace(method, factor_table="worldwide")
        series, runs = _download(settings, grid, method, start, end, until, covariates=end is None)
        stored = client.push([series])
        client.push_covariates([run_table(run) for run in runs], grid=grid)
    click.echo(f"{grid} ({series.basis}): {stored.added:,} values added, {stored.revised:,} revised")
    tell_notes(stored.notes)


def _fetch_by_name(connection: Connection, name: str, options: dict[str, Any]) -> bool:
    """Have the gateway fetch a zone, so that later commands keep it fresh. Gives whether it took that on."""
    if connection.settings.offline:
        raise NotReadyError("nothing is fetched, because Lowtide is set to be offline", reason=Reason.OFFLINE)
    with connection.open(backends=()) as client:
        rows, _ = ask_to_fetch(client, [name], at_once=True, **options)
        if not rows:
            return False
        [row] = rows
        if row["error"]:
            raise row["error"]
        grid = row["grid"]
        stored = client.grids().set_index("grid").loc[grid]
    click.echo(f"{grid} ({stored['basis']}): {row['added']:,} values added, {row['revised']:,} revised")
    _tell_of_imports(grid, stored["accounting"], stored["notes"])
    return True


def _download(
    settings: Settings,
    grid: str,
    method: IntensityMethod,
    start: datetime | None,
    end: datetime | None,
    stored_until: int | None,
    covariates: bool,
) -> tuple[Series, list[Run]]:
    """A grid's observations from its first source that has them, and with `covariates` the present runs too."""
    now = int(times.now())
    feeds = Feeds(settings)
    stop = min(now, int(end.timestamp())) if end else now
    first = int(start.timestamp()) if start else feeds.resume_from(stored_until, stop)
    if first >= stop:
        raise InvalidInputError("--start must lie before --end, and before now")

    async def download() -> tuple[Download | None, tuple[list[Run], list[LowtideError]]]:
        found = await feeds.download(feeds.sources(grid), method, first, stop)
        if not (found and covariates):
            return found, ([], [])
        return found, await feeds.covariates(found.place, now)

    try:
        found, (runs, problems) = asyncio.run(download())
    finally:
        feeds.close()
    if not found:
        raise NotFoundError(f"the provider has no data for {grid!r} from {format_time(first)} to {format_time(stop)}")
    give_credit(credits_of(feeds.used))
    tell_notes(found.notes, grid)
    _tell_of_imports(grid, found.method.accounting, found.import_notes)
    for problem in problems:
        tell(f"note: no covariates: {problem}")
    return found.series, runs


def _tell_of_imports(grid: str, accounting: Accounting | None, notes: Sequence[str]) -> None:
    if accounting:
        tell(f"{grid}: its intensity is {IMPORTS_IN_WORDS[accounting]}")
    tell_notes(notes, grid)
