"""The fields of a request to one of the Carbon Aware SDK's routes."""

from collections.abc import Iterable
from typing import Any

from lowtide import wire
from lowtide.data.times import parse_time
from lowtide.errors import InvalidInputError

_DATE_LENGTH = len("2024-01-31T")
_MAX_MINUTES_DIGITS = 8


class FieldError(InvalidInputError):
    """A fault in one field of a request, and the HTTP status to answer it with."""

    def __init__(self, field: str, message: str, status: int = 400, *, reason: str = "") -> None:
        super().__init__(message, reason=reason)
        self.field = field
        self.status = status


class Fields:
    """A query or a JSON object. As in ASP.NET, names are in any case."""

    def __init__(self, pairs: Iterable[tuple[str, Any]]) -> None:
        self._values: dict[str, list[Any]] = {}
        for name, value in pairs:
            if value is not None and value != "":
                self._values.setdefault(name.lower(), []).append(value)

    def locations(self) -> list[str]:
        """The locations in order, without repeats. Raises FieldError if there is none."""
        found = self._values.get("location")
        if not found:
            raise FieldError("location", "location is required")
        return list(dict.fromkeys(map(str, found)))

    def time(self, name: str) -> int | None:
        """The field as a Unix time, or None if it is absent. Raises FieldError if it is no time."""
        if name.lower() not in self._values:
            return None
        text = str(self._values[name.lower()][0]).strip()
        try:
            # An offset's plus sign arrives as a space when a client leaves it unescaped.
            instant = parse_time(text[:_DATE_LENGTH] + text[_DATE_LENGTH:].replace(" ", "+"))
            return wire.instant(wire.timestamp(instant))
        except (InvalidInputError, OverflowError):
            raise FieldError(name, f"{name} is not a valid time: {text!r}") from None

    def required_time(self, name: str) -> int:
        """Like `time`, but an absent field is a FieldError too."""
        found = self.time(name)
        if found is None:
            raise FieldError(name, f"{name} is required")
        return found

    def minutes(self, name: str) -> int:
        """The field as a whole number of minutes, or 0 if it is absent. Raises FieldError if it is anything else."""
        text = str(self._values.get(name.lower(), [0])[0])
        if not (text.isascii() and text.isdigit() and len(text) <= _MAX_MINUTES_DIGITS):
            raise FieldError(name, f"{name} must be a whole number of minutes")
        return int(text)

    def flag(self, name: str) -> bool:
        """The field as true or false, and false if it is absent. Raises FieldError if it is anything else."""
        text = str(self._values.get(name.lower(), [False])[0]).lower()
        if text not in ("true", "false"):
            raise FieldError(name, f"{name} must be true or false")
        return text == "true"
