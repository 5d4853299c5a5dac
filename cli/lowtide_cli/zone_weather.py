"""A zone's weather for a file, which is fetched and not stored."""

import asyncio
from collections.abc import Sequence
from datetime import datetime

import numpy as np
import pandas as pd

from lowtide.data import times
from lowtide.data.arrays import round_up
from lowtide.data.covariates import Run
from lowtide.data.locations import LocationResolver
from lowtide.data.series import Series
from lowtide.data.times import DAY, HOUR
from lowtide.data.zones import Zone, find_zone, suggestion
from lowtide.errors import InvalidInputError, LowtideError
from lowtide.sdk.client.results import stack
from lowtide.sdk.notices import give_credit, progress_bar, tell
from lowtide.settings import Settings

_RECENT = 4 * DAY  # A job on a file that ended within this time is planned from the present.
_TICK_SECONDS = 0.4


def zone_named(settings: Settings, name: str) -> Zone | None:
    """The catalogue's zone that a name or a region stands for, with the configured regions in force."""
    return find_zone(LocationResolver(settings.regions).resolve(name))


def weather_for_file(
    settings: Settings,
    zone_name: str,
    series: Sequence[Series],
    first_issue: datetime | None,
    last_issue: datetime | None,
    *,
    planning: bool = False,
) -> list[pd.DataFrame]:
    """The zone's weather as covariate tables, for forecasts of a file's one series. Nothing is stored.

    The forecasts are issued from `first_issue` to `last_issue`. None means where the series ends, but when `planning`
    on recent data the last is issued now. A provider's failure becomes a note.
    """
    zone = zone_named(settings, zone_name)
    if not zone:
        raise InvalidInputError(f"there is no zone {zone_name!r}{suggestion(zone_name) or '; see `lowtide zones`'}")
    if len(series) != 1:
        raise InvalidInputError(
            "--zone gives weather to a file of one grid; name a file, and if it has several, one with --grid"
        )
    if settings.offline:
        raise InvalidInputError("--zone fetches the weather, which being offline forbids")
    now = int(times.now())
    begins, ends = _extent(series[0])
    last = int(last_issue.timestamp()) if last_issue else ends
    if planning and ends <= now < ends + _RECENT:
        last = now
    first = min(last, int(first_issue.timestamp()) if first_issue else ends)
    since = max(begins, min(first, ends, now) - int(settings.refresh.backfill))
    issue_times = {*range(round_up(since, DAY), min(last, now), DAY)}
    issue_times |= {issued // HOUR * HOUR for issued in (first, last) if issued < now}
    runs, problems = asyncio.run(_download(settings, zone, sorted(issue_times), now if last >= now else None))
    for problem in dict.fromkeys(map(str, problems)):
        tell(f"note: the weather of {zone.id} could not be fetched: {problem}")
    if not runs and not problems:
        tell(f"note: there are no weather forecasts of {zone.id} for the file's dates")
    # With the grid's id, so that the other candidates of a job do not get them too.
    return [run_table(run).assign(grid=series[0].grid) for run in runs]


def run_table(run: Run) -> pd.DataFrame:
    """A run as a table of covariates."""
    return stack([{"issue_time": run.issued, "time": np.arange(run.start, run.end, run.step), **run.variables}])


def _extent(series: Series) -> tuple[int, int]:
    """When its first value begins and its last ends. It may hold generation alone."""
    known = np.flatnonzero(~np.isnan([series.values] if len(series.values) else list(series.mix.values())).all(0))
    if not len(known):
        raise InvalidInputError(f"series {series.grid!r}: every value is a gap")
    return series.start + int(known[0]) * series.step, series.start + (int(known[-1]) + 1) * series.step


async def _download(
    settings: Settings, zone: Zone, issue_times: Sequence[int], now: int | None
) -> tuple[list[Run], list[LowtideError]]:
    """The past runs and, unless `now` is None, the present one; and the errors of those that failed."""
    from lowtide_gateway.fetching import Feeds, credits_of

    feeds = Feeds(settings)
    tasks = [asyncio.ensure_future(feeds.past_weather(zone, issue_times))]
    if now is not None:
        tasks.append(asyncio.ensure_future(feeds.present_weather(zone, now - DAY, now)))
    try:
        with progress_bar("fetching") as progress:
            while not all(task.done() for task in tasks):
                done, _ = await asyncio.wait(tasks, timeout=_TICK_SECONDS)
                progress(len(done) / len(tasks))
    finally:
        feeds.close()
    give_credit(credits_of(feeds.used))
    runs = []
    problems = []
    for task in tasks:
        try:
            runs += task.result()
        except LowtideError as error:
            problems.append(error)
    return runs, problems
