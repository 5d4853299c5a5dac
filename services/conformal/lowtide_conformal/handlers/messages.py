"""What the conformal service's RPCs share in reading and writing messages."""

from collections.abc import Sequence

from lowtide import wire
from lowtide.data.series import MAX_INTENSITY, Floats, Series, check_series
from lowtide.errors import InvalidInputError
from lowtide.v1 import common_pb2, conformal_pb2
from lowtide_conformal.intervals import Bounds


def decode_observed(message: common_pb2.Series) -> Series:
    """The true values of a task, checked."""
    observed = wire.decode_series(message)
    check_series(observed)
    return observed


def decode_intensities(field: Sequence[float]) -> Floats:
    """Forecast or imputed values, checked."""
    values = wire.floats(field)
    if len(values) and not 0 <= values.min() <= values.max() <= 10 * MAX_INTENSITY:
        raise InvalidInputError("a forecast or fill is negative or not finite")
    return values


def decode_forecast(forecast: conformal_pb2.PointForecast, observed: Series) -> tuple[int, Floats]:
    """The start and the values of a forecast, which must lie on the time axis of `observed`."""
    start = wire.instant(forecast.start_time)
    if (start - observed.start) % observed.step or not forecast.values:
        raise InvalidInputError("a forecast is empty or off the series' time axis")
    return start, decode_intensities(forecast.values)


def encode_bounds(bounds: Bounds, coverage: float) -> common_pb2.Interval:
    """`coverage` is the share that the bounds were made for."""
    return common_pb2.Interval(
        lower=wire.listed(bounds.lower),
        upper=wire.listed(bounds.upper),
        coverage=coverage,
        calibrated=bool(bounds.calibrated),
    )
