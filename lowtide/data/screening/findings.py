"""What screening finds, and how it is put into words."""

from collections import defaultdict
from collections.abc import Iterable
from dataclasses import dataclass
from enum import StrEnum

import numpy as np

from lowtide.data.arrays import runs
from lowtide.data.series import Floats, Ints, Mask
from lowtide.data.times import format_age, format_step_start

INTENSITY = "carbon_intensity"
GENERATION = "generation"  # The total of the sources.
NOTE_PREFIX = "suspect data: "


class Fault(StrEnum):
    SPIKE = "spike"
    PLACEHOLDER = "placeholder"
    DROPOUT = "dropout"
    UNIT_SLIP = "unit slip"
    FROZEN = "frozen"
    REPEATED = "repeated"
    MISSING = "missing"
    SHIFT = "shift"  # No fault for all that is known, so it is not marked.


PREDICATES = {
    Fault.SPIKE: "jumps far out of its range",
    Fault.PLACEHOLDER: "holds a placeholder",
    Fault.DROPOUT: "drops to zero",
    Fault.UNIT_SLIP: "seems to change its unit",
    Fault.FROZEN: "is frozen",
    Fault.REPEATED: "repeats the day before",
    Fault.MISSING: "is missing",
}


@dataclass(frozen=True, slots=True)
class FaultSpan:
    """Suspect steps of one column, from `first` up to `stop`."""

    fault: Fault
    first: int
    stop: int
    detection_delay: int = 0  # How many steps it had lasted before it was detected at `first`.

    def among(self, places: Ints) -> "FaultSpan":
        """For a span that was found in the steps at `places` alone, the same in all the steps."""
        first = int(places[self.first])
        return FaultSpan(
            self.fault, first, int(places[self.stop - 1]) + 1, first - int(places[self.first - self.detection_delay])
        )


def spans_of(fault: Fault, steps: Mask, values: Floats) -> list[FaultSpan]:
    """The stretches of these steps. A gap in `values` does not end one."""
    if not steps.any():
        return []
    places = np.flatnonzero(~np.isnan(values))
    firsts, stops = runs(steps[places])
    return [
        FaultSpan(fault, *ends) for ends in zip(places[firsts].tolist(), (places[stops - 1] + 1).tolist(), strict=True)
    ]


@dataclass(frozen=True, slots=True)
class Finding:
    """A suspect stretch of the intensity or of a source, from `start` up to `end`."""

    column: str
    fault: Fault
    start: int
    end: int
    marked_from: int  # Later than `start` for a fault that takes some steps to show.
    value: float  # The first that is marked, as reported. For a shift, its ratio to the value before.


def notes_on(findings: Iterable[Finding], step: int, prefix: str = NOTE_PREFIX) -> list[str]:
    """A sentence for each kind of fault in each column, however often it occurs. `findings` are in order of time."""
    alike: dict[tuple[str, Fault], list[Finding]] = defaultdict(list)
    for finding in findings:
        alike[finding.column, finding.fault].append(finding)
    return [prefix + _describe(group, step) for group in alike.values()]


def _describe(group: list[Finding], step: int) -> str:
    first = group[0]
    if first.fault is Fault.SHIFT:
        return _describe_shift(group[-1], step)
    text = f"{'the intensity' if first.column == INTENSITY else first.column} {PREDICATES[first.fault]}"
    if first.fault not in (Fault.DROPOUT, Fault.REPEATED, Fault.MISSING):
        text += f" ({first.value:.6g})"
    start = format_step_start(first.start, step)
    if len(group) > 1:
        return f"{text} {len(group)} times from {start} to {format_step_start(group[-1].end, step)}"
    if first.end - first.start > step:
        return f"{text} for {format_age(first.end - first.start)} from {start}"
    return f"{text} at {start}"


def _describe_shift(shift: Finding, step: int) -> str:
    name = "the intensity" if shift.column == INTENSITY else "total generation"
    change = f"rises {shift.value:.1f}-fold" if shift.value > 1 else f"falls by {1 - shift.value:.0%}"
    text = f"{name} {change} in one step at {format_step_start(shift.start, step)}"
    if shift.column == GENERATION:
        return f"{text}, as in an outage or when an operator stops reporting"
    return f"{text}, as it would in a change to lb/MWh" if 1.8 < shift.value < 2.7 else text
