import grpc
import numpy as np
import pandas as pd
import pytest
import requests

from lowtide import wire
from lowtide.v1.grids_pb2 import GetAccuracyRequest, GetForecastRequest
from lowtide.v1.outlooks_pb2 import ListForecastsRequest, ListOutlooksRequest
from lowtide.v1.pipeline_pb2 import Forecast
from lowtide_gateway.grids.outlooks import hourly_means
from tests.support.hosting import eventually, hosted
from tests.support.showcase import issue_as_the_loop
from tests.support.tables import plain

DAY = pd.Timedelta("1D")
NOW = pd.Timestamp.now("UTC").floor("h")
NAN = np.nan


def refusal(method, request):
    with pytest.raises(grpc.RpcError) as caught:
        method(request)
    return caught.value.code().name


@pytest.mark.parametrize(
    ("start", "step", "values", "expected"),
    [
        (-3600, 3600, [1, 2, 3], [2, 3, NAN]),
        (1800, 1800, [2, 4, 6], [2, 5, NAN]),
        (-1800, 3600, [2, 4, 8], [3, 6, 8]),
        (-3600, 86400, [7], [7, 7, 7]),
        (-7200, 3600, [7], [NAN, NAN, NAN]),
    ],
)
def test_an_hour_is_the_mean_of_the_steps_that_overlap_it(start, step, values, expected):
    forecast = Forecast(start_time=wire.timestamp(36000 + start), step=wire.duration(step), values=values)
    np.testing.assert_allclose(hourly_means(forecast, 36000, 3), expected)


def test_outlooks_have_names_marks_and_the_current_forecast(db_url):
    spiked = plain(12, "spiked", start=NOW - 12 * DAY)
    spiked.loc[spiked.index[-2:], "carbon_intensity"] *= 100
    tables = [plain(12, "DE", start=NOW - 12 * DAY), plain(12, "old", start=NOW - 72 * DAY), spiked]
    with hosted(db=db_url, model="ewma", refresh={"enabled": True}, regions={"eu-central-1": "old"}) as cluster:
        stub = cluster.stub()
        assert not stub.ListOutlooks(ListOutlooksRequest()).outlooks
        cluster.client.push(pd.concat([*tables, plain(0.1, "new", start=NOW - DAY / 8)]))
        eventually(lambda: cluster.client.grids()["forecast_issue_time"].count() == 3)
        answer = stub.ListOutlooks(ListOutlooksRequest())
        forecast = stub.GetForecast(GetForecastRequest(grid="DE")).forecast
    marks = [(one.grid.id, one.stale, one.suspect, len(one.values)) for one in answer.outlooks]
    assert marks == [("DE", 0, 0, 48), ("new", 0, 0, 0), ("old", 1, 0, 48), ("spiked", 0, 1, 48)]
    germany, _, old, _ = answer.outlooks
    assert (germany.names[0], germany.time_zone, old.names) == ("Germany", "Europe/Berlin", [])
    assert ("europe-west3" in germany.regions, "eu-central-1" in germany.regions) == (True, False)
    assert old.regions == ["eu-central-1"]
    first = (answer.start_time.seconds - forecast.start_time.seconds) // 3600
    np.testing.assert_allclose(germany.values, forecast.values[first : first + 48], rtol=1e-6)


def test_past_forecasts_are_the_loops_and_are_scored(db_url):
    issue_times = [NOW - days * DAY for days in (4, 3, 2, 1, 0)]
    stamps = [wire.timestamp(int(time.timestamp())) for time in issue_times]
    with hosted(db=db_url, model="ewma") as cluster:
        stub = cluster.stub()
        cluster.client.push(plain(12, "DE", start=NOW - 12 * DAY))
        cluster.client.forecast("DE", issue_time=NOW - 5 * DAY)
        issue_as_the_loop(cluster, db_url, "DE", issue_times)

        def listed(**fields):
            return stub.ListForecasts(ListForecastsRequest(grid="eu-central-1", **fields)).forecasts

        assert [one.forecast.issue_time for one in listed()] == stamps
        assert [one.HasField("accuracy") for one in listed()] == [True, True, True, True, False]
        assert [one.forecast.issue_time for one in listed(max_count=3)] == stamps[::2]
        [only] = listed(start_time=stamps[1], end_time=stamps[2])
        same = GetAccuracyRequest(forecast=GetForecastRequest(grid="DE", issue_time=stamps[1]), allow_partial=True)
        assert only.accuracy == stub.GetAccuracy(same).accuracy
        assert refusal(stub.ListForecasts, ListForecastsRequest(grid="FR")) == "NOT_FOUND"
        for wrong in {"max_count": -1}, {"max_count": 101}, {"start_time": stamps[1], "end_time": stamps[1]}:
            assert refusal(stub.ListForecasts, ListForecastsRequest(grid="DE", **wrong)) == "INVALID_ARGUMENT"


def test_a_reader_may_ask_within_the_limits(tmp_path):
    settings = {"db": str(tmp_path / "db"), "model": "ewma", "http_port": 0, "refresh": {"enabled": True}}
    settings |= {"security": {"read_tokens": ["reader"], "write_tokens": ["writer"]}}
    with hosted({"token": "writer"}, **settings) as cluster:
        cluster.client.push(plain(12, "DE", start=NOW - 12 * DAY))
        eventually(lambda: cluster.client.grids()["forecast_issue_time"].count())

    def status(method, token="reader", **body):
        headers = {"Authorization": f"Bearer {token}"}
        return requests.post(f"{cluster.url}/api/{method}", json=body, headers=headers).status_code

    with hosted(**settings | {"refresh": {"enabled": False}, "limits": {"answer_steps": 50}}) as cluster:
        assert [status("ListOutlooks", token) for token in ("reader", "wrong")] == [200, 401]
        horizons = ["0s", "-1s", "1s", f"{51 * 3600}s", f"{505 * 3600}s"]
        assert [status("ListOutlooks", horizon=horizon) for horizon in horizons] == [400, 400, 200, 429, 400]
        assert status("ListForecasts", grid="DE", endTime="2020-01-01T00:00:00Z") == 200
        assert status("ListForecasts", grid="DE") == 429
