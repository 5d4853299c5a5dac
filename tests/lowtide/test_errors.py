"""An error's reason, as programs get it: over gRPC, in a batch, over HTTP and in Python."""

import pickle

import grpc
import pandas as pd
import pytest
import requests
from google.rpc.error_details_pb2 import ErrorInfo
from grpc_status import rpc_status

from lowtide import AsyncClient, LowtideError, NotFoundError, UnavailableError, wire
from lowtide.errors import Reason, about, summarised
from lowtide.v1 import common_pb2, grids_pb2, pipeline_pb2, upkeep_pb2
from lowtide_cli.hosting.host import on_service_loop
from tests.support.hosting import hosted
from tests.support.tables import plain


@pytest.fixture(scope="module")
def site(tmp_path_factory):
    db = str(tmp_path_factory.mktemp("errors") / "db")
    with hosted(db=db, http_port=0, limits={"answer_steps": 2000}) as cluster:
        cluster.client.push(pd.concat([plain(3, "A"), plain(0.2, "short")]))
        yield cluster


def reason_of(call, *arguments, **options):
    with pytest.raises(LowtideError) as raised:
        call(*arguments, **options)
    return raised.value.reason


def test_the_standard_library_reads_the_reason_of_a_call_and_of_a_stream(site):
    stub = site.stub()
    for call, reason in (
        (lambda: stub.GetHistory(grids_pb2.GetHistoryRequest(grid="B")), "GRID_NOT_FOUND"),
        (lambda: list(stub.ExportCovariates(upkeep_pb2.ExportCovariatesRequest(grid="A"))), "NOT_FOUND"),
    ):
        with pytest.raises(grpc.RpcError) as raised:
            call()
        [detail] = rpc_status.from_call(raised.value).details
        info = ErrorInfo()
        assert detail.Unpack(info)
        assert info == ErrorInfo(reason=reason, domain="lowtide")


def test_each_failed_item_of_a_batch_has_its_own_reason(site):
    inputs = [{"series": {"grid": grid}} for grid in ("A", "short", "B")]
    response = site.stub().Forecast(pipeline_pb2.ForecastRequest(inputs=inputs, options={"model": "ewma"}))
    assert [result.error.reason for result in response.results] == ["", "HISTORY_TOO_SHORT", "GRID_NOT_FOUND"]
    errors = site.client.forecast(["A", "short"], model="ewma").errors
    assert errors["short"].reason == "HISTORY_TOO_SHORT"


def test_the_clients_exceptions_have_the_reason(site):
    client = site.client
    assert reason_of(client.forecast, "A", model="nonesuch") == "UNKNOWN_MODEL"
    assert reason_of(client.impute, plain(1).drop(index=5), model="nonesuch") == "UNKNOWN_MODEL"
    assert reason_of(client.forecast, "A", model="chronos") == "MODEL_NOT_READY"
    assert reason_of(client.forecast, ["short", "B"], model="ewma") == "HISTORY_TOO_SHORT"
    assert reason_of(client.forecast, "A", coverage=2) == "INVALID_INPUT"
    assert reason_of(client.stored_forecast, "short") == "FORECAST_NOT_FOUND"
    assert reason_of(client.job, "nonesuch") == "JOB_NOT_FOUND"
    assert reason_of(client.fetch, "DE") == "OFFLINE"

    async def history():
        async with AsyncClient(site.address()) as asynchronous:
            await asynchronous.history("B")

    assert reason_of(on_service_loop, history()) == "GRID_NOT_FOUND"


def test_http_problems_have_the_reason_and_openapi_lists_them(site):
    for reply, status, reason in (
        (requests.post(f"{site.url}/api/GetJob", json={"id": "nonesuch"}), 404, "JOB_NOT_FOUND"),
        (requests.post(f"{site.url}/api/GetJob", json=[1]), 400, "INVALID_INPUT"),
        (requests.get(f"{site.url}/emissions/bylocation?location=B"), 400, "GRID_NOT_FOUND"),
        (requests.get(f"{site.url}/emissions/forecasts/current?location=short"), 501, "FORECAST_NOT_FOUND"),
    ):
        assert (reply.status_code, reply.json()["reason"]) == (status, reason)
    problem = requests.get(f"{site.url}/openapi.json").json()["components"]["schemas"]["Problem"]
    assert all(f"`{reason}`: {reason.meaning}" in problem["properties"]["reason"]["description"] for reason in Reason)


def test_an_outage_behind_the_gateway_is_not_blamed_on_the_gateway():
    with hosted() as cluster:
        cluster.stop("imputation")
        with pytest.raises(UnavailableError, match="imputation service is unavailable") as raised:
            cluster.client.impute(plain(1).drop(index=5))
        assert (raised.value.reason, "gateway" in str(raised.value)) == ("SERVICE_UNAVAILABLE", False)
        cluster.stop("gateway")
        assert reason_of(cluster.client.grids) == "SERVICE_UNAVAILABLE"


@pytest.mark.parametrize(("sent", "reason"), [("OF_A_LATER_RELEASE", "OF_A_LATER_RELEASE"), ("", "NOT_FOUND")])
def test_a_reason_survives_rewording_and_pickling(sent, reason):
    error = wire.decode_error(common_pb2.Error(code=5, message="gone", reason=sent))
    error = pickle.loads(pickle.dumps(summarised([about("A", about("A", error)), LowtideError("other")])))
    assert (type(error), error.reason, str(error)) == (NotFoundError, reason, "series 'A': gone; other")


def test_a_reason_travels_under_its_name():
    assert all(name == reason.value for name, reason in Reason.__members__.items())
