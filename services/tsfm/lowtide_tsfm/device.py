"""The device that torch models share: how much fits on it, what it is doing, and CUDA graphs."""

import logging
import time
from collections import OrderedDict
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import TypeAlias

import numpy as np
import torch
from prometheus_client import Counter, Gauge, Histogram
from torch import Tensor, nn

from lowtide.data.times import HOUR
from lowtide.errors import NotReadyError
from lowtide.modelling.interfaces import BatchForecaster
from lowtide.modelling.past import Past
from lowtide.modelling.torch_runtime import Placement

_CPU_LAYER_BYTES = 32 << 20  # Larger batches are no quicker, and keep other callers waiting.
_GPU_LAYER_SHARE = 1 / 128  # Of its memory. A pass needs a few times as much, and several models may share it.
_MOST_GPU_TOKENS = 65_535  # CUDA's attention kernels take no larger batch.
_KEPT_GRAPHS = 64

_BATCH_SERIES = Histogram(
    "lowtide_device_batch_size", "Series in one pass", ["device"], buckets=[2**power for power in range(11)]
)
_BUSY_SECONDS = Counter("lowtide_device_busy_seconds", "Time in which a pass was running", ["device"])
_MEMORY_BYTES = Gauge("lowtide_device_memory_bytes", "A GPU's memory: reserved by torch, and total", ["device", "kind"])
_log = logging.getLogger("lowtide.device")

Pass: TypeAlias = Callable[..., Tensor]


def tokens_per_batch(device: torch.device, module: nn.Module) -> int:
    """So many that the output of the module's widest layer takes a set amount of memory."""
    token_bytes = 4 * max(layer.out_features for layer in module.modules() if isinstance(layer, nn.Linear))
    if device.type != "cuda":
        return _CPU_LAYER_BYTES // token_bytes
    return min(_MOST_GPU_TOKENS, int(_GPU_LAYER_SHARE * _total_memory(device) / token_bytes))


@contextmanager
def inferring(placement: Placement, series: int) -> Iterator[None]:
    """For one pass over so many series, with its metrics. Copy the result to the CPU inside, which waits for it."""
    device = placement.device
    _BATCH_SERIES.labels(str(device)).observe(series)
    began = time.perf_counter()
    try:
        with torch.inference_mode(), placement.running():
            yield
    finally:
        _BUSY_SECONDS.labels(str(device)).inc(time.perf_counter() - began)
        if device.type == "cuda":
            _MEMORY_BYTES.labels(str(device), "reserved").set(torch.cuda.memory_reserved(device))
            _MEMORY_BYTES.labels(str(device), "total").set(_total_memory(device))


def self_test(model: BatchForecaster) -> None:
    """Make one small forecast, or raise. Weights can load onto a device that then cannot run them."""
    values = 300 + 50 * np.sin(np.arange(48, dtype=np.float32))
    [prediction] = model.forecast_batch([Past(values, values, 0, HOUR, 0)], 1)
    if not np.isfinite(prediction.values).all():
        raise NotReadyError("its trial forecast is not finite")


def _total_memory(device: torch.device) -> int:
    return int(torch.cuda.get_device_properties(device).total_memory)


class CudaGraphs:
    """Runs a pass as one launch in place of hundreds, from the second time that its inputs have the same shapes.

    The pass may not read a tensor's values in Python. The next call overwrites the result.
    """

    def __init__(self, run: Pass) -> None:
        self._run = run
        self._replays: OrderedDict[tuple[torch.Size, ...], Pass | None] = OrderedDict()  # The latest last.
        self._memory_pool: tuple[int, int] | None = None
        self._stream: torch.cuda.Stream | None = None
        self._can_capture = True

    def __call__(self, *inputs: Tensor) -> Tensor:
        shapes = tuple(tensor.shape for tensor in inputs)
        is_repeated = shapes in self._replays
        replay = self._replays.pop(shapes, None)
        if is_repeated and not replay and self._can_capture:
            try:
                replay = self._capture(inputs)
            except torch.OutOfMemoryError:
                raise  # The batch is halved, and another capture may well fit.
            except RuntimeError as error:
                self._can_capture = False
                _log.warning("going on without CUDA graphs", extra={"fields": {"reason": str(error)}})
        self._replays[shapes] = replay
        if len(self._replays) > _KEPT_GRAPHS:
            self._replays.popitem(last=False)
        return (replay or self._run)(*inputs)

    def _capture(self, example: Sequence[Tensor]) -> Pass:
        buffers = [tensor.clone() for tensor in example]
        # The graphs run one at a time, so those of one stream can share a pool. That goes with its last graph.
        pool = self._memory_pool if any(self._replays.values()) else None
        device = buffers[0].device
        stream = self._stream = self._stream or torch.cuda.Stream(device)  # type: ignore[no-untyped-call]
        stream.wait_stream(torch.cuda.current_stream(device))
        with torch.cuda.device(device), torch.cuda.stream(stream):
            self._run(*buffers)  # Libraries set themselves up on a stream's first use, which cannot be captured.
            graph = torch.cuda.CUDAGraph()
            with torch.cuda.graph(graph, pool, stream, capture_error_mode="thread_local"):  # type: ignore[arg-type]
                output = self._run(*buffers)
        self._memory_pool = graph.pool()

        def replay(*inputs: Tensor) -> Tensor:
            for buffer, tensor in zip(buffers, inputs, strict=True):
                buffer.copy_(tensor)
            graph.replay()
            return output

        return replay
