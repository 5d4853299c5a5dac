"""Many jobs under a limit: the time and gap of `pack` on the 13 grids, and what a limit costs on a trace."""

import time
from collections.abc import Mapping, Sequence
from pathlib import Path

import click
import numpy as np
import pandas as pd

from benchmarks.common import data_argument, report, series_in
from lowtide.data.times import DAY, HOUR, MINUTE, parse_time
from lowtide_cli.main import run
from lowtide_gateway.scheduling.packing import Limit, Placement, Task, pack
from lowtide_gateway.scheduling.packing.capacity import CapacityProfile
from lowtide_gateway.scheduling.packing.relaxation import LagrangianRelaxation
from lowtide_gateway.scheduling.packing.search import greedy
from lowtide_gateway.scheduling.packing.solution import Solution
from lowtide_gateway.scheduling.planner import Curve, Demand
from lowtide_gateway.scheduling.simulation import true_curve

FIRST = parse_time("2021-07-01")
# How many jobs, how many grids each may use, and each grid's limit.
CASES = (
    (20, 13, Limit(running=1)),
    (100, 13, Limit(running=2)),
    (1_000, 13, Limit(running=20)),
    (1_000, 13, Limit(running=6)),
    (1_000, 13, Limit(power=200)),
    (1_000, 13, Limit(power=60)),
    (1_000, 3, Limit(running=4)),
    (1_000, 3, Limit(running=2)),
    (10_000, 13, Limit(running=60)),
)
SIMULATION = "--grid DE --model lowtide-mini --start 2021-07-01 --end 2021-07-31 --slacks 24"
TRACE_LIMITS = ("--max-processors 128", "--max-processors 256", "--max-running 8")


@click.command()
@data_argument
@click.argument("trace", type=click.Path(exists=True, path_type=Path))
@click.option("--only", type=click.Choice(["pack", "trace"]), help="Run one of the two parts.")
@click.option("--seconds", default=600.0, help="The time for each packing. By default none is cut short.")
def main(data: Path, trace: Path, only: str | None, seconds: float) -> None:
    path = data / "benchmark/lifecycle.parquet"
    if only != "trace":
        curves = {series.grid: true_curve(series.between(FIRST, FIRST + 4 * DAY)) for series in series_in(path)}
        report("pack", pd.DataFrame([_measure(curves, seconds, *case) for case in CASES]))
    if only != "pack":
        for limit in TRACE_LIMITS:
            click.echo(f"\n## {trace.name}, {limit}\n")
            if run(["simulate", str(path), "--trace", str(trace), *SIMULATION.split(), *limit.split()]):
                raise click.Abort


def _measure(
    curves: Mapping[str, Curve], seconds: float, count: int, grid_count: int, limit: Limit
) -> dict[str, object]:
    tasks = _tasks(curves, count, grid_count)
    limits = dict.fromkeys(curves, limit)
    began = time.perf_counter()
    began_cpu = time.process_time()
    packing = pack(tasks, limits, seconds=seconds)
    row: dict[str, object] = {"jobs": count, "grids": grid_count, "running": limit.running, "kW": limit.power}
    row |= {"wall_s": time.perf_counter() - began, "cpu_s": time.process_time() - began_cpu}
    total = _total(tasks, packing.placements)
    greedy = _first_come_first_served(tasks, limits)
    return row | {
        "method": packing.method,
        "gap_percent": np.nan if packing.gap is None else 100 * packing.gap,
        "no_room": packing.placements.count(None),
        "greedy_extra_percent": 100 * (_total(tasks, greedy) / total - 1),
        "greedy_no_room": greedy.count(None),
    }


def _tasks(curves: Mapping[str, Curve], count: int, grid_count: int) -> list[Task]:
    """Jobs of 10 min to 12 h and 1 to 20 kW that arrive over a day, with 6 to 48 h of slack. 30% may pause."""
    random = np.random.default_rng(0)
    tasks = []
    for earliest in np.sort(random.integers(FIRST, FIRST + DAY, count)).tolist():
        duration = int(np.exp(random.uniform(np.log(10 * MINUTE), np.log(12 * HOUR))))
        deadline = earliest + duration + int(random.integers(6 * HOUR, 48 * HOUR))
        demand = Demand(duration, earliest, deadline, interruptible=bool(random.random() < 0.3))
        grids = random.permutation(list(curves))[:grid_count].tolist()
        tasks.append(Task(demand, {grid: curves[grid] for grid in grids}, float(20 ** random.random())))
    return tasks


def _first_come_first_served(tasks: Sequence[Task], limits: Mapping[str, Limit]) -> list[Placement | None]:
    """Each job in order of arrival takes the cleanest room left."""
    solution = Solution(tasks, {grid: CapacityProfile(limit) for grid, limit in limits.items()})
    unpriced = LagrangianRelaxation(tasks, solution.profiles).duals({})
    return greedy(solution, lambda task: (task.demand.earliest,), unpriced).placements


def _total(tasks: Sequence[Task], placements: Sequence[Placement | None]) -> float:
    pairs = zip(tasks, placements, strict=True)
    return sum(task.energy * task.curves[plan.grid].mean(plan.slots) for task, plan in pairs if plan)


if __name__ == "__main__":
    main()
