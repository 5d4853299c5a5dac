"""Many jobs under a limit, against a brute force and a second-by-second check that share no code with `pack`."""

import itertools
import math
import subprocess
import sys
from collections import defaultdict
from contextlib import suppress
from dataclasses import replace

import numpy as np
import pytest

from lowtide.data.times import DAY, HOUR, MINUTE
from lowtide.errors import NotReadyError
from lowtide_gateway.scheduling.packing import (
    Commitment,
    Limit,
    Packing,
    Placement,
    Task,
    milp_solver,
    pack,
    relaxation,
    search,
)
from lowtide_gateway.scheduling.packing.capacity import CapacityProfile
from lowtide_gateway.scheduling.packing.pause_removal import remove_pauses
from lowtide_gateway.scheduling.packing.solution import Solution
from lowtide_gateway.scheduling.planner import Curve, Demand, place

T0 = 1_700_002_800  # On the hour.
AMPLE = 600.0  # Seconds, so that no answer depends on the machine's speed.


def rates(task, grid):
    """The intensity in each second of the task's window, NaN where it may not run."""
    demand = task.demand
    curve = task.curves[grid]
    times = np.arange(demand.earliest, demand.deadline)
    usable = (times >= curve.start) & (times < curve.end)
    if demand.allowed is not None:
        usable &= np.any([(times >= start) & (times < end) for start, end in demand.allowed], axis=0)
    return np.where(usable, curve.values.take((times - curve.start) // curve.step, mode="clip"), np.nan)


def checked(tasks, limits, packing, committed=()):
    """How many are placed and their total, having checked each job and each limit at every second."""
    jobs = [(job.placement, job.power) for job in committed]
    total = 0.0
    for task, placement in zip(tasks, packing.placements, strict=True):
        if placement:
            demand = task.demand
            edges = np.ravel(placement.slots)
            assert (np.diff(edges) > 0).all()
            assert demand.earliest <= edges[0]
            assert edges[-1] <= demand.deadline
            assert demand.interruptible or len(placement.slots) == 1
            seconds = np.concatenate([np.arange(*slot) for slot in placement.slots])
            assert len(seconds) == demand.duration
            total += task.power * rates(task, placement.grid)[seconds - demand.earliest].sum()
            jobs.append((placement, task.power))
    assert not math.isnan(total)
    for grid, limit in limits.items():
        slots = [(start, end, power) for one, power in jobs if one.grid == grid for start, end in one.slots]
        load = np.zeros((2, max((end - T0 for _, end, _ in slots), default=1)))
        for start, end, power in slots:
            load[:, start - T0 : end - T0] += [[1], [power]]
        assert limit.running is None or load[0].max() <= limit.running
        assert limit.power is None or load[1].max() <= limit.power + 1e-6
    return len(jobs) - len(committed), total


def brute_force(tasks, limits, committed=()):
    """The most that can be placed and their least total, trying every set of seconds for every job."""
    options = []
    for task in tasks:
        demand = task.demand
        window = range(demand.deadline - demand.earliest)
        runs = list(itertools.combinations(window, demand.duration)) if demand.interruptible else []
        runs = runs or [window[first : first + demand.duration] for first in range(len(window) - demand.duration + 1)]
        own = []
        for grid in task.curves:
            values = rates(task, grid)
            own += [
                (task.power * values[list(run)].sum(), [(grid, demand.earliest + at) for at in run]) for run in runs
            ]
        options.append(sorted(option for option in own if not math.isnan(option[0])))
    drawn = defaultdict(list)
    for job in committed:
        for slot in job.placement.slots:
            for second in range(*slot):
                drawn[job.placement.grid, second].append(job.power)
    best = (0, 0.0)

    def has_room(cell, power):
        limit = limits.get(cell[0], Limit())
        return (limit.running is None or len(drawn[cell]) < limit.running) and (
            limit.power is None or sum(drawn[cell]) + power <= limit.power + 1e-9
        )

    def extend(index, placed, total):
        nonlocal best
        rest = [own[0][0] for own in options[index:] if own]
        if (-placed - len(rest), total + sum(rest)) >= best:
            return
        if index == len(tasks):
            best = (-placed, total)
            return
        power = tasks[index].power
        for cost, cells in options[index]:
            if all(has_room(cell, power) for cell in cells):
                for cell in cells:
                    drawn[cell].append(power)
                extend(index + 1, placed + 1, total + cost)
                for cell in cells:
                    drawn[cell].pop()
        extend(index + 1, placed, total)

    extend(0, 0, 0.0)
    return -best[0], best[1]


def random_case(seed, *, count, span, longest, steps, pausing, room=2):
    """Tasks, limits and commitments in which nothing lines up. `pausing` is the share of interruptible tasks."""
    random = np.random.default_rng(seed)
    curves = {}
    for grid in "ab":
        step = int(random.choice(steps))
        values = random.integers(1, 60, span // step + 2).astype(float)
        values[random.random(len(values)) < 0.06] = np.nan
        curves[grid] = Curve(T0 - int(random.integers(step)), step, values)
    tasks = []
    for _ in range(count):
        duration = int(random.integers(1, longest + 1))
        earliest = T0 + int(random.integers(span // 4))
        deadline = int(random.integers(earliest + duration, T0 + span + 1))
        demand = Demand(duration, earliest, deadline, bool(random.random() < pausing))
        if random.random() < 0.3 and deadline - earliest > duration + 2:
            resume = int(random.integers(earliest + duration + 1, deadline))
            demand = replace(demand, allowed=((earliest, earliest + duration), (resume, deadline)))
        grids = random.permutation(list(curves))[: random.integers(1, 3)].tolist()
        tasks.append(Task(demand, {grid: curves[grid] for grid in grids}, float(random.choice([1, 2, 2.5, 4]))))
    kinds = [Limit(1), Limit(room), Limit(power=2.25 * room), Limit(room, 2.5 * room)]
    limits = {grid: kinds[random.integers(len(kinds))] for grid in ("ab" if random.random() < 0.8 else "a")}
    busy = T0 + int(random.integers(span))
    committed = [Commitment(Placement("a", ((busy, busy + longest),)), 2.0)] if random.random() < 0.3 else []
    return tasks, limits, committed


def assert_honest(packing, total, least):
    """The gap covers the distance to the true optimum."""
    assert total >= least * (1 - 1e-9)
    assert packing.gap is not None or not least
    assert total <= least * (1 + (packing.gap or 0) + 1e-7)


@pytest.mark.parametrize("seed", range(24))
def test_continuous_jobs_get_the_proven_optimum_to_the_second(seed, capfd):
    tasks, limits, committed = random_case(seed, count=5, span=28, longest=11, steps=[5, 6, 10], pausing=0)
    packing = pack(tasks, limits, committed=committed, seconds=AMPLE)
    assert checked(tasks, limits, packing, committed) == pytest.approx(brute_force(tasks, limits, committed))
    assert packing.method != "approximate"
    assert packing.gap == 0
    assert capfd.readouterr() == ("", "")


@pytest.mark.parametrize("seed", range(24))
def test_interruptible_and_mixed_jobs_equal_brute_force(seed):
    tasks, limits, committed = random_case(seed, count=5, span=9, longest=4, steps=[2, 3], pausing=0.5 + seed % 2)
    packing = pack(tasks, limits, committed=committed, seconds=AMPLE)
    assert checked(tasks, limits, packing, committed) == pytest.approx(brute_force(tasks, limits, committed))


@pytest.mark.parametrize("seed", range(12))
def test_the_fallback_states_a_true_gap(seed, monkeypatch):
    monkeypatch.setattr(milp_solver, "_MOST_TASKS", 0)
    tasks, limits, committed = random_case(seed, count=5, span=10, longest=4, steps=[2, 3], pausing=0.3)
    packing = pack(tasks, limits, committed=committed, seconds=AMPLE)
    placed, total = checked(tasks, limits, packing, committed)
    most, least = brute_force(tasks, limits, committed)
    assert placed == most or packing.method == "approximate"
    if placed == most:
        assert_honest(packing, total, least)


def test_a_plan_that_is_proven_only_in_whole_steps_is_not_called_optimal():
    # Under a limit on power, interruptible jobs might gain by taking turns within a step, which is not searched.
    curve = Curve(T0, HOUR, np.array([10.0, 20.0, 30.0]))
    tasks = [Task(Demand(HOUR, T0, T0 + 3 * HOUR, True), {"a": curve}, power) for power in (2.0, 2.0, 2.0, 5.0)]
    packing = pack(tasks, {"a": Limit(power=5.5)}, seconds=AMPLE)
    assert checked(tasks, {"a": Limit(power=5.5)}, packing) == (4, pytest.approx((5 * 10 + 4 * 20 + 2 * 30) * HOUR))
    assert packing.method == "approximate"
    assert packing.gap > 0


def test_short_jobs_share_the_cleanest_hours():
    values = np.random.default_rng(0).permutation(24) + 100.0
    tasks = [Task(Demand(10 * MINUTE, T0, T0 + DAY), {"a": Curve(T0, HOUR, values)})] * 40
    packing = pack(tasks, {"a": Limit(1)}, seconds=AMPLE)
    assert checked(tasks, {"a": Limit(1)}, packing) == (40, pytest.approx(np.sort(values.repeat(6))[:40].sum() * 600))
    assert (packing.method, packing.gap) == ("optimal", 0)


@pytest.mark.parametrize("seed", range(20))
def test_jobs_that_break_no_limit_get_their_own_plans(seed):
    tasks, _, _ = random_case(seed, count=4, span=DAY, longest=3 * HOUR, steps=[5 * MINUTE, HOUR], pausing=0.5)
    expected = []
    for task in tasks:
        plans = []
        for grid, curve in task.curves.items():
            with suppress(NotReadyError):
                slots = place(curve, task.demand)
                plans.append(((round(curve.mean(slots), 8), slots[0][0]), Placement(grid, slots)))
        expected.append(min(plans, key=lambda plan: plan[0])[1] if plans else None)
    assert pack(tasks, {"a": Limit(4, 16)}) == Packing(expected, "unconstrained", 0)
    assert pack(tasks[:1], {"a": Limit(1), "b": Limit(1)}).placements == expected[:1]


def test_ties_go_to_the_earliest_start_and_then_the_grid_named_first():
    late = Curve(T0, HOUR, np.array([9.0, 5 - 1e-12]))
    early = Curve(T0, HOUR, np.array([5.0, 5.0]))
    task = Task(Demand(HOUR, T0, T0 + 2 * HOUR), {"a": late, "c": early, "b": early})
    assert pack([task], {}).placements == [Placement("c", ((T0, T0 + HOUR),))]


@pytest.mark.parametrize("limits", [{}, {"a": Limit(1)}, {"a": Limit(power=1)}])
def test_jobs_do_not_take_turns_for_nothing(limits):
    curve = Curve(T0, HOUR, np.array([120.0, 100, 130, 110, 900]))
    tasks = [Task(Demand(minutes * MINUTE, T0, T0 + 5 * HOUR, True), {"a": curve}) for minutes in (70, 80, 90)]
    packing = pack(tasks, limits, seconds=AMPLE)
    placed, total = checked(tasks, limits, packing)
    pauses = sum(len(one.slots) - 1 for one in packing.placements)
    assert (placed, total / HOUR, pauses) == (3, pytest.approx(460 if limits else 410), 0 if limits else 3)


def test_a_jobs_slots_close_up_past_several_others():
    curves = {"a": Curve(T0, HOUR, np.array([120.0, 100, 130, 110]))}
    tasks = [Task(Demand(hours * HOUR, T0, T0 + 4 * HOUR, hours > 1), curves) for hours in (2, 1, 1)]
    solution = Solution(tasks, {"a": CapacityProfile(Limit(1))})
    for index, hours in enumerate([(0, 3), (1,), (2,)]):
        solution.put(index, Placement("a", tuple((T0 + hour * HOUR, T0 + (hour + 1) * HOUR) for hour in hours)))
    placements = remove_pauses(solution, AMPLE).placements
    assert checked(tasks, {"a": Limit(1)}, Packing(placements, "optimal", 0)) == (3, 460 * HOUR)
    assert [len(one.slots) for one in placements] == [1, 1, 1]


def test_more_jobs_come_before_less_carbon():
    curves = {"a": Curve(T0, HOUR, np.array([1.0, 900.0, 900.0]))}
    tasks = [Task(Demand(hours * HOUR, T0, T0 + 3 * HOUR), curves) for hours in (3, 1, 2)]
    packing = pack(tasks, {"a": Limit(1)}, seconds=AMPLE)
    assert ([bool(one) for one in packing.placements], packing.method) == ([False, True, True], "optimal")


def test_odd_tasks_and_limits():
    curves = {"a": Curve(T0, HOUR, np.array([3.0, 1.0, 2.0]))}
    hour = Demand(HOUR, T0, T0 + 3 * HOUR)

    def hours(powers, limit):
        packing = pack([Task(hour, curves, power) for power in powers], {"a": limit}, seconds=AMPLE)
        return [one and (one.slots[0][0] - T0) / HOUR for one in packing.placements]

    assert pack([], {"a": Limit(1)}) == Packing([], "unconstrained", 0)
    assert pack([Task(hour, {})], {}).placements == [None]
    assert hours([0.1, 0.1, 0.1], Limit(power=0.3)) == [1, 1, 1]
    assert hours([0, 1], Limit(1)) == [2, 1]
    assert hours([9, 1], Limit(power=5)) == [None, 1]
    assert hours([1, 1], Limit(0)) == [None, None]


@pytest.mark.parametrize(("seed", "count"), [(0, 8), (4, 14), (5, 60)])
def test_limits_hold_at_every_second_for_ragged_jobs(seed, count, monkeypatch):
    monkeypatch.setattr(search, "_MOST_WORK", 300)
    monkeypatch.setattr(milp_solver, "_MOST_TASKS", 20)
    monkeypatch.setattr(relaxation, "_SAMPLE_CHOICES", 3_000)
    case = random_case(seed, count=count, span=DAY, longest=2 * HOUR, steps=[15 * MINUTE, HOUR], pausing=0.3, room=3)
    tasks, limits, committed = case
    packing = pack(tasks, limits, committed=committed, seconds=AMPLE)
    placed, total = checked(tasks, limits, packing, committed)
    assert packing == pack(tasks, limits, committed=committed, seconds=AMPLE)
    hurried, hurried_total = checked(tasks, limits, pack(tasks, limits, committed=committed, seconds=0), committed)
    assert (-placed, total) <= (-hurried, hurried_total)


def test_a_problem_too_large_for_prices_still_gets_a_plan_and_a_true_gap(monkeypatch):
    monkeypatch.setattr(relaxation, "_MOST_CHOICES", 0)
    monkeypatch.setattr(milp_solver, "_MOST_TASKS", 0)
    tasks, limits, committed = random_case(1, count=5, span=28, longest=8, steps=[5], pausing=0)
    packing = pack(tasks, limits, committed=committed, seconds=AMPLE)
    placed, total = checked(tasks, limits, packing, committed)
    most, least = brute_force(tasks, limits, committed)
    assert placed == most
    assert_honest(packing, total, least)


def test_importing_it_does_not_import_scipy():
    code = "import sys, lowtide_gateway.scheduling.packing; sys.exit('scipy' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", code], check=False).returncode == 0
