"""`delete`, `rename`, `backup` and `restore`."""

import sys
from datetime import datetime
from pathlib import Path

import click

from lowtide.data.times import format_time
from lowtide.errors import InvalidInputError
from lowtide.sdk.client.admin import Deleted
from lowtide.sdk.notices import tell, tell_notes
from lowtide_cli import options as opt
from lowtide_cli.connection import Connection

_WITH_STATE = ["conformal"]  # Besides the gateway, only this service stores anything.


@click.command()
@click.argument("grid")
@click.option("--start", type=opt.TIME, help="Only the steps from this time on.")
@click.option("--end", type=opt.TIME, help="Only the steps before this time.")
@click.option("--covariates", is_flag=True, help="Its covariates, not its observations. A range is of issue times.")
@click.option("--yes", is_flag=True, help="Do not ask first.")
@opt.with_connection
def delete(
    grid: str, start: datetime | None, end: datetime | None, covariates: bool, yes: bool, connection: Connection
) -> None:
    """Delete a stored grid, its covariates or a range of either, with all that was derived from it."""
    subject = f"covariates of {grid}" if covariates else grid
    if covariates and (start or end):
        subject += " issued"
    if start:
        subject += f" from {format_time(start.timestamp())}"
    if end:
        subject += f" before {format_time(end.timestamp())}"
    with connection.open(_WITH_STATE) as client:
        told: tuple[str, ...] = ()
        if not yes:
            preview = client.delete(grid, start=start, end=end, covariates=covariates, validate_only=True)
            _confirm(f"{subject}: this would delete {_in_words(preview)}", preview.notes)
            told = preview.notes
        deleted = client.delete(grid, start=start, end=end, covariates=covariates)
    click.echo(f"{subject}: deleted {_in_words(deleted)}")
    tell_notes(note for note in deleted.notes if note not in told)


@click.command()
@click.argument("grid")
@click.argument("new_grid", metavar="NEW_ID")
@opt.with_connection
def rename(grid: str, new_grid: str, connection: Connection) -> None:
    """Give a stored grid another id. Its forecasts, covariates, default model and jobs move with it."""
    with connection.open(_WITH_STATE) as client:
        notes = client.rename(grid, new_grid)
    click.echo(f"{grid} is now {new_grid}")
    tell_notes(notes)


@click.command()
@click.argument("file", type=click.Path(dir_okay=False, path_type=Path))
@opt.with_connection
def backup(file: Path, connection: Connection) -> None:
    """Write all that is stored to a file. It is safe while the store is in use."""
    with connection.open(_WITH_STATE) as client:
        client.backup(file)
    click.echo(f"{file}: {file.stat().st_size:,} bytes written")


@click.command()
@click.argument("file", type=opt.FILE)
@click.option("--replace", is_flag=True, help="Discard what the store holds. Otherwise it must be empty.")
@opt.with_connection
def restore(file: Path, replace: bool, connection: Connection) -> None:
    """Fill a store from a backup: all of it, or on any error none."""
    with connection.open(_WITH_STATE) as client:
        client.restore(file, replace=replace)
    click.echo(f"restored {file}")


def _confirm(preview: str, notes: tuple[str, ...]) -> None:
    """Raise unless someone at a terminal agrees."""
    if not (sys.stdin and sys.stdin.isatty()):
        raise InvalidInputError(f"{'; '.join([preview, *notes])}; there is no terminal to ask at, so pass --yes")
    tell(preview)
    tell_notes(notes)
    if not click.confirm("Delete?", err=True):
        raise click.ClickException("nothing was deleted")


def _in_words(deleted: Deleted) -> str:
    counts = {
        ("observation", "observations"): deleted.observations,
        ("issued forecast", "issued forecasts"): deleted.forecasts,
        ("covariate run", "covariate runs"): deleted.covariate_runs,
        ("fit", "fits"): deleted.fits,
        ("replay", "replays"): deleted.replays,
        ("held sent series", "held sent series"): deleted.sent_series,
    }
    parts = [f"{count:,} {one if count == 1 else several}" for (one, several), count in counts.items() if count]
    return ", ".join(parts) or "no observations"
