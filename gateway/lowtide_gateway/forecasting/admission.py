"""What the batched RPCs share: a limit on their series, and when a batch fails as a whole."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager

from lowtide import wire
from lowtide.errors import InvalidInputError, OverloadedError, summarised
from lowtide.serving.metrics import QUEUED_ITEMS
from lowtide.settings import Limits
from lowtide.v1 import common_pb2


class Admission:
    """Counts the series that are at work or waiting in the whole gateway."""

    def __init__(self, limits: Limits) -> None:
        self._limits = limits
        self._queued = 0
        QUEUED_ITEMS.labels("gateway").set_function(lambda: self._queued)

    @contextmanager
    def of(self, count: int) -> Iterator[None]:
        """Hold places for a request's series, or refuse it."""
        if not count:
            raise InvalidInputError("the request holds no series")
        if count > self._limits.batch_series:
            raise OverloadedError(f"a request holds at most {self._limits.batch_series:,} series, not {count:,}")
        if self._queued + count > self._limits.queued_series:
            raise OverloadedError(f"the gateway is at its limit of {self._limits.queued_series:,} queued series")
        self._queued += count
        try:
            yield
        finally:
            self._queued -= count


def raise_if_all_failed(errors: Sequence[common_pb2.Error]) -> None:
    """`errors` has one entry per series, which is empty where it succeeded."""
    if all(error.code for error in errors):
        raise summarised([wire.decode_error(error) for error in errors])
