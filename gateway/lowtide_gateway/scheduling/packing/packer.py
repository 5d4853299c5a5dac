"""The order of work: each job's own plan, then a search guided by prices, then the solver."""

import time
from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np

from lowtide_gateway.scheduling.packing import search
from lowtide_gateway.scheduling.packing.capacity import CapacityProfile
from lowtide_gateway.scheduling.packing.cost_tables import DualPrices
from lowtide_gateway.scheduling.packing.milp_solver import Incumbent, MilpSolver
from lowtide_gateway.scheduling.packing.pause_removal import remove_pauses
from lowtide_gateway.scheduling.packing.problem import Commitment, Limit, Packing, Task
from lowtide_gateway.scheduling.packing.relaxation import LagrangianRelaxation
from lowtide_gateway.scheduling.packing.solution import Solution


def pack(
    tasks: Sequence[Task], limits: Mapping[str, Limit], *, seconds: float = 10.0, committed: Sequence[Commitment] = ()
) -> Packing:
    """Place as many of the tasks as the limits allow, at the least total of power x duration x mean intensity.

    A grid without an entry has no limit. `committed` jobs take up room and stay where they are. Each stage has a fixed
    amount of work, so that the answer is the same every time unless `seconds` run out. They cut the search short, but
    a first plan is always finished. Last, the pauses that save next to nothing are taken out.
    """
    deadline = time.monotonic() + seconds
    profiles = {
        grid: CapacityProfile(limit, [job for job in committed if job.placement.grid == grid])
        for grid, limit in limits.items()
    }
    relaxation = LagrangianRelaxation(tasks, profiles)
    unpriced = relaxation.duals({})
    empty = Solution(tasks, profiles)
    tidying_seconds = max(1.0, seconds / 2)
    if own_plans := _each_alone(Solution(tasks, {}), empty, unpriced):
        return Packing(remove_pauses(own_plans, tidying_seconds).placements, "unconstrained", 0.0)
    if own_plans := _each_alone(empty, empty, unpriced):
        return Packing(remove_pauses(own_plans, tidying_seconds).placements, "optimal", 0.0)

    first, most_placed = _first_solution(empty, unpriced, deadline)
    searched, priced = _search_with_prices(first, empty, relaxation, unpriced, deadline)

    solver = MilpSolver(empty, priced, deadline)
    incumbent = Incumbent(searched, most_placed, -np.inf)
    if not incumbent.places_most:
        incumbent = solver.place_more(incumbent)
    count = incumbent.solution.placed
    incumbent = replace(incumbent, least_total=max(relaxation.bound(priced, count), relaxation.bound(unpriced, count)))
    if not incumbent.is_cheapest:
        incumbent = solver.cost_less(incumbent, relaxation.cutoffs(priced, count, incumbent.solution.score.total))
    if incumbent.solution is not searched:
        # The solver takes any of equal plans, and this the earliest.
        search.reinsert_each(incumbent.solution, unpriced, deadline)
    return _packing(incumbent, remove_pauses(incumbent.solution, tidying_seconds))


def _first_solution(empty: Solution, unpriced: DualPrices, deadline: float) -> tuple[Solution, int]:
    """The best of a few greedy solutions, and the most tasks that any solution could place."""
    solution = search.greedy(empty, search.highest_power_first, unpriced, deadline)
    left_out = (index for index, placement in enumerate(solution.placements) if not placement)
    may_fit_alone = sum(time.monotonic() > deadline or bool(empty.cheapest(index, unpriced)) for index in left_out)
    most_placed = solution.placed + may_fit_alone
    for order in (search.most_urgent_first, search.smallest_first):
        if solution.placed < most_placed:
            tight = search.greedy_earliest_finish(empty, order, deadline)
            search.reinsert_each(tight, unpriced, deadline)
            solution = search.better(solution, tight)
    return solution, most_placed


def _search_with_prices(
    solution: Solution, empty: Solution, relaxation: LagrangianRelaxation, unpriced: DualPrices, deadline: float
) -> tuple[Solution, DualPrices]:
    """A solution at least as good as this one, and the prices that guided the search for it."""
    priced = unpriced
    if time.monotonic() < deadline:
        halfway = (time.monotonic() + deadline) / 2  # Prices are of no use without the time to act on them.
        priced = relaxation.duals(relaxation.best_prices(solution.placed, solution.score.total, halfway))
        by_cost = relaxation.costs(priced).argsort(kind="stable").tolist()
        guided = search.greedy_priced(empty, priced, unpriced, by_cost, solution.placed, deadline)
        if guided.placed < solution.placed:  # It is often far cheaper, and only a few jobs short.
            search.ruin_and_recreate(guided, empty, unpriced, priced, deadline)
        solution = search.better(solution, guided)
    search.ruin_and_recreate(solution, empty, unpriced, priced, deadline)
    return solution, priced


def _each_alone(room: Solution, empty: Solution, unpriced: DualPrices) -> Solution | None:
    """The solution in which each task has its best plan in `room`, or None if together they break a limit."""
    solution = empty.copy()
    for index in range(len(solution.tasks)):
        placement = room.cheapest(index, unpriced)
        if placement and not solution.fits(index, placement):
            return None
        solution.put(index, placement)
    return solution


def _packing(incumbent: Incumbent, solution: Solution) -> Packing:
    """`solution` is the incumbent's, with fewer pauses."""
    if incumbent.is_cheapest:
        return Packing(solution.placements, "optimal" if incumbent.places_most else "approximate", 0.0)
    gap = solution.score.total / incumbent.least_total - 1 if incumbent.least_total > 0 else None
    return Packing(solution.placements, "approximate", gap)
