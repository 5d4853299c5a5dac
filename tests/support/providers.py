"""Loopback stand-ins for the data providers, with the quirks of their contracts. The data is made up."""

import base64
import math
import random
from collections import deque
from contextlib import contextmanager
from datetime import datetime, timedelta
from zoneinfo import ZoneInfo

from lowtide.data import times
from lowtide.data.times import DAY, HOUR, parse_time
from lowtide.data.zones import zone_with_id
from lowtide_gateway.fetching.feeds import PROVIDERS
from lowtide_gateway.fetching.providers.entsoe import _zone_at
from lowtide_gateway.fetching.providers.entsoe_borders import neighbours_of
from tests.support.http import serving
from tests.support.keyless import Keyless, stamp

KEY = "s3cret/key+1"
KEYS = {"electricitymaps": KEY, "eia": KEY, "entsoe": KEY, "watttime": f"someone:{KEY}"}
PUBLICATION_DELAY = 8 * HOUR  # From the start of a weather model's run.
_AMERICAN_BORDERS = {"US-MIDA-PJM": ["US-MIDW-MISO", "US-NY-NYIS"], "US-MIDW-MISO": ["US-MIDA-PJM"]}
_AMERICAN_BORDERS["US-NY-NYIS"] = ["US-MIDA-PJM"]
_IRISH = ZoneInfo("Europe/Dublin")
_WEATHER_UNITS = {"temperature_2m": "°C", "dew_point_2m": "°C", "shortwave_radiation": "W/m²", "precipitation": "mm"}


def truth(instant):
    """What every stand-in reports for the step that begins at an instant."""
    return round(200 + 50 * math.sin(instant / DAY * 2 * math.pi) + 20 * math.sin(instant / 100_000))


class Providers(Keyless):
    def __init__(self):
        self.requests = []
        self.next_replies = deque()  # Given first, whatever is asked. None hangs up.
        self.down, self.nulls, self.revisions = set(), set(), {}
        self.free_plan, self.wind_unit = False, "m/s"
        self.tokens = {}  # WattTime's, and when each ends.

    def value(self, instant):
        return None if instant in self.nulls else self.revisions.get(instant, truth(instant))

    def hourly_generation(self, zone, hour):
        """Under Energy-Charts' names."""
        return {"Fossil gas": self.value(hour), "Wind onshore": 200, "Wind offshore": 100, "Fossil coal-derived gas": 0}

    def generation(self, zone, instant):
        """The same for the quarter hour that begins at an instant."""
        mix = self.hourly_generation(zone, instant - instant % HOUR)
        return mix | {"Fossil gas": mix["Fossil gas"] and mix["Fossil gas"] + (instant % HOUR // 900 - 1.5) * 2}

    def eia_fuels(self, authority, hour_end):
        """PJM stamps the start of the hour."""
        gas = self.value(hour_end - HOUR * (authority != "PJM"))
        return {"NG": gas, "WND": 300, "SUN": -1, "BAT": -40, "WAT": 0, "OIL": 0}

    def imports(self, zone, hour):
        """Net MW by neighbour. Power flows to the zone whose id sorts first, and more in the hour after noon."""
        others = _AMERICAN_BORDERS.get(zone, ["MX"]) if zone.startswith("US") else neighbours_of(zone)
        flow = 30 if hour % DAY == 12 * HOUR else 20
        return {other: flow if zone < other else -flow for other in others}

    def demand(self, hour):
        return truth(hour)

    def weather(self, variable, place, instant, run_start):
        """What the model run that began at `run_start` says of the value that is stamped `instant`."""
        return self.value(instant)

    def asked(self):
        """The stand-ins that have been called since this last was, in order and without repeats."""
        names = list(dict.fromkeys(request.path.split("/")[1] for request in self.requests))
        self.requests.clear()
        return names

    def __call__(self, request):
        self.requests.append(request)
        name = request.path.split("/")[1]
        if self.next_replies:
            return self.next_replies.popleft()
        return (
            (503, "<h1>down</h1>")
            if name in self.down
            else getattr(self, name)(request, request.query, int(times.now()))
        )

    def electricitymaps(self, request, query, now):
        if request.headers.get("auth-token") != KEY:
            return 401, {"error": f"bad token {request.headers.get('auth-token')}"}
        is_range = request.path.endswith("past-range")
        if is_range and self.free_plan:
            return 403, "not in your plan"
        start, end = (
            (parse_time(query["start"]), parse_time(query["end"])) if is_range else (now - now % HOUR - DAY, now)
        )
        if end - start > 10 * DAY:
            return 400, {"error": "range too long"}
        zone = "CALLER" if query["zone"] == "NOWHERE" else query["zone"]
        rows = [
            {"zone": zone, "carbonIntensity": self.value(t), "datetime": stamp(t, "%Y-%m-%dT%H:%M:%S.000Z")}
            | {"isEstimated": t > now - 3 * HOUR, "emissionFactorType": query["emissionFactorType"]}
            for t in range(start, min(end, now), HOUR)
        ]
        return 200, {"zone": zone, "data" if is_range else "history": rows}

    def eia(self, request, query, now):
        if query.get("api_key") != KEY:
            return 403, {"error": {"message": f"the key {query.get('api_key')} is not valid"}}
        first, last = parse_time(query["start"]), parse_time(query["end"])
        stamps = range(first, min(last, now) + 1, HOUR)
        if "region-data" in request.path:
            stamps = range(first, min(last, now + DAY) + 1, HOUR)
            rows = [(t, {"type": "DF"}, self.demand(t - HOUR)) for t in stamps]
        elif "interchange-data" in request.path:
            receiver = query.get("facets[toba][]")
            rows = [
                (t, {"fromba": sender, "toba": to}, flow)
                for t in stamps
                for sender in (["MISO", "NYIS"] if receiver else [query["facets[fromba][]"]])
                for to, flow in self.eia_exports(sender, t).items()
                if receiver in (None, to)
            ]
        else:
            authority = query["facets[respondent][]"]
            rows = [(t, {"fueltype": fuel}, mw) for t in stamps for fuel, mw in self.eia_fuels(authority, t).items()]
        if "sort[2][column]" not in query:
            random.shuffle(rows)
        page = rows[int(query["offset"]) :][: min(5000, int(query["length"]))]
        data = [
            {"period": stamp(t, "%Y-%m-%dT%H"), **about, "value": v if v is None else str(v)} for t, about, v in page
        ]
        return 200, {"response": {"total": str(len(rows)), "data": data}}

    def neso(self, request, query, now):
        route, _, region = request.path.partition("/regionid/")
        start, end = map(parse_time, route.split("/")[-2:])
        if end - start > 14 * DAY:
            return 400, {"error": {"code": "400 Bad Request", "message": "the range is too long"}}
        end = min(end, parse_time(f"{int(stamp(start, '%Y')) + 1}-01-01") - 1800)
        rows = [
            {
                "from": stamp(t),
                "to": stamp(t + 1800),
                "intensity": {"forecast": 1, "actual": self.value(t) if t + HOUR <= now else None},
            }
            for t in range(start - 1800, end, 1800)
        ]
        if region:
            rows = [row | {"intensity": {"forecast": self.value(parse_time(row["from"]))}} for row in rows]
            return 200, {"data": {"regionid": int(region), "shortname": "A region", "data": rows}}
        return 200, {"data": rows + rows[:1]}

    def eirgrid(self, request, query, now):
        """Whole Irish days, on the local clock. The repeated hour comes once, and what is unpublished as null."""
        if query["dateRange"] != "day" or query["region"] not in ("ROI", "NI", "ALL"):
            return 400, {"error": "Invalid request"}
        first, last = (
            datetime.strptime(query[key], "%d-%b-%Y").replace(tzinfo=_IRISH) for key in ("dateFrom", "dateTo")
        )
        if (last - first).days >= 31:
            return 200, {"Rows": []}
        values = {
            datetime.fromtimestamp(t, _IRISH).strftime("%d-%b-%Y %H:%M:%S"): self.value(t) if t + 1800 <= now else None
            for t in range(int(first.timestamp()), int((last + timedelta(1)).timestamp()), 900)
        }
        about = {"FieldName": "CO2_INTENSITY", "Region": query["region"]}
        return 200, {"Rows": [{"EffectiveTime": at, **about, "Value": value} for at, value in values.items()]}

    def energycharts(self, request, query, now):
        if request.path.endswith("/price"):  # Free from 02:00 to 03:00 UTC, and known to the end of the day.
            stamps = range(parse_time(query["start"]) // HOUR * HOUR, (now // DAY + 1) * DAY, 900)
            prices = [0 if t % DAY // HOUR == 2 else 80 for t in stamps]
            terms = "CC BY 4.0 (creativecommons.org)" if query["bzn"] == "DE-LU" else "for private use only"
            return 200, {"license_info": terms, "unix_seconds": list(stamps), "price": prices, "unit": "EUR / MWh"}
        if not query["country"].islower():
            return 422, {"detail": [{"msg": "unknown country"}]}
        start = parse_time(query["start"])
        published_until = now - HOUR  # So the last hour is mostly incomplete.
        stamps = range(start, min(parse_time(query["end"]) + 1, published_until - 899), 900)
        if not stamps:
            return 404, "no content available"
        zone = query["country"].upper()
        if request.path.endswith("/cbpf"):
            flows = [self.imports(zone, t - t % HOUR) for t in stamps]
            names = {other: zone_with_id(other).names[0] if zone_with_id(other) else other for other in flows[0]}
            series = [{"name": names[n], "data": [row[n] and row[n] / 1000 for row in flows]} for n in names]
            series.append({"name": "sum", "data": [9] * len(flows)})
            return (
                (200, {"unix_seconds": list(stamps), "countries": series}) if names else (404, "no content available")
            )
        others = {"Hydro pumped storage consumption": -70, "Battery": 9, "Battery Consumption": -9, "Load": 900}
        others |= {"Residual load": 600, "Cross border electricity trading": 50, "Renewable share of generation": 60}
        rows = [self.generation(zone, t) | others for t in stamps]
        kinds = [{"name": name, "data": [row[name] for row in rows]} for name in rows[0]]
        return 200, {"unix_seconds": list(stamps), "production_types": kinds, "deprecated": False}

    def watttime(self, request, query, now):
        scheme, _, offered = request.headers.get("Authorization", "").partition(" ")
        if request.path.endswith("/login"):
            if (scheme, base64.b64decode(offered).decode()) != ("Basic", KEYS["watttime"]):
                return 403, f"<h1>Forbidden</h1> {offered} {base64.b64decode(offered).decode().partition(':')[2]}"
            token = f"s3cret-token-{len(self.tokens)}"
            self.tokens[token] = now + 1800
            return 200, {"token": token}
        if scheme != "Bearer" or self.tokens.get(offered, 0) <= now:
            return 401, "Jwt is expired"
        if query["region"] != "CAISO_NORTH":
            return 403, {"error": "INVALID_SCOPE", "message": f"{offered} has no access to this region"}
        start, end = parse_time(query["start"]), parse_time(query["end"])
        if end - start > 32 * DAY:
            return 400, {"error": "the range is longer than 32 days"}
        rows = [
            {"point_time": stamp(t, "%Y-%m-%dT%H:%M:%S+00:00"), "value": self.value(t) / 0.45359237}
            for t in range(start, min(end, now) + 1, 300)
            if self.value(t) is not None
        ]
        meta = {"region": query["region"], "signal_type": query["signal_type"], "units": "lbs_co2_per_mwh"}
        return 200, {"data": rows, "meta": meta | {"data_point_period_seconds": 300, "warnings": []}}

    def openmeteo(self, request, query, now):
        midnight = now - now % DAY
        hours = range(midnight - int(query["past_days"]) * DAY, midnight + int(query["forecast_days"]) * DAY, HOUR)
        return self._weather_reply(query, hours, now)

    def previousruns(self, request, query, now):
        hours = range(parse_time(query["start_date"]), parse_time(query["end_date"]) + DAY, HOUR)
        if hours[-1] > now + 16 * DAY:
            return 400, {"error": True, "reason": "Parameter 'end_date' is out of allowed range"}
        return self._weather_reply(query, hours, now)

    def _weather_reply(self, query, hours, now):
        """Day N of an hour is from the last published run that began N days before the steps around it."""
        replies = []
        for place in zip(query["latitude"].split(","), query["longitude"].split(","), strict=True):
            hourly = {"time": [stamp(t, "%Y-%m-%dT%H:%M") for t in hours]}
            units = {"time": "iso8601"}
            for name in query["hourly"].split(","):
                variable, _, days = name.partition("_previous_day")
                hourly[name] = [
                    self.weather(variable, tuple(map(float, place)), t, _run_start(t, int(days or 0), now))
                    for t in hours
                ]
                wind_unit = self.wind_unit if query["wind_speed_unit"] == "ms" else "km/h"
                is_absent = all(value is None for value in hourly[name])
                units[name] = "undefined" if is_absent else _WEATHER_UNITS.get(variable, wind_unit)
            replies.append({"utc_offset_seconds": 0, "hourly_units": units, "hourly": hourly})
        return 200, replies if len(replies) > 1 else replies[0]

    def entsoe(self, request, query, now):
        def acknowledge(status, text):
            reason = f"<Reason><code>999</code><text>{text}</text></Reason>"
            body = f"<Acknowledgement_MarketDocument>{reason}</Acknowledgement_MarketDocument>"
            return status, body, {"Content-Type": "application/xml"}

        if query.get("securityToken") != KEY:
            return acknowledge(401, f"Unauthorized token {query.get('securityToken')}")
        start, end = (parse_time(f"{query[key][:8]}T{query[key][8:]}") for key in ("periodStart", "periodEnd"))
        is_flow = query["documentType"] == "A11"
        if end - start > (366 if is_flow else 31) * DAY:
            return acknowledge(400, "the interval is too long")
        end = min(end, now - now % HOUR + (0 if is_flow or query["documentType"] == "A75" else DAY))
        if end <= start or query.get("in_Domain") == "10YFR-RTE------C":
            return acknowledge(200 if start % (2 * DAY) < DAY else 400, "No matching data found for the item")
        if is_flow:
            receiver, sender = _zone_at(query["in_Domain"]), _zone_at(query["out_Domain"])

            def flow(t):
                inward, outward = self.imports(receiver, t - t % HOUR), self.imports(sender, t - t % HOUR)
                return max(0, inward[sender] if sender in inward else -outward[receiver])

            body = _time_series("in", None, flow, start, end)
            return 200, f"<Publication_MarketDocument>{body}</Publication_MarketDocument>"
        hourly = lambda t: truth(t - t % HOUR) + (t % HOUR // 900 - 1.5) * 2  # noqa: E731
        series = {
            "A75": [
                ("in", "B04", hourly),
                ("in", "B19", lambda _: 200),
                ("in", "B18", lambda _: 100),
                ("out", "B10", lambda _: 77),
            ],
            "A69": [("in", "B19", hourly), ("in", "B18", lambda _: 5), ("in", "B16", lambda _: 9)],
            "A65": [("out", None, hourly)],
        }[query["documentType"]]
        body = "".join(_time_series(*one, start, end) for one in series)
        return 200, f'<?xml version="1.0"?><GL_MarketDocument>{body}</GL_MarketDocument>', {"Content-Type": "text/xml"}


def _run_start(instant, days, now):
    """Runs begin every six hours. An hour between their 3-hourly steps is interpolated from two on either side."""
    last_step = instant + (6 * HOUR - instant % (3 * HOUR) if instant % (3 * HOUR) else 0)
    latest = min(last_step - days * DAY, now - PUBLICATION_DELAY)
    return latest - latest % (6 * HOUR)


def _time_series(flow, kind, value, start, end):
    """Curve type A03: a point that equals the one before is left out."""
    values = [value(t) for t in range(start, end, 900)]
    points = "".join(
        f"<Point><position>{n + 1}</position><quantity>{v}</quantity></Point>"
        for n, v in enumerate(values)
        if not n or v != values[n - 1]
    )
    return (
        f"<TimeSeries><businessType>A04</businessType><{flow}BiddingZone_Domain.mRID>X</{flow}BiddingZone_Domain.mRID>"
        f"<curveType>A03</curveType>{f'<MktPSRType><psrType>{kind}</psrType></MktPSRType>' if kind else ''}<Period>"
        f"<timeInterval><start>{stamp(start)}</start><end>{stamp(end)}</end></timeInterval>"
        f"<resolution>PT15M</resolution>{points}</Period></TimeSeries>"
    )


@contextmanager
def serving_providers(providers=None):
    """Yields the stand-ins, and the `[providers]` settings that point at them."""
    providers = providers or Providers()
    with serving(providers) as url:
        settings = {name: {"url": f"{url}/{name}", "retry_wait": 0.01} for name in PROVIDERS}
        settings["openmeteo"]["past_url"] = f"{url}/previousruns"
        for name, key in KEYS.items():
            settings[name]["key"] = key
        yield providers, settings


def as_environment(settings):
    """The variables that let a process call out, which it may only with a stand-in for every provider."""
    assert settings.keys() == PROVIDERS.keys()
    assert all(own["url"].startswith("http://127.0.0.1:") for own in settings.values())
    assert settings["openmeteo"]["past_url"].startswith("http://127.0.0.1:")
    return {"LOWTIDE_OFFLINE": "false"} | {
        f"LOWTIDE_PROVIDERS__{name}__{key}".upper(): str(v) for name, own in settings.items() for key, v in own.items()
    }
