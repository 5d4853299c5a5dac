"""Whatever a file holds, it is read or refused with a cause."""

import gzip
import io
import json
from contextlib import suppress
from pathlib import Path

import pandas as pd
import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st
from openpyxl import Workbook

from lowtide import InvalidInputError
from lowtide.data.frames import runs_from_table
from lowtide.data.times import format_time
from lowtide.sdk.files.hints import Hints
from lowtide.sdk.files.job_lists import read_jobs
from lowtide.sdk.files.reading import read_covariates, read_forecasts, read_series
from lowtide.sdk.files.traces import read_trace

HEADERS = [
    "time,carbon_intensity",
    "grid,time,carbon_intensity,estimated,basis",
    "time,coal,gas,wind,hydro,renewables",
    "date,time,carbon_intensity,unit,imputed",
    "issue_time,time,grid,wind,run_number,run_step_seconds",
    "time,grid,forecast,lower,upper,basis",
    "id,duration,within,start,grids,power_kw",
    "MTU (CET/CEST),Area,Production Type,Generation (MW)",
    "Area,MTU,Biomass  - Actual Aggregated [MW],Solar  - Actual Aggregated [MW]",
    "Region Code,Timestamp (Hour Ending),Wind Generation (MWh),Coal Generation (MWh)",
    "Datetime (UTC),Zone id,Carbon intensity gCO₂eq/kWh (direct),Data estimated",
    "entity_id,state,last_changed",
    "DATETIME,GAS,COAL,WIND_EMB,CARBON_INTENSITY",
    "Périmètre,Nature,Date,Heures,Gaz,Taux de Co2",
    "point_time,value",
    "location,time,rating,duration",
]
NAMES = sorted({name for header in HEADERS for name in header.split(",")} | {"", "timezone", "data"})
ODD = [
    *("", " ", "N/A", "n/e", "-", "0", "-1", "-999", "1e400", "1e39", "inf", "nan", "1,5", "1.234", "12 g", "²", "٣"),
    *("9" * 30, "9" * 400, "00000", "45000.5", "1700000000", "true", "direct", "Total", "#", '"', "\0", "\n", "lb/MWh"),
    *("2024-03-31 02:30", "2024-10-27T02:00+99:99", "01/02/2024", "31.02.2024", "0000-00-00", "9999-12-31", "24:00"),
    *("1970-01-01", "2189-01-01", "5/25/2024 12 a.m. EDT", "01.01.2023 00:00 - 01.01.2023 01:00", "Solar", "3h"),
]
HINTS = {
    "basis": ["direct"],
    "unit": ["lb/MWh"],
    "timezone": ["Europe/Berlin", "Pacific/Apia", "Mars", "", "../x"],
    "date_order": ["dmy", "ymd"],
    "decimal": [".", ","],
    "encoding": ["utf-16", "latin-1", "hex", "idna", "\0"],
    "duplicates": ["first", "mean"],
    "grid_columns": [True],
    "present": [1.71e9],
    "columns": [{"time": "grid"}, {"wind": "time"}, {"carbon_intensity": "ignore"}, {"grid": "issue_time"}],
}
READERS = [
    read_series,
    read_forecasts,
    read_jobs,
    lambda path, hints: runs_from_table(read_covariates(path, hints)),
    lambda path, _: read_trace(path),
]


def _usual(name, time, rng):
    words = name.lower()
    if any(word in words for word in ("time", "date", "mtu", "changed", "start")):
        return format_time(time)
    for word, cells in (
        ("grid area zone code id location", ["A", "A", "B"]),
        ("estimated imputed", ["true", "false"]),
        ("type", ["Solar", "Fossil Gas"]),
        ("basis", ["direct"]),
        ("unit", ["g/kWh"]),
        ("heures", ["00:00", "00:30"]),
    ):
        if any(one in words for one in word.split()):
            return rng.choice(cells)
    return str(rng.choice([rng.randrange(900), round(rng.uniform(0, 900), 2)]))


def _table(rng):
    """Mostly sound, so that reading gets far."""
    header = [name if rng.random() < 0.93 else rng.choice(NAMES) for name in rng.choice(HEADERS).split(",")]
    steps = rng.sample(
        [0, 1, 60, 61, 300, 900, 3600, 3600, 3600, -3600, 86400, 31 * 86400, 10**8], rng.choice([1, 1, 3])
    )
    oddness = rng.choice([0, 0.02, 0.1, 0.6])
    time = rng.choice([1711843200, 1729987200, 0])
    rows = []
    for _ in range(rng.choice([0, 1, 2, 3, 6, 30])):
        rows.append([rng.choice(ODD) if rng.random() < oddness else _usual(name, time, rng) for name in header])
        time += rng.choice(steps)
    if rng.random() < 0.3:
        position, cell = rng.randrange(len(header)), rng.choice(ODD)
        rows = [[*row[:position], cell, *row[position + 1 :]] for row in rows]
    return header, rows


def _csv(header, rows, rng):
    text = rng.choice(["\n", "\r\n", "\r"]).join(map(rng.choice(",,;\t").join, [header, *rows]))
    return text.encode(rng.choice(["utf-8", "utf-8", "utf-8-sig", "utf-16", "cp1252"]), "replace")


def _json(header, rows, rng):
    odd = [None, [], {}, {"a": 1}, [{"a": 1}], True, 1e308, "\ud800"]
    records = [
        {name: cell if rng.random() < 0.97 else rng.choice(odd) for name, cell in zip(header, row, strict=True)}
        for row in rows
    ]
    return json.dumps(rng.choice([records, {"zone": "DE", "data": records}, [records, 1]])).encode()


def _parquet(header, rows, rng):
    table = pd.DataFrame(rows, columns=[name + " " * header[:n].count(name) for n, name in enumerate(header)])
    kinds = [
        lambda cells: pd.to_numeric(cells, errors="coerce").astype(float),
        lambda cells: pd.to_datetime(cells, errors="coerce", utc=True, format="ISO8601"),
        lambda cells: cells.astype("category"),
        lambda cells: cells.map(str.encode),
        lambda cells: cells.map(lambda cell: [cell]),
        lambda cells: cells.map(lambda cell: {"a": cell}),
        lambda cells: cells.map(bool),
        lambda cells: pd.to_timedelta(cells.map(len), unit="h"),
        lambda cells: cells.map(lambda _: None),
    ]
    for name in table if rows else ():
        if rng.random() < 0.4:
            table[name] = rng.choice(kinds)(table[name])
    return table.to_parquet()


def _workbook(header, rows, _):
    book, file = Workbook(), io.BytesIO()
    for row in [header, *rows]:
        book.active.append([cell.replace("\0", "") for cell in row])
    book.save(file)
    return file.getvalue()


def _damaged(content, rng):
    content = bytearray(content)
    for _ in range(rng.choice([1, 3])):
        at = rng.randrange(len(content) + 1)
        content[at : at + rng.choice([1, 1, 0, 10**6])] = rng.randbytes(1)
    return bytes(content)


def _check(rng):
    [write] = rng.choices([_csv, _json, _parquet, _workbook], [10, 4, 6, 0.5])
    content = write(*_table(rng), rng)
    if rng.random() < 0.1:
        content = gzip.compress(content, mtime=0)
    Path("data").write_bytes(_damaged(content, rng) if rng.random() < 0.2 else content)
    hints = Hints(**{name: rng.choice(values) for name, values in HINTS.items() if rng.random() < 0.1})
    for reader in READERS:
        with suppress(InvalidInputError):
            reader(Path("data"), hints)


@pytest.mark.parametrize("count", [40, pytest.param(2500, marks=[pytest.mark.long, pytest.mark.timeout(1800)])])
def test_no_file_causes_an_internal_error(count):
    check = given(st.randoms(use_true_random=True))(_check)
    settings(max_examples=count, suppress_health_check=list(HealthCheck))(check)()
