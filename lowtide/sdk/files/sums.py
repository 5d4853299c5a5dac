"""Finds the columns that only add up others, such as `renewables`, and would count generation twice."""

from collections.abc import Collection, Sequence

import numpy as np

from lowtide.data.series import Floats
from lowtide.errors import InvalidInputError
from lowtide.sdk.files import placeholders
from lowtide.sdk.files.headers import Column
from lowtide.sdk.files.numbers import Unread, decimal_mark, to_numbers
from lowtide.sdk.files.outline import Outline

_MOST_ROWS = 5000
_FEWEST_VALUES = 3  # Fewer different ones could add up by chance.
_OF_LEVEL = 0.01  # What rounding may leave over, as a share of the sum,
_OF_SWING = 0.1  # and of its variation, since any flat columns nearly add up to another.


def sums_among(
    doubtful: Sequence[Column], known: Sequence[Column], groups: Collection[Column], outline: Outline, mark: str | None
) -> dict[Column, list[Column]]:
    """The `doubtful` columns that are the sum of others, each with its parts.

    Only `groups`, whose names say that they are totals, can have a single part: twin plants have equal output too.
    """
    try:
        amounts = _sampled([*known, *doubtful], outline, mark)
    except InvalidInputError:
        return {}  # Reading the columns reports the fault, with its first line.
    found = {}
    candidates = [column for column in known if column in amounts]
    # Smallest first, so that an unknown column can be a part of a later one.
    for column in sorted(filter(amounts.__contains__, doubtful), key=lambda column: np.nanmean(amounts[column])):
        parts = _parts(amounts[column], {other: amounts[other] for other in candidates})
        if len(parts) >= (1 if column in groups else 2):
            found[column] = parts
        else:
            candidates.append(column)
    return found


def _sampled(columns: Sequence[Column], outline: Outline, mark: str | None) -> dict[Column, Floats]:
    """The numbers in rows from all over the sample, for the columns that have any but zero."""
    rows = outline.sample.iloc[:: 1 + len(outline.sample) // _MOST_ROWS]
    cells = [rows[column.position] for column in columns]
    mark = mark or decimal_mark(cells, outline.usual_decimal, outline.layout.groups_thousands()) or "."
    amounts = {}
    for column, text in zip(columns, cells, strict=True):
        values = to_numbers(text, mark, Unread(), exact=True)
        values = np.where(placeholders.in_generation(values), np.nan, values)
        if np.nan_to_num(values).any():
            amounts[column] = values
    return amounts


def _parts(total: Floats, candidates: dict[Column, Floats]) -> list[Column]:
    """The candidates that add up to the total, or none. Least squares proposes them, which spares trying each set."""
    if not candidates:
        return []
    table = np.column_stack([total, *candidates.values()])
    table = table[~np.isnan(table).any(axis=1)]
    total, table = table[:, 0], table[:, 1:]
    if len(np.unique(total)) < _FEWEST_VALUES:
        return []
    chosen = np.linalg.lstsq(table, total)[0] > 0.5
    left_over = np.abs(total - table[:, chosen].sum(axis=1)).mean()
    if left_over > min(_OF_LEVEL * np.abs(total).mean(), _OF_SWING * total.std()):
        return []
    return [column for column, is_part in zip(candidates, chosen, strict=True) if is_part]
