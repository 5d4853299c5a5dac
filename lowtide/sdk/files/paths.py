"""Telling a file's name from a grid's."""

from contextlib import suppress
from pathlib import Path

from lowtide.errors import InvalidInputError
from lowtide.sdk.files.writing import TABLE_SUFFIXES


def is_file(source: str) -> bool:
    """Whether a text means a file, and not a grid. One that is named like a table but is missing is refused."""
    path = Path(source)
    with suppress(OSError):  # It is too long to be a path.
        if path.exists() and not path.is_dir():
            return True
    if path.suffix.lower() in (*TABLE_SUFFIXES, ".tsv", ".txt", ".xlsx", ".json", ".jsonl", ".gz"):
        raise InvalidInputError(f"{source}: no such file")
    return False
