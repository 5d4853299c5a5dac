"""A service's models by id."""

from collections.abc import Mapping
from typing import Generic, Protocol, TypeVar

from lowtide import wire
from lowtide.errors import InvalidInputError, NotReadyError, Reason
from lowtide.modelling.checkpoints import FAILED, Failed
from lowtide.modelling.interfaces import ModelSpec, UnavailableModel
from lowtide.v1 import common_pb2 as pb


class _HasSpec(Protocol):
    @property
    def spec(self) -> ModelSpec: ...


Model = TypeVar("Model", bound=_HasSpec)


class Registry(Generic[Model]):
    """A service's models by id, including those that cannot answer."""

    def __init__(self, service: str, models: Mapping[str, Model | UnavailableModel]) -> None:
        self._service = service
        self._models = models

    def ready(self, model_id: str) -> Model:
        """The model of this id. Raises `InvalidInputError` if it is unknown, and `NotReadyError` if it cannot run."""
        model = self._models.get(model_id)
        if model is None:
            raise InvalidInputError(
                f"unknown model {model_id!r}; {self._service} has {', '.join(self._models)}",
                reason=Reason.UNKNOWN_MODEL,
            )
        if isinstance(model, UnavailableModel):
            raise NotReadyError(f"model {model_id} is not ready: {model.reason}", reason=Reason.MODEL_NOT_READY)
        return model

    def failures(self) -> str:
        """Which checkpoints have failed and why, or nothing."""
        return "; ".join(
            f"checkpoints.{model_id} failed: {model.reason.removeprefix(FAILED)}"
            for model_id, model in self._models.items()
            if isinstance(model, Failed)
        )

    def describe(self) -> list[pb.Model]:
        """A listing of every model, ready or not."""
        listing = []
        for model_id, model in self._models.items():
            unavailable = model if isinstance(model, UnavailableModel) else None
            listing.append(wire.encode_model(model_id, self._service, model.spec, unavailable))
            listing[-1].checkpoint_failed = isinstance(model, Failed)
        return listing
