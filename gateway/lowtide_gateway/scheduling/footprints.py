"""The ComputeFootprint RPC: a meter's use, joined with a grid's observed intensity."""

from collections.abc import Sequence
from contextlib import aclosing
from dataclasses import dataclass
from datetime import datetime, tzinfo
from itertools import pairwise
from math import gcd

import numpy as np
import sqlalchemy as sa
from numpy.lib.stride_tricks import sliding_window_view

from lowtide import wire
from lowtide.data.arrays import fill_by_usual_cycle, round_up
from lowtide.data.local_time import time_zone
from lowtide.data.screening import screen
from lowtide.data.series import MAX_STEPS, Floats, Ints, Series
from lowtide.data.times import DAY, HOUR, MINUTE, format_age, format_time
from lowtide.errors import InvalidInputError, LowtideError, NotReadyError
from lowtide.serving.database import Database
from lowtide.serving.workers import run_in_worker
from lowtide.settings import Settings
from lowtide.v1 import footprint_pb2 as pb
from lowtide.v1.pipeline_pb2 import BacktestRequest
from lowtide_gateway.forecasting import BacktestHandler, is_stored, usable_series
from lowtide_gateway.scheduling.planner import Curve
from lowtide_gateway.scheduling.ranking import curve_of
from lowtide_gateway.store import suspects
from lowtide_gateway.store.regions import Regions

_LONGEST_STEP = 15 * MINUTE  # Every clock's months begin on one.
_FORECAST_EVERY = 6 * HOUR
_LONGEST_WAIT = 168 * HOUR
_MARGIN = 28 * DAY  # Of intensities around the years that are read, for gaps and waits at their ends.
_MOST_KWH = 1e15
_WHOLE_YEAR = 0.95
_MUCH_ESTIMATED = 0.25
_GRAMS_PER_KG = 1000


@dataclass(frozen=True)
class _Joined:
    """Use and intensity on one regular axis, with their gaps filled. Intensities go on for a wait past the use."""

    times: Ints
    step: int
    energy: Floats
    estimated_energy: Floats
    intensity: Floats
    is_estimated: Floats
    yearly_mean: Floats


class FootprintHandler:
    def __init__(self, settings: Settings, database: Database, regions: Regions, backtests: BacktestHandler) -> None:
        self._settings = settings
        self._database = database
        self._regions = regions
        self._backtests = backtests

    async def compute(self, request: pb.ComputeFootprintRequest) -> pb.ComputeFootprintResponse:
        """Raises NotReadyError if the grid has no value in the meter's time."""
        edges, energy = await run_in_worker(_checked_meter, request)
        zone = time_zone(request.time_zone)
        years = _calendar(int(edges[0]), int(edges[-1]), zone, months=12)
        series = await self._observed(request, years[0] - _MARGIN, years[-1] + _MARGIN)
        answer = pb.ComputeFootprintResponse(grid=series.grid, basis=wire.encode_basis(series.basis))
        notes: list[str] = []
        within = request.shift.within.seconds
        joined = await run_in_worker(_join, edges, energy, series, years, within, notes)
        savings: dict[str, Floats] = {}
        if request.HasField("shift"):
            forecasts = await self._forecasts(request, joined, series, answer)
            savings = await run_in_worker(_savings, joined, forecasts, request.shift, series.trimmed().end, notes)
        answer.notes.extend(notes)
        answer.total.CopyFrom(_total(joined, savings, slice(None)))
        for start, end in pairwise(_calendar(int(edges[0]), int(edges[-1]), zone, months=1)):
            answer.months.append(_total(joined, savings, slice(*joined.times.searchsorted([start, end]))))
            answer.months[-1].month = f"{datetime.fromtimestamp(start, zone):%Y-%m}"
        return answer

    async def _observed(self, request: pb.ComputeFootprintRequest, start: int, end: int) -> Series:
        """With gaps for what is suspect."""
        message = request.input.series

        def screens(grid: str) -> bool:
            return self._settings.screens(grid) and not request.options.skip_screening

        def read(connection: sa.Connection) -> Series:
            extent = self._regions.require(connection, message.grid)
            since, until = max(start, extent.start), min(end, extent.stop)
            if since >= until:
                raise _no_overlap(extent.grid, extent.start, extent.stop)
            return suspects.trusted(connection, extent, since, until, screening=screens(extent.grid))

        def decode() -> Series:
            series = usable_series(message, self._settings.factors_of(message.grid))
            return screen(series).trusted if screens(series.grid) else series

        return await (self._database.read(read, bulk=True) if is_stored(message) else run_in_worker(decode))

    async def _forecasts(
        self, request: pb.ComputeFootprintRequest, joined: _Joined, series: Series, answer: pb.ComputeFootprintResponse
    ) -> dict[int, Curve]:
        """By issue time. It gives the answer their model, and raises if there is none."""
        known = series.trimmed()
        first = max(
            int(joined.times[0]) // _FORECAST_EVERY * _FORECAST_EVERY, round_up(known.start + DAY, _FORECAST_EVERY)
        )
        backtest = BacktestRequest(
            inputs=[request.input],
            options=request.options,
            start_time=wire.timestamp(first),
            end_time=wire.timestamp(max(first, min(int(joined.times[-1]), known.end))),
            stride=wire.duration(_FORECAST_EVERY),
        )
        backtest.options.horizon.seconds = _FORECAST_EVERY + request.shift.within.seconds + HOUR
        forecasts: dict[int, Curve] = {}
        error: LowtideError = NotReadyError("no forecast could be made for the shift")
        async with aclosing(self._backtests.backtest(backtest)) as parts:  # type: ignore[type-var]
            async for part in parts:
                for result in part.results:
                    if result.HasField("error"):
                        error = wire.decode_error(result.error)
                    else:
                        forecasts[result.forecast.issue_time.seconds] = curve_of(result.forecast)
                        answer.model.CopyFrom(result.forecast.model)
        if not forecasts:
            raise error
        return forecasts


def _checked_meter(request: pb.ComputeFootprintRequest) -> tuple[Ints, Floats]:
    edges, energy = np.array(request.edge_unix_seconds, np.int64), np.array(request.energy_kwh)
    if (
        len(edges) != len(energy) + 1
        or edges.min() < 0
        or edges.max() > wire.LATEST_TIME
        or (np.diff(edges) <= 0).any()
    ):
        raise InvalidInputError(
            "a meter's periods must follow each other from 1970 on, with an edge more than they are"
        )
    if np.isnan(energy).all() or (np.abs(energy) > _MOST_KWH).any():
        raise InvalidInputError("a meter needs finite values")
    share, within = request.shift.share_percent, request.shift.within.seconds
    if request.HasField("shift") and not (0 < share <= 100 and within in range(HOUR, _LONGEST_WAIT + 1, HOUR)):
        raise InvalidInputError("a shift moves above 0 and up to 100%, by 1 to 168 whole hours")
    return edges, energy


def _no_overlap(grid: str, start: int, end: int) -> NotReadyError:
    span = f"it runs from {format_time(start)} to {format_time(end)}"
    return NotReadyError(f"{grid!r} has no intensity in the meter's time; {span}")


def _calendar(start: int, end: int, zone: tzinfo, months: int) -> list[int]:
    """The edges of the local months, or years, that hold [start, end)."""
    first, last = (datetime.fromtimestamp(time, zone) for time in (start, end - 1))
    numbers = range((first.year * 12 + first.month - 1) // months, (last.year * 12 + last.month - 1) // months + 2)
    return [int(datetime(n * months // 12, n * months % 12 + 1, 1, tzinfo=zone).timestamp()) for n in numbers]


def _join(edges: Ints, energy: Floats, series: Series, years: Sequence[int], within: int, notes: list[str]) -> _Joined:
    """Each step of the axis lies inside one of the grid's, so that sums over it are exact."""
    step = gcd(_LONGEST_STEP, series.step, series.start)
    if (years[-1] - years[0]) // step > MAX_STEPS:
        raise InvalidInputError(f"the meter's years hold more than {MAX_STEPS:,} steps; check its dates, or split it")
    axis = np.arange(edges[0] // step * step, round_up(int(edges[-1]), step) + 1, step)
    around = np.arange(years[0] - _MARGIN, years[-1] + _MARGIN, step) // step * step
    observed = series.at(around).astype(np.float64)
    first = int(around.searchsorted(axis[0]))
    is_estimated = np.isnan(observed[first : first + len(axis) - 1])
    if is_estimated.all():
        raise _no_overlap(series.grid, series.start, series.end)
    intensity = fill_by_usual_cycle(observed, DAY // step).clip(0)[first : first + len(axis) - 1 + within // step]

    yearly_mean = np.empty(len(axis) - 1)
    for start, end in pairwise(years):
        year = observed[slice(*around.searchsorted([start, end]))]
        known = year[~np.isnan(year)]
        yearly_mean[slice(*axis.searchsorted([start, end]))] = known.mean() if len(known) else np.nanmean(observed)
        if len(known) < _WHOLE_YEAR * len(year):
            name = format_time((start + end) // 2)[:4]
            notes.append(f"the mean intensity of {name} rests on {len(known) / len(year):.0%} of that year")
    if (energy < 0).any():
        notes.append(f"the meter's negative values, {-energy[energy < 0].sum():,.1f} kWh, are taken off the total")
    used, estimated = _by_step(edges, energy, axis, series.step)
    if (period := int(np.median(np.diff(edges)[~np.isnan(energy)]))) > max(HOUR, series.step):
        notes.append(f"the meter is read every {format_age(period)}, and its use is taken to be even in between")
    if estimated.sum() > _MUCH_ESTIMATED * np.abs(used).sum():
        notes.append("much of the energy is estimated; if rows were left out because nothing was used, add them with 0")
    return _Joined(axis[:-1], step, used, estimated, intensity, is_estimated, yearly_mean)


def _by_step(edges: Ints, energy: Floats, axis: Ints, grid_step: int) -> tuple[Floats, Floats]:
    """The energy in each step of the axis, and how much of it is estimated, or has an estimated timing."""

    def spread(amounts: Floats) -> Floats:
        by_step: Floats = np.diff(np.interp(axis, edges, np.append(0, np.cumsum(amounts))))
        return by_step

    seconds, gaps = np.diff(edges), np.isnan(energy)
    known, known_seconds = spread(np.where(gaps, 0, energy)), spread(seconds * ~gaps)
    power = np.divide(known, known_seconds, out=np.full(len(known), np.nan), where=known_seconds > 0.5)
    filled = fill_by_usual_cycle(power, DAY // int(axis[1] - axis[0])).clip(min(0, np.nanmin(power)))
    in_gaps = filled * spread(seconds * gaps)
    spans_missed_readings = ~gaps & (seconds > max(1.5 * np.median(seconds[~gaps]), grid_step))
    return known + in_gaps, np.abs(in_gaps) + spread(np.where(spans_missed_readings, np.abs(energy), 0))


def _savings(
    joined: _Joined, forecasts: dict[int, Curve], shift: pb.Shift, known_until: int, notes: list[str]
) -> dict[str, Floats]:
    """By field of a total, the kg that are saved on each step's use. Nothing moves to where observations have ended."""
    count, width = len(joined.times), shift.within.seconds // joined.step + 1
    times = joined.times[0] + joined.step * np.arange(len(joined.intensity))

    def best_waits(values: Floats, first: int) -> Ints:
        usable = (times[first : first + len(values)] < known_until) & ~np.isnan(values)
        waits: Ints = sliding_window_view(np.where(usable, values, np.inf), width).argmin(1)
        return waits

    by_forecasts, with_foresight = np.zeros((2, count), np.int64)
    unforecast = 0
    for issued in range(int(times[0]) // _FORECAST_EVERY * _FORECAST_EVERY, int(joined.times[-1]) + 1, _FORECAST_EVERY):
        first, stop = joined.times.searchsorted([issued, issued + _FORECAST_EVERY]).tolist()
        ahead = slice(first, stop + width - 1)
        with_foresight[first:stop] = best_waits(joined.intensity[ahead], first)
        if issued in forecasts:
            by_forecasts[first:stop] = best_waits(forecasts[issued].at(times[ahead]), first)
        else:
            unforecast += stop - first
    if unforecast:
        notes.append(
            f"{unforecast * joined.step / HOUR:,.0f} hours had no forecast, so by forecasts their use stays put"
        )
    moved = joined.energy.clip(0) * shift.share_percent / 100 / _GRAMS_PER_KG
    steps = np.arange(count)
    waits = {"saved_by_forecasts_kg": by_forecasts, "saved_with_foresight_kg": with_foresight}
    return {field: moved * (joined.intensity[steps] - joined.intensity[steps + wait]) for field, wait in waits.items()}


def _total(joined: _Joined, savings: dict[str, Floats], steps: slice) -> pb.FootprintTotal:
    energy = joined.energy[steps]
    whole = np.abs(energy).sum() or 1
    total = pb.FootprintTotal(
        energy_kwh=energy.sum(),
        emissions_kg=float(energy @ joined.intensity[: len(joined.times)][steps]) / _GRAMS_PER_KG,
        at_yearly_mean_kg=float(energy @ joined.yearly_mean[steps]) / _GRAMS_PER_KG,
        estimated_energy_percent=min(100, 100 * joined.estimated_energy[steps].sum() / whole),
        estimated_intensity_percent=100 * np.abs(energy) @ joined.is_estimated[steps] / whole,
    )
    for field, saved in savings.items():
        setattr(total, field, saved[steps].sum())
    return total
