"""Finding replicas, and getting round those that stop answering."""

import json
import signal
import time
from pathlib import Path

import grpc
import pytest

from lowtide import Client, UnavailableError
from lowtide.sdk.client.transport import SERVICE_CONFIG
from lowtide.settings import BACKENDS
from lowtide.v1 import grids_pb2
from lowtide.v1.gateway_pb2_grpc import GatewayServiceStub
from lowtide_gateway.grids.stored_data import GridHandler
from tests.support.dns import serving_dns
from tests.support.hosting import Served, eventually, free_port, hosted
from tests.support.proxy import Proxy
from tests.support.tables import plain, with_gaps

PUBLISHED = Path(__file__).parents[2] / "protos/service_config.json"


def test_a_new_replica_is_found_through_dns_and_a_frozen_one_is_routed_round(tmp_path):
    port, listed = free_port(), ["127.0.0.1"]

    def replica(host):
        environment = {"LOWTIDE_HOST": host, "LOWTIDE_CONNECTION_AGE": 2}
        return Served(["serve", "imputation", "--port", port], tmp_path / f"{host}.log", environment)

    def gateway(dns):
        services = dict.fromkeys(BACKENDS, f"127.0.0.1:{free_port()}") | {"imputation": f"dns://{dns}/own.test.:{port}"}
        environment = {f"LOWTIDE_SERVICES__{name.upper()}": address for name, address in services.items()}
        return Served(["serve", "gateway", "--port", 0, "--http-port", 0], tmp_path / "gateway.log", environment)

    with (
        serving_dns(listed) as dns,
        replica("127.0.0.1") as first,
        replica("127.0.0.2") as second,
        gateway(dns) as served,
        Client(served.address, timeout=60) as client,
    ):

        def impute():
            return client.impute(plain(2), model="linear")

        impute()
        assert ('"Fill"' in first.log.read_text(), '"Fill"' in second.log.read_text()) == (True, False)
        listed.append("127.0.0.2")
        eventually(lambda: impute() and '"Fill"' in second.log.read_text())
        first.process.send_signal(signal.SIGSTOP)
        try:
            assert not any(impute().errors for _ in range(6))
        finally:
            first.process.send_signal(signal.SIGCONT)


def test_the_published_service_config_is_the_clients_and_outlives_a_lost_connection(monkeypatch):
    assert json.loads(PUBLISHED.read_text()) == SERVICE_CONFIG
    describe, tries = GridHandler.describe, []

    async def cutting_the_first(self, *arguments):
        if not tries:
            proxy.drop_connections()
        tries.append(arguments)
        return await describe(self, *arguments)

    monkeypatch.setattr(GridHandler, "describe", cutting_the_first)
    options = [("grpc.service_config", PUBLISHED.read_text()), ("grpc.enable_http_proxy", 0)]
    with (
        hosted(db="store.db") as cluster,
        Proxy("127.0.0.1", cluster.servers["gateway"].port) as proxy,
        grpc.insecure_channel(f"127.0.0.1:{proxy.port}", options) as channel,
    ):
        GatewayServiceStub(channel).ListGrids(grids_pb2.ListGridsRequest(), timeout=30)
    assert len(tries) == 2


def test_a_slow_listing_costs_time_and_no_member(monkeypatch):
    from lowtide.serving.registry import Registry

    describe = Registry.describe
    # Blocking, as a busy process does, and for longer than a frozen one is given.
    monkeypatch.setattr(Registry, "describe", lambda self: time.sleep(7 * (self._service == "tsfm")) or describe(self))
    with hosted(db="store.db") as cluster:
        [details] = cluster.client.forecast(plain(), stateless=True).details.to_dict("records")
        monkeypatch.undo()
    assert (set(details["weights"]), details["notes"]) == ({"ewma", "lowtide-base", "lowtide-mini"}, [])


def test_auto_answers_without_the_conformal_and_the_imputation_service_and_keeps_nothing_made_so():
    gappy = with_gaps(plain(20), (400, 404))
    with hosted(db="store.db") as cluster:
        cluster.stop("imputation")
        result = cluster.client.forecast(gappy)
        [details] = result.details.to_dict("records")
        assert "straight lines across the gaps: the imputation service is unavailable" in details["notes"][-1]
        assert (details["imputed_count"], result.table.notna().all(axis=None)) == (4, True)
        assert cluster.client.delete("A", validate_only=True).replays == 0
        for named in ({"model": "ewma"}, {"imputer": "linear"}):
            with pytest.raises(UnavailableError, match="imputation service"):
                cluster.client.forecast(gappy, **named)

        cluster.stop("conformal")
        bare = cluster.client.forecast(gappy)
        assert "equal weights and no interval: the conformal service is unavailable" in bare.details["notes"][0][0]
        assert (bare.table["lower"].isna().all(), bare.details["calibrated"][0]) == (True, False)
        assert (bare.table["forecast"] / result.table["forecast"] - 1).abs().max() < 0.1
        assert cluster.client.schedule(gappy, duration=2, within=24).plan.upper_intensity is None
