"""The public functions. Each starts the services before it imports anything heavy, so that the two overlap."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from contextlib import nullcontext
from typing import TYPE_CHECKING, Any, Unpack

from lowtide.sdk.local.hosting import start_early

if TYPE_CHECKING:
    import pandas as pd

    from lowtide.data.series import Basis
    from lowtide.sdk.client.footprints import Footprint
    from lowtide.sdk.client.job_options import JobOptions
    from lowtide.sdk.client.planning import Plan, Schedule
    from lowtide.sdk.client.requests import ForecastOptions, Span, Time
    from lowtide.sdk.client.results import BacktestResult, Result
    from lowtide.sdk.local.sources import CovariateSources, FilePath, ReadOptions, Source, TableSource


def forecast(
    data: Source,
    covariates: CovariateSources = None,
    *,
    issue_time: Time | None = None,
    basis: Basis | None = None,
    **options: Unpack[ForecastOptions],
) -> Result:
    """Forecast each grid's carbon intensity. The result's table has `grid, time, forecast, lower, upper`.

    `data` is a pandas, polars or Arrow table, a file's path, a zone's name such as "DE", or a list of paths and names.
    A table or a file is forecast from the step after its last value, and nothing of it is kept. A zone's history and
    weather are fetched and kept, and it is forecast from now. `covariates`, such as the weather, are tables or paths.

    The options are those of `Client.forecast`: `horizon` (96 hours), `coverage` (0.95), `model` ("auto") and more.
    """
    start_early()
    from lowtide.sdk.local.calls import calling

    with calling(data, covariates, basis) as call:
        result = call.client.forecast(
            call.data, call.covariates, issue_time=issue_time, stateless=not call.names_only, **options
        )
        return call.explained(call.with_histories(result))


def impute(
    data: Source,
    *,
    model: str | None = None,
    step: Span | None = None,
    mask: Sequence[bool] | None = None,
    coverage: float = 0.95,
    basis: Basis | None = None,
    replace_suspect: bool = False,
    screening: bool = True,
) -> Result:
    """Fill the gaps. The result's table has `grid, time, carbon_intensity, imputed, lower, upper`.

    `data` is as for `forecast`, and the options are those of `Client.impute`. Observed values stay as they are.
    """
    start_early()
    from lowtide.sdk.local.calls import calling

    with calling(data, None, basis) as call:
        result = call.client.impute(
            call.data,
            model=model,
            step=step,
            mask=mask,
            coverage=coverage,
            replace_suspect=replace_suspect,
            screening=screening,
        )
        return call.explained(result)


def backtest(
    data: Source,
    covariates: CovariateSources = None,
    *,
    start: Time | None = None,
    end: Time | None = None,
    stride: Span = 24,
    basis: Basis | None = None,
    progress: bool | Callable[[float], None] = True,
    covariates_known_ahead: bool = False,
    **options: Unpack[ForecastOptions],
) -> BacktestResult:
    """Forecast from past days, each seeing only what was known then. The result's `scores` has a row per grid.

    `data`, `covariates` and the options are as for `forecast`. Without `start` and `end`, it covers up to the last four
    weeks that can be scored. Covariates without an `issue_time` are refused, unless `covariates_known_ahead` is set.
    `progress` shows a bar, or is a function that takes the share of the work that is done.
    """
    start_early()
    from lowtide.sdk.local.calls import calling
    from lowtide.sdk.notices import progress_bar

    reporting = progress_bar("backtest") if progress and not callable(progress) else nullcontext(progress or None)
    with calling(data, covariates, basis) as call, reporting as report:
        result = call.client.backtest(
            call.data,
            call.covariates,
            start=start,
            end=end,
            stride=stride,
            progress=report,
            covariates_known_ahead=covariates_known_ahead,
            **options,
        )
        return call.explained(result)


def schedule(
    data: Source | None = None,
    covariates: CovariateSources = None,
    *,
    forecasts: TableSource | None = None,
    model: str | None = None,
    coverage: float = 0.95,
    basis: Basis | None = None,
    screening: bool = True,
    **job: Unpack[JobOptions],
) -> Schedule:
    """Find the cleanest time and grid for a job, such as `duration="3h", within="24h"`.

    The candidates are `data`, as for `forecast`, and `forecasts`, your own table or file of `time` and `forecast`.
    With neither, they are all stored grids. The job's keywords are those of `Client.schedule`, but that `prices`
    may be a file too.
    """
    start_early()
    from lowtide.sdk.client.job_options import wants_stored_prices
    from lowtide.sdk.local.calls import calling
    from lowtide.sdk.local.sources import as_candidates, forecasts_in, prices_in

    zone = job.get("timezone")
    own = forecasts_in(forecasts, zone)
    job["prices"] = prices_in(job.get("prices"), zone)
    with calling(
        data,
        covariates,
        basis,
        timezone=zone,
        needs_data=False,
        has_others=own is not None,
        prices=wants_stored_prices(job),
    ) as call:
        answer = call.client.schedule(
            as_candidates(data, call.data),
            call.covariates,
            forecasts=own,
            model=model,
            coverage=coverage,
            basis=basis,
            screening=screening,
            **job,
        )
        return call.explained(answer)


def wait(data: Source | None = None, covariates: CovariateSources = None, **job: Any) -> Plan:
    """Plan a job as `schedule` does, sleep until its start, and return the plan. Its notes go to stderr.

    For example, `lowtide.wait("DE", duration="2h", deadline="07:00", timezone="Europe/Berlin")`.
    """
    start_early()
    from lowtide.data import times
    from lowtide.sdk.notices import tell_notes

    if job.get("start") is None:  # Or old data would be planned on its own clock, and the wait end at once.
        job["start"] = times.format_time(int(times.now()) + 1)
    answer = schedule(data, covariates, **job)
    tell_notes((*(f"not ranked: {error}" for error in answer.errors.values()), *answer.notes))
    answer.plan.wait()
    return answer.plan


def footprint(
    meter: TableSource,
    grid: TableSource,
    *,
    shift_percent: float | None = None,
    within: Span | None = None,
    model: str | None = None,
    screening: bool = True,
    meter_unit: str | None = None,
    running_total: bool | None = None,
    **hints: Unpack[ReadOptions],
) -> Footprint:
    """What a meter's electricity emitted, in all and by month. `grid` is a zone, a stored grid, a table or a file.

    `meter` is a table as for `Client.footprint`, or a file. The hints of `read` are for that file, and so are
    `meter_unit`, such as "kW", and `running_total`. `timezone` is also that of the months, but a table's times
    without a zone are UTC.
    """
    start_early()
    from lowtide.sdk.client.fetching import fetching_for_meter
    from lowtide.sdk.local.hosting import connected
    from lowtide.sdk.local.sources import meter_in, series_or_names

    zone = hints.get("timezone")
    table, found = meter_in(meter, hints, meter_unit, running_total), series_or_names(grid, None, zone)
    names = [one for one in found if isinstance(one, str)]
    with connected() as (client, settings), fetching_for_meter(client, settings, names, table):
        return client.footprint(
            table, found, timezone=zone, shift_percent=shift_percent, within=within, model=model, screening=screening
        )


def read(path: FilePath, *, grids: str | Sequence[str] = (), **hints: Unpack[ReadOptions]) -> pd.DataFrame:
    """A file as the plain table: `grid, time, carbon_intensity`, any generation, and `basis`, in UTC and gCO2eq/kWh.

    It reads what the command reads, publishers' downloads included, and starts no service. `grids` picks some of the
    file's. The hints say what the file does not: `timezone`, `unit`, `basis`, `signal`, `accounting`, `date_order`,
    `decimal`, `encoding`, `sheet`, `duplicates`, `grid_columns`, and `columns`, which maps names to roles.
    """
    from lowtide.sdk.local.sources import plain_table, series_in_file

    return plain_table(series_in_file(path, hints, [grids] if isinstance(grids, str) else grids))
