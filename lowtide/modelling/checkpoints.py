"""Finding checkpoints, and telling what is in them. Sources come from the server's configuration alone."""

import gc
import hashlib
import json
import logging
import os
import re
import sys
import threading
from collections.abc import Callable, Mapping
from dataclasses import asdict, dataclass, replace
from pathlib import Path
from typing import Any, Literal, TypeAlias, TypeVar

from lowtide.errors import NotReadyError, Reason
from lowtide.modelling.interfaces import ModelSpec, UnavailableModel, missing_extra

Task: TypeAlias = Literal["forecast", "impute"]
Model = TypeVar("Model")

FORMAT = 1
MANIFEST = "lowtide.json"
MINI = "lowtide-mini"
WEATHER = "lowtide-weather"
BASE = "lowtide-base"
TORCH_MODULES = ("torch", "transformers", "chronos")
NVIDIA_DEVICE = Path("/dev/nvidiactl")  # It exists where there is a GPU with its driver.
FAILED = "the checkpoint failed: "  # Begins the reason in a listing.

_HUB_ID = re.compile(r"[A-Za-z0-9][\w.-]*/[\w.-]+(@[\w.-]+)?")
_HUB_OFFLINE = "HF_HUB_OFFLINE"
_MAX_REASON_LENGTH = 400
_MODEL_TYPES = {
    "timesfm": "timesfm",
    "timesfm2_5": "timesfm",
    "sundial": "sundial",
    "time_moe": "time-moe",
    WEATHER: WEATHER,
}
_FORECAST_ONLY = {"chronos", BASE, *_MODEL_TYPES.values()}
# Services that share a process load side by side, and transformers fails when two threads first import it at once.
_LOADING = threading.Lock()
_log = logging.getLogger("lowtide.checkpoints")


@dataclass(frozen=True)
class Failed(UnavailableModel):
    """A model whose checkpoint was given, and could not be loaded."""


@dataclass(frozen=True)
class Manifest:
    """What fine-tuning writes beside the weights, which stay in their published format."""

    family: str
    task: Task
    base_model: str
    mode: str
    grids: list[str]
    trained_until: int  # Seconds since the Unix epoch.
    error_before: float
    error_after: float
    format: int = FORMAT

    def write(self, folder: Path) -> None:
        """Save this as `lowtide.json` in a checkpoint's folder."""
        (folder / MANIFEST).write_text(json.dumps(asdict(self), indent=2) + "\n", "utf-8")


@dataclass(frozen=True)
class Checkpoint:
    """A local folder of weights. `config` is its config.json, if any; `manifest` is None unless it was fine-tuned."""

    folder: Path
    family: str
    config: dict[str, Any]
    manifest: Manifest | None = None

    @classmethod
    def open(cls, source: str | Path) -> "Checkpoint":
        """Find a checkpoint and tell its family, without loading the weights.

        `source` is a folder, or a hub id such as `amazon/chronos-2` with an optional `@revision`, which is
        downloaded. Raises NotReadyError if it cannot be found or is of no supported family.
        """
        folder = _locate(str(source))
        stated = _read_json(folder / MANIFEST)
        if stated.get("format", FORMAT) > FORMAT:
            raise NotReadyError("the checkpoint was written by a newer Lowtide")
        manifest = Manifest(**stated) if stated else None
        config = _read_json(folder / "config.json")
        family = manifest.family if manifest else _family_of(config, folder)
        return cls(folder, family, config, manifest)

    def serves(self, task: Task) -> bool:
        """Whether it can do this task. A fine-tuned checkpoint does only the task that it was tuned for."""
        if self.manifest:
            return self.manifest.task == task
        return task == "forecast" or self.family in (MINI, "moment")

    def describe(self, spec: ModelSpec) -> ModelSpec:
        """A copy of `spec` whose version is a hash of the weights and config, and that says what they were tuned on."""
        digest = hashlib.sha256()
        for path in sorted(self.folder.iterdir()):
            if path.suffix in (".safetensors", ".onnx") or path.name == "config.json":
                with path.open("rb") as file:
                    digest.update(hashlib.file_digest(file, "sha256").digest())
        spec = replace(spec, version=digest.hexdigest()[:12])
        if self.manifest:
            # A tuned model answers when it is asked for; `auto` cannot know what it was trained on.
            grids = tuple(self.manifest.grids)
            spec = replace(
                spec,
                base_model=self.manifest.base_model,
                tuned_grids=grids,
                tuned_until=self.manifest.trained_until,
                auto_history=0,
            )
        return spec


def load_checkpoints(
    sources: Mapping[str, str],
    task: Task,
    families: Mapping[str, Callable[[Checkpoint], Model]],
    bundled: Mapping[str, Path],
    *,
    required: bool = False,
) -> dict[str, Model | UnavailableModel]:
    """The models for a task, by name: the `bundled` ones, and those in `sources` (name to folder or hub id).

    `families` gives each family's loader. A family without weights is listed as unavailable, and a checkpoint that
    fails to load as `Failed`, with the reason. If they are `required`, one failure unloads the rest of `sources`.
    """
    no_torch = missing_extra("tsfm", *TORCH_MODULES)
    models: dict[str, Model | UnavailableModel] = {
        family: UnavailableModel(no_torch or f"no weights; set checkpoints.{family} to a folder or a hub id")
        for family in families
    }
    wanted: list[tuple[str, str | Path]] = [*bundled.items(), *sources.items()]
    for name, source in wanted:
        checkpoint = None
        try:
            checkpoint = Checkpoint.open(source)
            if not checkpoint.serves(task):
                if isinstance(models.get(name), UnavailableModel):
                    models[name] = UnavailableModel(f"checkpoints.{name} cannot {task}; serve it under another name")
                continue
            if name in families and name != checkpoint.family:
                raise NotReadyError(f"the checkpoint is of {checkpoint.family}, not {name}")
            if no_torch and checkpoint.family not in bundled:
                raise NotReadyError(no_torch)
            with _LOADING:
                models[name] = families[checkpoint.family](checkpoint)
        except Exception as error:  # Each library fails in its own way, and one bad checkpoint must not stop the rest.
            # One that cannot be opened may be for either task. The forecasters list it, unless it is required.
            if checkpoint or name in families or task == "forecast" or (required and name not in _FORECAST_ONLY):
                reason = " ".join(str(error).split())[:_MAX_REASON_LENGTH]
                _log.warning("a checkpoint did not load", extra={"fields": {"model": name, "reason": reason}})
                models[name] = Failed(FAILED + reason)
    if required and any(isinstance(model, Failed) for model in models.values()):
        loaded = [name for name in sources if name in models and not isinstance(models[name], UnavailableModel)]
        models |= dict.fromkeys(loaded, UnavailableModel("it was unloaded, because another checkpoint failed"))
        _free_device_memory()
    return models


def displaced(name: str) -> tuple[str, UnavailableModel]:
    """The entry in a listing for a checkpoint whose name another model has."""
    return f"checkpoints.{name}", UnavailableModel(f"{name} is the name of a built-in model; choose another")


def forbid_downloads() -> None:
    """From now on this process finds a hub id only in the hub's local cache. The hub's libraries obey this too."""
    os.environ[_HUB_OFFLINE] = "1"


def _free_device_memory() -> None:
    gc.collect()
    if torch := sys.modules.get("torch"):
        torch.cuda.empty_cache()


def _locate(source: str) -> Path:
    folder = Path(source).expanduser()
    if folder.is_dir():
        return folder
    if not _HUB_ID.fullmatch(source) or folder.parent.is_dir():
        raise NotReadyError(f"there is no folder {source}")
    if reason := missing_extra("tsfm", "huggingface_hub"):
        raise NotReadyError(reason)
    from huggingface_hub import snapshot_download

    repository, _, revision = source.partition("@")
    offline = os.environ.get(_HUB_OFFLINE) == "1"  # The library itself looks only once, as it is imported.
    try:
        # Neither code nor pickles are fetched, nor subfolders.
        wanted = ["*.json", "*.safetensors"]
        return Path(
            snapshot_download(
                repository,
                revision=revision or None,
                allow_patterns=wanted,
                ignore_patterns="*/*",
                local_files_only=offline,
            )
        )
    except Exception as error:
        if offline:
            raise NotReadyError(
                f"{source} is no folder and is not cached, and Lowtide is offline", reason=Reason.OFFLINE
            ) from error
        raise NotReadyError(f"{source} is no folder, and the hub did not supply it: {error}") from error


def _read_json(path: Path) -> dict[str, Any]:
    try:
        content: dict[str, Any] = json.loads(path.read_text("utf-8")) if path.exists() else {}
    except ValueError as error:
        raise NotReadyError(f"{path.name} cannot be read: {error}") from error
    return content


def _family_of(config: Mapping[str, Any], folder: Path) -> str:
    if (folder / "model.onnx").exists():
        return BASE if config.get("model_type") == BASE else MINI
    if not any(folder.glob("*.safetensors")):
        raise NotReadyError("the checkpoint has no .safetensors file; pickled weights are never loaded")
    if "chronos_config" in config:
        return "chronos"
    if "t5_config" in config:
        return "moment"
    if config.get("model_type") == "timesfm" and "quantile_horizon_length" in config:
        # It claims 2.0's type and class, and has the tensors of neither version in transformers.
        raise NotReadyError(
            "this is TimesFM 2.5 in the format of the timesfm package; use google/timesfm-2.5-200m-transformers"
        )
    if config.get("model_type") in _MODEL_TYPES:
        return _MODEL_TYPES[config["model_type"]]
    raise NotReadyError("its config.json is missing or of no supported model family")
