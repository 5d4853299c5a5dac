"""`schedule` and `plan`."""

import json
from dataclasses import asdict, replace
from pathlib import Path
from typing import Any

import click

from lowtide.errors import InvalidInputError
from lowtide.sdk.client.batches import EVERY_GRID, Timetable
from lowtide.sdk.client.job_options import wants_stored_prices
from lowtide.sdk.files.hints import Hints
from lowtide.sdk.files.job_lists import for_other_files, read_jobs
from lowtide.sdk.files.reading import is_file
from lowtide.sdk.files.writing import write_table
from lowtide.sdk.notices import tell, tell_notes
from lowtide_cli import options as opt
from lowtide_cli import plans
from lowtide_cli.candidates import read_candidates
from lowtide_cli.connection import Connection
from lowtide_cli.report import fail_if_any, show

_own_forecast_option = click.option(
    "--forecast", "own", type=opt.FILE, help="Plan on your own table of time, forecast and optionally grid."
)
_model_option = click.option("--model", help="See `lowtide models`.")
_grids_option = click.option("--grid", "grids", multiple=True, metavar="ID", help="Only this grid of the files.")


@click.command()
@click.argument("sources", nargs=-1, metavar="[FILE|GRID]...")
@_own_forecast_option
@opt.with_job
@click.option("--interruptible", is_flag=True, help="The job may pause.")
@_model_option
@opt.screening_option
@opt.covariates_option
@opt.zone_option
@_grids_option
@click.option("--keep", is_flag=True, help="Store the job, to be re-planned until it starts. Stored grids only.")
@click.option("--id", "job_id", metavar="ID", help="With --keep, the job's id. [default: a random one]")
@opt.pool_option
@opt.labels_option("With --keep, a label to find the job and group its savings by.")
@opt.json_option
@click.option(
    "--print-start",
    "form",
    type=click.Choice(list(plans.START_FORMS)),
    help="Print only the start, as this program takes it. The rest goes to stderr.",
)
@opt.with_hints
@opt.with_connection
def schedule(
    sources: tuple[str, ...],
    own: Path | None,
    job: dict[str, Any],
    interruptible: bool,
    model: str | None,
    screening: bool,
    covariates: tuple[Path, ...],
    zone: str | None,
    grids: tuple[str, ...],
    keep: bool,
    job_id: str | None,
    pool: str | None,
    labels: dict[str, str],
    as_json: bool,
    form: str | None,
    hints: Hints,
    connection: Connection,
) -> None:
    """Find the cleanest time and grid for a job.

    A GRID is a stored grid, or a zone or cloud region whose history and weather are then fetched and
    kept. With none, all stored grids are ranked. Savings are against starting at once on the first GRID,
    or with files alone on their first grid.
    """
    opt.check_deadline(job)
    if form and (as_json or interruptible):
        raise click.UsageError("--print-start goes with neither --json nor --interruptible")
    if (job_id is not None or pool or labels) and not keep:
        raise click.UsageError("--id, --pool and --label go with --keep")
    if keep and (own or model or not screening or any(map(is_file, sources))):
        raise click.UsageError(
            "--keep goes with stored grids and their current forecasts, not with files, --model or --no-screening"
        )
    job = opt.with_prices_read(opt.in_zone(job, hints.timezone), hints) | {"interruptible": interruptible}
    found = read_candidates(
        connection, sources, hints, job["start"], own=own, covariates=covariates, zone=zone, grids=grids
    )
    with found.open(prices=wants_stored_prices(job)) as client:
        if keep:
            stored = client.create_job(found.names, job_id=job_id, pool=pool, labels=labels, **job)
            if job_id and stored.state in ("finished", "cancelled"):
                raise InvalidInputError(f"job {job_id!r} is over; give each job an id of its own")
            answer, job_id = stored.schedule, stored.id
        else:
            answer = client.schedule(
                found.data or None, found.covariates, forecasts=found.forecasts, model=model, screening=screening, **job
            )
    answer = replace(answer, errors=found.explained(answer.errors))
    lines = plans.in_words(answer, hints.timezone) + ([f"Stored as job {job_id}."] if keep else [])
    if as_json:
        extra = {"job": job_id} if keep else {}
        click.echo(json.dumps(plans.as_json(answer) | extra, indent=2, default=plans.json_time))
    elif form:
        click.echo(plans.start_for(form, answer.plan))
        for line in lines:
            tell(line)
    else:
        click.echo("\n".join(lines))
    for error in answer.errors.values():
        tell(f"note: not ranked: {error}")
    tell_notes(answer.notes)


def _by_grid(_: click.Context, __: click.Parameter, texts: tuple[str, ...]) -> dict[str, float]:
    limits = {}
    for text in texts:
        grid, _equals, number = text.rpartition("=")
        try:
            limits[grid or EVERY_GRID] = float(number)
        except ValueError:
            raise click.BadParameter(f"{text!r} is neither a number nor GRID=NUMBER") from None
    return limits


@click.command()
@click.argument("jobs", type=opt.FILE)
@click.argument("sources", nargs=-1, metavar="[FILE|GRID]...")
@click.option(
    "--max-running", multiple=True, callback=_by_grid, metavar="[GRID=]N", help="Jobs at once, on each grid or on one."
)
@click.option("--max-power", multiple=True, callback=_by_grid, metavar="[GRID=]KW", help="The same for their power.")
@_own_forecast_option
@opt.with_job_defaults
@click.option("--interruptible", is_flag=True, help="The jobs may pause.")
@_model_option
@opt.screening_option
@opt.covariates_option
@opt.zone_option
@_grids_option
@opt.json_option
@click.option("--output", type=opt.TABLE, help="Write a row per slot, as CSV or Parquet. Sum emissions_share_kg.")
@opt.with_hints
@opt.with_connection
def plan(
    jobs: Path,
    sources: tuple[str, ...],
    max_running: dict[str, Any],
    max_power: dict[str, float],
    own: Path | None,
    job: dict[str, Any],
    interruptible: bool,
    model: str | None,
    screening: bool,
    covariates: tuple[Path, ...],
    zone: str | None,
    grids: tuple[str, ...],
    as_json: bool,
    output: Path | None,
    hints: Hints,
    connection: Connection,
) -> None:
    """Plan many jobs together, under limits on what each grid runs at once.

    JOBS is a table with a row per job and any of the columns id, duration, within, deadline, start, hours,
    weekdays, timezone, power, interruptible, upper_bound and grids. The options of the same names fill its
    empty cells. The other arguments are as for `schedule`.
    """
    rows = read_jobs(jobs, hints)
    hints = for_other_files(hints)
    start = opt.in_zone(job, hints.timezone)["start"]
    found = read_candidates(connection, sources, hints, start, own=own, covariates=covariates, zone=zone, grids=grids)
    in_files = {one.grid for one in found.data if not isinstance(one, str)}
    in_files |= set(() if found.forecasts is None else found.forecasts["grid"])
    with found.open([name for row in rows for name in row.get("grids", ()) if name not in in_files]) as client:
        timetable = client.schedule_jobs(
            rows,
            found.data or None,
            found.covariates,
            max_running=max_running,
            max_power_kw=max_power,
            forecasts=found.forecasts,
            model=model,
            screening=screening,
            interruptible=interruptible,
            timezone=hints.timezone,
            **job,
        )
    timetable = replace(timetable, grid_errors=found.explained(timetable.grid_errors))
    table = timetable.table
    if output:
        write_table(table, output)
    if as_json:
        click.echo(json.dumps(_timetable_as_json(timetable), indent=2, default=plans.json_time))
    elif not output:
        if table["id"].is_unique:
            table = table.drop(columns="emissions_share_kg")  # It would repeat the job's own.
        show(plans.local_table(table.dropna(axis="columns", how="all"), hints.timezone))
    for line in _about(timetable):
        tell(line)
    fail_if_any({job_id: error.with_message(f"job {job_id!r}: {error}") for job_id, error in timetable.errors.items()})


def _about(timetable: Timetable) -> list[str]:
    placed = len(timetable.plans)
    line = f"{placed:,} of {placed + len(timetable.errors):,} jobs placed; {timetable.unit}, {timetable.basis}"
    if timetable.limit_cost_percent:
        line += f"; the limits add {timetable.limit_cost_percent:.1f}% to their emissions"
    if timetable.optimal:
        line += "; no plan is better"
    elif timetable.gap_percent is None:
        line += "; planned approximately"
    else:
        line += f"; planned approximately, within {timetable.gap_percent:.2f}% of the best"
    left_out = [f"note: not used: {error}" for error in timetable.grid_errors.values()]
    return [line, *left_out, *(f"note: {note}" for note in timetable.notes)]


def _timetable_as_json(timetable: Timetable) -> dict[str, Any]:
    rest = asdict(replace(timetable, plans={}, errors={}, grid_errors={}))
    return rest | {
        "plans": [{"id": job_id, **asdict(plan)} for job_id, plan in timetable.plans.items()],
        "errors": {job_id: str(error) for job_id, error in timetable.errors.items()},
        "grid_errors": {location: str(error) for location, error in timetable.grid_errors.items()},
        "basis": str(timetable.basis),
        "accounting": timetable.basis.accounting,
    }
