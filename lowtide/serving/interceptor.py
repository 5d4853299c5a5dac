"""What happens around every call, on any transport: rights, admission, deadline, errors, metrics and a log line."""

import asyncio
import time
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache

from lowtide.errors import LowtideError, OverloadedError, PermissionDeniedError
from lowtide.serving.calls import Call, current_call, request_id
from lowtide.serving.limits import Quota
from lowtide.serving.logs import get_logger, log_routine
from lowtide.serving.metrics import CALL_SECONDS
from lowtide.serving.security import may_write
from lowtide.settings import Settings

_log = get_logger("calls")


class CallInterceptor:
    """Lets one service's calls in. It counts them itself, because gRPC's own limit would refuse health checks too."""

    def __init__(self, service: str, settings: Settings) -> None:
        self._service = service
        self._security = settings.security
        self._calls = Quota(service, settings.limits.calls, "open calls")
        self._streams = Quota(service, settings.limits.streams, "open streams")
        self._timer = cache(CALL_SECONDS.labels)

    @contextmanager
    def admit(
        self,
        method: str,
        *,
        authorization: object,
        offered_id: object,
        time_left: float | None = None,
        writes: bool = True,
        watching: bool = False,
    ) -> Iterator[Call]:
        """Run a call inside this block. Whatever goes wrong inside comes out as a `LowtideError`.

        `time_left` is seconds, or None for no deadline. A call that `writes` needs a read-write token, and one that
        is `watching` counts against the limit on streams instead of that on calls.
        """
        began = time.monotonic()
        code = "OK"
        detail = ""
        call = Call(request_id(offered_id), None if time_left is None else began + time_left)
        current_call.set(call)
        try:
            if not may_write(self._security, authorization):
                if writes:
                    raise PermissionDeniedError(f"{method} needs a read-write token")
                call = Call(call.id, call.deadline, may_write=False)
                current_call.set(call)
            with (self._streams if watching else self._calls).hold():
                yield call
        except (asyncio.CancelledError, GeneratorExit):
            code = "CANCELLED"
            raise
        except Exception as error:
            reported = to_public_error(error)
            code = reported.code.name
            detail = str(reported)
            raise reported from None
        finally:
            seconds = time.monotonic() - began
            self._timer(self._service, method, code).observe(seconds)
            fields = {"method": method, "code": code, "ms": round(seconds * 1000, 1)}
            log_routine(_log, detail or "call", fields, may_wait=self._calls.used > 0)


def to_public_error(error: BaseException) -> LowtideError:
    """The error that a caller gets to see. The details of a bug go to the log alone."""
    if isinstance(error, LowtideError):
        return error
    if isinstance(error, MemoryError):
        return OverloadedError("out of memory")
    _log.error("unexpected error", exc_info=error)
    return LowtideError(f"internal error ({type(error).__name__}); the server's log has the details")
