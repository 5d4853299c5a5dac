import subprocess
import sysconfig
from pathlib import Path

import grpc
import pytest
from google.protobuf.descriptor_pb2 import FileDescriptorProto
from grpc_health.v1 import health, health_pb2_grpc
from grpc_reflection.v1alpha.reflection_pb2 import ServerReflectionRequest, ServerReflectionResponse

from lowtide.serving.reflection import enable_reflection
from lowtide.v1 import gateway_pb2
from lowtide_cli.hosting.host import on_service_loop
from tests.support.hosting import channel

GATEWAY = gateway_pb2.DESCRIPTOR.services_by_name["GatewayService"].full_name
VERSIONS = ["v1", "v1alpha"]


@pytest.fixture(scope="module")
def address():
    async def start():
        server = grpc.aio.server()
        health_pb2_grpc.add_HealthServicer_to_server(health.aio.HealthServicer(), server)
        enable_reflection(server, [GATEWAY, health.SERVICE_NAME])
        port = server.add_insecure_port("127.0.0.1:0")
        await server.start()
        return server, port

    server, port = on_service_loop(start())
    yield f"127.0.0.1:{port}"
    on_service_loop(server.stop(0))


@pytest.mark.parametrize("version", VERSIONS)
def test_every_listed_service_is_described(address, version):
    ask = channel(address).stream_stream(
        f"/grpc.reflection.{version}.ServerReflection/ServerReflectionInfo",
        ServerReflectionRequest.SerializeToString,
        ServerReflectionResponse.FromString,
    )
    [listing] = ask(iter([ServerReflectionRequest(list_services="")]))
    names = [service.name for service in listing.list_services_response.service]
    assert set(names) == {GATEWAY, health.SERVICE_NAME, *(f"grpc.reflection.{v}.ServerReflection" for v in VERSIONS)}
    *replies, unknown = ask(ServerReflectionRequest(file_containing_symbol=name) for name in [*names, "no.Such"])
    for name, reply in zip(names, replies, strict=True):
        file = FileDescriptorProto.FromString(reply.file_descriptor_response.file_descriptor_proto[0])
        assert f"{file.package}.{file.service[0].name}" == name
    assert unknown.error_response.error_code == grpc.StatusCode.NOT_FOUND.value[0]


@pytest.mark.parametrize("version", VERSIONS)
def test_a_client_in_another_language_calls_by_reflection_alone(address, version):
    buf = [Path(sysconfig.get_path("scripts"), "buf"), "curl", "--protocol", "grpc", "--http2-prior-knowledge"]
    url = f"http://{address}/{health.SERVICE_NAME}/Check"
    assert "SERVING" in subprocess.check_output([*buf, "--reflect-protocol", f"grpc-{version}", url], text=True)
