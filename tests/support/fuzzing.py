"""Seeded requests for the HTTP routes: mostly plausible, so that they get far, and each with a few odd parts."""

import gzip
import json
import zlib

from google.protobuf.descriptor import FieldDescriptor as Field

from lowtide.data.times import DAY, HOUR, format_time

ODD_TEXTS = ["", " ", "\0", "a\0b", "\ud800", "é😀", "%", "'", "x" * 300, "../..", "-1", "9" * 30, "aws:", "Mars", "\n"]
ODD_TIMES = ["0001-01-01T00:00:00Z", "1969-12-31T23:59:59Z", "1970-01-01T00:00:00Z", "2199-12-31T23:00:00Z"]
ODD_TIMES += ["9999-12-31T23:59:59Z", "2024-02-29T00:00:00.5+14:00"]
ODD_SECONDS = [0, 1, -1, 0.5, 59, 61, -3600, 7 * HOUR, 400 * DAY, 2**31, 315_576_000_000, -315_576_000_000]
ODD_NUMBERS = [0, -1, 1, 1e-30, 1e30, 3.4e38, -3.4e38, "NaN", "Infinity", "-Infinity"]
ODD_JSON = [None, [], {}, [[]], [None], "x", 1.5, True, {"a": 1}, 10**400]
GRIDS = ["A", "A", "A", "B", "B", "new", "other", "eu-central-1", "DE"]
_TEXTS = {
    "model": ["ewma", "persistence", "ewma", "chronos"],
    "imputer": ["linear", "seasonal"],
    "zone": ["Europe/Berlin", "UTC"],
    "name": ["gas", "wind", "coal"],
    "key": ["gas", "wind", "A"],
    "value": ["ewma"],
    "token": [""],
}
_NEEDED = {"grid", "grids", "series", "job", "jobs", "id", "duration", "within", "forecast", "model", "options", "runs"}
_NEEDED |= {"inputs", "new_grid", "run", "slots"}


class Fuzzer:
    """`ids` are those of stored jobs."""

    def __init__(self, rng, now):
        self._rng, self._now = rng, int(now) // HOUR * HOUR
        self._oddness = 0
        self.ids = ["none"]

    def rpc(self, method):
        """The arguments of `requests.request`, but for the site's address."""
        self._oddness = self._rng.choice([0, 0.03, 0.1, 0.4])
        return self._post(f"/api/{method.name}", self._message(method.input_type))

    def sdk(self, verb, path):
        self._oddness = self._rng.choice([0, 0.1, 0.4])
        if verb == "POST":
            return self._post(path, [self._or(ODD_JSON, self._fields(), 0.2) for _ in range(self._rng.randrange(3))])
        query = {name: str(value).encode(errors="surrogatepass") for name, value in self._fields().items()}
        more = [("location", self._rng.choice(GRIDS))] * self._rng.randrange(2)
        return {"method": verb, "url": path, "params": [*query.items(), *more], "headers": self._headers()}

    def _or(self, odd, usual, share=1.0):
        return self._rng.choice(odd) if self._rng.random() < self._oddness * share else usual

    def _headers(self):
        odd = [{"Host": host} for host in ("[", "a:b", "", "127.0.0.1:99999", "xn--")]
        odd += [{"Content-Type": f"application/json; charset={name}"} for name in ("hex", "utf-16", "idna", "?")]
        odd += [{"Content-Encoding": name} for name in ("gzip", "deflate", "br", "?")]
        odd += [{"Authorization": "Bearer \xff"}, {"x-request-id": "\xff"}]
        return {"Content-Type": "application/json"} | self._or(odd, {}, 0.3)

    def _post(self, path, body):
        data, headers = json.dumps(body).encode(), self._headers()
        if self._rng.random() < 0.1:
            headers["Content-Encoding"], pack = self._rng.choice([("gzip", gzip.compress), ("deflate", zlib.compress)])
            data = pack(data)
        data = self._or([data[: len(data) // 2], data + b"\xff", b"[" * 20_000, b"null", b""], data, 0.2)
        return {"method": "POST", "url": path, "data": data, "headers": headers}

    def _time(self, hours):
        return self._or(ODD_TIMES, format_time(self._now + self._rng.choice(hours) * HOUR + self._or([1, 1800], 0)))

    def _fields(self):
        rng = self._rng
        fields = {"location": self._or(ODD_TEXTS, rng.choice("AB"))}
        fields |= {
            "startTime": self._time([-900, -30]),
            "endTime": self._time([-2, 0, 5]),
            "requestedAt": self._time([1]),
        }
        further = {
            "time": self._time([-900, -3, 0]),
            "toTime": self._time([-1, 9]),
            "windowSize": rng.choice([1, 90, 10**7]),
        }
        further |= {"dataStartAt": self._time([1, 2]), "dataEndAt": self._time([2, 20])}
        further |= {"allowPartial": True, "stepFromStart": True}
        fields |= {name: value for name, value in further.items() if rng.random() < 0.4}
        return {name: self._or(ODD_JSON + ODD_TEXTS, value, 0.3) for name, value in fields.items()}

    def _message(self, kind):
        rng = self._rng
        is_data = kind.name in ("CovariateRun", "Column", "Prices") or (
            kind.name in ("Series", "Forecast") and rng.random() < 0.6
        )
        needed = _NEEDED | ({"start_time", "issue_time", "step", "values", "name", "variables"} if is_data else set())
        needed |= {"start_time", "end_time"} if kind.name == "Slot" else set()
        needed |= {"issue_time", "allow_partial"} if kind.name.startswith("Get") and rng.random() < 0.5 else set()
        needed |= {"prices"} if kind.name == "PushPricesRequest" else set()
        needed |= {"input", "edge_unix_seconds", "energy_kwh"} if kind.name == "ComputeFootprintRequest" else set()
        needed |= {"share_percent"} if kind.name == "Shift" else set()
        chosen, taken = {}, set()
        for field in kind.fields:
            oneof = field.containing_oneof or field
            if oneof not in taken and rng.random() < (0.95 if field.name in needed else 0.12 + self._oddness / 2):
                taken.add(oneof)
                chosen[field.json_name] = self._or(ODD_JSON, self._field(field), 0.03)
        return chosen

    def _field(self, field):
        kind = field.message_type
        if kind and kind.GetOptions().map_entry:
            return {self._value(kind.fields[0]): self._value(kind.fields[1])}
        if not field.is_repeated:
            return self._value(field)
        if field.name == "edge_unix_seconds":
            return [self._or([0, -1, 2**63 - 1], self._now + hour * HOUR, 0.02) for hour in range(-80, -7)]
        if field.type in (Field.TYPE_FLOAT, Field.TYPE_DOUBLE, Field.TYPE_BOOL):
            return [self._value(field, 0.02) for _ in range(self._or([0, 1, 3], 72))]
        return [self._value(field) for _ in range(self._rng.choice([1, 1, 2]))]

    def _value(self, field, share=1.0):
        rng, kind = self._rng, field.message_type
        if kind and kind.name == "Timestamp":
            if field.containing_type.name == "Slot":
                return self._time([-3] if field.name == "start_time" else [-2, -1])
            return self._time([-100, -72] if field.containing_type.name == "Series" else [-100, -24, 0, 0, 1, 30])
        if kind and kind.name == "Duration":
            usual = {"step": [HOUR, HOUR, 900], "duration": [HOUR, 5400]}.get(field.name, [6 * HOUR, DAY])
            return f"{self._or(ODD_SECONDS, rng.choice(usual))}s"
        if kind:
            return self._message(kind)
        if field.enum_type:
            return self._or([-1, 99], rng.choice(field.enum_type.values).name)
        if field.type == Field.TYPE_BOOL:
            return rng.random() < 0.5
        if field.type in (Field.TYPE_STRING, Field.TYPE_BYTES):
            name = "imputer" if field.full_name == "lowtide.v1.ImputeRequest.model" else field.name
            usual = next((texts for word, texts in _TEXTS.items() if word in name), GRIDS)
            return self._or(ODD_TEXTS, rng.choice([*self.ids[-3:], str(rng.random())] if field.name == "id" else usual))
        if field.type in (Field.TYPE_FLOAT, Field.TYPE_DOUBLE):
            huge = [1e308] * (field.type == Field.TYPE_DOUBLE)
            return self._or(ODD_NUMBERS + huge, rng.uniform(1, 500) if field.is_repeated else rng.random(), share)
        return self._or([0, -1, 2**31 - 1, -(2**31), 2**32 - 1, 2**63 - 1], rng.randrange(1, 8))
