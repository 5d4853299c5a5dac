import asyncio

import numpy as np
import pytest

from lowtide import NotReadyError
from lowtide.data.times import DAY, HOUR, parse_time
from lowtide.data.zones import WeatherPoint, Zone
from lowtide.settings import Settings
from lowtide_gateway.fetching.feeds import Feeds
from tests.support.providers import PUBLICATION_DELAY, serving_providers, truth

NOW = parse_time("2025-03-20T12:10")
MIDNIGHT = NOW - NOW % DAY
COAST = (54.0, 8.0)
HILLS = (50.0, 9.0)
CITY = (52.5, 13.4)
ZONE = Zone(
    id="X",
    names=("Example",),
    timezone="UTC",
    sources=(),
    regions=(),
    wind=(WeatherPoint(*COAST, 0.75), WeatherPoint(*HILLS, 0.25)),
    solar=(WeatherPoint(*HILLS, 1.0),),
    population=(WeatherPoint(*CITY, 1.0),),
)


@pytest.fixture
def providers(clock):
    clock.set(NOW)
    with serving_providers() as (stand_ins, settings):
        stand_ins.settings = settings
        yield stand_ins


def feeds_for(providers):
    return Feeds(Settings().with_changes(providers=providers.settings))


def present(providers):
    return asyncio.run(feeds_for(providers).present_weather(ZONE, NOW - DAY, NOW))


def past(providers, issue_times):
    return asyncio.run(feeds_for(providers).past_weather(ZONE, issue_times))


def test_past_and_present_runs_are_the_same_weighted_means_and_the_archive_is_asked_only_what_is_used(providers):
    providers.weather = lambda variable, place, instant, run_start: truth(instant) + place[0]
    [live] = present(providers)
    [archived] = past(providers, [MIDNIGHT])
    asked = [(request.query["latitude"], len(request.query["hourly"].split(","))) for request in providers.requests]
    assert asked == [("54.0,50.0,52.5", 4), ("54.0", 6), ("50.0", 12), ("52.5", 12)]
    assert len({request.query["models"] for request in providers.requests}) == 1
    hour = MIDNIGHT + 30 * HOUR
    expected = {
        "zone_wind_100m_ms": truth(hour) + 53,
        "zone_radiation_wm2": truth(hour + HOUR) + 50,  # Stamped with the end of its hour.
        "zone_temperature_c": truth(hour) + 52.5,
        "zone_dew_point_c": truth(hour) + 52.5,
    }
    for run in (live, archived):
        assert {name: values[(hour - run.start) // HOUR] for name, values in run.variables.items()} == expected
    assert (live.issued, archived.issued, archived.end) == (NOW, MIDNIGHT, MIDNIGHT + 132 * HOUR)


def test_every_value_of_a_past_run_had_been_published_by_its_issue_time(providers):
    providers.weather = lambda variable, place, instant, run_start: (run_start - MIDNIGHT) / HOUR
    issue_times = [*range(MIDNIGHT - 9 * DAY, MIDNIGHT, DAY), *range(MIDNIGHT - 12 * HOUR, NOW, HOUR)]
    runs = past(providers, issue_times)
    assert [run.issued for run in runs] == issue_times
    for run in runs:
        starts = MIDNIGHT + HOUR * np.array(list(run.variables.values()), float)
        assert starts.max() + PUBLICATION_DELAY <= run.issued
        assert starts.min() > run.issued - 2 * DAY, "and it is no older than it has to be"
    assert all("_previous_day" in name for name in providers.requests[0].query["hourly"].split(","))


def test_a_missing_point_or_lead_is_a_gap_and_never_filled_from_a_later_run(providers):
    def weather(variable, place, instant, run_start):
        is_lacking = variable == "dew_point_2m" or (place == COAST and instant - run_start > 40 * HOUR)
        return None if is_lacking else 5

    providers.weather = weather
    [run] = past(providers, [MIDNIGHT - 7 * DAY])
    assert "zone_dew_point_c" not in run.variables
    assert np.flatnonzero(~np.isnan(run.variables["zone_wind_100m_ms"])).tolist() == list(range(13))


def test_a_long_past_is_fetched_backwards_until_the_archive_ends(providers):
    begins = MIDNIGHT - 100 * DAY
    providers.weather = lambda variable, place, instant, run_start: 5 if instant >= begins else None
    runs = past(providers, range(MIDNIGHT - 1000 * DAY, MIDNIGHT, DAY))
    assert (runs[0].issued, len(runs), len(providers.requests)) == (begins - 5 * DAY, 105, 2 * 3)


def test_another_unit_or_number_of_places_is_refused(providers):
    providers.wind_unit = "km/h"
    with pytest.raises(NotReadyError, match="in km/h, not m/s"):
        past(providers, [MIDNIGHT])
    providers.next_replies.append((200, {"hourly": {}}))
    with pytest.raises(NotReadyError, match="for 1 places, not 3"):
        present(providers)


def test_a_replaced_service_is_asked_for_the_past_too(providers):
    del providers.settings["openmeteo"]["past_url"]
    providers.next_replies.extend([(200, "")] * 3)
    assert past(providers, [MIDNIGHT]) == []
    assert providers.asked() == ["openmeteo"]
