"""A grid's carbon intensity on a regular UTC axis."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, Literal, Self, TypeAlias

import numpy as np
from numpy.typing import NDArray

from lowtide.data.times import HOUR, MINUTE, format_duration, format_time, steps_in
from lowtide.errors import InvalidInputError

Floats: TypeAlias = NDArray[np.floating[Any]]
Ints: TypeAlias = NDArray[np.integer[Any]]
Mask: TypeAlias = NDArray[np.bool_]
Scope: TypeAlias = Literal["lifecycle", "direct"]
Signal: TypeAlias = Literal["average", "marginal"]
Accounting: TypeAlias = Literal["consumption", "generation"]

UNIT = "gCO2eq/kWh"
MAX_GRID_ID_LENGTH = 200
MAX_STEPS = 2_500_000
MAX_INTENSITY = 1e6  # Far above any grid, and low enough that squares stay finite in float32.
IMPORTS_IN_WORDS: dict[Accounting, str] = {"consumption": "with imports", "generation": "without imports"}
_MAX_NAMES = 5


@dataclass(frozen=True, slots=True)
class Basis:
    """What an intensity counts. Values on different bases cannot be compared.

    `accounting` says whether imports are counted, and is None where nobody has said. Grids that differ in it alone
    are still ranked together, with a note, so `==` and `str` leave it out.
    """

    scope: Scope = "lifecycle"
    signal: Signal = "average"
    accounting: Accounting | None = field(default=None, compare=False)

    def __str__(self) -> str:
        return f"{self.scope} {self.signal}"


def basis_in_words(basis: object, accounting: Accounting | None) -> str:
    """A basis or its text for people, such as `lifecycle average, with imports`."""
    return f"{basis}, {IMPORTS_IN_WORDS[accounting]}" if accounting else str(basis)


def accounting_notes(accountings: Mapping[str, Accounting | None]) -> list[str]:
    """A note if some of the grids that are compared count imports, and some do not."""
    counting, others = ([grid for grid in accountings if accountings[grid] == kind] for kind in IMPORTS_IN_WORDS)
    if not (counting and others):
        return []
    return [f"imports are counted for {_a_few(counting)}, but not for {_a_few(others)}, so they compare only roughly"]


def _a_few(grids: Sequence[str]) -> str:
    return ", ".join(grids[:_MAX_NAMES]) + (f" and {len(grids) - _MAX_NAMES} more" if grids[_MAX_NAMES:] else "")


@dataclass(frozen=True, slots=True)
class Series:
    """`values[i]` is the mean intensity over the step that begins at `start + i * step`; NaN is a gap.

    `start` is seconds since the epoch and `step` is seconds. `mix` is generation by source, on the same steps.
    """

    grid: str
    start: int
    step: int
    values: Floats
    basis: Basis = field(default_factory=Basis)
    mix: Mapping[str, Floats] = field(default_factory=dict)
    estimated: Mask | None = None  # Values that their publisher modelled instead of measuring.
    step_is_stated: bool = False  # By the user, and not told from the spacing of rows.

    @property
    def end(self) -> int:
        """When the last step ends."""
        return self.start + len(self.values) * self.step

    @property
    def times(self) -> Ints:
        """When each step begins, in seconds since the epoch."""
        return self.start + self.step * np.arange(len(self.values))

    def cut(self, first: int, stop: int) -> Self:
        """Steps `first` up to `stop`, sharing this series' memory."""
        if first == 0 and 0 < len(self.values) <= stop:
            return self
        return replace(
            self,
            start=self.start + first * self.step,
            values=self.values[first:stop],
            mix={source: amounts[first:stop] for source, amounts in self.mix.items()},
            estimated=None if self.estimated is None else self.estimated[first:stop],
        )

    def between(self, start: int, end: int) -> Self:
        """The steps that lie wholly inside [start, end)."""
        first = max(0, steps_in(start - self.start, self.step))
        return self.cut(first, max(first, (end - self.start) // self.step))

    def trimmed(self) -> Self:
        """Without the gaps at either end."""
        observed = np.flatnonzero(~np.isnan(self.values))
        return self.cut(int(observed[0]), int(observed[-1]) + 1) if observed.size else self.cut(0, 0)

    def at(self, times: Ints) -> Floats:
        """The value of the step that holds each time, and NaN outside the series."""
        return take(self.values, (times - self.start) // self.step)


def take(values: Floats, indices: Ints) -> Floats:
    """`values[indices]`, with NaN for an index outside the array."""
    padded = np.append(values, values.dtype.type(np.nan))
    return padded[np.where((indices >= 0) & (indices < len(values)), indices, -1)]


def check_grid_id(grid: str) -> None:
    """Raise `InvalidInputError` for an id that is blank, too long or unprintable."""
    if not grid.strip():
        raise InvalidInputError("the grid id is empty")
    if len(grid) > MAX_GRID_ID_LENGTH or not grid.isprintable():
        raise InvalidInputError(f"a grid id is at most {MAX_GRID_ID_LENGTH} printable characters, unlike {grid[:40]!r}")


def check_step(step: int) -> None:
    """Raise `InvalidInputError` for a step, in seconds, below a minute, or below an hour and not dividing it."""
    if step < MINUTE or (step < HOUR and HOUR % step != 0):
        raise InvalidInputError(
            f"a step of {format_duration(step)} is not supported: "
            "a step is at least a minute, and one below an hour must divide the hour"
        )


def check_series(series: Series) -> None:
    """Refuse a series that no model could use."""
    check_grid_id(series.grid)
    values = series.values
    if not len(values):
        raise InvalidInputError("it is empty")
    check_step(series.step)
    if len(values) > MAX_STEPS:
        raise InvalidInputError(f"it has {len(values):,} steps; the limit is {MAX_STEPS:,}")
    if not 0 <= np.fmin.reduce(values) <= np.fmax.reduce(values) <= MAX_INTENSITY:
        raise InvalidInputError(_first_wrong_value(series))
    if series.estimated is not None and len(series.estimated) != len(values):
        raise InvalidInputError(f"it has {len(series.estimated)} estimated flags for {len(values)} steps")
    for source, amounts in series.mix.items():
        if len(amounts) != len(values):
            raise InvalidInputError(f"{source!r} has {len(amounts)} values for {len(values)} steps")
        if np.isinf(amounts).any():
            raise InvalidInputError(f"the generation of {source!r} has an infinite value")


def _first_wrong_value(series: Series) -> str:
    values = series.values
    causes = {
        "infinite": np.isinf(values),
        "negative": values < 0,
        f"above {MAX_INTENSITY:g} {UNIT}": values > MAX_INTENSITY,
    }
    for cause, wrong in causes.items():
        if wrong.any():
            return f"the value at {format_time(series.start + int(wrong.argmax()) * series.step)} is {cause}"
    return "every value is a gap"
