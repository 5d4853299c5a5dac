"""Electricity Maps: hourly intensity for any of its zones."""

from dataclasses import replace
from typing import Any

from lowtide.data.series import Basis, Floats, Series
from lowtide.data.times import DAY, HOUR, format_time, parse_time
from lowtide.errors import NotReadyError
from lowtide_gateway.fetching.providers.base import Place, Provider, as_series, on_axis, spans, whole_steps
from lowtide_gateway.fetching.providers.http import RefusedError

_LONGEST_REQUEST = 10 * DAY


class ElectricityMaps(Provider):
    """Gives the hourly intensity, and marks the values that are estimates. Needs a key."""

    name = "electricitymaps"
    url = "https://api.electricitymaps.com/v4"
    key_advice = "to one from https://portal.electricitymaps.com (a free one covers one zone)"
    accountings = ("consumption", "generation")

    def observations(self, place: Place, start: int, end: int) -> Series | None:
        start, end = whole_steps(start, end, HOUR)
        scope = place.settings.scope or "lifecycle"
        # Without `disableCallerLookup`, a zone that it does not know is answered with the caller's own.
        query = {"zone": place.settings.zone or place.grid, "emissionFactorType": scope, "disableCallerLookup": "true"}
        accounting = place.settings.accounting or "consumption"
        if accounting == "generation":
            query["flowTraced"] = "false"
        rows = []
        try:
            for first, stop in spans(start, end, _LONGEST_REQUEST):
                span = {"start": format_time(first), "end": format_time(stop)}
                rows += self._rows("past-range", "data", query | span)
        except RefusedError as error:
            if error.status not in (401, 403):
                raise
            rows += self._last_day(query)
        by_time = {parse_time(row["datetime"]): row for row in rows}

        def column(field: str) -> Floats:
            return on_axis({time: row.get(field) for time, row in by_time.items()}, start, end, HOUR)

        values = column("carbonIntensity")
        estimated = column("isEstimated") > 0
        series = as_series(place, Basis(scope, accounting=accounting), start, HOUR, values)
        return replace(series, estimated=estimated) if series else None

    def _last_day(self, query: dict[str, str]) -> list[dict[str, Any]]:
        """All that a free key gets."""
        try:
            return self._rows("history", "history", query)
        except RefusedError as error:
            if error.status not in (401, 403):
                raise
            advice = f"a free key covers only the one zone that is chosen in its portal, which must be {query['zone']}"
            raise RefusedError(f"{error}; {advice}", error.status) from None

    def _rows(self, route: str, field: str, query: dict[str, str]) -> list[dict[str, Any]]:
        """The rows under `field` of a reply. Raises NotReadyError if they are for another zone or basis."""
        reply = self.http.json(f"/carbon-intensity/{route}", query, {"auth-token": self.key()})
        rows: list[dict[str, Any]] = reply.get(field) or []
        for part in (reply, *rows):
            for name in ("zone", "emissionFactorType"):
                if (part.get(name) or query[name]) != query[name]:
                    raise NotReadyError(f"{self.name} answered with {name} {part[name]!r}, not {query[name]!r}")
            if part.get("flowTraced") not in (None, "flowTraced" not in query):
                raise NotReadyError(f"{self.name} answered with flowTraced {part['flowTraced']}, unlike what was asked")
        return rows
