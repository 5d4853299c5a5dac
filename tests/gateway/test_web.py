from itertools import pairwise

import pandas as pd
import pytest
import requests

from lowtide import Basis
from tests.support.hosting import eventually, hosted
from tests.support.providers import serving_providers
from tests.support.tables import plain, with_gaps

HOSTILE = '<img src=x onerror="document.title=1">'
HOUR = pd.Timedelta("1h")
NOW = pd.Timestamp.now("UTC").floor("h")
GERMANY = with_gaps(plain(30, "DE", start=NOW - 720 * HOUR), (680, 690))
VALUES = GERMANY["carbon_intensity"].to_numpy()
TOKEN = {"Authorization": "Bearer reader"}


@pytest.fixture(scope="module")
def site(tmp_path_factory):
    settings = {"db": str(tmp_path_factory.mktemp("web") / "db"), "http_port": 0, "refresh": {"enabled": True}}
    settings |= {"security": {"read_tokens": ["reader"], "write_tokens": ["writer"]}}
    settings |= {"offline": False, "grids": {"DE": {"latitude": 51, "longitude": 10}}}
    with serving_providers() as (_, providers), hosted({"token": "writer"}, providers=providers, **settings) as cluster:
        others = [plain(30, grid, level=level, start=NOW - 720 * HOUR) for grid, level in (("FR", 50), (HOSTILE, 900))]
        cluster.client.push(pd.concat([GERMANY, *others, plain(0.1, "new", start=NOW - 3 * HOUR)]))
        cluster.client.push(plain(30, "GB", start=NOW - 720 * HOUR), basis=Basis("direct"))
        eventually(lambda: cluster.client.grids()["forecast_issue_time"].count() == 4)
        yield cluster


def at(hours):
    return (NOW + hours * HOUR).isoformat()


def get(site, path, **query):
    return requests.get(site.url + path, query, headers=TOKEN)


def post(site, path, body):
    return requests.post(site.url + path, json=body, headers=TOKEN)


def test_observations_by_location(site):
    [latest] = get(site, "/emissions/bylocation", location="eu-central-1").json()
    assert latest == {
        "location": "eu-central-1",
        "time": at(-1),
        "rating": pytest.approx(VALUES[-1]),
        "duration": "01:00:00",
    }
    span = {"location": ["de", "FR"], "TIME": at(-3), "toTime": at(0)}
    rows = get(site, "/emissions/bylocations", **span).json()
    assert [row["location"] for row in rows] == ["de"] * 3 + ["FR"] * 3
    assert get(site, "/emissions/bylocations/best", **span).json() == [min(rows, key=lambda row: row["rating"])]
    assert get(site, "/emissions/bylocation", location="DE", time=at(-38), toTime=at(-35)).status_code == 204


def test_the_current_forecast_is_what_keda_needs(site):
    [forecast] = get(site, "/emissions/forecasts/current", location="germanywestcentral").json()
    first, points = forecast["forecastData"][0], forecast["forecastData"]
    assert (
        pd.Timestamp(first["timestamp"])
        <= pd.Timestamp(forecast["requestedAt"])
        < pd.Timestamp(first["timestamp"]) + HOUR
    )
    assert (set(first), first["duration"], forecast["windowSize"]) == (
        {"location", "timestamp", "duration", "value"},
        60,
        0,
    )
    assert len(points) >= 95
    assert forecast["optimalDataPoints"] == [min(points, key=lambda point: point["value"])]


def test_a_window_turns_points_into_rolling_means(site):
    span = {"location": "DE", "dataStartAt": at(2), "dataEndAt": at(6)}
    hourly = [point["value"] for point in get(site, "/emissions/forecasts/current", **span).json()[0]["forecastData"]]
    [answer] = post(site, "/emissions/forecasts/batch", [span | {"windowSize": 90, "requestedAt": at(2)}]).json()
    expected = [(2 * first + second) / 3 for first, second in pairwise(hourly)]
    assert [point["value"] for point in answer["forecastData"]] == pytest.approx(expected, rel=1e-5)
    assert {point["duration"] for point in answer["forecastData"]} == {90}


def test_averages_weigh_each_step_by_its_overlap_and_locations_are_listed(site):
    span = {"location": "DE", "startTime": at(-2.5), "endTime": at(-1)}
    average = get(site, "/emissions/average-carbon-intensity", **span).json()
    assert average == span | {"carbonIntensity": pytest.approx((VALUES[-3] + 2 * VALUES[-2]) / 3)}
    assert post(site, "/emissions/average-carbon-intensity/batch", [span]).json() == [average]
    assert get(site, "/locations").json()["europe-west3"] == {"latitude": 51, "longitude": 10, "name": "DE"}


@pytest.mark.parametrize(
    ("path", "query", "status", "field"),
    [
        ("bylocation", {}, 400, "location"),
        ("bylocation", {"location": "mars"}, 400, "location"),
        ("bylocation", {"location": "DE", "time": "soon"}, 400, "time"),
        ("bylocations/best", {"location": ["DE", "GB"]}, 400, "location"),
        ("forecasts/current", {"location": "DE", "dataEndAt": at(999)}, 400, "dataEndAt"),
        ("forecasts/current", {"location": "DE", "windowSize": -5}, 400, "windowSize"),
        ("forecasts/current", {"location": "new"}, 501, "location"),
        ("average-carbon-intensity", {"location": "DE", "startTime": at(0), "endTime": at(-1)}, 400, "startTime"),
    ],
)
def test_errors_have_the_sdks_shape(site, path, query, status, field):
    reply = get(site, f"/emissions/{path}", **query)
    assert (reply.status_code, reply.json()["status"], list(reply.json()["errors"])) == (status, status, [field])
    assert set(reply.json()) == {"title", "status", "detail", "reason", "traceId", "errors"}


def test_the_rpcs_as_json_need_the_same_rights(site):
    assert post(site, "/api/GetForecast", {"grid": "DE"}).json()["forecast"]["unit"] == "gCO2eq/kWh"
    assert post(site, "/api/GetForecast", {"gird": "DE"}).status_code == 400
    assert post(site, "/api/SetDefaultModel", {}).status_code == 403
    assert [requests.get(site.url + path).status_code for path in ("/locations", "/metrics", "/health")] == [
        401,
        401,
        200,
    ]


@pytest.mark.parametrize("rpc", ["Backtest", "WatchForecasts", "RestoreBackup"])
def test_an_rpc_that_streams_says_where_it_is_served(site, rpc):
    answer = post(site, f"/api/{rpc}", {})
    assert answer.status_code == 404
    assert answer.json()["detail"] == f"{rpc} streams, so it is served over gRPC and not over HTTP"


def test_an_unknown_rpc_gets_the_usual_error_body(site):
    answer = post(site, "/api/Forecasts", {})
    assert answer.status_code == 404
    assert answer.json()["detail"] == "there is no RPC 'Forecasts'; /openapi.json lists them"


def test_other_sites_cannot_reach_an_open_gateway_through_a_browser():
    with hosted(http_port=0) as cluster:
        assert requests.post(f"{cluster.url}/api/ListGrids", json={}).status_code == 200
        assert requests.post(f"{cluster.url}/api/ListGrids", data="{}").status_code == 400
        assert requests.post(f"{cluster.url}/api/ListGrids", json={}, headers={"Host": "other.test"}).status_code == 403


def test_metrics_cover_calls_queues_batches_and_grids(site):
    text = get(site, "/metrics").text
    for series in ("call_seconds_count{", "queued_items{", "batch_size_bucket{", 'grid_data_age_seconds{grid="DE"}'):
        assert f"lowtide_{series}" in text
    assert 'lowtide_grid_refresh_failed{grid="new"} 1.0' in text


def test_every_route_that_serves_a_stale_location_names_it():
    with hosted(db="store.db", http_port=0, model="ewma", refresh={"enabled": True}) as site:
        site.client.push(pd.concat([plain(9, "old", start=NOW - 360 * HOUR), plain(15, "new", start=NOW - 360 * HOUR)]))
        eventually(lambda: site.client.grids()["forecast_issue_time"].count() == 2)
        for grid, named in (("old", "old"), ("new", None)):
            span = {"location": grid, "startTime": at(-300), "endTime": at(-299)}
            paths = ("bylocation", "bylocations", "bylocations/best", "forecasts/current", "average-carbon-intensity")
            replies = [get(site, f"/emissions/{path}", **span) for path in paths]
            for path in ("forecasts", "average-carbon-intensity"):
                replies.append(post(site, f"/emissions/{path}/batch", [span | {"requestedAt": at(2)}] * 2))
            assert {(one.status_code, one.headers.get("Lowtide-Stale-Locations")) for one in replies} == {(200, named)}
