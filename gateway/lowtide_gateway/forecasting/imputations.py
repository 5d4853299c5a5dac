"""The Impute RPC."""

from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np

from lowtide import wire
from lowtide.data.screening import screen
from lowtide.data.screening.findings import notes_on
from lowtide.data.series import Series, check_series
from lowtide.errors import InvalidInputError, about
from lowtide.serving.interceptor import to_public_error
from lowtide.serving.limits import WeightedSemaphore, map_limited
from lowtide.serving.workers import raise_if_cancelled
from lowtide.settings import Settings
from lowtide.v1 import pipeline_pb2 as pb
from lowtide_gateway.forecasting.batching_client import BatchingClient
from lowtide_gateway.forecasting.imputation_intervals import impute_with_interval
from lowtide_gateway.forecasting.inputs import InputLoader
from lowtide_gateway.forecasting.pipeline.presenting import raise_if_all_failed
from lowtide_gateway.forecasting.pipeline.task import DEFAULT_COVERAGE
from lowtide_gateway.forecasting.request_limits import RequestLimits, weight_of

# Each series fans out into dozens of tasks, so few are at work at once.
_SERIES_AT_ONCE = 64
_SERIES_PER_CALL = 8


class ImputationHandler:
    def __init__(
        self,
        settings: Settings,
        new_client: Callable[[], BatchingClient],
        inputs: InputLoader,
        request_limits: RequestLimits,
    ) -> None:
        self._settings = settings
        self._new_client = new_client
        self._inputs = inputs
        self._request_limits = request_limits
        self._capacity = WeightedSemaphore(_SERIES_AT_ONCE)

    async def impute(self, request: pb.ImputeRequest) -> pb.ImputeResponse:
        """Raises if no series succeeds."""
        coverage = request.coverage if request.HasField("coverage") else DEFAULT_COVERAGE
        wire.check_coverage(coverage)

        async def result_at(position: int) -> pb.ImputeResult:
            message = request.inputs[position]
            grid = message.series.grid
            try:
                async with self._capacity.hold(weight_of(steps[position])):
                    series = await self._inputs.whole_series(client, message.series)
                    series = await client.compute(_masked, series, message.mask)
                    screens = self._settings.screens(series.grid) and not request.skip_screening
                    imputation = await _imputed(client, series, request, coverage, screens)
                    return pb.ImputeResult(grid=grid, imputation=imputation)
            except Exception as error:
                return pb.ImputeResult(grid=grid, error=wire.encode_error(about(grid, to_public_error(error))))

        async with self._request_limits.admit(request.inputs) as sizes:
            steps = [size.steps_at(request.step.seconds or size.step) for size in sizes]
            self._request_limits.check_steps(answered=sum(steps))
            with self._new_client() as client:
                results = await map_limited(result_at, len(steps), _SERIES_PER_CALL)
        raise_if_all_failed(results)
        return pb.ImputeResponse(results=results)


async def _imputed(
    client: BatchingClient, series: Series, request: pb.ImputeRequest, coverage: float, screens: bool
) -> pb.Imputation:
    screened = await client.compute(screen, series, raise_if_cancelled) if screens else None
    trusted = screened.trusted if screened else series
    kept = trusted if request.replace_suspect else series
    step = request.step.seconds if request.HasField("step") else series.step
    imputation = await impute_with_interval(client, trusted, kept.values, request.model, step, coverage)
    fate = (
        "treated as a gap" if request.replace_suspect else "kept as reported, unless you ask to replace suspect values"
    )
    imputation.notes.extend(f"{note}; {fate}" for note in notes_on(screened.findings if screened else [], series.step))
    return imputation


def _masked(series: Series, mask: Sequence[bool]) -> Series:
    if not mask:
        return series
    if len(mask) != len(series.values):
        raise InvalidInputError(f"its mask has {len(mask)} entries for {len(series.values)} steps")
    masked = replace(series, values=np.where(np.asarray(mask), series.values, np.float32(np.nan)))
    check_series(masked)
    return masked
