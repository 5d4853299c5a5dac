"""What a forecast had to do without: a note for people, and an entry in `fallbacks` for programs."""

from collections.abc import Iterable

from lowtide import wire
from lowtide.errors import LowtideError, UnavailableError
from lowtide.v1.pipeline_pb2 import Forecast


def fallback(how: str, cause: LowtideError) -> LowtideError:
    """The cause, in the words of its note."""
    return cause.with_message(f"fallback, {how}: {cause}")


def add_fallbacks(forecast: Forecast, fallbacks: Iterable[LowtideError]) -> None:
    for error in fallbacks:
        forecast.notes.append(str(error))
        forecast.fallbacks.append(wire.encode_error(error))


def outages_of(forecast: Forecast) -> list[LowtideError]:
    """The fallbacks that an outage caused, which make it worth forecasting again soon."""
    return [error for error in map(wire.decode_error, forecast.fallbacks) if isinstance(error, UnavailableError)]
