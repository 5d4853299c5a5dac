"""A zone's weather: Open-Meteo's forecasts at its points, reduced to a few weighted means."""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from lowtide.data.covariates import Run
from lowtide.data.series import Floats
from lowtide.data.times import DAY, HOUR, steps_in
from lowtide.data.zones import WeatherPoint, Zone
from lowtide_gateway.fetching.providers.base import hourly_runs, on_axis
from lowtide_gateway.fetching.providers.openmeteo import (
    DEW_POINT,
    RADIATION,
    TEMPERATURE,
    Coordinates,
    OpenMeteo,
    PlaceWeather,
    Variable,
)

# One global model for present and past runs, so that what is learnt from the one holds for the other.
_MODEL = "ecmwf_ifs025"
_HUB_WIND = Variable("wind_speed_100m", "m/s")
_MODEL_RUNS_EVERY = 6 * HOUR
_PUBLICATION_DELAY = 8 * HOUR  # From the start of a model run.
# The archive's day N of an hour is from a model run that began N days or more before it. Six reach past the usual
# horizon even where the history ends a day ago, and each costs quota.
_ARCHIVE_DAYS = range(1, 7)
_LONGEST_REQUEST = 120 * DAY


@dataclass(frozen=True)
class _WeightedMean:
    variable: Variable
    points: Sequence[WeatherPoint]


class ZoneWeather:
    """Fetches one zone's runs. Present and past ones have the same variables, in the same units. Its methods block."""

    def __init__(self, service: OpenMeteo, zone: Zone) -> None:
        self._service = service
        self._means = {
            "zone_wind_100m_ms": _WeightedMean(_HUB_WIND, zone.wind),
            "zone_radiation_wm2": _WeightedMean(RADIATION, zone.solar),
            "zone_temperature_c": _WeightedMean(TEMPERATURE, zone.population),
            "zone_dew_point_c": _WeightedMean(DEW_POINT, zone.population),
        }
        self._places = list(dict.fromkeys(map(_coordinates, (*zone.wind, *zone.solar, *zone.population))))

    def present_runs(self, since: int, now: int) -> list[Run]:
        """A list of one run issued `now`, from the hour of `since` on; empty if there are no values."""
        variables = [mean.variable for mean in self._means.values()]
        replies = self._service.present(self._places, variables, now - since, _MODEL)
        start = since // HOUR * HOUR
        end = max(replies[0].stamps, default=start)
        columns = {name: self._reduce(mean, replies, start, end) for name, mean in self._means.items()}
        return hourly_runs(now, start, columns)

    def past_runs(self, issue_times: Sequence[int]) -> list[Run]:
        """A run for each of these past times, of values that had been published by then, as far back as there are any.

        The times are whole hours.
        """
        runs: list[Run] = []
        waiting = sorted(issue_times)
        while waiting:
            batch = [issued for issued in waiting if issued > waiting[-1] - _LONGEST_REQUEST]
            found = self._from_archive(batch)
            if not found:  # The archive begins later, and asking for still earlier times would only use up quota.
                break
            runs = found + runs
            waiting = waiting[: -len(batch)]
        return runs

    def _from_archive(self, issue_times: Sequence[int]) -> list[Run]:
        start = issue_times[0]
        end = _last_model_run(issue_times[-1]) + _ARCHIVE_DAYS[-1] * DAY
        archived = {name: [_archived(mean, days) for days in _ARCHIVE_DAYS] for name, mean in self._means.items()}
        replies = self._archive_at_each_place([mean for means in archived.values() for mean in means], start, end)
        by_run: dict[int, dict[str, Floats]] = {issued: {} for issued in issue_times}
        for name, means in archived.items():
            by_age = np.array([self._reduce(mean, replies, start, end) for mean in means])
            for issued, columns in by_run.items():
                columns[name] = _known_at(issued, by_age[:, (issued - start) // HOUR :], means[0].variable)
        return [run for issued, columns in by_run.items() for run in hourly_runs(issued, issued, columns)]

    def _archive_at_each_place(self, means: Sequence[_WeightedMean], start: int, end: int) -> list[PlaceWeather]:
        """Each variable at each place costs quota, so places are asked in groups that need the same variables."""
        groups = defaultdict[tuple[Variable, ...], list[Coordinates]](list)
        for place in self._places:
            groups[tuple(mean.variable for mean in means if place in map(_coordinates, mean.points))].append(place)
        replies: dict[Coordinates, PlaceWeather] = {}
        for variables, places in groups.items():
            replies.update(zip(places, self._service.past(places, variables, start, end, _MODEL), strict=True))
        return [replies[place] for place in self._places]

    def _reduce(self, mean: _WeightedMean, replies: Sequence[PlaceWeather], start: int, end: int) -> Floats:
        """The mean for each hour in [start, end). It is a gap where a point is, as the others alone would jump."""
        total = np.zeros(len(range(start, end, HOUR)), np.float32)
        for point in mean.points:
            reply = replies[self._places.index(_coordinates(point))]
            total += point.weight * on_axis(reply.of(mean.variable), start, end, HOUR)
        return total


def _coordinates(point: WeatherPoint) -> Coordinates:
    return point.latitude, point.longitude


def _archived(mean: _WeightedMean, days: int) -> _WeightedMean:
    """The same mean, of what was predicted this many days before each hour."""
    return replace(mean, variable=replace(mean.variable, name=f"{mean.variable.name}_previous_day{days}"))


def _last_model_run(instant: int) -> int:
    """When the latest model run began that had been published by this time."""
    return (instant - _PUBLICATION_DELAY) // _MODEL_RUNS_EVERY * _MODEL_RUNS_EVERY


def _known_at(issued: int, by_age: Floats, variable: Variable) -> Floats:
    """For each hour from `issued` on, the newest value of `by_age` [archive day, hour] that was published by then."""
    model_run = _last_model_run(issued)
    hours = range(issued, model_run + _ARCHIVE_DAYS[-1] * DAY, HOUR)
    days = [steps_in(hour + variable.stamp_offset - model_run, DAY) for hour in hours]
    known: Floats = by_age[np.array(days) - _ARCHIVE_DAYS[0], np.arange(len(hours))]
    return known
