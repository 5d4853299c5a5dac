"""What a provider is, and how its rows become series."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from datetime import UTC, datetime
from typing import ClassVar, TypeVar

import numpy as np

from lowtide.data.arrays import round_up
from lowtide.data.covariates import Run
from lowtide.data.energy_storage import Plant
from lowtide.data.series import Accounting, Basis, Floats, Ints, Series
from lowtide.data.times import HOUR
from lowtide.data.zones import zone_with_id, zone_with_source
from lowtide.errors import NotReadyError, Reason
from lowtide.settings import GridSettings, ProviderSettings
from lowtide_gateway.fetching.providers.http import Http, RefusedError
from lowtide_gateway.fetching.providers.rate_limiting import BucketStore, RateLimit, RateLimiter

Parsed = TypeVar("Parsed")
Points = Mapping[int, float | None]  # By the start of their step.


@dataclass(frozen=True)
class Place:
    """The grid that a provider is asked about: its id and its configuration."""

    grid: str
    settings: GridSettings

    @property
    def provider(self) -> str:
        return str(self.settings.provider)


@dataclass(frozen=True)
class Report:
    """A grid's mean MW in each hour."""

    plants: Sequence[Plant]  # Each under its fuel.
    imports: Mapping[str, Floats] = field(default_factory=dict)  # Net, by the neighbour's zone id.
    is_island: bool = False  # So that having no flows is no fault.
    is_metered: bool = True  # False if only the sum of the imports is known.
    notes: Sequence[str] = ()


class Provider:
    """A source of intensities, forecasts or both. Times are Unix seconds.

    Its methods block, and run on threads of their own.
    """

    name: ClassVar[str]
    url: ClassVar[str]
    key_advice: ClassVar[str] = ""  # Ends the sentence "set the key ...". Empty if none is needed.
    credit: ClassVar[str] = ""  # What its licence asks to have shown with its data.
    accountings: ClassVar[tuple[Accounting, ...]] = ()  # Those that it can give. The first is what it gives unasked.
    limits: ClassVar[tuple[RateLimit, ...]] = ()
    threads: ClassVar[int] = 8  # And so its requests in flight.
    timeout: ClassVar[float] = 60  # Seconds for one reply.

    def __init__(self, settings: ProviderSettings, bucket_store: BucketStore, *, offline: bool) -> None:
        limiter = RateLimiter(self.name, self.limits, bucket_store)
        self.http = Http(self.name, self.url, self.timeout, settings, limiter, offline=offline)

    @property
    def lacks_key(self) -> bool:
        return bool(self.key_advice and not self.http.key)

    @property
    def how_to_set_key(self) -> str:
        return f"set LOWTIDE_PROVIDERS__{self.name.upper()}__KEY (or providers.{self.name}.key) {self.key_advice}"

    def key(self) -> str:
        """Its API key. If it needs one and has none, raises NotReadyError, which says how to get and set one."""
        if self.lacks_key:
            raise NotReadyError(f"{self.name} needs a key; {self.how_to_set_key}", reason=Reason.PROVIDER_KEY_MISSING)
        return self.http.key

    def code(self, place: Place) -> str:
        """What it calls a place: as configured, else as in the catalogue, else by the grid's id."""
        zone = zone_with_id(place.grid)
        return place.settings.zone or (zone and zone.code_at(self.name)) or place.grid

    def observations(self, place: Place, start: int, end: int) -> Series | None:
        """The finished steps in [start, end), or None if it has none."""
        return None

    def forecasts(self, place: Place, since: int, now: int) -> list[Run]:
        """Its present forecasts, from `since` on, as runs issued `now`."""
        return []


class MixProvider(Provider):
    """A source of generation and flows. Lowtide computes the intensity, so any of these can stand in for another."""

    accountings = ("generation", "consumption")

    def zone_id(self, place: Place) -> str:
        """The id of the zone that a place is, by which it gets its factors."""
        zone = zone_with_source(self.name, self.code(place))
        return zone.id if zone else place.grid

    def has_flows(self, place: Place) -> bool:
        """Whether it can tell what this place imports."""
        return True

    def report(self, place: Place, start: int, end: int, *, with_flows: bool) -> Report:
        """The whole hours from `start` to `end`. Without `with_flows`, it need not ask for the imports."""
        raise NotImplementedError

    def yearly(self, path: str, parse: Callable[[bytes], Parsed], start: int, end: int) -> Iterator[Parsed]:
        """The file of each year in [start, end), which stands for `%Y` in the path. One that is missing is skipped."""
        for year in range(int(stamp(start, "%Y")), int(stamp(end - 1, "%Y")) + 1):
            try:
                yield self.http.get(path.replace("%Y", str(year)), parse)
            except RefusedError as error:
                if error.status != 404:
                    raise


def spans(start: int, end: int, longest: int) -> Iterator[tuple[int, int]]:
    """[start, end) cut into consecutive ranges of at most `longest` seconds."""
    return ((first, min(end, first + longest)) for first in range(start, end, longest))


def whole_steps(start: int, end: int, step: int) -> tuple[int, int]:
    """The range narrowed to multiples of `step` at both ends."""
    return round_up(start, step), end // step * step


def stamp(instant: int, form: str) -> str:
    """A Unix time in UTC, in the `strftime` format `form`."""
    return datetime.fromtimestamp(instant, UTC).strftime(form)


def on_axis(points: Points, start: int, end: int, step: int) -> Floats:
    """One value for each step in [start, end), and NaN where a point is absent, null or not finite.

    Points outside the range or off its steps are dropped.
    """
    values = np.array([points.get(time) for time in range(start, end, step)], np.float32)
    return np.where(np.isfinite(values), values, np.float32(np.nan))


def hourly_means(stamps: Ints, amounts: Floats) -> Points:
    """The mean in each hour, from rising steps of up to an hour. The last hour counts only once it is complete."""
    known = ~np.isnan(amounts)
    if not known.any():
        return {}
    step = min(HOUR, stamps[-1] - stamps[-2]) if len(stamps) > 1 else 0
    published_until = stamps[known][-1] + step
    hours, positions = np.unique(stamps[known] // HOUR * HOUR, return_inverse=True)
    means = np.bincount(positions, amounts[known]) / np.bincount(positions)
    complete = hours + HOUR <= published_until
    return dict(zip(hours[complete].tolist(), means[complete].tolist(), strict=True))


def as_series(place: Place, basis: Basis, start: int, step: int, values: Floats) -> Series | None:
    """The place's series, or None if it would hold nothing. Negative values become gaps."""
    values = np.where(values >= 0, values, np.float32(np.nan))
    return None if np.isnan(values).all() else Series(place.grid, start, step, values, basis)


def as_runs(variables: Mapping[str, Points], since: int, now: int) -> list[Run]:
    """A list of one hourly run issued `now`, from the hour of `since` on; empty if no variable has a value there."""
    start = since // HOUR * HOUR
    end = 0
    for points in variables.values():
        for time, value in points.items():
            if value is not None:
                end = max(end, time + HOUR)
    return hourly_runs(now, start, {name: on_axis(points, start, end, HOUR) for name, points in variables.items()})


def hourly_runs(issued: int, start: int, columns: Mapping[str, Floats]) -> list[Run]:
    """A list of one run, of the columns that have any value; empty if none has."""
    known = {name: values for name, values in columns.items() if not np.isnan(values).all()}
    return [Run(issued, start, HOUR, known)] if known else []
