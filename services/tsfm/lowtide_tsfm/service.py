"""The tsfm service and its models."""

import importlib
import logging
from collections.abc import Callable
from functools import partial

from lowtide.modelling.checkpoints import BASE, MINI, NVIDIA_DEVICE, WEATHER, Checkpoint, load_checkpoints
from lowtide.modelling.interfaces import AnyForecaster, BatchForecaster, missing_extra
from lowtide.serving.forecasting import ForecastingService
from lowtide.settings import DEFAULT_BATCH, Compute, Settings
from lowtide_tsfm.base.model import BUNDLED as BUNDLED_BASE
from lowtide_tsfm.base.model import BaseForecaster
from lowtide_tsfm.mini.model import BUNDLED as BUNDLED_MINI
from lowtide_tsfm.mini.model import MiniForecaster
from lowtide_tsfm.weather.model import BUNDLED as BUNDLED_WEATHER
from lowtide_tsfm.weather.model import WeatherForecaster

BUNDLED = {BASE: BUNDLED_BASE, MINI: BUNDLED_MINI, WEATHER: BUNDLED_WEATHER}

# Each family's module under `families`. They import torch, so none is imported until it has weights.
FAMILIES = {
    "chronos": "chronos",
    "timesfm": "timesfm",
    "moment": "moment",
    "sundial": "sundial",
    "time-moe": "time_moe",
}
_log = logging.getLogger("lowtide.checkpoints")


def load_family(compute: Compute, checkpoint: Checkpoint, *, self_test: bool = False) -> BatchForecaster:
    """Import the module of a checkpoint's family, which must be in `FAMILIES`, and load the checkpoint with it."""
    module = importlib.import_module(f"lowtide_tsfm.families.{FAMILIES[checkpoint.family]}")
    model: BatchForecaster = module.load(checkpoint, compute)
    if self_test:
        from lowtide_tsfm import device

        device.self_test(model)
    return model


def _load_base(compute: Compute, checkpoint: Checkpoint) -> BaseForecaster:
    """On the GPU, if there is one that torch can use. Importing torch takes seconds, so a GPU is looked for first."""
    has_gpu = compute.device.startswith("cuda") or (compute.device == "auto" and NVIDIA_DEVICE.exists())
    if has_gpu and not missing_extra("tsfm", "torch", "onnx"):
        try:
            from lowtide_tsfm.base.torch_network import on_gpu

            return on_gpu(checkpoint, compute)
        except Exception as error:  # Drivers fail in many ways, and the CPU will do.
            _log.warning(f"{BASE} runs on the CPU", extra={"fields": {"reason": str(error)}})
    return BaseForecaster(checkpoint)


def load_models(settings: Settings) -> dict[str, AnyForecaster]:
    """Every pretrained forecaster by name. One that cannot run is an `UnavailableModel`, with the reason."""
    loaders: dict[str, Callable[[Checkpoint], BatchForecaster]] = {
        BASE: partial(_load_base, settings.compute),
        MINI: MiniForecaster,
        WEATHER: WeatherForecaster,
    }
    required = settings.require_checkpoints
    loaders |= dict.fromkeys(FAMILIES, partial(load_family, settings.compute, self_test=required))
    return dict(load_checkpoints(settings.checkpoints, "forecast", loaders, BUNDLED, required=required))


class TsfmService(ForecastingService):
    """Serves the pretrained forecasters."""

    small_call_pool = "small calls"  # On one thread they form larger batches than on two.

    def __init__(self, settings: Settings) -> None:
        load = partial(load_models, settings)
        workers = min(2, settings.compute.threads)  # More would mostly wait for the interpreter.
        super().__init__("tsfm", settings, load, workers=workers, max_batch=settings.compute.max_batch or DEFAULT_BATCH)
        self._requires_checkpoints = settings.require_checkpoints

    def unready_reason(self) -> str:
        return self._models.failures() if self._requires_checkpoints else ""
