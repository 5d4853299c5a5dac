"""Connections to the four other services."""

from collections.abc import AsyncGenerator, Callable, Iterator
from typing import Any, Generic, TypeVar

import grpc
from google.protobuf.descriptor import FileDescriptor

from lowtide.errors import LowtideError, Reason, UnavailableError
from lowtide.serving.calls import REQUEST_ID_KEY, this_call
from lowtide.serving.channels import PINGS, channel_options, from_status, service_config, target_of
from lowtide.serving.security import channel_credentials
from lowtide.settings import Limits, Settings
from lowtide.v1 import conformal_pb2, forecasting_pb2, imputation_pb2
from lowtide.v1.conformal_pb2_grpc import ConformalServiceStub
from lowtide.v1.forecasting_pb2_grpc import ForecastingServiceStub
from lowtide.v1.imputation_pb2_grpc import ImputationServiceStub

Stub = TypeVar("Stub")
Request = TypeVar("Request")
Response = TypeVar("Response")


class Backend(Generic[Stub]):
    """A channel to all the replicas of one service."""

    def __init__(
        self, name: str, contract: FileDescriptor, stub: Callable[[grpc.aio.Channel], Stub], settings: Settings
    ) -> None:
        self.name = name
        self._longest_call = settings.limits.call_time
        security = settings.security
        [service] = contract.services_by_name.values()
        # Retrying here is safe because every call to a backend is idempotent.
        target = target_of(getattr(settings.services, name))
        options = channel_options(service_config(service)) + PINGS
        if security.tls or security.tls_cert or security.tls_ca:
            credentials = channel_credentials(security.tls_ca, security.tls_cert, security.tls_key)
            self.channel = grpc.aio.secure_channel(target, credentials, options)
        else:
            self.channel = grpc.aio.insecure_channel(target, options)
        token = security.token_to_send()
        self._credentials = [("authorization", f"Bearer {token}")] if token else []
        self.stub = stub(self.channel)

    async def call(
        self, method: "grpc.aio.UnaryUnaryMultiCallable[Request, Response]", request: Request, cap: float | None = None
    ) -> Response:
        """Call within the current deadline and under the current request id."""
        try:
            return await method(request, **self._call_options(cap))
        except grpc.aio.AioRpcError as error:
            raise self._explain(error) from None

    async def upload(
        self, method: "grpc.aio.StreamUnaryMultiCallable[Request, Response]", requests: Iterator[Request]
    ) -> Response:
        """As `call`, for an RPC that takes a stream."""
        try:
            return await method(requests, **self._call_options())
        except grpc.aio.AioRpcError as error:
            raise self._explain(error) from None

    async def stream(
        self, method: "grpc.aio.UnaryStreamMultiCallable[Request, Response]", request: Request
    ) -> AsyncGenerator[Response, None]:
        """As `call`, for an RPC that gives a stream."""
        responses = method(request, **self._call_options())
        try:
            async for response in responses:
                yield response
        except grpc.aio.AioRpcError as error:
            raise self._explain(error) from None
        finally:
            responses.cancel()

    def _call_options(self, cap: float | None = None) -> dict[str, Any]:
        call = this_call()
        metadata = ((REQUEST_ID_KEY, call.id), *self._credentials)
        return {"timeout": call.time_left(cap or self._longest_call), "metadata": metadata}

    def _explain(self, failure: grpc.aio.AioRpcError) -> LowtideError:
        peer = f"the {self.name} service"
        if failure.code() is grpc.StatusCode.DEADLINE_EXCEEDED:
            message = f"{peer} is unavailable: it did not answer before the deadline"
            return UnavailableError(message, reason=Reason.SERVICE_TIMEOUT)
        error = from_status(failure, peer)
        # These, like silence, would read as if the caller's own token or call were at fault.
        misread = (grpc.StatusCode.UNAUTHENTICATED, grpc.StatusCode.PERMISSION_DENIED, grpc.StatusCode.CANCELLED)
        if failure.code() in misread or failure.code() is grpc.StatusCode.UNIMPLEMENTED:
            return UnavailableError(f"{peer} is unavailable: {error}", reason=Reason.SERVICE_UNAVAILABLE)
        return error


class Backends:
    """The four, at the addresses in the settings."""

    def __init__(self, settings: Settings) -> None:
        self.forecasters = {
            name: Backend(name, forecasting_pb2.DESCRIPTOR, ForecastingServiceStub, settings)
            for name in ("statistical", "tsfm")
        }
        # A lowered limit may have been chosen to fit batches of the usual size.
        self.take_large_batches = settings.limits.queued_series >= Limits().queued_series
        self.imputation = Backend("imputation", imputation_pb2.DESCRIPTOR, ImputationServiceStub, settings)
        self.conformal = Backend("conformal", conformal_pb2.DESCRIPTOR, ConformalServiceStub, settings)

    async def close(self) -> None:
        for backend in (*self.forecasters.values(), self.imputation, self.conformal):
            await backend.channel.close()  # type: ignore[attr-defined]
