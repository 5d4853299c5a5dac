"""A `grpc.aio` server that answers `Predict` with an empty message: the most that a Python gRPC service can do.

It has the event loop, the garbage collector's settings and the gRPC options that make Lowtide's servers faster.
Given the path of `lowtide-mini`'s ONNX file, it also runs one row of that for each call, and still reads and writes
nothing. That shows what the network alone costs a crowd of callers. A lone one only waits for its batch.
"""

import asyncio
import gc
import sys
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from pathlib import Path

import grpc
import numpy as np
import uvloop

from lowtide.modelling.onnx import Network
from lowtide_tsfm.mini.shape import CONTEXT

BATCH = 16
LONGEST_WAIT_SECONDS = 0.01


async def nothing(request: bytes, context: object) -> bytes:
    return b""


class NetworkAlone:
    def __init__(self, path: Path) -> None:
        self._network = Network(path)
        self._worker = ThreadPoolExecutor(1)
        self._history = np.random.default_rng(0).random((BATCH, CONTEXT), np.float32)
        self._waiting: list[asyncio.Future[bytes]] = []

    async def answer(self, request: bytes, context: object) -> bytes:
        loop = asyncio.get_running_loop()
        self._waiting.append(answered := loop.create_future())
        if len(self._waiting) == 1:
            self._timer = loop.call_later(LONGEST_WAIT_SECONDS, self._run)
        if len(self._waiting) == BATCH:
            self._run()
        return await answered

    def _run(self) -> None:
        self._timer.cancel()
        batch, self._waiting = self._waiting, []
        history = self._history[: len(batch)]
        forecast = partial(self._network, history=history, week_hour=np.zeros(len(batch), np.float32))

        def hand_out(done: asyncio.Future[object]) -> None:
            done.result()
            for answered in batch:
                answered.set_result(b"")

        asyncio.get_running_loop().run_in_executor(self._worker, forecast).add_done_callback(hand_out)


async def serve() -> None:
    server = grpc.aio.server(options=[("grpc.so_reuseport", 0), ("grpc.enable_channelz", 0)])
    answer = NetworkAlone(Path(sys.argv[1])).answer if sys.argv[1:] else nothing
    handlers = {"Predict": grpc.unary_unary_rpc_method_handler(answer)}
    server.add_generic_rpc_handlers([grpc.method_handlers_generic_handler("lowtide.v1.ForecastingService", handlers)])
    port = server.add_insecure_port("127.0.0.1:0")
    await server.start()
    gc.freeze()
    gc.set_threshold(20_000)
    print(f"gRPC on 127.0.0.1:{port}", flush=True)
    await server.wait_for_termination()


uvloop.run(serve())
