"""The client for ordinary programs."""

import functools
import os
from collections.abc import AsyncIterator, Awaitable, Callable, Coroutine, Iterator
from typing import Any, Concatenate, ParamSpec, Self, TypeVar

from google.protobuf.message import Message

from lowtide.sdk.client.asynchronous import AsyncClient
from lowtide.settings import Settings

Arguments = ParamSpec("Arguments")
Value = TypeVar("Value")


class _OnBlockingChannel(AsyncClient):
    _BLOCKING = True


def _complete(work: Awaitable[Value]) -> Value:
    """On a blocking channel nothing ever suspends, so one step runs a coroutine to its end."""
    try:
        next(work.__await__())
    except StopIteration as finished:
        value: Value = finished.value
        return value
    raise RuntimeError("a blocking call was suspended")


def _blocking(
    method: Callable[Concatenate[AsyncClient, Arguments], Coroutine[Any, Any, Value]],
) -> Callable[Concatenate["Client", Arguments], Value]:
    """The `Client` method for a coroutine method of `AsyncClient`."""

    @functools.wraps(method)
    def call(self: "Client", /, *args: Arguments.args, **kwargs: Arguments.kwargs) -> Value:
        return _complete(method(self._inner, *args, **kwargs))

    return call


def _iterating(
    method: Callable[Concatenate[AsyncClient, Arguments], AsyncIterator[Value]],
) -> Callable[Concatenate["Client", Arguments], Iterator[Value]]:
    """The `Client` method for a streaming method of `AsyncClient`."""

    @functools.wraps(method)
    def iterate(self: "Client", /, *args: Arguments.args, **kwargs: Arguments.kwargs) -> Iterator[Value]:
        stream = method(self._inner, *args, **kwargs)
        try:
            while True:
                yield _complete(anext(stream))
        except StopAsyncIteration:
            return

    return iterate


class Client:
    """A connection to a gateway, with the methods of `AsyncClient`. It is safe to share between threads."""

    def __init__(
        self,
        address: str = "127.0.0.1:50050",
        *,
        token: str | None = None,
        timeout: float | None = 900.0,
        tls: bool = False,
        ca: str | os.PathLike[str] | None = None,
        cert: str | os.PathLike[str] | None = None,
        key: str | os.PathLike[str] | None = None,
    ) -> None:
        self._inner = _OnBlockingChannel(address, token=token, timeout=timeout, tls=tls, ca=ca, cert=cert, key=key)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    close = _blocking(AsyncClient.close)
    forecast = _blocking(AsyncClient.forecast)
    impute = _blocking(AsyncClient.impute)
    backtest = _blocking(AsyncClient.backtest)
    models = _blocking(AsyncClient.models)
    set_model = _blocking(AsyncClient.set_model)
    grids = _blocking(AsyncClient.grids)
    history = _blocking(AsyncClient.history)
    stored_forecast = _blocking(AsyncClient.stored_forecast)
    accuracy = _blocking(AsyncClient.accuracy)
    push = _blocking(AsyncClient.push)
    push_covariates = _blocking(AsyncClient.push_covariates)
    push_prices = _blocking(AsyncClient.push_prices)
    fetch = _blocking(AsyncClient.fetch)
    watch_forecasts = _iterating(AsyncClient.watch_forecasts)
    schedule = _blocking(AsyncClient.schedule)
    schedule_jobs = _blocking(AsyncClient.schedule_jobs)
    create_job = _blocking(AsyncClient.create_job)
    job = _blocking(AsyncClient.job)
    jobs = _blocking(AsyncClient.jobs)
    cancel_job = _blocking(AsyncClient.cancel_job)
    watch_job = _iterating(AsyncClient.watch_job)
    record_run = _blocking(AsyncClient.record_run)
    savings = _blocking(AsyncClient.savings)
    footprint = _blocking(AsyncClient.footprint)
    covariates = _blocking(AsyncClient.covariates)
    delete = _blocking(AsyncClient.delete)
    rename = _blocking(AsyncClient.rename)
    backup = _blocking(AsyncClient.backup)
    restore = _blocking(AsyncClient.restore)


def call_rpc(client: Client, method: str, request: Message) -> Any:
    """The reply of an RPC for which `Client` has no method."""
    return _complete(client._inner._gateway.call(method, request))


def client_for(address: str, settings: Settings) -> Client:
    """A client of the gateway at `address`, with the configured token, TLS files and time limit."""
    security = settings.security
    return Client(
        address,
        token=security.token_to_send(),
        timeout=settings.limits.call_time,
        tls=security.tls,
        ca=security.tls_ca,
        cert=security.tls_cert,
        key=security.tls_key,
    )
