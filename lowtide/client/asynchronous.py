"""The client for asyncio programs. The blocking client runs these same methods."""

import os
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any, ClassVar, Self, Unpack

import pandas as pd

from lowtide import wire
from lowtide.client import requests, results
from lowtide.client.requests import CovariateTables, Data, ForecastOptions, ModeName, Span, Time
from lowtide.client.results import BacktestResult, Result
from lowtide.client.transport import Transport
from lowtide.errors import InvalidInputError, LowtideError
from lowtide.mix import emission_factors, intensity
from lowtide.series import Basis, Series
from lowtide.serving.usage import Usage
from lowtide.v1 import pipeline_pb2


class AsyncClient:
    """A connection to a gateway.

    `data` is the plain table (`time`, `carbon_intensity`, optionally `grid` and generation), a
    `pandas.Series` with a time index, or the ids of stored grids. Times without a zone are UTC, and
    a number given for a duration is hours. Errors are `LowtideError`s. A batch raises only if no
    grid in it succeeds; otherwise see `Result.errors`.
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
        """Forecast each grid. The table has `grid, time, forecast, lower, upper`."""
        request = pipeline_pb2.ForecastRequest(
            options=requests.forecast_options(options), issue_time=requests.timestamp(issue_time), stateless=stateless
        )
        inputs = list(requests.forecast_inputs(requests.as_series(data, basis), covariates))
        outcomes = await self._in_batches("Forecast", request, inputs, pipeline_pb2.ForecastResult)
        return results.forecast_result(*results.split_outcomes(outcomes))

    async def impute(
        self,
        data: Data,
        *,
        model: str | None = None,
        step: Span | None = None,
        mask: Sequence[bool] | None = None,
        coverage: float = 0.95,
        basis: Basis | None = None,
    ) -> Result:
        """Fill the gaps. The table has `grid, time, carbon_intensity, imputed, lower, upper`.

        `mask`, for one grid, has an entry per step in time order; a false one hides the value.
        """
        series = requests.as_series(data, basis)
        if mask is not None and len(series) > 1:
            raise InvalidInputError("a mask goes with one grid")
        flags = None if mask is None else list(map(bool, mask))
        inputs = [pipeline_pb2.ImputeInput(series=requests.series_message(one), mask=flags) for one in series]
        request = pipeline_pb2.ImputeRequest(model=model or "", step=requests.duration(step), coverage=coverage)
        outcomes = await self._in_batches("Impute", request, inputs, pipeline_pb2.ImputeResult)
        return results.imputation_result(*results.split_outcomes(outcomes))

    async def backtest(
        self,
        data: Data,
        covariates: CovariateTables = None,
        *,
        start: Time,
        end: Time,
        stride: Span = 24,
        basis: Basis | None = None,
        progress: Callable[[float], None] | None = None,
        **options: Unpack[ForecastOptions],
    ) -> BacktestResult:
        """Forecast from `start` to `end` inclusive, and score. The table also has `issue_time`.

        `progress` is called with the share of the work that is done.
        """
        series = requests.as_series(data, basis)
        outcomes, usage, sent = list[pipeline_pb2.ForecastResult](), Usage(), 0
        for batch in requests.in_batches(requests.forecast_inputs(series, covariates)):
            request = pipeline_pb2.BacktestRequest(
                inputs=batch,
                options=requests.forecast_options(options),
                start_time=requests.timestamp(start),
                end_time=requests.timestamp(end),
                stride=requests.duration(stride),
            )
            async for part in self._gateway.stream("Backtest", request):
                outcomes += part.results
                usage.add_message(part.usage)
                if progress:
                    progress((sent + part.progress * len(batch)) / len(series))
            sent += len(batch)
        order = {one if isinstance(one, str) else one.grid: one for one in series}
        rank = {grid: position for position, grid in enumerate(order)}
        forecasts, errors = results.split_outcomes(sorted(outcomes, key=lambda outcome: rank[outcome.grid]))
        factors = options.get("emission_factors", {})
        truth = {grid: await self._truth(order[grid], factors) for grid in {forecast.grid for forecast in forecasts}}
        plain, scores = (
            results.forecast_result(forecasts, errors, issue_column=True),
            results.backtest_scores(forecasts, truth),
        )
        return BacktestResult(plain.table, plain.details, errors, scores, usage.cpu_seconds, usage.joules)

    async def models(self) -> pd.DataFrame:
        """Every model: `id, service, ready, version, base_model, default_for, reason`."""
        return results.model_table(await self._gateway.call("ListModels", pipeline_pb2.ListModelsRequest()))

    async def set_model(self, model: str | None, *, grid: str | None = None, mode: ModeName | None = None) -> None:
        """Choose the default model of a grid, or of the deployment. None removes the choice."""
        chosen = requests.one_of(requests.MODES, mode) or pipeline_pb2.MODE_UNSPECIFIED
        choice = pipeline_pb2.DefaultModel(grid=grid or "", model=model or "", mode=chosen)
        await self._gateway.call("SetDefaultModel", pipeline_pb2.SetDefaultModelRequest(default_model=choice))

    async def _truth(self, series: Series | str, factors: Any) -> Series:
        assert isinstance(series, Series)
        if len(series.values):
            return series
        return replace(series, values=intensity(series.mix, emission_factors(series.basis.scope, factors), series.step))

    async def _in_batches(self, method: str, template: Any, inputs: Sequence[Any], outcome: type[Any]) -> list[Any]:
        """A batch that fails as a whole fails only its own grids, unless it is the only one."""
        outcomes = []
        for batch in requests.in_batches(inputs):
            request = type(template)(inputs=batch)
            request.MergeFrom(template)
            try:
                outcomes += (await self._gateway.call(method, request)).results
            except LowtideError as error:
                if len(batch) == len(inputs):
                    raise
                outcomes += [outcome(grid=one.series.grid, error=wire.encode_error(error)) for one in batch]
        return outcomes
