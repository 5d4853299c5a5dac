"""Flow tracing: the intensity of the electricity that is used in each grid, from generation and physical flows.

All that a grid generates and imports is taken to mix, so what it uses and what it exports have one intensity x:

    (generation + imports) x = its own emissions + the sum over its neighbours of import times their x

That is one linear system for each step, in which loops need no special care. After the first day, no step rests on a
later one.
"""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np

from lowtide.data.mix import weekly_sums
from lowtide.data.series import Floats, Mask

_MAX_ASSUMED = 0.2  # Of a step's supply. If more rests on flows that nobody reported, the step is a gap.
# Two reports of a flow differ if they are further apart than both of these. Cables lose a few percent.
_DIFFERENT_SHARE = 0.1
_DIFFERENT_MW = 20
_UNKNOWNS_AT_ONCE = 20_000
_DAMPING = 1e-9  # Keeps a loop that nothing feeds from making the system singular.
_MAX_NAMES = 5


@dataclass(frozen=True)
class Balance:
    """What one grid reports for each step. Generation and flows are mean MW, and NaN is unreported."""

    generation: Floats
    intensity: Floats  # Of that generation.
    imports: Mapping[str, Floats] = field(default_factory=dict)  # Net, by neighbour. An export is negative.
    is_metered: bool = True  # False if only the sum of its imports is known, and they are shares of that.

    def cut(self, steps: slice) -> "Balance":
        imports = {neighbour: flow[steps] for neighbour, flow in self.imports.items()}
        return Balance(self.generation[steps], self.intensity[steps], imports, self.is_metered)


@dataclass(frozen=True)
class _Border:
    """One neighbour as a grid sees it. Each array is by step."""

    neighbour: str
    inflow: Floats  # MW, and never negative.
    unreported: Mask
    closed: Mask  # Unreported for a week, and so taken to carry nothing.
    disputed: Mask


@dataclass(frozen=True)
class Traced:
    """One grid's result. Each array is by step."""

    intensity: Floats
    typical_share: Floats  # Of the electricity, counting what comes through other grids.
    borders: Sequence[_Border]
    withheld: Mask  # Gaps for want of flows.
    left_out: Mapping[str, Mask]  # By neighbour: imports of which nothing at all is known.

    def notes(self, steps: slice = slice(None)) -> list[str]:
        """What these steps rest on, where that is not reported data."""
        known = ~np.isnan(self.intensity[steps])
        share = float(self.typical_share[steps][known].mean()) if known.any() else 0.0
        notes = []
        if share > 0:
            percent = f"{share:.0%}" if share >= 0.01 else "under 1%"
            notes.append(f"{percent} of the electricity is imported and counted at a typical intensity")
        counted = known | self.withheld[steps]

        def note(masks: Mapping[str, Mask], text: str) -> None:
            marked = {name: mask[steps] & counted for name, mask in masks.items() if (mask[steps] & counted).any()}
            if marked:
                names = ", ".join(list(marked)[:_MAX_NAMES]) + (" and others" if len(marked) > _MAX_NAMES else "")
                count = np.any(list(marked.values()), axis=0).sum()
                notes.append(text.format(names=names, steps=f"{count:,} of {counted.sum():,} steps"))

        note(
            {border.neighbour: border.unreported for border in self.borders},
            "flows with {names} are missing in {steps}, and count as their mean import over the week before",
        )
        note(
            {border.neighbour: border.closed & ~self.withheld for border in self.borders},
            "flows with {names} count as none in {steps}, as none were reported for a week",
        )
        note({"": self.withheld}, "{steps} are gaps, as too much of their electricity would rest on missing flows")
        note(
            {border.neighbour: border.disputed for border in self.borders},
            "the two sides report different flows with {names} in {steps}, so the mean of both is used",
        )
        note(self.left_out, "imports from {names} are left out in {steps}, as no intensity is known for them")
        return notes


def trace(
    balances: Mapping[str, Balance], known: Mapping[str, Floats], typical: Callable[[str], float | None], step: int
) -> dict[str, Traced]:
    """Each grid's intensity with its imports. All arrays have the same steps, of `step` seconds.

    In a step in which a neighbour cannot be traced, it counts by its `known` intensity or that of its own generation.
    Failing those it counts by their mean over the week before, or else by its `typical` value.
    """
    borders = {grid: list(_borders(grid, balances, step)) for grid in balances}
    lacks_flows = {grid: _lacks_flows(balance, borders[grid]) for grid, balance in balances.items()}
    has_mix = {
        grid: (own.generation == 0) | ~np.isnan(own.generation + own.intensity) for grid, own in balances.items()
    }
    traceable = {grid: has_mix[grid] & ~lacks_flows[grid] for grid in balances}

    length = len(next(iter(has_mix.values())))
    gaps = np.full(length, np.nan)
    numbers = {grid: number for number, grid in enumerate(balances)}
    # By step and grid, for what it has other than from traced grids: its emissions, its typical share, and its share.
    given = np.zeros((length, len(balances), 3))
    links = []
    left_out: dict[str, dict[str, Mask]] = {grid: {} for grid in balances}
    for grid, balance in balances.items():
        own = np.nan_to_num(balance.generation).astype(np.float64)
        parts = np.stack([own * np.nan_to_num(balance.intensity), np.zeros(length), own], 1)
        traced_inflows = {}
        for border in borders[grid]:
            is_traced = traceable.get(border.neighbour, np.zeros(length, bool))
            if is_traced.any():
                traced_inflows[border.neighbour] = border.inflow * is_traced
            if is_traced.all():
                continue
            other = balances.get(border.neighbour)
            hourly = known.get(border.neighbour, other.intensity if other else gaps)
            intensity = _without_gaps(hourly, typical(border.neighbour), step)
            inflow = border.inflow * ~is_traced
            left_out[grid][border.neighbour] = (inflow > 0) & np.isnan(intensity)
            inflow[np.isnan(intensity)] = 0
            parts += np.stack([inflow * np.nan_to_num(intensity), inflow * np.isnan(hourly), inflow], 1)
        supply = parts[:, 2] + sum(traced_inflows.values())
        scale = np.divide(traceable[grid], supply, out=np.zeros(length), where=supply > 0)
        given[:, numbers[grid]] = parts * scale[:, None]
        links += [(numbers[grid], numbers[neighbour], inflow * scale) for neighbour, inflow in traced_inflows.items()]

    solved = _solve(given, links)
    results = {}
    for grid in balances:
        emissions, typical_share, share = solved[:, numbers[grid]].T
        share = np.where(share > 1e-3, share, np.nan)  # It is 1, unless some supply comes from nowhere.
        results[grid] = Traced(
            intensity=(emissions / share).clip(0).astype(np.float32),
            typical_share=typical_share / share,
            borders=borders[grid],
            withheld=has_mix[grid] & lacks_flows[grid],
            left_out=left_out[grid],
        )
    return results


def _borders(grid: str, balances: Mapping[str, Balance], step: int) -> Iterator[_Border]:
    """A flow is the mean of the two sides' reports, or the one that there is. With none, it is last week's import."""
    balance = balances[grid]
    for neighbour, reported in balance.imports.items():
        flow = reported.astype(np.float64)
        disputed = np.zeros(len(flow), bool)
        other = balances.get(neighbour)
        if other and grid in other.imports and balance.is_metered and other.is_metered:
            theirs = -other.imports[grid]
            tolerance = np.fmax(_DIFFERENT_SHARE * np.fmax(np.abs(flow), np.abs(theirs)), _DIFFERENT_MW)
            disputed = np.abs(flow - theirs) > tolerance
            flow = (np.fmax(flow, theirs) + np.fmin(flow, theirs)) / 2
        missing = np.isnan(flow)
        inflow = np.fmax(flow, 0)
        closed = np.zeros(len(flow), bool)
        if missing.any():
            imported, reports = weekly_sums(np.stack([inflow, ~missing]), step)
            inflow[missing] = (imported / np.maximum(reports, 1))[missing]
            closed = reports == 0
        yield _Border(neighbour, inflow, missing & ~closed, closed, disputed)


def _without_gaps(intensity: Floats, typical: float | None, step: int) -> Floats:
    """The week before comes first, so that a neighbour which reports late makes no step in the newest values."""
    sums, counts = weekly_sums(np.array([np.nan_to_num(intensity), ~np.isnan(intensity)], np.float64), step)
    usual = np.where(counts > 0, sums / np.maximum(counts, 1), np.nan if typical is None else typical)
    return np.where(np.isnan(intensity), usual, intensity)


def _lacks_flows(balance: Balance, borders: Sequence[_Border]) -> Mask:
    """The steps in which too much rests on unreported flows, or which follow a week without any."""
    if not borders:
        return np.zeros(len(balance.generation), bool)
    supply = balance.generation + sum(border.inflow for border in borders)
    assumed = sum(border.inflow * border.unreported for border in borders)
    lacking: Mask = (assumed > _MAX_ASSUMED * supply) | np.all([border.closed for border in borders], axis=0)
    return lacking


def _solve(given: Floats, links: Sequence[tuple[int, int, Floats]]) -> Floats:
    """For each step, the x with x[grid] = given[grid] + the sum over the grid's links of share times x[neighbour]."""
    if not links:
        return given
    # On demand, as a zone's first fetch has no links and this takes a tenth of a second.
    from scipy.sparse import csc_array, eye_array
    from scipy.sparse.linalg import splu

    length, count, _ = given.shape
    grids, neighbours, shares = (np.array(column) for column in zip(*links, strict=True))
    solved = np.empty_like(given)
    at_once = max(1, _UNKNOWNS_AT_ONCE // count)
    # Many steps share one sparse system, each as a block on its diagonal.
    for first in range(0, length, at_once):
        steps = slice(first, first + at_once)
        link, offset = np.nonzero(shares[:, steps])
        sides = given[steps].reshape(-1, given.shape[2])
        places = (offset * count + grids[link], offset * count + neighbours[link])
        drawn = csc_array((shares[link, first + offset], places), shape=(len(sides), len(sides)))
        system = (1 + _DAMPING) * eye_array(len(sides), format="csc") - drawn
        # Grouping columns suits denser systems, and takes twice as long here.
        solved[steps] = splu(system, relax=1, panel_size=1).solve(sides).reshape(-1, count, given.shape[2])
    return solved
