"""`/now`, `/rates`, and Electricity Maps' routes."""

import asyncio

import pandas as pd
import pytest
import requests
from aioelectricitymaps import ElectricityMaps, ElectricityMapsInvalidTokenError, ZoneRequest
from aioelectricitymaps.const import API_BASE_URL, ApiEndpoints

from lowtide import Basis
from tests.support.hosting import eventually, hosted
from tests.support.tables import day, plain, with_gaps

DAY = [300.0 + 10 * abs(hour - 14) + hour / 10 for hour in range(24)]


@pytest.fixture
def site(clock):
    clock.set(day(4, 10.5).timestamp())
    security = {"read_tokens": ["reader"], "write_tokens": ["writer"]}
    settings = {"http_port": 0, "model": "persistence", "refresh": {"enabled": True}, "security": security}
    with hosted({"token": "writer"}, **settings) as cluster:
        cluster.client.push(with_gaps(plain(5, "DE").assign(carbon_intensity=DAY * 5), (100, 101))[:105])
        cluster.client.push(plain(4.42, "fine grid", step="15min"), basis=Basis("direct"))
        eventually(lambda: cluster.client.grids()["forecast_issue_time"].count() == 2)
        cluster.get = lambda path: requests.get(cluster.url + path, headers={"auth-token": "reader"})
        yield cluster


def test_now(site, clock):
    now = site.get("/now/eu-central-1").json()
    assert now.pop("data_age_seconds") == pd.Timestamp(now.pop("time")).timestamp() - day(4, 9).timestamp()
    assert now == {
        **{"grid": "DE", "intensity": 341, "source": "forecast", "unit": "gCO2eq/kWh", "basis": "lifecycle average"},
        **{"rank": 8, "good": False, "stale": False},
        **{"best_start": "2023-01-06T14:00:00Z", "best_end": "2023-01-06T15:00:00Z", "best_intensity": 301.4},
    }
    chosen = site.get("/now/de?hours=8&duration=3h&within=6h").json()
    assert (chosen["good"], chosen["best_start"]) == (True, "2023-01-06T13:00:00Z")
    assert requests.get(site.url + "/now/DE").status_code == 401


def test_a_grid_whose_forecast_has_run_out_says_so(clock):
    with hosted(http_port=0) as cluster:
        cluster.client.push(plain(2, "DE").assign(carbon_intensity=DAY * 2))
        now = requests.get(cluster.url + "/now/DE").json()
        assert now.items() >= {"stale": True, "good": False, "rank": None, "best_start": None}.items()
        assert (now["intensity"], now["source"]) == (DAY[-1], "last observed")
        assert requests.get(cluster.url + "/rates/DE").json()["reason"] == "FORECAST_NOT_FOUND"
        latest = requests.get(cluster.url + "/v3/carbon-intensity/latest?zone=DE")
        assert (latest.json()["datetime"], latest.headers["Lowtide-Stale"]) == ("2023-01-03T23:00:00.000Z", "true")


def test_rates_begin_with_the_present_step_and_have_no_gap(site):
    rates = site.get("/rates/DE").json()
    assert rates[0] == {"start": "2023-01-06T10:00:00Z", "end": "2023-01-06T11:00:00Z", "value": 341}
    assert [rate["start"] for rate in rates[1:]] == [rate["end"] for rate in rates[:-1]]
    assert site.get("/rates/fine%20grid").json()[0]["end"] == "2023-01-06T10:45:00Z"


def test_home_assistants_client_for_electricity_maps_needs_only_another_address(site, monkeypatch):
    for name in ("LATEST_CARBON_INTENSITY", "HISTORY_CARBON_INTENSITY"):
        monkeypatch.setattr(ApiEndpoints, name, getattr(ApiEndpoints, name).replace(API_BASE_URL, site.url + "/v3"))

    async def ask(token):
        async with ElectricityMaps(token=token) as client:
            zone = ZoneRequest("DE")
            return await client.latest_carbon_intensity(zone), (await client.carbon_intensity_history(zone)).history

    latest, history = asyncio.run(ask("reader"))
    assert (latest.zone, latest.carbon_intensity, latest.timestamp, latest.is_estimated) == (
        "DE",
        341,
        day(4, 10),
        True,
    )
    observed = [(row.timestamp.hour, row.carbon_intensity) for row in history if not row.is_estimated]
    assert observed == [(hour % 24, round(DAY[hour % 24])) for hour in range(11, 33) if hour != 28]
    with pytest.raises(ElectricityMapsInvalidTokenError):
        asyncio.run(ask("wrong"))


def test_electricity_maps_forecast_is_hourly_on_the_grids_own_basis(site):
    answer = site.get("/v4/carbon-intensity/forecast?dataCenterRegion=eu-central-1&horizonHours=6").json()
    assert [row["carbonIntensity"] for row in answer["forecast"]] == [round(value) for value in DAY[10:17]]
    fine = site.get("/v3/carbon-intensity/forecast?zone=fine grid").json()
    assert (len(fine["forecast"]), fine["emissionFactorType"]) == (25, "direct")
    observed = site.get("/v3/carbon-intensity/latest?zone=DE&disableEstimations=true").json()
    assert (observed["datetime"], observed["isEstimated"]) == ("2023-01-06T08:00:00.000Z", False)


def test_what_cannot_be_answered_says_why(site):
    for path, status, cause in (
        ("/now/mars", 404, "no grid 'mars'"),
        ("/now/DE?hours=0", 400, "from 1 to 24"),
        ("/now/DE?duration=2d", 400, "longer than"),
        ("/now/DE?within=soon", 400, "not a duration"),
        ("/v3/carbon-intensity/latest?lat=1&lon=2", 400, "coordinates"),
        ("/v3/carbon-intensity/history?zone=DE&emissionFactorType=direct", 400, "emissionFactorType=lifecycle"),
        ("/v3/carbon-intensity/forecast?zone=DE&horizonHours=x", 400, "whole number"),
    ):
        answer = site.get(path)
        assert (answer.status_code, cause in answer.json()["detail"]) == (status, True), path
