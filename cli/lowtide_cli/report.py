"""What commands print. Tables go to stdout; what produced them, and any notes, to stderr."""

from collections.abc import Mapping
from pathlib import Path

import click
import pandas as pd

from lowtide.data.times import format_age
from lowtide.errors import LowtideError, summarised
from lowtide.sdk.client.display import detail_lines
from lowtide.sdk.client.results import Result
from lowtide.sdk.files.writing import as_text, write_table
from lowtide.sdk.notices import tell


def show(table: pd.DataFrame, decimals: int = 2) -> None:
    """Print a table to stdout for people: aligned, rounded, and with `-` for gaps."""
    shown = table.copy()
    for name, column in table.items():
        if pd.api.types.is_datetime64_any_dtype(column):
            shown[name] = column.dt.strftime("%Y-%m-%d %H:%M").fillna("-")
        elif pd.api.types.is_timedelta64_dtype(column):
            shown[name] = column.dt.total_seconds().map(format_age, na_action="ignore")
    text = shown.to_string(index=False, float_format=f"{{:.{decimals}f}}".format, na_rep="-")
    click.echo(text if len(table) else "(none)")


def deliver(table: pd.DataFrame, output: Path | None) -> None:
    """Write a table for programs: to `output`, or for None as CSV on stdout."""
    if output:
        write_table(table, output)
    else:
        click.echo(as_text(table).to_csv(index=False), nl=False)


def describe(result: Result) -> None:
    """Name the models, the unit and the basis, and pass on the explanations and each note once."""
    for line in detail_lines(result.details):
        tell(line)


def fail_if_any(errors: Mapping[str, LowtideError]) -> None:
    """Raise one error for all of these, if there are any. Call it last, once what succeeded has been delivered."""
    if errors:
        raise summarised(list(errors.values()))
