"""What a user can say about a file that does not say it itself."""

from collections.abc import Mapping
from dataclasses import dataclass, field

from lowtide.data.series import Scope, Signal
from lowtide.errors import InvalidInputError


@dataclass(frozen=True)
class Hints:
    basis: Scope | None = None
    signal: Signal | None = None
    unit: str | None = None
    timezone: str | None = None
    date_order: str | None = None
    decimal: str | None = None
    encoding: str | None = None
    sheet: str | None = None
    duplicates: str | None = None
    columns: Mapping[str, str] = field(default_factory=dict)


def at_line(line: object, cause: str) -> InvalidInputError:
    return InvalidInputError(f"line {line}: {cause}")
