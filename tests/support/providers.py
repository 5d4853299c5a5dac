"""Loopback stand-ins for the data providers, with the quirks of their contracts. The data is made up."""

import math
import random
from collections import deque
from contextlib import contextmanager
from datetime import UTC, datetime

from lowtide.data import times
from lowtide.data.times import DAY, HOUR, parse_time
from lowtide_gateway.refresh.feeds import PROVIDERS
from tests.support.http import serving

KEY = "s3cret/key+1"
NAMES = ("electricitymaps", "eia", "entsoe", "neso", "openmeteo")


def truth(instant):
    """What every stand-in reports for the step that begins at an instant."""
    return round(200 + 50 * math.sin(instant / DAY * 2 * math.pi) + 20 * math.sin(instant / 100_000))


def stamp(instant, form="%Y-%m-%dT%H:%MZ"):
    return datetime.fromtimestamp(instant, UTC).strftime(form)


class Providers:
    def __init__(self):
        self.requests = []
        self.next_replies = deque()  # Given first, whatever is asked. None hangs up.
        self.down, self.nulls, self.revisions = set(), set(), {}
        self.free_plan, self.wind_unit = False, "m/s"

    def value(self, instant):
        return None if instant in self.nulls else self.revisions.get(instant, truth(instant))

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
        if "region-data" in request.path:
            rows = [(t, "type", "DF", truth(t - HOUR)) for t in range(first, min(last, now + DAY) + 1, HOUR)]
        else:
            others = {"WND": 300, "SUN": -1, "BAT": -40, "WAT": 0, "OIL": 0}
            rows = [
                (t, "fueltype", fuel, value)
                for t in range(first, min(last, now) + 1, HOUR)
                for fuel, value in {"NG": self.value(t - HOUR), **others}.items()
            ]
        if "sort[2][column]" not in query:
            random.shuffle(rows)
        page = rows[int(query["offset"]) :][: min(5000, int(query["length"]))]
        data = [
            {"period": stamp(t, "%Y-%m-%dT%H"), key: kind, "value": v if v is None else str(v)}
            for t, key, kind, v in page
        ]
        return 200, {"response": {"total": str(len(rows)), "data": data}}

    def neso(self, request, query, now):
        start, end = map(parse_time, request.path.split("/")[-2:])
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
        return 200, {"data": rows + rows[:1]}

    def openmeteo(self, request, query, now):
        midnight = now - now % DAY
        hours = range(midnight - int(query["past_days"]) * DAY, midnight + int(query["forecast_days"]) * DAY, HOUR)
        units = {"wind_speed_10m": self.wind_unit if query["wind_speed_unit"] == "ms" else "km/h"}
        units |= {"temperature_2m": "°C", "dew_point_2m": "°C", "shortwave_radiation": "W/m²", "precipitation": "mm"}
        hourly = {name: [self.value(t) for t in hours] for name in query["hourly"].split(",")}
        hourly["time"] = [stamp(t, "%Y-%m-%dT%H:%M") for t in hours]
        return 200, {"utc_offset_seconds": 0, "hourly_units": units, "hourly": hourly}

    def entsoe(self, request, query, now):
        def acknowledge(status, text):
            reason = f"<Reason><code>999</code><text>{text}</text></Reason>"
            body = f"<Acknowledgement_MarketDocument>{reason}</Acknowledgement_MarketDocument>"
            return status, body, {"Content-Type": "application/xml"}

        if query.get("securityToken") != KEY:
            return acknowledge(401, f"Unauthorized token {query.get('securityToken')}")
        start, end = (parse_time(f"{query[key][:8]}T{query[key][8:]}") for key in ("periodStart", "periodEnd"))
        if end - start > 31 * DAY:
            return acknowledge(400, "the interval is too long")
        end = min(end, now - now % HOUR + (0 if query["documentType"] == "A75" else DAY))
        if end <= start or query.get("in_Domain") == "10YFR-RTE------C":
            return acknowledge(200 if start % (2 * DAY) < DAY else 400, "No matching data found for the item")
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
def serving_providers(key=KEY):
    """Yields the stand-ins, and the `[providers]` settings that point at them."""
    providers = Providers()
    with serving(providers) as url:
        settings = {name: {"url": f"{url}/{name}", "retry_wait": 0.01} for name in NAMES}
        yield providers, {name: own | ({"key": key} if name in NAMES[:3] else {}) for name, own in settings.items()}


def as_environment(settings):
    """The variables that let a process call out, which it may only with a stand-in for every provider."""
    assert settings.keys() == PROVIDERS.keys()
    assert all(own["url"].startswith("http://127.0.0.1:") for own in settings.values())
    return {"LOWTIDE_OFFLINE": "false"} | {
        f"LOWTIDE_PROVIDERS__{name}__{key}".upper(): str(v) for name, own in settings.items() for key, v in own.items()
    }
