"""What a file states of its clock and its unit is used, and no advice leads to a misreading."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from lowtide import InvalidInputError
from lowtide.data.times import HOUR, parse_time
from lowtide.sdk.files import cells
from lowtide.sdk.files.hints import Hints
from lowtide.sdk.files.reading import read_covariates, read_forecasts
from tests.support.files import assert_values, hourly, read

POUNDS = 453.59237


@pytest.mark.parametrize("flag", [None, "UTC", "Asia/Dubai"])
@pytest.mark.parametrize(
    ("content", "start"),
    [
        ("Date (GMT+1),intensity\n2025-01-13 12:00,5", "11:00"),
        ("Time (UTC-03:30),intensity\n2025-01-13 12:00,5", "15:30"),
        ("utc-time,intensity\n2025-01-13 12:00,5", "12:00"),
        ("Time (CET),Time (GMT),intensity\n2025-01-13 13:00,2025-01-13 12:00,5", "12:00"),
        ("time (AEST),intensity\n2025-01-13 12:00,5", "02:00"),
        ("time (CET),intensity\n2025-01-13 12:00,5", "11:00"),
        ("Local time [America/New_York],intensity\n2025-01-13 12:00,5", "17:00"),
        ("Date (UTC+2),Time,intensity\n2025-01-13,12:00,5", "10:00"),
        ("date,intensity\nUTC+2,g/kWh\n2025-01-13 12:00,5", "10:00"),
        ("time,intensity,timezone\n2025-01-13 12:00,5,Asia/Tokyo", "03:00"),
        ("time,intensity,utc_offset\n2025-01-13 12:00,5,-5", "17:00"),
        ("time,intensity,utc_offset\n2025-01-13 12:00,5,-5.0", "17:00"),
        ("time,intensity,utc_offset\n2025-01-13 12:00,5,5.75", "06:15"),
        ("time (+01:00),intensity\n2025-01-13 12:00,5", "11:00"),
        ("time (AEST/AEDT),intensity\n2025-01-13 12:00,5", "01:00"),
        ("time (BRT),intensity\n2025-01-13 12:00,5", "15:00"),
        ("time (SAST),intensity\n2025-01-13 12:00,5", "10:00"),
        ("Time zone,+09:00\ntime,intensity\n2025-01-13 12:00,5", "03:00"),
        ("UTC offset: 9\ntime,intensity\n2025-01-13 12:00,5", "03:00"),
        ("# tz=Asia/Tokyo\ntime,intensity\n2025-01-13 12:00,5", "03:00"),
        ("Exported 09:00 UTC\nAll times are in JST\ntime,intensity\n2025-01-13 12:00,5", "03:00"),
    ],
)
def test_a_stated_clock_beats_the_flag(content, start, flag):
    assert read(content, timezone=flag)[0].start == parse_time(f"2025-01-13T{start}")


@pytest.mark.parametrize(
    "header", ["time (CET)", "Time (PT)", "time UTC+5.3", "time (NPT)", "time (UTC+1/+2)", "TZ: Berlin\ntime"]
)
def test_a_clock_that_leaves_doubt_is_asked_for(header):
    content = f"{header},intensity\n2025-07-13 12:00,5\n"
    with pytest.raises(InvalidInputError, match="--timezone"):
        read(content)
    assert read(content, timezone="Europe/Berlin")[0].start == parse_time("2025-07-13T10:00")


def test_an_offset_in_minutes_is_not_taken_for_hours():
    with pytest.raises(InvalidInputError, match="--timezone"):
        read("time,intensity,utc_offset\n2025-01-13 12:00,5,-300\n")


def test_each_row_has_its_own_zone():
    rows = "11/03/2024 01:00,EDT,1\n11/03/2024 01:00,EST,2\n11/03/2024 02:00,EST,3\n"
    [series] = read("time,time zone,intensity\n" + rows)
    assert (series.start, series.values.tolist()) == (parse_time("2024-11-03T05:00"), [1, 2, 3])


@pytest.mark.parametrize("clock", ["Europe/Berlin", "Etc/GMT-1"])
def test_an_offset_holds_unless_the_rows_show_a_change_of_the_clocks(clock):
    times = pd.date_range("2025-03-29 22:00", periods=6, freq="h", tz="UTC").tz_convert(clock)
    [series] = read("Date (GMT+1),Fossil gas,Load\n" + "".join(f"{time:%F %R},1,9\n" for time in times))
    assert (series.start, series.values.tolist()) == (parse_time("2025-03-29T22:00"), [490] * 6)


def test_a_flag_that_overrules_a_publishers_clock_gets_a_note(capsys):
    content = "DATE & TIME,CO2 INTENSITY (gCO2/kWh),REGION\n1 July 2026 00:00,263,Ireland\n"
    assert read(content, timezone="UTC")[0].start == parse_time("2026-07-01")
    assert "usually in Europe/Dublin" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("header", "peak", "hints", "is_noted"),
    [
        ("time", 2, {}, True),
        ("time", 12, {}, False),
        ("time (UTC)", 2, {}, False),
        ("time", 2, {"timezone": "UTC"}, False),
        ("time", 20, {"grids": ["US-CAL-CISO"]}, False),
        ("time", 12, {"grids": ["US-CAL-CISO"]}, True),
    ],
)
def test_solar_output_far_from_noon_gets_a_note(header, peak, hints, is_noted, capsys):
    times = pd.date_range("2025-06-01", periods=48, freq="h")
    solar = np.cos((times.hour.to_numpy() - peak) / 12 * np.pi).clip(0) * 900
    rows = "".join(f"{time},100,{amount:.0f}\n" for time, amount in zip(times, solar, strict=True))
    read(f"{header},gas,solar\n{rows}", **hints)
    assert ("pass --timezone" in capsys.readouterr().err) == is_noted


@pytest.mark.parametrize("flag", [None, "g/kWh", "t/MWh"])
@pytest.mark.parametrize(
    "content",
    [
        hourly("time,{} (lb/MWh)", 1000),
        hourly("time,{}\n,lb/MWh", 1000),
        hourly("time,{},units", "1000,lbs_co2_per_mwh"),
        hourly("time,{}", '"1,000 lbs CO2/MWh"', "0.0 lb/MWh"),
        hourly("Unit: pounds per MWh\ntime,{}", 1000),
    ],
)
def test_a_stated_unit_beats_the_flag(content, flag):
    assert read(content.format("intensity"), unit=flag)[0].values[0] == pytest.approx(POUNDS)
    Path("f.csv").write_text(content.format("forecast"))
    assert read_forecasts(Path("f.csv"), Hints(unit=flag))["forecast"][0] == pytest.approx(POUNDS)


def test_units_in_cells(monkeypatch):
    monkeypatch.setattr(cells, "_BLOCK_ROWS", 2)
    assert_values(read(hourly("time,intensity", "379 gCO2eq/kWh", "", "1.5gCO₂/kWh"))[0], [379, np.nan, 1.5])
    assert_values(read(hourly("time,gas,wind", "1 MW,1 MW"))[0], [250.5])
    for content in (hourly("time,intensity", "1 g/kWh", "1 g/kWh", "1 lb/MWh"), hourly("time,gas,wind", "1 GW,9 MW")):
        with pytest.raises(InvalidInputError, match="different units"):
            read(content)


@pytest.mark.parametrize("columns", [{}, {"value": "forecast"}])
def test_watttimes_forecast_is_never_read_as_grams(columns):
    point = {"point_time": "2026-12-25T12:00:00+00:00", "value": 1000}
    meta = {"region": "PJM_DC", "warnings": [], "signal_type": "co2_moer", "units": "lbs_co2_per_mwh"}
    Path("f.json").write_text(json.dumps({"data": [point], "meta": meta}))
    row = read_forecasts(Path("f.json"), Hints(columns=columns)).iloc[0]
    assert (row["grid"], row["basis"], row["forecast"]) == ("PJM_DC", "direct marginal", pytest.approx(POUNDS))
    pd.DataFrame([point]).to_csv("f.csv", index=False)
    with pytest.raises(InvalidInputError, match="pass --unit"):
        read_forecasts(Path("f.csv"), Hints(columns=columns))


@pytest.mark.parametrize(
    "content",
    [
        hourly("time,Gen MW", 400),
        hourly("time,Plant\n,MW", 400),
        hourly("time,Plant", "400 MW"),
        hourly("単位[MW平均]\ntime,北,南", "400,300"),
        hourly("time,Nord,Süd", "23000,9000"),
        hourly("time,coal_east,wind_east", "400,300"),
        hourly("time,air (°C)", 20),
        hourly("time,value,unit", "400,MW"),
    ],
)
def test_no_flag_is_proposed_that_reads_something_else_as_an_intensity(content):
    with pytest.raises(InvalidInputError) as refusal:
        read(content)
    assert not any(flag in str(refusal.value) for flag in ("=carbon_intensity", "--grid-columns", "--unit"))


@pytest.mark.parametrize("hints", [{"columns": {"Gen MW": "carbon_intensity"}}, {"grid_columns": True}])
def test_no_flag_makes_megawatts_an_intensity(hints):
    with pytest.raises(InvalidInputError, match="holds power"):
        read(hourly("time,Gen MW", 400), unit="g/kWh", **hints)


@pytest.mark.parametrize("header", ["time,fuel,MW", "time,Technology,value", "time,source,generation"])
def test_a_long_table_is_a_mix(header, capsys):
    kinds = ("Natural Gas,1", "WIND,1", "Batteries,5", "Total,2")
    content = header + "\n" + "".join(f"2024-03-01T00:00Z,{kind}\n" for kind in kinds)
    assert_values(read(content)[0], [250.5])
    assert "skipped the rows of 'Total'" in capsys.readouterr().err
    content += "2024-03-01T00:00Z,Peaker,2\n"
    with pytest.raises(InvalidInputError, match=r"line 6: .*--column 'Peaker=SOURCE'"):
        read(content)
    assert read(content, columns={"Peaker": "gas"})[0].mix["gas"].tolist() == [3]


@pytest.mark.parametrize("units", [("MW", "GW"), ("tCO2", "tCO2")])
def test_a_long_table_of_other_things_is_no_mix(units):
    with pytest.raises(InvalidInputError, match="one unit of power or energy"):
        read("time,fuel,value,unit\n2024-03-01,gas,1,{}\n2024-03-01,coal,1,{}\n".format(*units))


def test_a_file_without_a_header_takes_the_flag_that_is_proposed():
    content = "2024-03-01 00:00;156,5\n2024-03-01 01:00;160\n"
    with pytest.raises(InvalidInputError, match="--column 'column 2=carbon_intensity'"):
        read(content)
    assert_values(read(content, columns={"column 2": "carbon_intensity"})[0], [156.5, 160])


def test_grids_that_differ_only_in_case_get_a_note(capsys):
    assert len(read(hourly("time,grid,intensity", "office,1", "OFFICE,2", "office,3"))) == 2
    assert "'OFFICE', 'office' are read as different grids" in capsys.readouterr().err


def test_a_single_run_of_covariates(lowtide):
    above = "latitude,longitude,utc_offset_seconds,timezone\n52.5,13.4,3600,Europe/Berlin\n\n"
    rows = "".join(f"{time:%FT%R},4.5\n" for time in pd.date_range("2024-03-01 01:00", periods=96, freq="h"))
    Path("w.csv").write_text(f"{above}time,temperature_2m (°C)\n{rows}", "utf-8")
    first = read_covariates(Path("w.csv"), Hints(issued=HOUR)).iloc[0]
    assert (first["issue_time"].timestamp(), first["time"].timestamp()) == (HOUR, parse_time("2024-03-01"))
    Path("h.csv").write_text(hourly("time,intensity", *range(100, 148)))
    command = ["forecast", "h.csv", "--covariates", "w.csv", "--model", "persistence", "--horizon", 2]
    assert "--covariates-issued" in lowtide(*command)[2]
    assert lowtide(*command, "--covariates-issued", "2024-03-02T18:00")[0] == 0


@pytest.mark.parametrize(
    "title",
    ["Converted from lb/MWh to g/kWh", "Target: 0.1 t/MWh by 2030", "Target,0.1,t/MWh", "Original unit: lb/MWh"],
)
def test_a_unit_that_a_title_only_mentions_is_not_used(title, capsys):
    content = hourly(f"{title}\ntime,carbon_intensity", 1000)
    assert_values(read(content)[0], [1000])
    assert "pass --unit" in capsys.readouterr().err
    assert_values(read(content, unit="lb/MWh")[0], [POUNDS])


@pytest.mark.parametrize(
    "title",
    ["Unit,lb/MWh", "# Source: PJM; units=lb/MWh (not g/kWh)", "All values are in lb/MWh", "Carbon intensity (lb/MWh)"],
)
def test_a_title_that_states_the_unit_is_used(title):
    assert_values(read(hourly(f"{title}\ntime,carbon_intensity", 1000), unit="g/kWh")[0], [POUNDS])


@pytest.mark.parametrize("header", ["Unit: g/MJ\ntime,intensity", "time,intensity (from lb/MWh to g/kWh)"])
def test_a_unit_that_leaves_doubt_is_asked_for(header):
    with pytest.raises(InvalidInputError, match="pass --unit"):
        read(hourly(header, 300))


@pytest.mark.parametrize(
    "content",
    [
        hourly("time,carbon_intensity (g/kWh)", "900 lb/MWh"),
        hourly("time,carbon_intensity (g/kWh)", "900 MW"),
        hourly("time,carbon_intensity (g/kWh)\n,lb/MWh", 900),
        hourly("time,carbon_intensity\n,g/kWh", "900 lb/MWh"),
        hourly("time,carbon_intensity (g/kWh),unit", "900,lb/MWh"),
        hourly("Unit: lb/MWh\ntime,carbon_intensity (g/kWh)", 900),
        hourly("time,gas (MW),wind (MW)", "1 GW,9 MW"),
    ],
)
def test_units_that_contradict_each_other_are_refused(content):
    with pytest.raises(InvalidInputError, match="different units"):
        read(content)


def test_a_unit_may_be_stated_twice():
    assert_values(read(hourly("time,carbon_intensity (g/kWh)", "900 kg/MWh"))[0], [900])
    assert_values(read(hourly("time,carbon_intensity (lb/MWh)\n,lb/MWh", "1000 lb/MWh"))[0], [POUNDS])


@pytest.mark.parametrize("flag", [None, "g/kWh"])
def test_fuels_in_code_are_never_taken_for_grids(flag):
    rows = "2024-03-01,{},1\n2024-03-01,{},1\n"
    assert_values(read("time,type,value\n" + rows.format("NG", "WND"), unit=flag)[0], [250.5])
    content = "time,fuel,value\n" + rows.format("B04", "WND")
    with pytest.raises(InvalidInputError, match="--column 'B04=SOURCE'"):
        read(content, unit=flag)
    assert_values(read(content, columns={"B04": "gas"})[0], [250.5])


@pytest.mark.parametrize("flag", [None, "Europe/London", "Australia/Sydney"])
@pytest.mark.parametrize(
    ("header", "start"),
    [
        ("time (GMT/BST)", "11:00"),
        ("time (BST or GMT)", "11:00"),
        ("time (AEST/AEDT)", "02:00"),
        ("time (CET / CEST)", "10:00"),
        ("time CET/CEST (UTC+1/+2)", "10:00"),
        ("time Europe/Berlin (GMT+1)", "10:00"),
        ("Zeit (MESZ)", "10:00"),
        ("datetime_beginning_ept", "16:00"),
    ],
)
def test_a_stated_clock_in_july(header, start, flag):
    [series] = read(f"{header},intensity\n2025-07-13 12:00,5\n", timezone=flag)
    assert series.start == parse_time(f"2025-07-13T{start}")


@pytest.mark.parametrize(
    ("name", "day", "flag", "start"),
    [
        ("EST", "2025-01-13", "America/Chicago", "17:00"),
        ("CET", "2025-01-13", "Europe/London", "11:00"),
        ("CEST", "2025-07-13", "Europe/Athens", "10:00"),
        ("PDT", "2025-07-13", "America/Denver", "19:00"),
        ("CST", "2025-07-13", "Asia/Shanghai", "04:00"),
        ("MEZ", "2025-07-13", "Europe/Vienna", "10:00"),
    ],
)
def test_a_neighbouring_zone_does_not_overrule_an_abbreviation(name, day, flag, start):
    for content in (f"time ({name}),intensity\n{day} 12:00,5\n", f"time,tz,intensity\n{day} 12:00,{name},5\n"):
        assert read(content, timezone=flag)[0].start == parse_time(f"{day}T{start}")


def test_both_readings_of_an_abbreviation_are_offered():
    content = "time (EST),intensity\n2025-07-13 12:00,5\n"
    with pytest.raises(InvalidInputError, match=r"America/New_York if .* Etc/GMT\+5 if"):
        read(content, timezone="America/Chicago")
    assert read(content, timezone="Etc/GMT+5")[0].start == parse_time("2025-07-13T17:00")


def test_a_flag_that_stands_in_for_an_unknown_clock_gets_a_note(capsys):
    read("time (IST),intensity\n2025-07-13 12:00,5\n", timezone="Asia/Kolkata")
    assert "'IST', which is taken to mean Asia/Kolkata" in capsys.readouterr().err
