"""Which models exist and which service runs each, as the services themselves list them."""

import asyncio
import math
import time
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from functools import cached_property, partial
from typing import Any

from google.protobuf.message import Message

from lowtide import wire
from lowtide.errors import InvalidInputError, LowtideError, NotReadyError, OverloadedError, Reason, UnavailableError
from lowtide.modelling.checkpoints import MINI, displaced
from lowtide.modelling.interfaces import MAX_HORIZON
from lowtide.serving.calls import this_call
from lowtide.serving.tasks import Background
from lowtide.v1 import common_pb2, forecasting_pb2, imputation_pb2, pipeline_pb2
from lowtide_gateway.backends import Backend, Backends

AUTO = "auto"
AUTO_VERSION = "3"

_FRESH_SECONDS = 5.0
_RETRY_SECONDS = 0.25
_LISTING_SECONDS = 300.0  # A busy service takes its time. A dead or frozen one is found out by its connection.
_SHARE_OF_TIME_LEFT = 0.5


def check_mode(model_id: str, mode: int) -> None:
    """Refuse a `lowtide.v1.Mode` that the model cannot have."""
    if model_id == AUTO and mode == pipeline_pb2.MODE_FINE_TUNED:
        raise InvalidInputError("auto has no fine-tuned mode; name the model that was tuned")


@dataclass(frozen=True)
class Listing:
    """The forecasters of the services that answered, and the errors of those that did not."""

    models: Mapping[str, common_pb2.Model] = field(default_factory=dict)
    outages: Sequence[LowtideError] = ()

    def resolve(self, model_id: str, mode: int, grid: str) -> common_pb2.Model:
        """The ready model that answers to this id and mode."""
        model = self.models.get(model_id)
        if model is None:
            if self.outages:
                raise self.outages[0]
            raise InvalidInputError(
                f"unknown model {model_id!r}; the models are {', '.join([AUTO, *self.models])}",
                reason=Reason.UNKNOWN_MODEL,
            )
        if mode == pipeline_pb2.MODE_ZERO_SHOT and model.base_model:
            model = self.resolve(model.base_model, pipeline_pb2.MODE_UNSPECIFIED, grid)
            if model.base_model:
                raise NotReadyError(f"{model.id} is served only fine-tuned; give that checkpoint a name of its own")
        if mode == pipeline_pb2.MODE_FINE_TUNED and not model.base_model:
            model = self._tuned_from(model_id, grid)
        if not model.ready:
            raise NotReadyError(f"model {model.id} is not ready: {model.reason}", reason=Reason.MODEL_NOT_READY)
        return model

    def ensemble(self) -> list[common_pb2.Model]:
        """The ready models that `auto` may blend."""
        return [model for model in self.models.values() if model.ready and model.HasField("auto_history")]

    @cached_property
    def auto(self) -> common_pb2.Model:
        """What `auto` needs and can do, given its members."""
        members = self.ensemble()
        return common_pb2.Model(
            id=AUTO,
            version=AUTO_VERSION,
            service="gateway",
            ready=bool(members),
            reason="" if members else "none of its members is ready",
            min_history=wire.duration(min((model.auto_history.seconds for model in members), default=0)),
            context=wire.duration(max((model.context.seconds for model in members), default=0)),
            max_horizon=wire.duration(MAX_HORIZON),
            uses_mix=True,
            uses_covariates=True,
        )

    def _tuned_from(self, base: str, grid: str) -> common_pb2.Model:
        """Best tuned on this grid alone, then on it among others, then on the most others. The latest wins a tie."""
        tuned = [model for model in self.models.values() if model.base_model == base and model.ready]
        tuned.sort(key=lambda model: model.tuned_until_time.seconds, reverse=True)
        if not tuned:
            raise NotReadyError(
                f"no fine-tuned checkpoint of {base} is served; make one with `lowtide finetune`",
                reason=Reason.MODEL_NOT_READY,
            )
        own = [model for model in tuned if grid in model.tuned_grids]
        return min(own, key=lambda m: len(m.tuned_grids)) if own else max(tuned, key=lambda m: len(m.tuned_grids))


class Catalog:
    """Remembers each service's listing for a few seconds."""

    def __init__(self, backends: Backends, background: Background) -> None:
        self._backends = backends
        self._background = background
        self._known: dict[str, tuple[float, Sequence[common_pb2.Model] | LowtideError]] = {}
        self._imputer_versions: dict[str, str] = {}
        self._imputers_listed_at = -math.inf
        self._listing = self._combine()

    async def forecasters(self, *, fresh: bool = False, naming: str = AUTO) -> Listing:
        """Waits on a service that was down only if the answer depends on it, or the outage may be long over."""
        listing = self._listing
        wanted = listing.auto if naming == AUTO else listing.models.get(naming)
        lacking = wanted is None or not wanted.ready
        refreshing = []
        for service in self._backends.forecasters:
            when, models = self._known.get(service, (0.0, UnavailableError()))
            failed = isinstance(models, LowtideError)
            old = time.monotonic() - when > _FRESH_SECONDS
            if fresh or failed or old:
                task = self._background.start(("list", service), partial(self._refresh, service))
                if fresh or lacking or (failed and old) or service not in self._known:
                    refreshing.append(task)
        if not refreshing:
            return listing
        await _wait_for(refreshing)
        return self._listing

    async def imputer_version(self, name: str) -> str:
        """Of the named imputer, or the default one for an empty name. During an outage, the last that was listed."""
        if time.monotonic() - self._imputers_listed_at > _FRESH_SECONDS:
            listing = self._background.start("list imputers", self._refresh_imputers)
            await _wait_for([listing])
        return self._imputer_versions.get(name or MINI, "")

    async def imputers(self) -> Sequence[common_pb2.Model]:
        """As the imputation service lists them now. Raises if it does not answer."""
        backend = self._backends.imputation
        request = imputation_pb2.ListImputersRequest()
        return await _listed(backend, backend.stub.ListImputers, request)

    async def _refresh_imputers(self) -> None:
        with suppress(LowtideError):
            self._imputer_versions = {model.id: model.version for model in await self.imputers()}
        self._imputers_listed_at = time.monotonic()

    def _combine(self) -> Listing:
        models: dict[str, common_pb2.Model] = {}
        outages = []
        for service in self._backends.forecasters:
            silent = UnavailableError(
                f"the {service} service is unavailable: it does not answer", reason=Reason.SERVICE_UNAVAILABLE
            )
            _, listed = self._known.get(service, (0.0, silent))
            if isinstance(listed, LowtideError):
                outages.append(listed)
                continue
            for model in listed:
                if model.id in models or model.id == AUTO:
                    name, absent = displaced(model.id)
                    models[name] = wire.encode_model(name, service, absent.spec, absent)
                else:
                    models[model.id] = model
        return Listing(models, outages)

    async def _refresh(self, service: str) -> None:
        backend = self._backends.forecasters[service]
        request = forecasting_pb2.ListForecastersRequest()
        try:
            models = await _listed(backend, backend.stub.ListForecasters, request)
            self._known[service] = time.monotonic(), models
        except UnavailableError as error:
            self._known[service] = time.monotonic(), error
        except LowtideError as error:
            outage = UnavailableError(
                f"the {service} service is unavailable: {error}", reason=Reason.SERVICE_UNAVAILABLE
            )
            self._known.setdefault(service, (time.monotonic(), outage))
        self._listing = self._combine()


async def _listed(backend: Backend[Any], method: Any, request: Message) -> Sequence[common_pb2.Model]:
    """A service's models. Too busy to list them is not down, so a refusal is followed by another try."""
    give_up_at = time.monotonic() + this_call().time_left(_LISTING_SECONDS) / 2
    while True:
        try:
            models: Sequence[common_pb2.Model] = (await backend.call(method, request, _LISTING_SECONDS)).models
            return models
        except OverloadedError:
            if time.monotonic() > give_up_at:
                raise
            await asyncio.sleep(_RETRY_SECONDS)


async def _wait_for(listings: Sequence["asyncio.Task[None]"]) -> None:
    """For so long that a call with a deadline can still answer without them."""
    await asyncio.wait(listings, timeout=_SHARE_OF_TIME_LEFT * this_call().time_left(_LISTING_SECONDS))
