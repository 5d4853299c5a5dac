import pandas as pd
import pytest
import requests
from jsonschema import Draft202012Validator, ValidationError
from openapi_spec_validator import validate

from lowtide.v1 import gateway_pb2
from lowtide_gateway.api.web.carbon_aware import CarbonAware
from lowtide_gateway.api.web.electricity_maps import ElectricityMapsRoutes
from lowtide_gateway.api.web.plain import PlainRoutes
from tests.support.hosting import eventually, hosted
from tests.support.tables import plain, with_gaps

HOUR = pd.Timedelta("1h")
NOW = pd.Timestamp.now("UTC").floor("h")
TOKEN = {"Authorization": "Bearer writer"}
JOB = {"grids": ["DE"], "duration": "7200s", "within": "86400s", "powerKw": 2}
RANGE = {"location": "DE", "startTime": (NOW - 5 * HOUR).isoformat(), "endTime": (NOW - HOUR).isoformat()}


@pytest.fixture(scope="module")
def site(tmp_path_factory):
    settings = {"db": str(tmp_path_factory.mktemp("openapi") / "db"), "http_port": 0, "refresh": {"enabled": True}}
    with hosted({"token": "writer"}, security={"write_tokens": ["writer"]}, **settings) as cluster:
        cluster.client.push(with_gaps(plain(12, "DE", start=NOW - 288 * HOUR), (200, 204)))
        eventually(lambda: cluster.client.grids()["forecast_issue_time"].count())
        yield cluster


@pytest.fixture(scope="module")
def document(site):
    return requests.get(site.url + "/openapi.json").json()


def check(document, schema, value):
    """Stricter than the document, which leaves room for later fields: every field must be described."""
    closed = {name: {"additionalProperties": False} | own for name, own in document["components"]["schemas"].items()}
    Draft202012Validator(schema | {"components": {"schemas": closed}}).validate(value)


def test_it_is_valid_and_has_every_route_with_the_contracts_words(document):
    validate(document)
    methods = gateway_pb2.DESCRIPTOR.services_by_name["GatewayService"].methods
    rpcs = {("POST", f"/api/{one.name}") for one in methods if not (one.client_streaming or one.server_streaming)}
    sdk = {(verb, path) for verb, path, _ in CarbonAware(None, None, None).routes()}
    described = {(verb.upper(), path) for path, item in document["paths"].items() for verb in item}
    plain = {("GET", path) for kind in (PlainRoutes, ElectricityMapsRoutes) for path in kind(None).routes()}
    assert described == rpcs | sdk | plain | {("GET", "/health"), ("GET", "/metrics")}
    assert all(operation["description"] for item in document["paths"].values() for operation in item.values())
    grid = document["components"]["schemas"]["lowtide.v1.Grid"]
    assert grid["properties"]["id"] == {"type": "string", "description": "The grid's id."}
    assert grid["properties"]["dataAge"]["description"] == "The time since `endTime`."


@pytest.mark.parametrize(
    ("path", "sent", "status"),
    [
        ("/api/ListGrids", {}, 200),
        ("/api/ListModels", {}, 200),
        ("/api/GetHistory", {"grid": "DE"}, 200),
        ("/api/GetForecast", {"grid": "DE"}, 200),
        ("/api/GetForecast", {"grid": "nowhere"}, 404),
        ("/api/Forecast", {"inputs": [{"series": {"grid": "DE"}}, {"series": {"grid": "nowhere"}}]}, 200),
        ("/api/Impute", {"inputs": [{"series": {"grid": "DE"}}]}, 200),
        ("/api/Schedule", {"job": JOB}, 200),
        ("/emissions/bylocation", {"location": "DE"}, 200),
        ("/emissions/bylocation", {"location": "nowhere"}, 400),
        ("/emissions/bylocations/best", {"location": ["DE"], "time": RANGE["startTime"]}, 200),
        ("/emissions/forecasts/current", {"location": ["DE"], "windowSize": 90}, 200),
        ("/emissions/forecasts/batch", [{"location": "DE", "requestedAt": (NOW + 2 * HOUR).isoformat()}], 200),
        ("/emissions/average-carbon-intensity", RANGE, 200),
        ("/emissions/average-carbon-intensity/batch", [RANGE | {"allowPartial": True}], 200),
        ("/locations", {}, 200),
        ("/now/{grid}", {"duration": "2h"}, 200),
        ("/rates/{grid}", {}, 200),
        *((f"/v3/carbon-intensity/{name}", {"zone": "DE"}, 200) for name in ("latest", "history", "forecast")),
    ],
)
def test_real_calls_and_their_answers_are_as_described(site, document, path, sent, status):
    [(verb, operation)] = document["paths"][path].items()
    if verb == "post":
        check(document, operation["requestBody"]["content"]["application/json"]["schema"], sent)
        reply = requests.post(site.url + path, json=sent, headers=TOKEN)
    else:
        parameters = {parameter["name"]: parameter["schema"] for parameter in operation["parameters"]}
        check(document, {"properties": parameters, "additionalProperties": False}, sent)
        reply = requests.get(site.url + path.format(grid="DE"), sent, headers=TOKEN)
    assert reply.status_code == status
    content = operation["responses"]["200" if status == 200 else "default"]["content"]
    check(document, content[reply.headers["Content-Type"].split(";")[0]]["schema"], reply.json())


@pytest.mark.parametrize("job", [JOB | {"duration": "2h"}, JOB | {"powerKw": "much"}, JOB | {"colour": "red"}])
def test_what_the_gateway_refuses_is_not_as_described(site, document, job):
    assert requests.post(site.url + "/api/Schedule", json={"job": job}, headers=TOKEN).status_code == 400
    with pytest.raises(ValidationError):
        check(document, {"$ref": "#/components/schemas/lowtide.v1.ScheduleRequest"}, {"job": job})
