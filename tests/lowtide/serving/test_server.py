"""The runtime, through a real service."""

import asyncio
import threading
import time
from collections import Counter

import grpc
import pytest
from grpc_health.v1 import health_pb2, health_pb2_grpc
from grpc_reflection.v1alpha.proto_reflection_descriptor_database import ProtoReflectionDescriptorDatabase

from lowtide import InvalidInputError, UnavailableError
from lowtide.serving.calls import this_call
from lowtide.serving.channels import from_status
from lowtide.serving.server import Server, Service
from lowtide.serving.workers import run_in_worker
from lowtide.settings import Settings
from lowtide.v1 import imputation_pb2 as pb
from lowtide.v1.imputation_pb2_grpc import ImputationServiceStub
from lowtide_cli.hosting.host import on_service_loop
from lowtide_gateway.backends import Backend
from tests.support.hosting import channel, eventually

SERVING, NOT_SERVING = health_pb2.HealthCheckResponse.SERVING, health_pb2.HealthCheckResponse.NOT_SERVING


class Gated(Service):
    name = "gated"
    descriptor = pb.DESCRIPTOR.services_by_name["ImputationService"]

    def __init__(self):
        self.loaded, self.finish, self.calls = threading.Event(), threading.Event(), []

    async def start(self, interceptor):
        await asyncio.to_thread(self.loaded.wait, 30)

    async def ListImputers(self, request):
        self.calls.append((this_call().id, this_call().time_left(3600)))
        await asyncio.to_thread(self.finish.wait, 30)
        return pb.ListImputersResponse()

    async def Fill(self, request):
        raise InvalidInputError("é" * 50_000) if request.tasks else KeyError("a secret")


def burn(seconds):
    until = time.thread_time() + seconds
    while time.thread_time() < until:
        pass


class Busy(Gated):
    """Its work is Python, which holds the interpreter that the event loop needs to take calls in."""

    async def ListImputers(self, request):
        await run_in_worker(burn, 0.01)
        return pb.ListImputersResponse()


class Running:
    def __init__(self, loaded=True, kind=Gated, **changes):
        self.service = kind()
        self.server = Server(self.service, Settings().with_changes(**changes))
        self.starting = threading.Thread(target=on_service_loop, args=[self.server.start(0)])
        self.starting.start()
        self.channel = channel(f"127.0.0.1:{eventually(lambda: self.server.port)}")
        self.stub = ImputationServiceStub(self.channel)
        if loaded:
            self.service.loaded.set()
            self.starting.join()

    def health(self, name):
        request = health_pb2.HealthCheckRequest(service=name)
        return health_pb2_grpc.HealthStub(self.channel).Check(request, timeout=10, wait_for_ready=True).status

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self.service.finish.set()
        on_service_loop(self.server.stop())


def failure(call, *arguments):
    with pytest.raises(grpc.RpcError) as raised:
        call(*arguments)
    return raised.value.code(), raised.value.details()


def test_it_is_live_before_it_is_ready():
    with Running(loaded=False) as running:
        assert [running.health(name) for name in ("live", "ready", "")] == [SERVING, NOT_SERVING, NOT_SERVING]
        running.service.loaded.set()
        running.starting.join()
        assert running.health("ready") == SERVING
        assert "lowtide.v1.ImputationService" in ProtoReflectionDescriptorDatabase(running.channel).get_services()


def test_errors_become_status_codes_and_bugs_keep_their_details():
    with Running() as running:
        # Past its soft limit on metadata, gRPC drops a status at random.
        codes = {failure(running.stub.Fill, pb.FillRequest(tasks=[{}]))[0] for _ in range(100)}
        assert codes == {grpc.StatusCode.INVALID_ARGUMENT}
        code, details = failure(running.stub.Fill, pb.FillRequest())
        assert code is grpc.StatusCode.INTERNAL
        assert "secret" not in details
        garbage = running.channel.unary_unary("/lowtide.v1.ImputationService/Fill")
        assert failure(garbage, b"\xff\xff")[0] is grpc.StatusCode.INVALID_ARGUMENT


def test_a_refusal_for_size_is_known_from_a_gateway_that_sends_no_reasons():
    message = "the call has too many steps: it would read 3,120, and limits.read_steps is 3,000; split it"
    refusal = grpc.aio.AioRpcError(
        grpc.StatusCode.RESOURCE_EXHAUSTED, grpc.aio.Metadata(), grpc.aio.Metadata(), message
    )
    assert from_status(refusal, "the gateway").reason == "TOO_MANY_STEPS"


def test_a_silent_backend_is_an_outage_with_a_reason_of_its_own():
    async def call(port):
        settings = Settings().with_changes(services={"imputation": f"127.0.0.1:{port}"})
        backend = Backend("imputation", pb.DESCRIPTOR, ImputationServiceStub, settings)
        async with backend.channel:
            await backend.call(backend.stub.ListImputers, pb.ListImputersRequest(), cap=0.2)

    with Running() as running, pytest.raises(UnavailableError) as raised:
        on_service_loop(call(running.server.port))
    assert str(raised.value) == "the imputation service is unavailable: it did not answer before the deadline"
    assert raised.value.reason == "SERVICE_TIMEOUT"


def test_the_deadline_and_a_plain_request_id_are_passed_on():
    with Running() as running:
        running.service.finish.set()
        running.stub.ListImputers(pb.ListImputersRequest(), timeout=100, metadata=[("x-request-id", "abc")])
        running.stub.ListImputers(pb.ListImputersRequest(), metadata=[("x-request-id", 'a"b c')])
        (kept, bounded), (replaced, capped) = running.service.calls
        assert (kept, capped) == ("abc", 3600)
        assert 50 < bounded < 101
        assert replaced.isalnum()


@pytest.mark.parametrize(("limits", "refuses"), [({"calls": 8}, True), ({}, False)], ids=["tight", "default"])
def test_calls_that_wait_behind_busy_workers_count_towards_the_limit(limits, refuses):
    with Running(kind=Busy, limits=limits) as running:
        calls = [running.stub.ListImputers.future(pb.ListImputersRequest()) for _ in range(214)]
        codes = Counter(call.code() for call in calls)
    assert codes.pop(grpc.StatusCode.OK) >= 8
    assert list(codes) == [grpc.StatusCode.RESOURCE_EXHAUSTED] * refuses


def test_beyond_its_limit_it_refuses_calls_but_answers_health_checks():
    with Running(limits={"calls": 2, "message_mb": 1}) as running:
        huge = pb.FillRequest(tasks=[{"model": "x" * 2**21}])
        assert failure(running.stub.Fill, huge)[0] is grpc.StatusCode.RESOURCE_EXHAUSTED
        held = [running.stub.ListImputers.future(pb.ListImputersRequest()) for _ in range(2)]
        eventually(lambda: len(running.service.calls) == len(held))
        with pytest.raises(grpc.RpcError) as raised:
            running.stub.ListImputers(pb.ListImputersRequest())
        refusal = from_status(raised.value, "it")
        assert (refusal.code, refusal.reason) == (grpc.StatusCode.RESOURCE_EXHAUSTED, "QUEUE_FULL")
        assert running.health("live") == SERVING


def test_draining_finishes_running_calls():
    with Running(drain_pause=1) as running:
        call = running.stub.ListImputers.future(pb.ListImputersRequest())
        eventually(lambda: running.service.calls)
        stopping = threading.Thread(target=on_service_loop, args=[running.server.stop()])
        readiness = health_pb2_grpc.HealthStub(running.channel).Watch(health_pb2.HealthCheckRequest(service="ready"))
        assert next(readiness).status == SERVING
        stopping.start()
        assert next(readiness).status == NOT_SERVING
        stopping.join(2)
        assert stopping.is_alive()
        running.service.finish.set()
        assert call.result() == pb.ListImputersResponse()
        stopping.join()


def test_a_taken_port_is_refused():
    with Running() as running, pytest.raises(InvalidInputError, match="port is taken"):
        on_service_loop(Server(Gated(), Settings()).start(running.server.port))


def test_listening_beyond_loopback_needs_a_guard_or_a_flag():
    """Nothing is bound: the check comes first."""
    exposed = Settings().with_changes(host="0.0.0.0")
    with pytest.raises(InvalidInputError, match="--allow-insecure"):
        Server(Gated(), exposed)
    for security in ({"allow_insecure": True}, {"read_tokens": ["t"]}):
        assert Server(Gated(), exposed.with_changes(security=security)).port == 0
