"""Results as CSV or Parquet."""

import errno
import os
import re
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import numpy as np
import pandas as pd

TABLE_SUFFIXES = (".csv", ".parquet")

# A spreadsheet runs a cell that begins like a formula, unless an apostrophe leads it.
_LIKE_A_FORMULA = re.compile(r"'*[=+\-@\t\r]")


def escape_formula(text: str) -> str:
    """The text, led by an apostrophe if a spreadsheet would take it for a formula."""
    return f"'{text}" if _LIKE_A_FORMULA.match(text) else text


def unescape_formula(text: str) -> str:
    """The text as it was before `escape_formula`."""
    return text[1:] if text.startswith("'") and _LIKE_A_FORMULA.match(text) else text


@contextmanager
def atomic_write(path: Path) -> Iterator[Path]:
    """A scratch file that becomes `path` once it is whole, so that a failure leaves the old file alone."""
    if not path.parent.is_dir():
        raise FileNotFoundError(errno.ENOENT, os.strerror(errno.ENOENT), str(path.parent))
    scratch = path.with_name(f".{os.getpid()}.{path.name}")
    try:
        yield scratch
        scratch.replace(path)
    finally:
        scratch.unlink(missing_ok=True)


def write_table(table: pd.DataFrame, path: Path) -> None:
    """Write Parquet if the path ends in `.parquet`, else CSV. A failure leaves any old file alone."""
    with atomic_write(path) as scratch:
        if path.suffix.lower() == ".parquet":
            table.to_parquet(scratch, index=False)
        else:
            as_text(table).to_csv(scratch, index=False)


def as_text(table: pd.DataFrame) -> pd.DataFrame:
    """A copy for CSV, with times in ISO 8601 and with text that stays text in a spreadsheet."""
    plain = table.rename(columns=escape_formula)
    for name, column in plain.items():
        if pd.api.types.is_datetime64_any_dtype(column):
            stamps = np.datetime_as_string(column.dt.tz_convert(None).to_numpy(), "s", "UTC")
            plain[name] = np.where(column.isna(), "", stamps)
        elif pd.api.types.is_string_dtype(column):
            plain[name] = column.map({text: escape_formula(text) for text in column.dropna().unique()})
    return plain
