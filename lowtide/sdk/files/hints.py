"""What a user can say about a file that does not say it itself."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path

from lowtide.data.series import Accounting, Scope, Signal
from lowtide.errors import InvalidInputError


@dataclass(frozen=True)
class Hints:
    """The command-line options on how to read a file. None leaves a matter to the file; `columns` is role by name."""

    basis: Scope | None = None
    signal: Signal | None = None
    accounting: Accounting | None = None
    unit: str | None = None
    timezone: str | None = None
    date_order: str | None = None
    decimal: str | None = None
    encoding: str | None = None
    sheet: str | None = None
    duplicates: str | None = None
    columns: Mapping[str, str] = field(default_factory=dict)
    grid_columns: bool = False  # Each column holds the intensity of the grid that it is named for.
    issued: int | None = None  # When the run was issued, in seconds since the epoch, for covariates that do not say.
    present: float | None = None  # If set, in seconds since the epoch, observations that begin later are refused.
    config: Path | None = None  # The configuration whose limits apply, if it is not the usual one.


def at_line(line: object, cause: str) -> InvalidInputError:
    """The error to raise for a fault on one line of a file."""
    return InvalidInputError(f"line {line}: {cause}")
