"""Workloads for `simulate`, and each policy's emissions on them."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from lowtide.data.frames import to_seconds
from lowtide.data.series import Floats, Series
from lowtide.data.times import DAY, format_duration
from lowtide.errors import InvalidInputError
from lowtide.sdk.files.traces import read_trace
from lowtide.sdk.notices import tell
from lowtide_gateway.scheduling import Curve, Demand, Job, Limit, Placement, limited_oracle, oracle, queued, true_curve

# Given the grids that a job may use, the true mean intensity where and when the policy runs it.
Policy = Callable[[Sequence[str], Demand], float]
# Given those grids, all the jobs and each grid's limit, where the policy runs each job, if it finds room.
LimitedPolicy = Callable[[Sequence[str], Sequence[Job], Limit], Sequence[Placement | None]]
REPLANNED = ", re-planned"  # After a model's name, for its policy that plans again with each new forecast.


@dataclass(frozen=True)
class Workload:
    """Jobs that share a slack. With `energy`, the score is a ratio of totals instead of a mean of ratios."""

    slack: str
    demands: Sequence[Demand]
    energy: Sequence[float] | None = None

    @property
    def jobs(self) -> list[Job]:
        """The jobs, each with its processors as its power, or with 1."""
        if not self.energy:
            return [Job(demand) for demand in self.demands]
        return [Job(demand, energy / demand.duration) for demand, energy in zip(self.demands, self.energy, strict=True)]


@dataclass(frozen=True)
class Limited:
    """A limit for each grid, and how each policy, by its name, plans under it."""

    limit: Limit
    policies: Mapping[str, LimitedPolicy]


def curves_of(
    table: pd.DataFrame, issue_times: Sequence[int], truth: Mapping[str, Series]
) -> dict[str, list[Curve | None]]:
    """For each grid, its forecast in `table` at each of the issue times, or None where it has none."""
    found = {
        (grid, int(pd.Timestamp(str(issued)).timestamp())): rows
        for (grid, issued), rows in table.groupby(["grid", "issue_time"], sort=False)
    }

    def curve(grid: str, issued: int) -> Curve | None:
        rows = found.get((grid, issued))
        if rows is None:
            return None
        start = int(to_seconds(rows["time"][:1])[0])
        return Curve(start, truth[grid].step, rows["forecast"].to_numpy())

    return {grid: [curve(grid, issued) for issued in issue_times] for grid in truth}


def simulate_workloads(
    workloads: Sequence[Workload],
    truth: Mapping[str, Series],
    policies: Mapping[str, Policy],
    progress: Callable[[float], None],
    limited: Limited | None = None,
) -> pd.DataFrame:
    """A row for each kind of shift, slack and policy: its percent above the oracle, and saved against running now.

    Shifting in time keeps each job on its grid. Shifting across grids needs several on one basis, and running now
    then means on each grid in turn. With `limited`, each row also says what the limit costs that policy.
    """
    rows = []
    grids = list(truth)
    movable = len(grids) > 1 and len({one.basis for one in truth.values()}) == 1
    for done, workload in enumerate(workloads):
        # Each is [job, grid].
        at_once = [[true_curve(truth[grid]).mean(demand.at_once) for grid in grids] for demand in workload.demands]
        in_time = {"run now": at_once}
        anywhere = dict(in_time)
        for name, policy in policies.items():
            in_time[name] = [[policy([grid], demand) for grid in grids] for demand in workload.demands]
            if movable:
                anywhere[name] = [[policy(grids, demand)] * len(grids) for demand in workload.demands]
        in_time["oracle"] = [[oracle(truth[grid], demand) for grid in grids] for demand in workload.demands]
        anywhere["oracle"] = [[float(np.min(row))] * len(grids) for row in in_time["oracle"]]
        shifts = {"time": in_time, "time and grid": anywhere} if movable else {"time": in_time}
        for shift, realised in shifts.items():
            scores = _scores(shift, workload, realised)
            if limited and scores:
                costs = _limit_costs(workload, realised, truth, limited, across_grids=realised is anywhere)
                scores = [score | cost for score, cost in zip(scores, costs, strict=True)]
            rows += scores
        progress((done + 1) / len(workloads))
    if not rows:
        raise InvalidInputError("no job could be scored: the data must reach each job's deadline")
    return pd.DataFrame(rows).sort_values("shift", kind="stable")


def _scores(shift: str, workload: Workload, realised: Mapping[str, list[list[float]]]) -> list[dict[str, object]]:
    """A row for each policy in `realised`, whose first entry is running now and whose last is the oracle."""
    intensities = np.array(list(realised.values()))  # [policy, job, grid]
    scored = _scored(workload, intensities)
    if not scored.any():
        return []
    emitted = intensities[:, scored]
    if workload.energy:
        emitted = (intensities * np.array(workload.energy)[:, None])[:, scored].sum(1, keepdims=True)
    shared = {"shift": shift, "slack": workload.slack, "jobs": int(scored.sum())}
    return [
        shared
        | {
            "policy": name,
            "extra_percent": 100 * (np.mean(own / emitted[-1]) - 1),
            "saving_percent": 100 * (1 - own.sum() / emitted[0].sum()),
        }
        for name, own in zip(realised, emitted, strict=True)
    ]


def _scored(workload: Workload, intensities: Floats) -> NDArray[np.bool_]:
    """Which [job, grid] count, given the intensities as [policy, job, grid] with the oracle last."""
    scored = np.asarray(~np.isnan(intensities).any(0))
    if not workload.energy:
        scored &= intensities[-1] > 0  # Each job is divided by its own oracle.
    return scored


def _limit_costs(
    workload: Workload,
    realised: Mapping[str, list[list[float]]],
    truth: Mapping[str, Series],
    limited: Limited,
    *,
    across_grids: bool,
) -> Iterator[dict[str, object]]:
    """For each policy, how many scored jobs find no room, and how much more the rest emit than with no limit."""
    jobs = workload.jobs
    grids = list(truth)
    energy = np.array([[job.power * job.demand.duration] for job in jobs])
    intensities = np.array(list(realised.values()))
    scored = _scored(workload, intensities)
    policies: dict[str, LimitedPolicy] = {
        "run now": queued,
        **limited.policies,
        "oracle": partial(limited_oracle, truth),
    }
    for name, without in zip(realised, intensities, strict=True):
        choices = [grids] if across_grids and name != "run now" else [[grid] for grid in grids]
        # Each is [job, grid]. Across grids, one column stands for all.
        plans = list(zip(*(policies[name](own, jobs, limited.limit) for own in choices), strict=True))
        no_room = np.array([[plan is None for plan in row] for row in plans])
        within = np.array(
            [[true_curve(truth[plan.grid]).mean(plan.slots) if plan else np.nan for plan in row] for row in plans]
        )
        compared = scored & ~np.isnan(within)
        baseline = (without * energy).sum(where=compared)
        emitted = np.where(compared, within * energy, 0).sum()
        yield {
            "limit_cost_percent": 100 * (emitted / baseline - 1) if baseline else np.nan,
            "no_room": int((scored & no_room).sum()),
        }


def daily_workloads(first: int, last: int, lengths: Sequence[int], slacks: Sequence[int]) -> Iterator[Workload]:
    """A workload for each slack, with jobs that arrive daily from `first` to `last`. Everything is in seconds.

    Each day has two jobs of each length: one that may pause, and one that may not.
    """
    for slack in slacks:
        demands = [
            Demand(length, arrival, arrival + length + slack, interruptible)
            for arrival in range(first, last + 1, DAY)
            for length in lengths
            for interruptible in (False, True)
        ]
        yield Workload(format_duration(slack), demands)


def traced_workloads(
    path: Path, first: int, last: int, slacks: Sequence[int], config: Path | None = None
) -> Iterator[Workload]:
    """A workload for each slack, in seconds, of a trace's jobs moved to arrive from `first` until a day after `last`.

    With no `slacks`, a job's slack is the time that it waited in the trace.
    """
    jobs = read_trace(path, config)
    begins = min(job.submitted for job in jobs)
    jobs = [job for job in jobs if first + job.submitted - begins < last + DAY]
    if not slacks and all(job.wait is None for job in jobs):
        tell("note: the trace records no waits, so jobs get 24 and 72 h of slack; see --slacks")
        slacks = [DAY, 3 * DAY]
    choices: Sequence[int | None] = slacks if slacks else (None,)
    for slack in choices:
        demands = []
        for job in jobs:
            arrival = first + job.submitted - begins
            own_slack = (job.wait or 0) if slack is None else slack
            demands.append(Demand(job.duration, arrival, arrival + job.duration + own_slack))
        yield Workload(
            "as waited" if slack is None else format_duration(slack),
            demands,
            [job.duration * job.processors for job in jobs],
        )
