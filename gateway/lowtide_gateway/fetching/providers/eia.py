"""The US Energy Information Administration's form 930: generation by fuel and flows, by balancing authority.

It is published in three ways. This is the documented API, and what the other two share with it.
"""

from collections import defaultdict
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from lowtide.data.covariates import Run
from lowtide.data.eia_clock import hour_starts
from lowtide.data.energy_storage import Plant, is_left_out
from lowtide.data.series import Floats
from lowtide.data.times import DAY, HOUR, parse_time
from lowtide.data.zones import zone_with_source
from lowtide.serving.logs import get_logger
from lowtide.settings import ProviderSettings
from lowtide_gateway.fetching.providers.base import MixProvider, Place, Points, Report, as_runs, on_axis, stamp
from lowtide_gateway.fetching.providers.rate_limiting import BucketStore, RateLimit

_FUELS = {
    "COL": "coal", "NG": "gas", "OIL": "oil", "NUC": "nuclear", "WAT": "hydro", "PS": "hydro", "SUN": "solar",
    "SNB": "solar", "WND": "wind", "WNB": "wind", "GEO": "geothermal", "OTH": "other", "UNK": "other",
}  # fmt: skip
_STORAGE = {"BAT", "OES", "UES"}
_ALSO_CHARGE = {"PS", "SNB", "WNB"}
_ABROAD = {
    "AESO": "CA-AB", "BCHA": "CA-BC", "HQT": "CA-QC", "IESO": "CA-ON", "MHEB": "CA-MB", "NBSO": "CA-NB", "SPC": "CA-SK",
    "CAN": "CA", "CEN": "MX", "CFE": "MX", "MEX": "MX",
}  # fmt: skip
# PJM stamps its own flows three or four hours late, so its neighbours' reports of them are read.
_PJM_NEIGHBOURS = ("CPLE", "CPLW", "DUK", "LGEE", "MISO", "NYIS", "TVA")
_PAGE = 5000
_log = get_logger("eia")

Fuel = tuple[str, str]  # EIA's code and name.


class Form930(MixProvider):
    """Gives the hourly mix, without storage, and the flows. A subclass gets them, under EIA's hour-ending stamps."""

    timeout = 180  # It often takes over a minute.

    def zone_id(self, place: Place) -> str:
        return _zone_of(self.code(place))

    def code(self, place: Place) -> str:
        return super().code(place).rpartition("-")[2].upper()

    def fuels(self, authority: str, start: int, end: int) -> Mapping[Fuel, Points]:
        """An authority's generation, with stamps from `start` to `end` inclusive."""
        raise NotImplementedError

    def exports(self, authorities: Sequence[str], to: str | None, start: int, end: int) -> Mapping[str, Points]:
        """The net exports that one authority reports, by receiver; or that several report `to` one, by sender."""
        raise NotImplementedError

    def report(self, place: Place, start: int, end: int, *, with_flows: bool) -> Report:
        authority = self.code(place)
        by_code = defaultdict[str, list[Floats]](list)
        for (code, name), by_stamp in self.fuels(authority, start, end + HOUR).items():
            # Storage under a new code would count as `other`.
            if code.upper() in _FUELS or not (code.upper() in _STORAGE or is_left_out(name)):
                by_code[code.upper()].append(on_axis(_by_hour_start(by_stamp, authority), start, end, HOUR))
        plants = []
        for code, spellings in by_code.items():
            if code not in _FUELS:
                _log.warning("an unknown fuel counts as other", extra={"fields": {"grid": place.grid, "fuel": code}})
            # Rows whose names differ only in case are parts of one fuel.
            amounts = np.where(np.isnan(spellings).all(0), np.nan, np.nansum(spellings, 0))
            plants.append(Plant(_FUELS.get(code, "other"), amounts, code in _ALSO_CHARGE))
        return Report(plants, self._imports(authority, start, end) if with_flows and plants else {})

    def _imports(self, authority: str, start: int, end: int) -> dict[str, Floats]:
        if authority == "PJM":
            sign, flows = 1, self.exports(_PJM_NEIGHBOURS, authority, start + HOUR, end)
        else:
            sign, flows = -1, self.exports([authority], None, start + HOUR, end)
        return {_zone_of(other): sign * on_axis(flows[other], start + HOUR, end + HOUR, HOUR) for other in flows}


class Eia(Form930):
    """API v2, which also gives `load_forecast_mw`. Needs a key."""

    name = "eia"
    url = "https://api.eia.gov/v2"
    key_advice = "to a free one from https://www.eia.gov/opendata/register.php"
    limits = (RateLimit(burst=100, calls=2, seconds=1),)

    def __init__(self, settings: ProviderSettings, bucket_store: BucketStore, *, offline: bool) -> None:
        super().__init__(settings, bucket_store, offline=offline)
        # By route and authority: a query that failed midway, and the rows that had come, for its next try.
        self._unfinished: dict[tuple[str, str], tuple[object, list[dict[str, Any]]]] = {}

    def fuels(self, authority: str, start: int, end: int) -> Mapping[Fuel, Points]:
        found = defaultdict[Fuel, dict[int, float | None]](dict)
        for row in self._rows("fuel-type-data", {"respondent": authority}, ("respondent", "fueltype"), start, end):
            found[row["fueltype"], row.get("type-name") or ""][parse_time(row["period"])] = _value(row)
        return found

    def exports(self, authorities: Sequence[str], to: str | None, start: int, end: int) -> Mapping[str, Points]:
        facet = {"toba": to} if to else {"fromba": authorities[0]}
        found = defaultdict[str, dict[int, float | None]](dict)
        for row in self._rows("interchange-data", facet, ("fromba", "toba"), start, end):
            found[row["fromba" if to else "toba"]][parse_time(row["period"])] = _value(row)
        return found

    def forecasts(self, place: Place, since: int, now: int) -> list[Run]:
        facets = {"respondent": self.code(place), "type": "DF"}
        rows = self._rows("region-data", facets, ("respondent", "type"), since, now + 3 * DAY + HOUR)
        # The clock corrections are known only for generation.
        demand = {parse_time(row["period"]) - HOUR: _value(row) for row in rows if row["type"] == "DF"}
        return as_runs({"load_forecast_mw": demand}, since, now)

    def _rows(
        self, route: str, facets: Mapping[str, str], order: Sequence[str], start: int, end: int
    ) -> list[dict[str, Any]]:
        """A route's rows from all of its pages."""
        query: dict[str, str | int] = {"api_key": self.key(), "frequency": "hourly", "data[]": "value", "length": _PAGE}
        query |= {f"facets[{name}][]": value for name, value in facets.items()}
        query |= {"start": stamp(start, "%Y-%m-%dT%H"), "end": stamp(end, "%Y-%m-%dT%H")}
        for rank, column in enumerate(("period", *order)):  # Pages overlap unless the order is total.
            query |= {f"sort[{rank}][column]": column, f"sort[{rank}][direction]": "asc"}
        subject = (route, next(iter(facets.values())))
        earlier_query, earlier_rows = self._unfinished.pop(subject, (None, []))
        rows = earlier_rows if earlier_query == query else []
        total = len(rows) + 1
        while len(rows) < total:
            self._unfinished[subject] = (query, rows)
            page = self.http.json(f"/electricity/rto/{route}/data/", query | {"offset": len(rows)}).get("response", {})
            if rows and not page.get("data"):
                raise ValueError(f"it ends after {len(rows):,} rows, with more to come")
            rows = rows + (page.get("data") or [])
            total = int(page["total"]) if rows else 0
        self._unfinished.pop(subject, None)
        return rows


def _zone_of(authority: str) -> str:
    """One that is no zone, as those that only generate, gets an id under the country's."""
    zone = zone_with_source(Eia.name, authority)
    return zone.id if zone else _ABROAD.get(authority, f"US-{authority}")


def _value(row: Mapping[str, Any]) -> float | None:
    return None if row["value"] is None else float(row["value"])


def _by_hour_start(by_stamp: Points, authority: str) -> Points:
    stamps = sorted(by_stamp)
    starts = hour_starts(authority, np.array(stamps, np.int64))
    return {int(start): by_stamp[time] for start, time in zip(starts, stamps, strict=True)}
