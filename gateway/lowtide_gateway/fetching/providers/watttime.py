"""WattTime: marginal operating emissions rates, every five minutes. Needs an account."""

import base64
import threading
from typing import Any

from lowtide.data import times
from lowtide.data.series import Basis, Series
from lowtide.data.times import DAY, MINUTE, format_time, parse_time
from lowtide.errors import InvalidInputError, NotReadyError
from lowtide.settings import ProviderSettings
from lowtide_gateway.fetching.providers.base import Place, Provider, as_series, on_axis, spans, whole_steps
from lowtide_gateway.fetching.providers.http import RefusedError
from lowtide_gateway.fetching.providers.rate_limiting import BucketStore, RateLimit

_STEP = 5 * MINUTE
_LONGEST_REQUEST = 30 * DAY
_TOKEN_LIFE = 25 * MINUTE  # It lasts 30.
_SIGNAL = "co2_moer"
_KILOGRAMS_PER_POUND = 0.45359237  # And a kilogram per MWh is a gram per kWh.


class WattTime(Provider):
    """Gives the direct marginal intensity of one of its regions. Its key is an account's `USER:PASSWORD`."""

    name = "watttime"
    url = "https://api.watttime.org"
    key_advice = "to USER:PASSWORD of an account, which https://docs.watttime.org says how to register"
    accountings = ("consumption",)
    limits = (RateLimit(burst=100, calls=9, seconds=1),)

    def __init__(self, settings: ProviderSettings, bucket_store: BucketStore, *, offline: bool) -> None:
        super().__init__(settings, bucket_store, offline=offline)
        self._token = ""
        self._token_expires = 0.0
        self._logging_in = threading.Lock()

    def observations(self, place: Place, start: int, end: int) -> Series | None:
        if place.settings.scope == "lifecycle":
            raise InvalidInputError("watttime measures only direct emissions")
        start, end = whole_steps(start, end, _STEP)
        region = (place.settings.zone or place.grid).upper()
        rates: dict[int, float | None] = {}
        for first, stop in spans(start, end, _LONGEST_REQUEST):
            reply = self._historical(region, first, stop)
            if rows := reply.get("data"):
                self._check(reply["meta"], region)
                rates |= {parse_time(row["point_time"]): row["value"] for row in rows}
        values = on_axis(rates, start, end, _STEP) * _KILOGRAMS_PER_POUND
        return as_series(place, Basis("direct", "marginal", "consumption"), start, _STEP, values)

    def _historical(self, region: str, start: int, end: int) -> Any:
        query = {"region": region, "signal_type": _SIGNAL, "start": format_time(start), "end": format_time(end)}
        headers = self._authorization()
        try:
            return self.http.json("/v3/historical", query, headers)
        except RefusedError as error:
            if error.status != 401:
                raise
        self._token_expires = 0.0  # The token ended before its time.
        return self.http.json("/v3/historical", query, self._authorization())

    def _authorization(self) -> dict[str, str]:
        """The header with a token that is still valid. All grids share one, as logins have a lower rate limit."""
        with self._logging_in:
            if times.now() >= self._token_expires:
                self._token = self._log_in()
                self._token_expires = times.now() + _TOKEN_LIFE
            return {"Authorization": f"Bearer {self._token}"}

    def _log_in(self) -> str:
        password = self.key().partition(":")[2]
        if not password:
            raise NotReadyError(f"the key of {self.name} is an account's USER:PASSWORD")
        credentials = base64.b64encode(self.key().encode()).decode()
        self.http.conceal(password)
        self.http.conceal(credentials)
        token = str(self.http.json("/login", headers={"Authorization": f"Basic {credentials}"})["token"])
        self.http.conceal(token)
        return token

    def _check(self, meta: dict[str, Any], region: str) -> None:
        """Raises NotReadyError unless a reply holds what was asked for, in the unit and the step that are assumed."""
        expected = {
            "region": region,
            "signal_type": _SIGNAL,
            "units": "lbs_co2_per_mwh",
            "data_point_period_seconds": _STEP,
        }
        for field, value in expected.items():
            if meta.get(field) != value:
                raise NotReadyError(f"{self.name} answered with {field} {meta.get(field)!r}, not {value!r}")
