"""`simulate`."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from datetime import datetime, timedelta
from functools import partial
from pathlib import Path

import click
import numpy as np
import pandas as pd

from lowtide.errors import InvalidInputError
from lowtide.frames import to_seconds
from lowtide.mix import with_intensity
from lowtide.models import MAX_HORIZON
from lowtide.series import Series
from lowtide.times import DAY, HOUR, format_duration, format_time, steps_in
from lowtide_cli import options as opt
from lowtide_cli.connection import Connection
from lowtide_cli.files.hints import Hints
from lowtide_cli.files.reading import read_covariates, read_series
from lowtide_cli.files.traces import read_trace
from lowtide_cli.files.writing import write_table
from lowtide_cli.report import fail_if_any, progress_bar, show, tell
from lowtide_gateway.scheduling.planner import Curve, Demand
from lowtide_gateway.scheduling.simulation import Forecaster, oracle, true_curve

Policy = Callable[[Sequence[str], Demand], float]


@dataclass(frozen=True)
class _Workload:
    """Jobs that share a slack. With `energy`, the score is a ratio of totals instead of a mean of ratios."""

    slack: str
    demands: Sequence[Demand]
    energy: Sequence[float] | None = None


@click.command()
@click.argument("file", type=opt.FILE)
@opt.covariates_option
@opt.grids_option
@click.option("--model", "models", multiple=True, default=["auto"], help="Repeat for each. Persistence is always run.")
@click.option("--start", type=opt.TIME, required=True, help="When the first jobs arrive.")
@click.option("--end", type=opt.TIME, required=True, help="When the last ones do.")
@click.option(
    "--lengths", type=opt.SPANS, default="1,6,12,24", help="Hours. Each arrives daily, once continuous and once not."
)
@click.option("--slacks", type=opt.SPANS, help="Hours that a job may wait. [default: 24,72, or a trace's own waits]")
@click.option("--trace", type=opt.FILE, help="Replay an SWF trace from --start instead.")
@click.option("--stride", type=opt.SPAN, default="24", help="Hours between forecasts, and so between re-plannings.")
@click.option("--output", type=opt.TABLE, help="Write the results, as CSV or Parquet.")
@click.option("--plot", type=opt.PICTURE, help="PNG, SVG or PDF.")
@opt.with_hints
@opt.with_connection
def simulate(
    file: Path,
    covariates: tuple[Path, ...],
    grids: tuple[str, ...],
    models: tuple[str, ...],
    start: datetime,
    end: datetime,
    lengths: list[timedelta],
    slacks: list[timedelta] | None,
    trace: Path | None,
    stride: timedelta,
    output: Path | None,
    plot: Path | None,
    hints: Hints,
    connection: Connection,
) -> None:
    """Replay jobs under each policy, and compare their true emissions with an oracle's."""
    first, last, every = int(start.timestamp()), int(end.timestamp()), int(stride.total_seconds())
    waits, sizes = ([int(span.total_seconds()) for span in spans or []] for spans in (slacks, lengths))
    if min(waits, default=0) < 0 or min(sizes) <= 0 or every <= 0 or last < first:
        raise InvalidInputError(
            "lengths and the stride must be positive, slacks not negative, and --end not before --start"
        )
    workloads = list(
        _traced(trace, first, last, waits) if trace else _daily(first, last, sizes, waits or [DAY, 3 * DAY])
    )
    demands = [demand for workload in workloads for demand in workload.demands]
    horizon = steps_in(max(d.deadline - d.earliest + (d.earliest - first) % every for d in demands), HOUR) * HOUR
    if horizon > MAX_HORIZON:
        tell(f"note: some deadlines lie beyond the longest horizon, {format_duration(horizon := MAX_HORIZON)}")
    issue_times = range(first, max(demand.earliest for demand in demands) + 1, every)
    series = read_series(file, hints, grids)
    truth = {one.grid: with_intensity(one, connection.settings.factors_of(one.grid)) for one in series}
    tables = [read_covariates(path, hints) for path in covariates]

    policies: dict[str, Policy] = {}
    with connection.open() as client:
        for model in dict.fromkeys(("persistence", *models)):
            with progress_bar(model) as progress:
                period = {
                    "start": start,
                    "end": format_time(issue_times[-1]),
                    "stride": stride,
                    "horizon": horizon / HOUR,
                }
                result = client.backtest(series, tables, model=model, intervals="none", progress=progress, **period)  # type: ignore[arg-type]
            fail_if_any(result.errors)
            forecaster = Forecaster(issue_times, curves_of(result.table, issue_times, truth), truth)
            policies[model] = forecaster.realised
            if model in models:
                policies[f"{model}, re-planned"] = partial(forecaster.realised, replan=True)
    with progress_bar("replaying") as progress:
        results = replay(workloads, truth, policies, progress)
    show(results)
    if output:
        write_table(results, output)
    if plot:
        from lowtide_cli.plots import plot_simulation

        plot_simulation(results, plot)


def curves_of(
    table: pd.DataFrame, issue_times: Sequence[int], truth: Mapping[str, Series]
) -> dict[str, list[Curve | None]]:
    found = {
        (grid, int(pd.Timestamp(str(issued)).timestamp())): rows
        for (grid, issued), rows in table.groupby(["grid", "issue_time"], sort=False)
    }

    def curve(grid: str, issued: int) -> Curve | None:
        rows = found.get((grid, issued))
        return (
            None
            if rows is None
            else Curve(int(to_seconds(rows["time"][:1])[0]), truth[grid].step, rows["forecast"].to_numpy())
        )

    return {grid: [curve(grid, issued) for issued in issue_times] for grid in truth}


def replay(
    workloads: Sequence[_Workload],
    truth: Mapping[str, Series],
    policies: Mapping[str, Policy],
    progress: Callable[[float], None],
) -> pd.DataFrame:
    """Shifting in time keeps each job on its grid. Across grids, running now means on each grid in turn."""
    rows, grids = [], list(truth)
    movable = len(grids) > 1 and len({one.basis for one in truth.values()}) == 1
    for done, workload in enumerate(workloads):
        # Each is [job, grid].
        in_time = {"run now": [[true_curve(truth[grid]).mean(d.at_once) for grid in grids] for d in workload.demands]}
        anywhere = dict(in_time)
        for name, policy in policies.items():
            in_time[name] = [[policy([grid], demand) for grid in grids] for demand in workload.demands]
            anywhere[name] = [[policy(grids, demand)] * len(grids) for demand in workload.demands] if movable else []
        in_time["oracle"] = [[oracle(truth[grid], demand) for grid in grids] for demand in workload.demands]
        anywhere["oracle"] = [[float(np.min(row))] * len(grids) for row in in_time["oracle"]]
        rows += _scores("time", workload, in_time)
        rows += _scores("time and grid", workload, anywhere) if movable else []
        progress((done + 1) / len(workloads))
    if not rows:
        raise InvalidInputError("no job could be scored: the data must reach each job's deadline")
    return pd.DataFrame(rows).sort_values("shift", kind="stable")


def _scores(shift: str, workload: _Workload, realised: Mapping[str, list[list[float]]]) -> list[dict[str, object]]:
    intensities = np.array(list(realised.values()))
    scored = ~np.isnan(intensities).any(0) & ((intensities[-1] > 0) | bool(workload.energy))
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


def _daily(first: int, last: int, lengths: Sequence[int], slacks: Sequence[int]) -> Iterator[_Workload]:
    for slack in slacks:
        demands = [
            Demand(length, arrival, arrival + length + slack, interruptible)
            for arrival in range(first, last + 1, DAY)
            for length in lengths
            for interruptible in (False, True)
        ]
        yield _Workload(format_duration(slack), demands)


def _traced(path: Path, first: int, last: int, slacks: Sequence[int]) -> Iterator[_Workload]:
    jobs = read_trace(path)
    begins = min(job.submitted for job in jobs)
    jobs = [job for job in jobs if first + job.submitted - begins < last + DAY]
    if not slacks and all(job.wait is None for job in jobs):
        tell("note: the trace records no waits, so jobs get 24 and 72 h of slack; see --slacks")
        slacks = [DAY, 3 * DAY]
    choices: Sequence[int | None] = slacks if slacks else (None,)
    for slack in choices:
        arrivals = [first + job.submitted - begins for job in jobs]
        demands = [
            Demand(job.duration, arrival, arrival + job.duration + ((job.wait or 0) if slack is None else slack))
            for job, arrival in zip(jobs, arrivals, strict=True)
        ]
        yield _Workload(
            "as waited" if slack is None else format_duration(slack),
            demands,
            [job.duration * job.processors for job in jobs],
        )
