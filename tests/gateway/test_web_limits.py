import gzip
import json
import threading
import zlib
from concurrent.futures import ThreadPoolExecutor
from functools import partial

import pandas as pd
import pytest
import requests
import sqlalchemy as sa

from lowtide_gateway.api.web import carbon_aware, server
from lowtide_gateway.api.web.locations import Locations
from lowtide_gateway.api.web.parsing import parse_message
from tests.support.hosting import eventually, hosted
from tests.support.tables import plain

NOW = pd.Timestamp.now("UTC").floor("h")
HOUR = pd.Timedelta("1h")
ALWAYS = {"time": "1970-01-01", "toTime": "2199-01-01"}
JSON = {"Content-Type": "application/json"}


@pytest.fixture(scope="module")
def site(tmp_path_factory):
    limits = {"message_mb": 1, "answer_steps": 60_000, "read_steps": 30_000}
    with hosted(db=str(tmp_path_factory.mktemp("web") / "db"), http_port=0, limits=limits) as cluster:
        cluster.client.push(pd.concat(plain(400, grid, start=NOW - 9600 * HOUR) for grid in ("A", "B")))
        # At the last hour that they share, the early one is cleaner.
        for grid, values in (("early", [300, 200, 100]), ("late", [300, 200, 101, 50])):
            times = pd.date_range(NOW - 4 * HOUR, periods=len(values), freq="h")
            cluster.client.push(pd.DataFrame({"grid": grid, "time": times, "carbon_intensity": values}))
        cluster.client.forecast("A", model="ewma")
        yield cluster


def get(site, path, **query):
    return requests.get(f"{site.url}/emissions/{path}", query)


def at(hours):
    return (NOW + hours * HOUR).isoformat()


def test_a_long_answer_is_streamed_whole(site):
    reply = get(site, "bylocation", location="A", **ALWAYS)
    assert (reply.headers["Transfer-Encoding"], "x-request-id" in reply.headers) == ("chunked", True)
    stored = site.client.history("A")
    assert [row["time"] for row in reply.json()] == [time.isoformat() for time in stored["time"]]
    assert [row["rating"] for row in reply.json()] == pytest.approx(list(stored["carbon_intensity"]))


def test_too_much_work_is_refused_before_anything_is_read(site, monkeypatch):
    assert len(get(site, "bylocations/best", location=["A", "B"], **ALWAYS).json()) >= 1
    monkeypatch.delattr(Locations, "history")
    many = get(site, "bylocations", location=["A", "B"], **ALWAYS)
    assert (many.status_code, "at most 10,000 records" in many.text) == (429, True)
    batch = [{"location": "A", "startTime": at(-9600), "endTime": at(0)}] * 4
    long = requests.post(f"{site.url}/emissions/average-carbon-intensity/batch", json=batch)
    assert (long.status_code, "would read 38,400 steps" in long.text) == (429, True)


def test_a_batch_of_forecasts_is_limited_by_its_points(site):
    batch = [{"location": "A", "requestedAt": pd.Timestamp.now("UTC").ceil("s").isoformat()}] * 120
    assert requests.post(f"{site.url}/emissions/forecasts/batch", json=batch).status_code == 429


def test_health_is_answered_during_a_long_answer_whose_work_ends_when_its_caller_leaves(site, monkeypatch):
    begun, ended = threading.Event(), threading.Event()

    def endless(*_):
        try:
            while True:
                begun.set()

                yield [0]
        finally:
            ended.set()

    monkeypatch.setattr(carbon_aware, "_observed", endless)
    with requests.get(f"{site.url}/emissions/bylocation?location=A", stream=True):
        assert begun.is_set()
        assert requests.get(f"{site.url}/health", timeout=60).ok
        assert not ended.is_set()
    eventually(ended.is_set)


def _bare(data):
    return zlib.compress(data, wbits=-15)


def _in_two(data):
    return gzip.compress(data[:5]) + gzip.compress(data[5:])


@pytest.mark.parametrize(("encoding", "pack"), [("gzip", _in_two), ("deflate", zlib.compress), ("deflate", _bare)])
def test_a_packed_body_counts_as_what_it_unpacks_to(site, encoding, pack):
    def post(data):
        return requests.post(f"{site.url}/api/GetForecast", data, headers=JSON | {"Content-Encoding": encoding})

    assert post(pack(b" " * 900_000 + b'{"grid": "A"}')).json()["forecast"]["grid"] == "A"
    assert "at most 1 MB" in post(pack(b" " * 1_100_000 + b"{}")).text
    assert "cut short" in post(pack(b'{"grid": "A"}')[:-3]).text


def test_a_body_is_limited_by_its_values(site):
    body = json.dumps({"series": [{"grid": "C", "values": [1] * 130_000}]})
    reply = requests.post(f"{site.url}/api/PushObservations", body, headers=JSON)
    assert (reply.status_code, "120,000 values" in reply.text) == (429, True)


@pytest.mark.parametrize("extra", [[0] * 9000, "x" * 9000], ids=["list", "text"])
def test_an_item_of_a_batch_is_limited_by_its_length(site, extra):
    item = {"location": "A", "startTime": at(-5), "endTime": at(-1)}
    url = f"{site.url}/emissions/average-carbon-intensity/batch"
    assert requests.post(url, json=[item | {"extra": extra[:9]}]).ok
    assert "a few short fields" in requests.post(url, json=[item | {"extra": extra}]).json()["detail"]


def test_a_large_body_that_is_being_parsed_holds_up_no_small_one(monkeypatch):
    parsing, may_end = threading.Event(), threading.Event()

    def slow(kind, text):
        if len(text) > 100:
            parsing.set()
            may_end.wait(60)
        return parse_message(kind, text)

    monkeypatch.setattr(server, "parse_message", slow)
    with hosted(http_port=0) as cluster, ThreadPoolExecutor(4) as callers:
        post = partial(requests.post, f"{cluster.url}/api/ListGrids", headers=JSON, timeout=30)
        large = [callers.submit(post, " " * 2_000_000 + "{}") for _ in range(4)]
        try:
            assert parsing.wait(60)
            assert post("{}").ok
        finally:
            may_end.set()
        assert all(reply.result().ok for reply in large)


def test_one_locations_forecast_reads_no_other_grid(site):
    statements = []

    def note(connection, cursor, statement, *_):
        statements.append(statement)

    engine = site.servers["gateway"]._service.database.open()
    sa.event.listen(engine, "before_cursor_execute", note)
    assert get(site, "forecasts/current", location="A").ok
    sa.event.remove(engine, "before_cursor_execute", note)
    reads = [statement for statement in statements if "FROM" in statement]
    assert reads
    assert all("WHERE" in statement for statement in reads)


def test_the_present_is_answered_with_the_latest_value_and_ranked_at_one_instant(site):
    now = pd.Timestamp.now("UTC").isoformat()
    rows = get(site, "bylocations", location=["early", "late"], time=now).json()
    assert [(row["time"], row["rating"]) for row in rows] == [(at(-2), 100), (at(-1), 50)]
    assert get(site, "bylocation", location="late", time=at(2)).status_code == 204
    for when in ({}, {"time": now}):
        [best] = get(site, "bylocations/best", location=["early", "late"], **when).json()
        assert (best["location"], best["time"]) == ("early", at(-2))
    assert get(site, "bylocations/best", location=["early", "late"], time=at(-1)).json()[0]["location"] == "late"


def test_an_average_needs_both_ends_of_its_range(site):
    for start, end, field in ((-5, -1, "startTime"), (-4, 0, "endTime")):
        span = {"location": "early", "startTime": at(start), "endTime": at(end)}
        assert list(get(site, "average-carbon-intensity", **span).json()["errors"]) == [field]
        assert get(site, "average-carbon-intensity", **span, allowPartial=True).json()["carbonIntensity"] == 200


def test_windows_begin_on_steps_or_on_request_whole_steps_after_the_start(site):
    span = {"location": "A", "dataStartAt": at(2.5), "dataEndAt": at(5.5), "windowSize": 60}
    for option, hours in (({}, [2.5, 3, 4]), ({"stepFromStart": "true"}, [2.5, 3.5, 4.5])):
        [forecast] = get(site, "forecasts/current", **span, **option).json()
        assert [point["timestamp"] for point in forecast["forecastData"]] == list(map(at, hours))


def test_the_sdks_paths_match_in_any_case_and_with_a_slash(site):
    assert get(site, "ByLocation/", location="A").json() == get(site, "bylocation", location="A").json()
    assert requests.get(f"{site.url}/Health/").text == "Healthy"
