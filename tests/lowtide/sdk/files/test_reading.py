import gzip
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

from lowtide import Basis, InvalidInputError
from lowtide.data.mix import with_intensity
from lowtide.data.times import HOUR, parse_time
from lowtide.sdk.files import cells
from lowtide.sdk.files.hints import Hints
from lowtide.sdk.files.reading import read_covariates, read_series
from lowtide.sdk.files.writing import escape_formula, unescape_formula

TIMES = pd.date_range("2024-03-12 22:00", periods=6, freq="h", tz="UTC")
VALUES = [310.5, 0, np.nan, 1204.25, 99, 7.125]


def text(
    stamp=lambda t: f"{t:%Y-%m-%dT%H:%M:%SZ}", number=str, header="time,carbon_intensity,grid", sep=",", rows=range(6)
):
    lines = [sep.join([stamp(TIMES[n]), "" if np.isnan(VALUES[n]) else number(VALUES[n]), "Zürich"]) for n in rows]
    return "\n".join([header.replace(",", sep), *lines]) + "\n"


def read(content, name="data.csv", **hints):
    Path(name).write_bytes(content if isinstance(content, bytes) else content.encode())
    return [with_intensity(series, {}) for series in read_series(Path(name), Hints(**hints))]


def assert_clean(found):
    [series] = found
    assert (series.grid, series.start, series.step, series.basis) == ("Zürich", TIMES[0].timestamp(), HOUR, Basis())
    np.testing.assert_array_equal(series.values, VALUES)


def german(value):
    return f"{value:,}".translate(str.maketrans(",.", ".,"))


FORMS = {
    **{encoding: text().encode(encoding) for encoding in ("utf-8-sig", "utf-16", "utf-16-be", "utf-32", "cp1252")},
    "gzip": gzip.compress(text().encode()),
    "decomposed accents": text().replace("ü", "u\u0308"),
    "wide digits": text().replace("99", "\uff19\uff19"),
    "crlf": text().replace("\n", "\r\n"),
    "cr": text().replace("\n", "\r"),
    "semicolons": "sep=;\n" + text(number=german, sep=";"),
    "tabs": text(sep="\t"),
    "quoted thousands": text(number=lambda value: f'"{value:,}"'),
    "padding": text(sep=" , "),
    "header spelling": text(header=" Date Time (UTC),Carbon-Intensity [gCO2eq/kWh],GRID "),
    "camel case": text(header="dateTime,carbonIntensity,zone"),
    "titles": "Grid report, by time\nexported today\n\n" + text(),
    "empty rows": text().replace("\n", "\n\n,,\n"),
    "trailing delimiters": text().replace("\n", ",\n"),
    "unsorted and repeated": text(rows=[5, 1, 1, 0, 4, 3, 2, 5]),
    "missing rows": text(rows=[0, 1, 3, 4, 5]),
    "joined files": text(rows=range(3)) + text(rows=range(3, 6)) + "# the end\n",
    "words for gaps": text().replace(",,", ",N/A,"),
    "offsets": text(lambda t: t.tz_convert("Asia/Kolkata" if t.hour % 2 else "America/Denver").isoformat()),
    "epoch": text(lambda t: str(int(t.timestamp()))),
    "epoch milliseconds": text(lambda t: str(int(t.timestamp() * 1000))),
    "spreadsheet days": text(lambda t: f"{t.timestamp() / 86400 + 25569:.5f}"),
    "date and time apart": text(lambda t: f"{t:%Y-%m-%d,%H:%M}", header="date,time,carbon_intensity,grid"),
    "unnamed time": text(header=",carbon_intensity,grid"),
    "otherwise named time": "A report\n" + text(header="when,carbon_intensity,grid"),
    "units row": text().replace("grid\n", "grid\nUTC,gCO2/kWh,\n"),
    "total and footer": text() + "Total,1620.875,\nSource: the operator\n",
    "hour 24": text().replace("13T00:00", "12T24:00"),
    **{
        form: text(lambda t, form=form: f'"{t.strftime(form)}"')
        for form in (
            *(
                "%d/%m/%Y %H:%M",
                "%m/%d/%Y %I:%M %p",
                "%d.%m.%y %H:%M:%S",
                "%Y/%m/%d %H:%M",
                "%Y%m%dT%H%M%SZ",
                "%Y%m%d%H",
            ),
            *("%d-%b-%Y %H:%M", "%B %d, %Y %I %p UTC", "%a, %d %b %Y %H:%M:%S GMT", "%Y-%m-%d %H:%M:%S.%f+00"),
        )
    },
}


@pytest.mark.parametrize("form", FORMS)
def test_untidy_files_read_as_the_clean_one_does(form, monkeypatch):
    assert_clean(read(FORMS[form]))
    monkeypatch.setattr(cells, "_BLOCK_ROWS", 4)
    assert_clean(read(FORMS[form]))


def test_parquet_and_workbooks():
    table = pd.DataFrame({"time": TIMES, "carbon_intensity": VALUES, "grid": "Zürich"})
    for form in (table, table.set_index("time").tz_convert("Asia/Tokyo"), table.set_index("time").rename_axis(None)):
        assert_clean(read(form.to_parquet(), "data.parquet"))
    with pd.ExcelWriter("book.xlsx") as book:
        pd.DataFrame({"about": ["a note"]}).to_excel(book, sheet_name="notes")
        table.assign(time=TIMES.tz_localize(None)).to_excel(book, sheet_name="data", startrow=2, startcol=1)
    assert_clean(read_series(Path("book.xlsx"), Hints()))


@pytest.mark.parametrize(
    ("content", "message", "cure"),
    [
        (
            "time,intensity\n01/02/2024 00:00,5\n",
            "line 2: .*day or the month first; pass --date-order",
            {"date_order": "mdy"},
        ),
        (
            text() + "2024-03-12T23:00Z,8,Zürich\n",
            "line 8: .*other values on line 3; pass --duplicates",
            {"duplicates": "last"},
        ),
        (
            text(header="time,price,grid"),
            "line 1: .*pass --column 'price=carbon_intensity'",
            {"columns": {"price": "carbon_intensity"}},
        ),
        (text(header="until,intensity,grid"), "--column NAME=time", {"columns": {"until": "time"}}),
        (text(header="time,intensity (stone/therm),grid"), "line 1: .*pass --unit", {"unit": "g/kWh"}),
        (
            "time;intensity\n2024-01-01 00:00;1.234\n",
            "line 2: '1.234' may hold decimals or thousands",
            {"decimal": ","},
        ),
        (text(number=german), "line 2: it has more cells than the header", None),
        ("time,intensity\n2024-01-01,9g\n", "line 2: '9g' under 'intensity' is not a number", None),
        (text().replace("13T01", "32T01"), "line 5: .*is not a date", None),
        (text().replace("2024-03-13T01:00:00Z", ""), "line 5: it has values but no time", None),
        (text().replace("T01:00:00Z", "T01:00 IST"), "line 5: .*--timezone", None),
        ("time,intensity\n", "it is empty", None),
        ("", "it is empty", None),
        ("time,fossil,wind\n2024-01-01,8,1\n", "line 1: unknown column 'fossil'", {"columns": {"fossil": "gas"}}),
        ("time,Coal (GW),Wind (MW)\n2024-01-01,5,500\n", "line 1: .*different units", None),
        ("Timestamp (Local),intensity\n2024-01-01,5\n", "line 2: .*--timezone", {"timezone": "Asia/Tokyo"}),
        ("time,intensity\n24-01-15,5\n24-01-16,5\n", "line 2: .*the year first", {"date_order": "ymd"}),
        (text().encode().replace(b"99", b"9\xe9"), "stray bytes", None),
        (b"PAR1 and no more", "damaged", None),
    ],
)
def test_what_is_unclear_gets_the_line_the_cause_and_the_flag(content, message, cure):
    with pytest.raises(InvalidInputError, match=f"^data.csv: .*{message}"):
        read(content)
    if cure:
        assert len(read(content, **cure)) == 1


def test_local_times_across_both_clock_changes():
    for start in ("2023-03-25 23:00", "2023-10-28 22:00"):
        local = pd.date_range(start, periods=6, freq="h", tz="UTC").tz_convert("Europe/Berlin")
        rows = [f"{time:%Y-%m-%d %H:%M},{n}\n" for n, time in enumerate(local)]
        for ordered in (rows, rows[::-1]):
            [series] = read("time,intensity\n" + "".join(ordered), timezone="Europe/Berlin")
            assert (series.start, series.values.tolist()) == (parse_time(start), [0, 1, 2, 3, 4, 5])


EM = "Datetime (UTC),Country,Zone Name,Zone Id,Carbon Intensity gCO₂eq/kWh (direct),"
EM += "Carbon Intensity gCO₂eq/kWh ({}),Data Estimated\n"
EM += "2024-01-01 00:00:00,X,X,DE,100,150,true\n2024-01-01 01:00:00,X,X,DE,110,160,false\n"
ENTSOE = '"Area","MTU","Fossil Gas  - Actual Aggregated [MW]","Marine  - Actual Aggregated [MW]",'
ENTSOE += '"Wind Onshore  - Actual Aggregated [MW]"\n'
ENTSOE += "".join(
    f'"BZN|FI","29.10.2023 0{hour}:00 - 29.10.2023 0{hour + 1}:00 (CET/CEST)","{gas}","n/e","{wind}"\n'
    for hour, gas, wind in ((1, 1, 0), (2, 0, 1), (2, "N/A", 1), (3, 1, 1), (4, "-", "-"))
)
LONG = '"MTU (UTC)","Area","Production Type","Generation (MW)"\n' + "".join(
    f'"01/02/2020 0{hour}:00:00 - 01/02/2020 0{hour + 1}:00:00","Germany (DE)","{kind}","{amount}"\n'
    for hour in (0, 1)
    for kind, amount in (
        ("Fossil Hard coal", 1),
        ("Fossil Brown coal/Lignite", hour),
        ("Solar", 1),
        ("Energy storage", 9),
    )
)
EIA = '"Region Code","Timestamp (Hour Ending)","Natural gas Generation (MWh)","Wind Generation (MWh)"\n'
EIA += 'ERCO,"11/3/2024 1 a.m. CDT",1,0\nERCO,"11/3/2024 1 a.m. CST",0,1\n'
NESO = "DATETIME,GAS,WIND,WIND_EMB,IMPORTS,CARBON_INTENSITY,ZERO_CARBON,GAS_perc\n2009-01-01T00:00:00,5,1,2,1,200,3,9\n"
CARBONCAST = ",UTC time,carbon_intensity,coal,nat_gas,unknown\n0,2020-01-01 00:00:00,500,1,1,0\n"
WATTTIME = "point_time,value\n2024-01-01T00:00:00+00:00,1000\n2024-01-01T00:05:00+00:00,0\n"


@pytest.mark.parametrize(
    ("content", "name", "hints", "grid", "basis", "start", "values"),
    [
        (EM.format("LCA"), "a.csv", {}, "DE", Basis(), "2024-01-01", [150, 160]),
        (
            EM.format("Life cycle").encode("cp1252", "replace"),
            "a.csv",
            {"basis": "direct"},
            "DE",
            Basis("direct"),
            "2024-01-01",
            [100, 110],
        ),
        (ENTSOE, "a.csv", {}, "FI", Basis(), "2023-10-28T23:00", [490, 11, np.nan, 250.5, np.nan]),
        (LONG, "a.csv", {}, "DE", Basis(), "2020-02-01", [432.5, 1685 / 3]),
        (EIA, "a.csv", {}, "ERCO", Basis(), "2024-11-03T05:00", [490, 11]),
        (NESO, "a.csv", {}, "GB", Basis("direct"), "2009-01-01", [200]),
        (CARBONCAST, "CISO_direct_emissions.csv", {}, "CISO", Basis("direct"), "2020-01-01", [500]),
        (
            WATTTIME,
            "PJM_co2_moer_1_2.csv",
            {"unit": "lb/MWh"},
            "PJM",
            Basis("direct", "marginal"),
            "2024-01-01",
            [453.59237, 0],
        ),
        (
            "time,carbon_intensity,gas,wind\n2024-01-01,185,1,1\n",
            "a.csv",
            {},
            "a",
            Basis("direct"),
            "2024-01-01",
            [185],
        ),
    ],
    ids=[
        "maps old",
        "maps new",
        "entsoe",
        "entsoe long",
        "eia",
        "neso",
        "carboncast",
        "watttime",
        "basis from the mix",
    ],
)
def test_each_publishers_layout(content, name, hints, grid, basis, start, values):
    [series] = read(content, name, **hints)
    assert (series.grid, series.basis, series.start) == (grid, basis, parse_time(start))
    np.testing.assert_allclose(series.values, values, rtol=1e-6)


@pytest.mark.parametrize(
    ("name", "grid", "start", "steps", "gaps", "first"),
    [
        ("eia_grid_monitor_generation_US48", "US48", "2024-05-25T03:00", 169, 0, 362.21),
        ("electricitymaps_hourly_new_header_DE", "DE", "2024-01-01", 24, 0, 178.76),
        ("electricitymaps_hourly_old_header_CISO", "US-CAL-CISO", "2023-08-11", 336, 0, 231.15),
        ("entsoe_generation_CH_autumn_dst", "CH", "2023-10-27T22:00", 73, 0, 17.55),
        ("entsoe_generation_CH_spring_dst", "CH", "2023-03-24T23:00", 71, 0, 13.68),
        ("entsoe_generation_FI_unpublished_tail", "FI", "2022-09-23T14:00", 96, None, 120.81),
        ("neso_df_fuel_ckan", "GB", "2009-01-01", 12, 0, 524),
    ],
)
def test_real_downloads(real_data, name, grid, start, steps, gaps, first):
    [series] = read((real_data / f"samples/files/{name}.csv").read_bytes())
    assert (series.grid, series.start, len(series.values)) == (grid, parse_time(start), steps)
    assert series.values[0] == pytest.approx(first, rel=1e-3)
    assert np.isnan(series.values[-1]) if gaps is None else np.isnan(series.values).sum() == gaps


def test_a_real_file_of_demand_alone_is_refused(real_data):
    with pytest.raises(InvalidInputError, match="neither carbon intensity nor generation"):
        read_series(real_data / "samples/files/eia_grid_monitor_demand_CAR.csv", Hints())


def test_covariates_need_their_issue_time():
    Path("weather.csv").write_text("Issue Time;Time;Wind Speed\n2024-01-01 00:00;2024-01-01 05:00;3,5\n")
    assert read_covariates(Path("weather.csv"), Hints())["wind_speed"].tolist() == [3.5]
    Path("weather.csv").write_text("time,wind\n2024-01-01,3\n")
    with pytest.raises(InvalidInputError, match="need an issue_time"):
        read_covariates(Path("weather.csv"), Hints())


@given(st.text("='+-@ a\t"))
def test_guarding_text_against_spreadsheets_can_be_undone(value):
    assert not escape_formula(value).startswith(tuple("=+-@\t"))
    assert unescape_formula(escape_formula(value)) == value


def test_what_a_file_says_of_its_values_is_heeded():
    [pounds] = read("time,CO2 rate (lb/MWh)\n2024-01-01,1000\n", columns={"CO2 rate (lb/MWh)": "carbon_intensity"})
    [filled] = read("time,carbon_intensity,imputed\n2024-01-01 00:00,1,False\n2024-01-01 01:00,2,True\n")
    [broken] = read("time,coal,wind\n2024-01-01 00:00,100,100\n2024-01-01 01:00,-9999,100\n")
    np.testing.assert_allclose([*pounds.values, *filled.values, *broken.values], [453.59237, 1, np.nan, 415.5, np.nan])
    [numbered] = read("date,hour,intensity\n" + "".join(f"2024-01-01,{hour},5\n" for hour in range(1, 25)))
    assert numbered.start == parse_time("2024-01-01")
