"""A `grpc.aio` server that answers `Predict` with an empty message: the most that a Python gRPC service can do.

It has the event loop, the garbage collector's settings and the gRPC options that make Lowtide's servers faster.
"""

import gc

import grpc
import uvloop


async def nothing(request: bytes, context: object) -> bytes:
    return b""


async def serve() -> None:
    server = grpc.aio.server(options=[("grpc.so_reuseport", 0), ("grpc.enable_channelz", 0)])
    handlers = {"Predict": grpc.unary_unary_rpc_method_handler(nothing)}
    server.add_generic_rpc_handlers([grpc.method_handlers_generic_handler("lowtide.v1.ForecastingService", handlers)])
    port = server.add_insecure_port("127.0.0.1:0")
    await server.start()
    gc.freeze()
    gc.set_threshold(20_000)
    print(f"gRPC on 127.0.0.1:{port}", flush=True)
    await server.wait_for_termination()


uvloop.run(serve())
