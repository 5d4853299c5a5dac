"""Forecasts of other variables, kept as they were issued."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from lowtide.data.arrays import mean_known
from lowtide.data.series import MAX_STEPS, Floats, Ints, take
from lowtide.data.times import DAY, HOUR, MINUTE, format_time, steps_in
from lowtide.errors import InvalidInputError

MAX_VARIABLES = 64
SHORTFALL = "covariates cover "  # How those notes begin.


@dataclass(frozen=True)
class Run:
    """One forecast of some variables, issued at `issued`, with a value every `step` from `start`. All are seconds."""

    issued: int
    start: int
    step: int
    variables: Mapping[str, Floats]

    @cached_property
    def end(self) -> int:
        """When the last step ends."""
        return self.start + self.step * max(map(len, self.variables.values()), default=0)

    @cached_property
    def hourly(self) -> Mapping[str, Floats]:
        """Each variable at the whole hours from the one that holds `start`."""
        if self.step == HOUR and self.start % HOUR == 0:
            return self.variables
        hours = np.arange(self.start // HOUR, steps_in(self.end, HOUR)) * HOUR
        if self.step < HOUR:
            inside = (hours[:, None] + np.arange(0, HOUR, self.step) - self.start) // self.step
            return {name: mean_known(take(values, inside), 1) for name, values in self.variables.items()}
        return {
            name: np.interp(hours, self.start + self.step * np.arange(len(values)), values)
            for name, values in self.variables.items()
        }

    def hourly_rows(self, names: tuple[str, ...]) -> Floats:
        """`hourly` as [variable, hour], with gaps for a name that the run lacks. It is kept: many origins ask alike."""
        if names not in self._rows_by_names:
            rows = np.full((len(names), steps_in(self.end, HOUR) - self.start // HOUR), np.nan, np.float32)
            for row, name in enumerate(names):
                if (values := self.hourly.get(name)) is not None:
                    rows[row, : len(values)] = values
            self._rows_by_names[names] = rows
        return self._rows_by_names[names]

    @cached_property
    def _rows_by_names(self) -> dict[tuple[str, ...], Floats]:
        return {}

    def check(self) -> None:
        """Raise `InvalidInputError` for a step out of range, or for variables that are empty, uneven or infinite."""
        if fault := self._fault():
            raise InvalidInputError(f"the covariate run of {format_time(self.issued)} {fault}")

    def _fault(self) -> str | None:
        if not MINUTE <= self.step <= DAY:
            return "needs a step between a minute and a day"
        if len({len(values) for values in self.variables.values()}) != 1 or self.end == self.start:
            return "needs variables that are all of one length, and not empty"
        if self.end - self.start > MAX_STEPS * HOUR:  # Models read it by the hour, whatever its step.
            return f"is longer than {MAX_STEPS:,} hours"
        for name, values in self.variables.items():
            if np.isinf(values).any():
                return f"has an infinite {name!r}"
        return None


class Covariates:
    """A set of runs. Where they overlap the latest wins, and older ones show through its holes."""

    def __init__(self, runs: Iterable[Run] = ()) -> None:
        self.runs = sorted(runs, key=lambda run: run.issued)

    @cached_property
    def names(self) -> list[str]:
        """The variables of all the runs, sorted."""
        return sorted({name for run in self.runs for name in run.variables})

    def known_at(self, issued: int, since: int) -> "Covariates":
        """The runs issued at or before `issued` that reach past `since`."""
        return Covariates(run for run in self.runs if run.issued <= issued and run.end > since)

    def as_issued(self, names: Sequence[str], issue_times: Ints, starts: Ints, hours: int) -> Floats:
        """[issue, hour, variable]: `hours` hours from each start, as known at each of the rising issue times."""
        first_hours = (starts + HOUR // 2) // HOUR
        origin = int(first_hours.min())
        merged = np.full((len(names), int(first_hours.max()) - origin + hours), np.nan, np.float32)
        views = np.empty((len(starts), hours, len(names)), np.float32)
        waiting = [run for run in reversed(self.runs) if run.end > origin * HOUR] if names else []
        for view, issued, first in zip(views, issue_times, first_hours - origin, strict=True):
            while waiting and waiting[-1].issued <= issued:
                _overlay(waiting.pop(), tuple(names), merged, origin)
            view[:] = merged[:, first : first + hours].T
        return views


def _overlay(run: Run, names: tuple[str, ...], merged: Floats, origin: int) -> None:
    """Write a run's known values over `merged`, which is [variable, hour] from `origin` hours after the epoch."""
    rows = run.hourly_rows(names)
    offset = run.start // HOUR - origin
    first = max(offset, 0)
    stop = min(offset + rows.shape[1], merged.shape[1])
    if first < stop:
        fresh = rows[:, first - offset : stop - offset]
        np.copyto(merged[:, first:stop], fresh, where=~np.isnan(fresh))


def shortfalls(names: Sequence[str], ahead: Floats) -> list[str]:
    """Notes on the variables that do not cover the horizon. `ahead` is [hour, variable]."""
    by_cover: dict[int, list[str]] = {}
    for name, covered in zip(names, (~np.isnan(ahead)).sum(0), strict=True):
        if covered < len(ahead):
            by_cover.setdefault(int(covered), []).append(name)
    return [
        f"{SHORTFALL}{covered} of the {len(ahead)} h ahead: {', '.join(variables)}"
        for covered, variables in by_cover.items()
    ]
