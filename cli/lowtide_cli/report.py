"""What commands print. Tables go to stdout; what produced them, and any notes, to stderr."""

from collections import Counter
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path

import click
import pandas as pd
from tqdm import tqdm

from lowtide.client.results import Result
from lowtide.data.times import format_age
from lowtide.errors import LowtideError, printable, summarised
from lowtide.files.writing import as_text, write_table

_MOST_NOTES = 12


def tell(message: str) -> None:
    click.echo(printable(message), err=True)


def show(table: pd.DataFrame, decimals: int = 2) -> None:
    """For people."""
    shown = table.copy()
    for name, column in table.items():
        if pd.api.types.is_datetime64_any_dtype(column):
            shown[name] = column.dt.strftime("%Y-%m-%d %H:%M").fillna("-")
        elif pd.api.types.is_timedelta64_dtype(column):
            shown[name] = column.dt.total_seconds().map(format_age, na_action="ignore")
    text = shown.to_string(index=False, float_format=f"{{:.{decimals}f}}".format, na_rep="-")
    click.echo(text if len(table) else "(none)")


def deliver(table: pd.DataFrame, output: Path | None) -> None:
    """For programs: to a file, or as CSV on stdout."""
    if output:
        write_table(table, output)
    else:
        click.echo(as_text(table).to_csv(index=False), nl=False)


def describe(result: Result) -> None:
    """Name the models, the unit and the basis, and pass on each note once."""
    details = result.details
    for (model, version, unit, basis), rows in details.groupby(["model", "version", "unit", "basis"], sort=False):
        grids = rows["grid"].unique()
        line = f"{grids[0] if len(grids) == 1 else f'{len(grids)} grids'}: {model} version {version}; {unit}, {basis}"
        shares = (
            pd.DataFrame([{m: s.mean() for m, s in row.items()} for row in rows.get("weights", [])]).fillna(0).mean()
        )
        tell(line + "; mean weights " * bool(len(shares)) + ", ".join(f"{m} {s:.2f}" for m, s in shares.items()))
    notes = Counter((grid, note) for grid, own in zip(details["grid"], details["notes"], strict=True) for note in own)
    for (grid, note), count in notes.most_common(_MOST_NOTES):
        tell(f"note: {grid}: {note}" + (f" ({count} forecasts)" if count > 1 else ""))
    if len(notes) > _MOST_NOTES:
        tell(f"note: and {len(notes) - _MOST_NOTES} more")


def fail_if_any(errors: Mapping[str, LowtideError]) -> None:
    """Last in a command, it lets the grids that succeeded be delivered, and the exit code still tells."""
    if errors:
        raise summarised(list(errors.values()))


@contextmanager
def progress_bar(label: str) -> Iterator[Callable[[float], None]]:
    """Appears only once there is progress to show, so that an early error stays one line."""
    shape = "{desc} {bar} {percentage:3.0f}% [{elapsed}<{remaining}]"
    with tqdm(total=1.0, desc=label, bar_format=shape, delay=0.3, mininterval=0.3, smoothing=0) as bar:

        def advance(done: float) -> None:
            bar.update(max(0.0, min(1.0, done) - bar.n))

        yield advance
