"""`simulate`."""

from datetime import datetime, timedelta
from functools import partial
from pathlib import Path

import click

from lowtide.data.arrays import round_up
from lowtide.data.mix import with_intensity
from lowtide.data.times import DAY, HOUR, format_duration, format_time
from lowtide.errors import InvalidInputError
from lowtide.modelling.interfaces import MAX_HORIZON
from lowtide.sdk.files.hints import Hints
from lowtide.sdk.files.reading import read_covariates, read_series
from lowtide.sdk.files.writing import write_table
from lowtide.sdk.notices import progress_bar, tell
from lowtide_cli import options as opt
from lowtide_cli.connection import Connection
from lowtide_cli.report import fail_if_any, show
from lowtide_cli.workloads import (
    REPLANNED,
    Limited,
    LimitedPolicy,
    Policy,
    curves_of,
    daily_workloads,
    simulate_workloads,
    traced_workloads,
)
from lowtide_gateway.scheduling import ForecastPolicy, Limit

_COUNT = click.IntRange(1, 10**9)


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
@click.option("--trace", type=opt.FILE, help="Run an SWF trace from --start instead.")
@click.option("--stride", type=opt.SPAN, default="24", help="Hours between forecasts, and so between re-plannings.")
@click.option(
    "--max-running", type=_COUNT, metavar="N", help="Show the cost of running at most N jobs at once per grid."
)
@click.option("--max-processors", type=_COUNT, metavar="N", help="The same for the processors of a trace's jobs.")
@click.option("--output", type=opt.TABLE, help="Write the results, as CSV or Parquet.")
@opt.plot_option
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
    max_running: int | None,
    max_processors: int | None,
    output: Path | None,
    plot: Path | None,
    hints: Hints,
    connection: Connection,
) -> None:
    """Run jobs under each policy, and compare their true emissions with an oracle's."""
    first = int(start.timestamp())
    last = int(end.timestamp())
    every = int(stride.total_seconds())
    waits, sizes = ([int(span.total_seconds()) for span in spans or []] for spans in (slacks, lengths))
    if min(waits, default=0) < 0 or min(sizes) <= 0 or every <= 0 or last < first:
        raise InvalidInputError(
            "lengths and the stride must be positive, slacks not negative, and --end not before --start"
        )
    if max_processors and not trace:
        raise InvalidInputError("--max-processors needs --trace, since only a trace's jobs have processors")
    workloads = list(
        traced_workloads(trace, first, last, waits, connection.config)
        if trace
        else daily_workloads(first, last, sizes, waits or [DAY, 3 * DAY])
    )
    demands = [demand for workload in workloads for demand in workload.demands]
    horizon = round_up(max(d.deadline - d.earliest + (d.earliest - first) % every for d in demands), HOUR)
    if horizon > MAX_HORIZON:
        horizon = MAX_HORIZON
        tell(f"note: some deadlines lie beyond the longest horizon, {format_duration(horizon)}")
    issue_times = range(first, max(demand.earliest for demand in demands) + 1, every)
    series = read_series(file, hints, grids)
    tables = [read_covariates(path, hints) for path in covariates]

    policies: dict[str, Policy] = {}
    limited_policies: dict[str, LimitedPolicy] = {}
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
            factors = dict(zip(result.details["grid"], result.details["emission_factors"], strict=True))
            truth = {one.grid: with_intensity(one, factors[one.grid]) for one in series}
            policy = ForecastPolicy(issue_times, curves_of(result.table, issue_times, truth), truth)
            policies[model] = policy.realised
            limited_policies[model] = policy.limited
            if model in models:
                policies[model + REPLANNED] = partial(policy.realised, replan=True)
                limited_policies[model + REPLANNED] = partial(policy.limited, replan=True)
    limited = Limited(Limit(max_running, max_processors), limited_policies) if max_running or max_processors else None
    with progress_bar("simulating") as progress:
        results = simulate_workloads(workloads, truth, policies, progress, limited)
    show(results)
    if output:
        write_table(results, output)
    if plot:
        from lowtide_cli.plots import plot_simulation

        plot_simulation(results, plot)
