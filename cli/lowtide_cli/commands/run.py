"""`run` and `record`."""

import secrets
import shutil
from collections.abc import Sequence
from dataclasses import asdict
from datetime import UTC, datetime
from pathlib import Path
from typing import Any

import click

from lowtide.data import times
from lowtide.data.locations import LocationResolver
from lowtide.data.zones import find_zone
from lowtide.errors import InvalidInputError
from lowtide.sdk.client.job_options import time_in
from lowtide.sdk.files.hints import Hints
from lowtide.sdk.files.writing import TABLE_SUFFIXES
from lowtide.sdk.notices import tell
from lowtide_cli import options as opt
from lowtide_cli.connection import Connection
from lowtide_cli.running.job_status import check_not_cancelled, record_run
from lowtide_cli.running.launch import RunContext, exec_or_supervise
from lowtide_cli.running.waiting import Fallback, RunRequest, has_file, wait_for_start
from lowtide_gateway.scheduling import RUN_ID_PREFIX

_EXIT_NOT_FOUND = 127  # As a shell reports a command that it cannot find.


class _WithCommand(click.Command):
    """Notes how many words follow `--`, which click drops."""

    def parse_args(self, ctx: click.Context, args: list[str]) -> list[str]:
        ctx.meta["words after dashes"] = len(args) - args.index("--") - 1 if "--" in args else None
        return super().parse_args(ctx, args)


@click.command(cls=_WithCommand)
@click.argument("words", nargs=-1, metavar="FILE|GRID... -- COMMAND [ARGUMENT]...")
@opt.with_job
@opt.timezone_option
@click.option(
    "--fallback",
    type=click.Choice(["now", "latest"]),
    help="If no plan can be had, run at once, or keep trying until the latest start. [default: fail]",
)
@opt.pool_option
@opt.labels_option("A label to find the job and group its savings by.")
@opt.screening_option
@opt.with_connection
def run(
    words: tuple[str, ...],
    job: dict[str, Any],
    timezone: str | None,
    fallback: Fallback | None,
    pool: str | None,
    labels: dict[str, str],
    screening: bool,
    connection: Connection,
) -> None:
    """Wait for the cleanest start, then run a command and return its exit code.

    The command is all that follows --, and finds the chosen grid in $LOWTIDE_GRID, and a chosen cloud region in
    $LOWTIDE_REGION. Unless a FILE is given, the run is recorded for `lowtide savings`, under $LOWTIDE_JOB_ID.

    With a FILE or --no-screening, no job is stored during the wait. Otherwise the job is stored once it has a plan, and
    `lowtide jobs` can cancel it. Its plan changes only if a running gateway (`lowtide serve`) re-plans it: the one at
    --gateway, or one on the same store. Without a gateway, the first plan stands.
    """
    opt.check_deadline(job)
    sources, command = _split(words, click.get_current_context().meta["words after dashes"])
    if not (sources and command):
        raise click.UsageError("name a grid and a command: lowtide run --duration 2h --within 24h GRID -- COMMAND")
    _check_found(command[0])  # Better now than in ten hours.
    _check_no_program(sources[1:], connection)
    if ((pool or labels) and has_file(sources)) or (pool and not screening):
        raise click.UsageError("--pool and --label need stored grids, and --pool does not go with --no-screening")
    job = opt.with_prices_read(opt.in_zone(job, timezone), Hints(timezone=timezone)) | {"pool": pool, "labels": labels}
    request = RunRequest(RUN_ID_PREFIX + secrets.token_hex(6), sources, job, screening, connection)
    exec_or_supervise(command, wait_for_start(request, fallback))


def _split(words: Sequence[str], after_dashes: int | None) -> tuple[Sequence[str], Sequence[str]]:
    """The sources and the command. Without a `--`, the first word is the only source."""
    dashes = 1 if after_dashes is None else max(0, len(words) - after_dashes)
    return words[:dashes], words[dashes:]


def _check_no_program(sources: Sequence[str], connection: Connection) -> None:
    """In `DE ssh host -- rm x`, to leave out `ssh` as an unknown grid would be to run `rm x` here."""
    unknown = [name for name in sources if not (find_zone(name) or name.lower().endswith(TABLE_SUFFIXES))]
    programs = list(filter(shutil.which, unknown))
    if not programs:
        return
    with connection.open(backends=()) as client:
        known = set(client.grids()["grid"])
    regions = LocationResolver(connection.settings.regions)
    for name in programs:
        if regions.resolve(name, known) not in known:
            raise InvalidInputError(f"{name!r} is a program and no grid; put -- before the whole command")


def _check_found(program: str) -> None:
    if not shutil.which(program):
        cause = "command not found"
        if Path(program).is_file() and "/" in program:
            cause = "it is not executable"
        elif find_zone(program):
            cause += "; if it is a second grid, put -- before the command"
        tell(f"error: {program}: {cause}")
        raise click.exceptions.Exit(_EXIT_NOT_FOUND)


@click.command(cls=_WithCommand)
@click.argument("job_id", metavar="ID")
@click.argument("command", nargs=-1, metavar="[-- COMMAND [ARGUMENT]...]")
@click.option("--start", type=opt.LOCAL_TIME, help="When it started.")
@click.option("--end", type=opt.LOCAL_TIME, help="When it ended, if it has.")
@click.option("--exit-code", type=click.IntRange(0, 255), help="How it ended.")
@click.option("--grid", help="Where it ran. [default: where it was planned]")
@click.option("--ready", type=opt.LOCAL_TIME, help="For a job that is not stored: when it could have started.")
@click.option(
    "--power", "power_kw", type=opt.Between(0, 1e12), metavar="KW", help="For a job that is not stored: its mean draw."
)
@click.option("--energy", "energy_kwh", type=opt.Between(0, 1e15), metavar="KWH", help="What it used, by a meter.")
@opt.labels_option("A label to add to the job.")
@opt.timezone_option
@opt.with_connection
def record(
    job_id: str,
    command: tuple[str, ...],
    start: datetime | None,
    end: datetime | None,
    exit_code: int | None,
    grid: str | None,
    ready: datetime | None,
    power_kw: float | None,
    energy_kwh: float | None,
    labels: dict[str, str],
    timezone: str | None,
    connection: Connection,
) -> None:
    """Record how a job ran, for `lowtide savings`.

    With a COMMAND, it is run at once and recorded, and its exit code is returned. That suits a job that at, Slurm
    or systemd starts. A cancelled job is not run. A job that is not stored needs --grid and --ready.

    A run that starts after the job's last one is a retry, and counts too. With --energy or --label alone, they are
    added to the latest run and to the job. Only those two can be changed later.
    """
    if command and click.get_current_context().meta["words after dashes"] not in (None, len(command)):
        raise click.UsageError("give one ID before --, and the whole command after it")
    tells_of_a_run = any(given is not None for given in (command or None, start, end, exit_code, grid, ready, power_kw))
    if not tells_of_a_run and (labels or energy_kwh is not None):
        with connection.open(backends=()) as client:
            recorded = client.record_run(job_id, energy_kwh=energy_kwh, labels=labels)
        click.echo(f"{recorded.id}: {recorded.state}")
        return
    if bool(command) == bool(start) or (command and (end or exit_code is not None or energy_kwh is not None)):
        raise click.UsageError("give either a COMMAND, or --start with what else is known")
    if (ready and not grid) or (power_kw is not None and not ready):
        raise click.UsageError("--ready goes with --grid, and --power with both")

    def instant(moment: datetime) -> int:
        placed = time_in(moment, timezone or "UTC")
        assert isinstance(placed, datetime)
        return int(placed.astimezone(UTC).timestamp())

    job = None
    if ready:
        # What it was expected to take is not known, and does not enter its saving.
        job = {"grids": grid, "start": times.format_time(instant(ready)), "duration": "1s", "within": "1s"}
    context = RunContext(grid, job_id, asdict(connection), job=job and job | {"power_kw": power_kw}, labels=labels)
    if command:
        _check_found(command[0])
        check_not_cancelled(connection, job_id)
        exec_or_supervise(command, context)
    assert start
    recorded = record_run(context, instant(start), instant(end) if end else None, exit_code, energy_kwh)
    click.echo(f"{recorded.id}: {recorded.state}")
