"""Errors that cross service boundaries, each with the gRPC status that it travels as, and a stable reason."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from enum import StrEnum
from typing import ClassVar, Self

import grpc


class Reason(StrEnum):
    """Why a call failed, for programs to act on. These are part of the contract: add to them, and never rename one.

    Each group begins with the default of an error class, and goes on with its more specific reasons.
    """

    meaning: str

    def __new__(cls, value: str, meaning: str) -> Self:
        member = str.__new__(cls, value)
        member._value_ = value
        member.meaning = meaning
        return member

    INTERNAL = "INTERNAL", "A bug in Lowtide. The server's log has the details."

    INVALID_INPUT = "INVALID_INPUT", "The request or file cannot be used as it is."
    UNKNOWN_MODEL = "UNKNOWN_MODEL", "No model has that id."
    HISTORY_TOO_SHORT = "HISTORY_TOO_SHORT", "The series has less history than the model needs."

    NOT_FOUND = "NOT_FOUND", "What was asked for does not exist."
    GRID_NOT_FOUND = "GRID_NOT_FOUND", "No grid is stored under that id."
    FORECAST_NOT_FOUND = "FORECAST_NOT_FOUND", "The grid has no such stored forecast."
    JOB_NOT_FOUND = "JOB_NOT_FOUND", "No job has that id."

    NOT_READY = "NOT_READY", "The request is sound, but something that it needs is missing."
    MODEL_NOT_READY = "MODEL_NOT_READY", "The model lacks its weights or its extra, or failed to load."
    DEVICE_UNUSABLE = "DEVICE_UNUSABLE", "The configured device, such as a GPU, cannot be used."
    STALE_DATA = "STALE_DATA", "The grid's data is too old to plan on."
    NO_PRICES = "NO_PRICES", "The job has a carbon price, and its grid has no prices."
    POOL_FULL = "POOL_FULL", "The job's pool has no room for it before its deadline."
    OFFLINE = "OFFLINE", "It would take a download, and Lowtide is set to be offline."
    PROVIDER_KEY_MISSING = "PROVIDER_KEY_MISSING", "The provider needs a key, and none is set."
    PROVIDER_REFUSED = "PROVIDER_REFUSED", "The provider refused the request, as it does a wrong key."
    GATEWAY_TOO_OLD = "GATEWAY_TOO_OLD", "The gateway is of a release that lacks this feature."

    UNAVAILABLE = "UNAVAILABLE", "Something cannot be reached. Try again."
    SERVICE_UNAVAILABLE = "SERVICE_UNAVAILABLE", "The gateway, or a service behind it, cannot be reached."
    SERVICE_TIMEOUT = "SERVICE_TIMEOUT", "A service behind the gateway did not answer in time."
    DATABASE_UNAVAILABLE = "DATABASE_UNAVAILABLE", "A database cannot be reached or written."
    PROVIDER_UNAVAILABLE = "PROVIDER_UNAVAILABLE", "A provider is down, or its rate limit is used up."

    LIMIT_EXCEEDED = "LIMIT_EXCEEDED", "The call is over a limit on size, memory or disk."
    TOO_MANY_STEPS = "TOO_MANY_STEPS", "The call would read or return too many steps. Split it."
    QUEUE_FULL = "QUEUE_FULL", "Too much other work is waiting. Try the same call later."

    DEADLINE_EXCEEDED = "DEADLINE_EXCEEDED", "The call's deadline passed."

    UNAUTHENTICATED = "UNAUTHENTICATED", "The bearer token is missing or unknown."

    PERMISSION_DENIED = "PERMISSION_DENIED", "The caller may not do this, as with a read-only token."


class LowtideError(Exception):
    """Base of every error that Lowtide reports. Programs act on its class and its `reason`; the message is for people.

    `code` is its gRPC status. `reason` is text such as "QUEUE_FULL", and a newer gateway may send one that is new.
    """

    code: ClassVar[grpc.StatusCode] = grpc.StatusCode.INTERNAL
    reason: str = Reason.INTERNAL

    def __init__(self, *args: object, reason: str = "") -> None:
        super().__init__(*args)
        self.reason = str(reason or self.reason)

    def with_message(self, message: str) -> Self:
        """An error of the same class and reason, in other words."""
        error = type(self)(message)
        error.reason = self.reason
        return error


class InvalidInputError(LowtideError, ValueError):
    """The request or file cannot be used as it is."""

    code = grpc.StatusCode.INVALID_ARGUMENT
    reason = Reason.INVALID_INPUT


class NotFoundError(LowtideError):
    """No such grid, forecast or job is stored."""

    code = grpc.StatusCode.NOT_FOUND
    reason = Reason.NOT_FOUND


class NotReadyError(LowtideError):
    """The request is sound, but something that it needs is missing: weights, data or a fit."""

    code = grpc.StatusCode.FAILED_PRECONDITION
    reason = Reason.NOT_READY


class UnavailableError(LowtideError):
    """A service, database or provider cannot be reached. Trying again may help."""

    code = grpc.StatusCode.UNAVAILABLE
    reason = Reason.UNAVAILABLE


class OverloadedError(LowtideError):
    """A limit on size or queued work was reached."""

    code = grpc.StatusCode.RESOURCE_EXHAUSTED
    reason = Reason.LIMIT_EXCEEDED


class DeadlineError(LowtideError):
    """The call's deadline passed."""

    code = grpc.StatusCode.DEADLINE_EXCEEDED
    reason = Reason.DEADLINE_EXCEEDED


class UnauthenticatedError(LowtideError):
    """The bearer token is missing or unknown."""

    code = grpc.StatusCode.UNAUTHENTICATED
    reason = Reason.UNAUTHENTICATED


class PermissionDeniedError(LowtideError):
    """The bearer token is read-only."""

    code = grpc.StatusCode.PERMISSION_DENIED
    reason = Reason.PERMISSION_DENIED


# Must lead the message that goes with `Reason.TOO_MANY_STEPS`: clients before 0.3.0 know that error by these words.
TOO_MANY_STEPS = "the call has too many steps"
_MOST_CAUSES = 3
_BY_NUMBER = {kind.code.value[0]: kind for kind in LowtideError.__subclasses__()}


def error_for(status_number: int, message: str, reason: str = "") -> LowtideError:
    """The error that a gRPC status number stands for, or a plain `LowtideError` if it has no class of its own."""
    return _BY_NUMBER.get(status_number, LowtideError)(message, reason=reason)


def about(subject: str, error: LowtideError) -> LowtideError:
    """The same error, with its message led, once, by the series that it concerns."""
    prefix = f"series {subject!r}: "
    return error.with_message(prefix + str(error).removeprefix(prefix))


@contextmanager
def concerning(subject: str) -> Iterator[None]:
    """Put this series' name before the message of any `InvalidInputError` that is raised inside."""
    try:
        yield
    except InvalidInputError as error:
        raise about(subject, error) from None


def printable(text: str) -> str:
    """The text with a space for each unprintable character, such as a line break or a terminal escape."""
    return "".join(c if c.isprintable() else " " for c in text)


def summarised(errors: Sequence[LowtideError]) -> LowtideError:
    """One error for several: it has the first one's class and reason, and quotes the first few distinct messages."""
    causes = list(dict.fromkeys(map(str, errors)))
    message = "; ".join(causes[:_MOST_CAUSES])
    if len(causes) > _MOST_CAUSES:
        message += f"; and {len(causes) - _MOST_CAUSES} more"
    return errors[0].with_message(message)
