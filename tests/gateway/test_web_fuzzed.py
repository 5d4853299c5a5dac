import logging
import random

import pandas as pd
import pytest
import requests

from lowtide.data import times
from lowtide_gateway.api.rpcs import GatewayRpcs
from tests.support.fuzzing import Fuzzer
from tests.support.hosting import hosted
from tests.support.tables import plain

RPCS = [one for one in GatewayRpcs.descriptor.methods if not (one.client_streaming or one.server_streaming)]
ROUTES = [("GET", f"/emissions/{path}") for path in ("bylocation", "bylocations", "bylocations/best")]
ROUTES += [("GET", "/emissions/forecasts/current"), ("GET", "/emissions/average-carbon-intensity")]
ROUTES += [("POST", "/emissions/forecasts/batch"), ("POST", "/emissions/average-carbon-intensity/batch")]
ROUTES += [("GET", path) for path in ("/locations", "/metrics", "/health", "/", "/static/%00", "/static/app.js")]


def _stock(client):
    """Anew for each round, since the requests overwrite, rename and delete."""
    start = pd.Timestamp.now("UTC").floor("h") - pd.Timedelta("10D")
    for grid in {"A", "B"} - set(client.grids()["grid"]):
        client.push(plain(10, grid, start=start))
        client.forecast(grid, model="ewma", issue_time=start + pd.Timedelta("9D"))
        client.forecast(grid, model="ewma")


@pytest.mark.parametrize("rounds", [6, pytest.param(150, marks=[pytest.mark.long, pytest.mark.timeout(3600)])])
def test_no_request_causes_an_internal_error(db_url, caplog, rounds):
    fuzzer = Fuzzer(random.Random(rounds), times.now())
    faults, answered = {}, set()
    with hosted(db=db_url, http_port=0, model="ewma") as cluster, requests.Session() as session:
        for _ in range(rounds):
            _stock(cluster.client)
            for request in [*(fuzzer.sdk(*route) for route in ROUTES), *map(fuzzer.rpc, RPCS)]:
                caplog.clear()
                reply = session.request(**request | {"url": cluster.url + request["url"]}, timeout=120)
                errors = [one for one in caplog.records if one.levelno >= logging.ERROR]
                if errors or reply.status_code == 500 or "internal error" in reply.text:
                    faults.setdefault((request["url"], reply.text[:90]), (request, caplog.text[-1500:]))
                if reply.status_code == 200:
                    answered.add(request["url"])
                    if request["url"] == "/api/CreateJob":
                        fuzzer.ids.append(reply.json()["job"]["id"])
    assert not faults, "\n\n".join(f"{key}\n{str(request)[:1500]}\n{log}" for key, (request, log) in faults.items())
    # Requests that never get past the first checks would prove little.
    refused = {*(path for _, path in ROUTES), *(f"/api/{one.name}" for one in RPCS)} - answered - {"/static/%00"}
    assert len(refused) <= (12 if rounds < 100 else 0), refused
