"""Which series to pad to one shape, so that they can share a pass."""

import math
from collections.abc import Sequence

import numpy as np

from lowtide.data.series import Floats

_MOST_PADDING = 0.15  # Of a pass's tokens.


def similar_shapes(shapes: Sequence[tuple[int, int]], pass_cost: float) -> list[list[int]]:
    """Groups of places in `shapes`, which are (rows, tokens in each). One more pass costs `pass_cost` tokens."""
    groups: list[list[int]] = []
    longest = needed = 0
    for place in sorted(range(len(shapes)), key=shapes.__getitem__):
        rows, length = shapes[place]
        longest = max(longest, length)
        needed += rows * length
        if groups and (len(groups[-1]) + 1) * rows * longest <= (1 + _MOST_PADDING) * needed + pass_cost:
            groups[-1].append(place)
        else:
            groups.append([place])
            longest = length
            needed = rows * length
    return groups


def left_padded(rows: Sequence[Floats]) -> Floats:
    """[row, step], with NaN before the shorter ones."""
    table = np.full((len(rows), max(map(len, rows))), np.nan, np.float32)
    for padded, row in zip(table, rows, strict=True):
        padded[-len(row) :] = row
    return table


def common_size(size: int) -> int:
    """The next of 1 to 8, 10, 12, 14, 16, 20, 24 and so on, so that shapes repeat."""
    step: int = 2 ** max(0, size.bit_length() - 3)
    return math.ceil(size / step) * step
