"""The client for asyncio programs. The blocking client runs these same methods."""

import os
import secrets
from collections import deque
from collections.abc import AsyncIterator, Callable, Iterator, Sequence
from contextlib import suppress
from functools import partial
from itertools import pairwise
from pathlib import Path
from typing import Any, ClassVar, Self, Unpack

import pandas as pd

from lowtide import wire
from lowtide.data.frames import at_step, check_finer_step, to_seconds
from lowtide.data.mix import FactorTable, with_intensity
from lowtide.data.series import Accounting, Basis, Series
from lowtide.data.times import DAY, HOUR
from lowtide.errors import InvalidInputError, LowtideError, NotFoundError, OverloadedError, Reason, summarised
from lowtide.sdk.client import admin, requests, results, stored
from lowtide.sdk.client.admin import Deleted
from lowtide.sdk.client.covariates import CovariateTables, covariate_notes, covariate_tables, runs_by_grid
from lowtide.sdk.client.jobs import JobCalls
from lowtide.sdk.client.periods import backtest_period
from lowtide.sdk.client.prices import price_messages
from lowtide.sdk.client.requests import Data, ForecastOptions, ModeName, Span, Time
from lowtide.sdk.client.results import BacktestResult, Result
from lowtide.sdk.client.stored import Stored
from lowtide.sdk.client.tables import Table
from lowtide.sdk.client.transport import Transport
from lowtide.serving.usage import Usage
from lowtide.v1 import common_pb2, grids_pb2, pipeline_pb2, scheduling_pb2, upkeep_pb2


class AsyncClient(JobCalls):
    """A connection to a gateway.

    `data` is the plain table (`time`, `carbon_intensity`, optionally `grid` and generation), one
    of `unique_id, ds, y`, or a wide one, in pandas, polars or Arrow; a `pandas.Series` with a time
    index; or the ids of stored grids. Times without a zone are UTC, and a number given for a duration
    is hours. Errors are `LowtideError`s. A batch raises only if no grid in it succeeds; otherwise see
    `Result.errors`.
    """

    _BLOCKING: ClassVar[bool] = False

    def __init__(
        self,
        address: str = "127.0.0.1:50050",
        *,
        token: str | None = None,
        timeout: float | None = 900.0,
        tls: bool = False,
        ca: str | os.PathLike[str] | None = None,
        cert: str | os.PathLike[str] | None = None,
        key: str | os.PathLike[str] | None = None,
    ) -> None:
        """`ca`, `cert` and `key` are PEM files. Any of them turns TLS on; `tls` alone trusts the system's roots."""
        self._gateway = Transport(
            address, blocking=self._BLOCKING, token=token, timeout=timeout, tls=tls, pem_files=(ca, cert, key)
        )

    async def __aenter__(self) -> Self:
        return self

    async def __aexit__(self, *_: object) -> None:
        await self.close()

    async def close(self) -> None:
        """Close the connection. Calls that are still running fail."""
        await self._gateway.close()

    async def forecast(
        self,
        data: Data,
        covariates: CovariateTables = None,
        *,
        issue_time: Time | None = None,
        basis: Basis | None = None,
        stateless: bool = False,
        **options: Unpack[ForecastOptions],
    ) -> Result:
        """Forecast each grid. The table has `grid, time, forecast, lower, upper`.

        With `quantiles=True` it also has `mean`, and `q0.1` and so on: a named model's own quantiles if it has any,
        and otherwise the calibrated deciles. Covariates without an `issue_time` are taken as known in advance, with a
        note.
        """
        request = pipeline_pb2.ForecastRequest(
            options=requests.forecast_options(options), issue_time=requests.timestamp(issue_time), stateless=stateless
        )
        series = requests.as_series(data, basis)
        tables = covariate_tables(covariates)
        inputs = list(requests.forecast_inputs(series, tables, requests.horizon_of(options)))
        outcomes = await self._call_in_batches("Forecast", request, inputs, pipeline_pb2.ForecastResult)
        forecasts, errors = results.split_outcomes(outcomes)
        return results.with_observed(results.forecast_result(forecasts, errors, notes=covariate_notes(tables)), series)

    async def impute(
        self,
        data: Data,
        *,
        model: str | None = None,
        step: Span | None = None,
        mask: Sequence[bool] | None = None,
        coverage: float = 0.95,
        basis: Basis | None = None,
        replace_suspect: bool = False,
        screening: bool = True,
    ) -> Result:
        """Fill the gaps. The table has `grid, time, carbon_intensity, imputed, lower, upper`.

        `mask`, for one grid, has an entry per step in time order; a false one hides the value. Suspect values come
        back as reported, with a note, unless `replace_suspect` is set.
        """
        series = requests.as_series(data, basis)
        if mask is not None and len(series) > 1:
            raise InvalidInputError("a mask goes with one grid")
        flags = None if mask is None else list(map(bool, mask))
        inputs = [pipeline_pb2.ImputeInput(series=requests.series_message(one), mask=flags) for one in series]
        request = pipeline_pb2.ImputeRequest(model=model or "", step=requests.duration(step), coverage=coverage)
        request.replace_suspect = replace_suspect
        request.skip_screening = not screening
        outcomes = await self._call_in_batches("Impute", request, inputs, pipeline_pb2.ImputeResult)
        return results.imputation_result(
            *results.split_outcomes(outcomes), {s.grid: s for s in series if not isinstance(s, str)}
        )

    async def backtest(
        self,
        data: Data,
        covariates: CovariateTables = None,
        *,
        start: Time | None = None,
        end: Time | None = None,
        stride: Span = 24,
        basis: Basis | None = None,
        progress: Callable[[float], None] | None = None,
        covariates_known_ahead: bool = False,
        **options: Unpack[ForecastOptions],
    ) -> BacktestResult:
        """Forecast from `start` to `end` inclusive, and score. The table also has `issue_time`.

        Without `end`, the last forecast is from the latest midnight UTC whose whole horizon is observed. Without
        `start`, the first is up to four weeks before it, and leaves half of the data to learn from.
        Covariates without an `issue_time` are refused, unless `covariates_known_ahead` is set.
        `progress` is called with the share of the work that is done.
        """
        series = requests.as_series(data, basis)
        tables = covariate_tables(covariates)
        notes = covariate_notes(tables)
        if notes and not covariates_known_ahead:
            raise InvalidInputError(
                "the covariates have no issue_time, so a backtest could see the future; add that column, "
                "or pass covariates_known_ahead=True if they were known in advance, as holidays are"
            )
        horizon = requests.horizon_of(options)
        first, last = await self._backtest_period(series, start, end, horizon, stride)
        outcomes = list[pipeline_pb2.ForecastResult]()
        reported = dict[str, pipeline_pb2.BacktestScores]()
        usage = Usage()
        sent = 0
        for batch in requests.in_batches(requests.forecast_inputs(series, tables, horizon)):
            request = pipeline_pb2.BacktestRequest(
                inputs=batch,
                options=requests.forecast_options(options),
                start_time=wire.timestamp(first),
                end_time=wire.timestamp(last),
                stride=requests.duration(stride),
            )
            on_part = partial(_report, progress, sent / len(series), len(batch) / len(series))
            for part in await self._gateway.collect("Backtest", request, on_part):
                outcomes += part.results
                reported[part.scores.grid] = part.scores
                usage.add_message(part.usage)
            sent += len(batch)
        sent_series = {one.grid: one for one in series if not isinstance(one, str)}
        position = {grid: n for n, grid in enumerate(sent_series)}
        forecasts, errors = results.split_outcomes(sorted(outcomes, key=lambda outcome: position.get(outcome.grid, 0)))
        # Generation alone is scored under the factors that it was forecast under, which the gateway may have set.
        factors = {one.grid: {**options.get("emission_factors", {}), **one.emission_factors} for one in forecasts}
        truth = {
            grid: with_intensity(sent_series.get(grid) or await self._intensities(grid), own)
            for grid, own in factors.items()
        }
        plain = results.forecast_result(forecasts, errors, issue_column=True, notes=notes)
        scores = results.backtest_scores(forecasts, truth, reported)
        result = BacktestResult(plain.table, plain.details, errors, scores, usage.cpu_seconds, usage.joules)
        return results.with_observed(result, truth.values())

    async def models(self) -> pd.DataFrame:
        """Every model: `id, service, ready, version, base_model, default_for, reason`.

        `default_modes` goes with `default_for`. A tuned model also has `tuned_grids` and `tuned_until`.
        """
        return results.model_table(await self._gateway.call("ListModels", pipeline_pb2.ListModelsRequest()))

    async def set_model(self, model: str | None, *, grid: str | None = None, mode: ModeName | None = None) -> None:
        """Choose the default model of a grid, or of the deployment. None removes the choice."""
        chosen = requests.one_of(requests.MODES, mode) or pipeline_pb2.MODE_UNSPECIFIED
        choice = pipeline_pb2.DefaultModel(grid=grid or "", model=model or "", mode=chosen)
        await self._gateway.call("SetDefaultModel", pipeline_pb2.SetDefaultModelRequest(default_model=choice))

    async def grids(self) -> pd.DataFrame:
        """The stored grids, with their coverage, freshness and recent accuracy."""
        return stored.grid_table(await self._gateway.call("ListGrids", grids_pb2.ListGridsRequest()))

    async def history(
        self, grid: str, *, date: Time | None = None, start: Time | None = None, end: Time | None = None
    ) -> pd.DataFrame:
        """A grid's observations as the plain table: all, one UTC `date`, or from `start` until before `end`."""
        first, stop = requests.time_range(date, start, end)
        pages = await self._history_pages(
            grids_pb2.GetHistoryRequest(grid=grid, start_time=first, end_time=stop, include_mix=True)
        )
        return stored.joined_history([stored.history_table(wire.decode_series(page), page.suspect) for page in pages])

    async def stored_forecast(
        self,
        grid: str,
        *,
        date: Time | None = None,
        issue_time: Time | None = None,
        model: str | None = None,
        intervals: bool = True,
        mean: bool = False,
    ) -> Result:
        """The current forecast, the last one issued on a UTC `date`, or the last by `issue_time`. Computes nothing.

        With `mean`, the table has that column too, if the forecast has one.
        """
        request = requests.stored_forecast(grid, date, issue_time, model)
        request.omit_interval = not intervals
        response = await self._gateway.call("GetForecast", request)
        result = results.forecast_result([response.forecast], {}, mean=mean)
        result.details["data_age"] = pd.Timedelta(seconds=response.data_age.seconds)
        return result

    async def accuracy(
        self,
        grid: str,
        *,
        date: Time | None = None,
        issue_time: Time | None = None,
        model: str | None = None,
        allow_partial: bool = False,
    ) -> pd.DataFrame:
        """One row of scores for a stored forecast, chosen as in `stored_forecast`."""
        chosen = requests.stored_forecast(grid, date, issue_time, model)
        request = grids_pb2.GetAccuracyRequest(forecast=chosen, allow_partial=allow_partial)
        return stored.accuracy_table(await self._gateway.call("GetAccuracy", request))

    async def push(self, data: Data, *, basis: Basis | None = None, step: Span | None = None) -> Stored:
        """Store observations, all or none. A value replaces the one stored for its time; the future is refused.

        `step` is how long each value lasts. It is for scattered or lone rows, from which that cannot be told.
        """
        series = requests.as_series(data, basis)
        spacing = requests.duration(step)
        if spacing is not None:
            check_finer_step((one for one in series if not isinstance(one, str)), spacing.seconds)
            series = [one if isinstance(one, str) else at_step(one, spacing.seconds) for one in series]

        def parts() -> Iterator[grids_pb2.ImportObservationsRequest]:
            # Encoded as they are sent, so that a large import is not held twice.
            for batch in requests.in_batches(map(requests.series_message, series)):
                yield grids_pb2.ImportObservationsRequest(series=batch)
            yield grids_pb2.ImportObservationsRequest(last=True)

        response = await self._gateway.with_retries(lambda: self._gateway.call("ImportObservations", parts()))
        return stored.push_outcome(response)

    async def push_covariates(self, covariates: CovariateTables, *, grid: str | None = None) -> None:
        """Store covariate runs. `grid` is for tables that have no such column. Each grid's are stored atomically."""
        runs = runs_by_grid(covariates)
        if None in runs and not grid:
            raise InvalidInputError("the covariates have no grid column, so name their grid")
        entries = (
            grids_pb2.GridCovariates(grid=name or grid or "", runs=wire.encode_runs(own)) for name, own in runs.items()
        )
        for batch in requests.in_batches(entries):
            await self._gateway.call("PushCovariates", grids_pb2.PushCovariatesRequest(grids=batch))

    async def push_prices(self, prices: "Table", *, grid: str | None = None) -> None:
        """Store a table of `time` and `price` per MWh for stored grids. `grid` is for one that has no such column."""
        request = scheduling_pb2.PushPricesRequest(prices=price_messages(prices, grid or ""))
        if not all(table.grid for table in request.prices):
            raise InvalidInputError("the prices have no grid column, so name their grid")
        await self._gateway.call("PushPrices", request)

    async def fetch(
        self,
        names: str | Sequence[str],
        *,
        at_once: bool = False,
        start: Time | None = None,
        progress: Callable[[float], None] | None = None,
        accounting: Accounting | None = None,
        factor_table: FactorTable | None = None,
        switch: bool = False,
        prices: bool = False,
    ) -> pd.DataFrame:
        """Have the gateway fetch the history and weather that are due for these zones, grids or cloud regions.

        With `at_once` or a `start`, the history is fetched even if it is not due. `progress` is called with the share
        that is done, while the work lasts. The table has a row per name: `name, grid, has_provider, has_data, added,
        revised, error, notes, credits`. A provider's failure is not raised, but given there.

        A new grid counts its imports under its zone's own factors, unless the configuration says otherwise, or
        `accounting="generation"` or `factor_table="worldwide"` does. A stored grid keeps what it is, unless `switch`
        is set, which replaces its whole history and deletes its stored forecasts. With `prices`, its day-ahead prices
        are fetched too, from now on.
        """
        if accounting not in wire.ACCOUNTINGS or factor_table not in wire.FACTOR_TABLES:
            raise InvalidInputError(
                "accounting is 'consumption' or 'generation', and factor_table 'zone' or 'worldwide'"
            )
        request = grids_pb2.FetchZonesRequest(
            names=[names] if isinstance(names, str) else names,
            at_once=at_once,
            start_time=requests.timestamp(start),
            accounting=wire.ACCOUNTINGS[accounting],
            factor_table=wire.FACTOR_TABLES[factor_table],
            switch_stored=switch,
            include_prices=prices,
        )

        def on_part(part: grids_pb2.FetchZonesResponse) -> None:
            if progress and not part.results:
                progress(part.progress)

        parts = await self._gateway.collect("FetchZones", request, on_part)
        return stored.fetch_table([outcome for part in parts for outcome in part.results])

    async def watch_forecasts(self, grids: str | Sequence[str] = ()) -> AsyncIterator[Result]:
        """Each grid's current forecast, and then every new one. With no grids, all."""
        request = grids_pb2.WatchForecastsRequest(grids=[grids] if isinstance(grids, str) else grids)
        async for response in self._gateway.stream("WatchForecasts", request):
            yield results.forecast_result([response.forecast], {})

    async def covariates(self, grid: str) -> pd.DataFrame:
        """A grid's stored covariates, as the table that `push_covariates` takes."""
        request = upkeep_pb2.ExportCovariatesRequest(grid=grid)
        return admin.covariate_table(await self._gateway.collect("ExportCovariates", request))

    async def delete(
        self,
        grid: str,
        *,
        start: Time | None = None,
        end: Time | None = None,
        covariates: bool = False,
        validate_only: bool = False,
    ) -> Deleted:
        """Delete a grid, or its steps from `start` until before `end`, with all that was derived from them.

        With `covariates`, its covariate runs go instead, and the range is of their issue times.
        With `validate_only`, nothing changes and the result says what would go.
        """
        request = upkeep_pb2.DeleteGridRequest(
            grid=grid,
            start_time=requests.timestamp(start),
            end_time=requests.timestamp(end),
            covariates=covariates,
            validate_only=validate_only,
            request_id=secrets.token_hex(16),
        )
        return admin.deletion_of(await self._gateway.call("DeleteGrid", request))

    async def rename(self, grid: str, new_grid: str) -> list[str]:
        """Give a grid, with all that belongs to it, an id that is free. Returns notes on what did not move."""
        request = upkeep_pb2.RenameGridRequest(grid=grid, new_grid=new_grid, request_id=secrets.token_hex(16))
        return list((await self._gateway.call("RenameGrid", request)).notes)

    async def backup(self, path: str | os.PathLike[str]) -> None:
        """Write all that is stored to a file. An earlier backup there is replaced only once this one is whole."""

        async def write() -> None:
            with admin.new_backup(Path(path)) as file:
                async for piece in self._gateway.stream("CreateBackup", upkeep_pb2.CreateBackupRequest()):
                    file.write(piece.data)

        await self._gateway.with_retries(write)

    async def restore(self, path: str | os.PathLike[str], *, replace: bool = False) -> None:
        """Fill the store from a backup, all or none. It must be empty, unless `replace` discards what it holds."""
        with admin.restore_requests(Path(path), replace) as pieces:
            await self._gateway.call("RestoreBackup", pieces)

    async def _backtest_period(
        self, series: Sequence[Series | str], start: Time | None, end: Time | None, horizon: int, stride: Span
    ) -> tuple[int, int]:
        first, last = (None if time is None else int(to_seconds([time])[0]) for time in (start, end))
        if first is not None and last is not None:
            return first, last
        known = []
        missing = list[LowtideError]()
        for one in series:
            try:
                known.append(await self._intensities(one) if isinstance(one, str) else one)
            except NotFoundError as error:  # It fails in its own result, if there is one.
                missing.append(error)
        if not known:
            raise summarised(missing)
        spacing = requests.duration(stride)
        return backtest_period(known, first, last, horizon, DAY if spacing is None else spacing.seconds)

    async def _intensities(self, grid: str) -> Series:
        response = await self._gateway.call("GetHistory", grids_pb2.GetHistoryRequest(grid=grid))
        return wire.decode_series(response.series)

    async def _history_pages(self, request: grids_pb2.GetHistoryRequest) -> list[common_pb2.Series]:
        """The answer, or if it has too many steps, those for each half of the range."""
        try:
            return [(await self._gateway.call("GetHistory", request)).series]
        except OverloadedError as error:
            start = request.start_time.seconds
            end = request.end_time.seconds or wire.LATEST_TIME - 1
            if error.reason != Reason.TOO_MANY_STEPS or end - start <= HOUR:
                raise
        pages = []
        for first, stop in pairwise(map(wire.timestamp, (start, (start + end) // 2, end))):
            half = grids_pb2.GetHistoryRequest(grid=request.grid, start_time=first, end_time=stop, include_mix=True)
            with suppress(NotFoundError):
                pages += await self._history_pages(half)
        if not pages:
            raise NotFoundError(f"grid {request.grid!r} has no observation in that range")
        return pages

    async def _call_in_batches(
        self, method: str, template: Any, inputs: Sequence[Any], outcome: type[Any]
    ) -> list[Any]:
        """A batch with too many steps is halved. One that fails otherwise fails its own grids, unless it is alone."""
        outcomes = []
        batches = deque(requests.in_batches(inputs))
        while batches:
            batch = batches.popleft()
            request = type(template)(inputs=batch)
            request.MergeFrom(template)
            try:
                outcomes += (await self._gateway.call(method, request)).results
            except LowtideError as error:
                if len(batch) > 1 and error.reason == Reason.TOO_MANY_STEPS:
                    batches.extendleft([batch[len(batch) // 2 :], batch[: len(batch) // 2]])
                elif len(batch) == len(inputs):
                    raise
                else:
                    outcomes += [outcome(grid=one.series.grid, error=wire.encode_error(error)) for one in batch]
        return outcomes


def _report(progress: Callable[[float], None] | None, before: float, share: float, part: Any) -> None:
    """Tell the progress of a whole call, given that of a batch which is this share of it."""
    if progress:
        progress(min(1.0, before + share * part.progress))
