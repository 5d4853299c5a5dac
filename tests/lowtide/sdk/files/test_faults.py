"""What costs a note rather than the file, and what still stops it."""

import gzip
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from lowtide import InvalidInputError
from lowtide.data.times import DAY, HOUR, MINUTE
from lowtide.sdk.files.hints import Hints
from lowtide.sdk.files.reading import read_covariates
from lowtide.sdk.files.traces import read_trace
from tests.support.files import START, assert_values, hourly, read, timed


@pytest.mark.parametrize(
    ("header", "row", "value", "skipped"),
    [
        ("time,carbon_intensity,remarks,x", "5,fine,3", 5, "'remarks', 'x'"),
        ("time,carbon_intensity,value,intensity_forecast", "5,1,2", 5, "'value', 'intensity_forecast'"),
        ("time,carbon_intensity,hour", "5,0", 5, "'hour'"),
        ("time,gas,Gas price (EUR/MWh),load,checked by,spare", "1,80,900,Ann,", 490, "'Gas price (EUR/MWh)', 'load'"),
    ],
)
def test_further_columns_are_skipped_with_a_note(header, row, value, skipped, capsys):
    assert_values(read(hourly(header, row))[0], [value])
    assert skipped in capsys.readouterr().err


def test_suspect_marks_and_batteries_need_no_note(capsys):
    assert_values(read(hourly("time,carbon_intensity,suspect", "5,false", "99999,true"))[0], [5, 99999])
    assert_values(read(hourly("time,gas,battery_discharge,pumping,batteries", "1,5,-5,", "1,,,-9"))[0], [490, 490])
    assert not capsys.readouterr().err


@pytest.mark.parametrize(("name", "source"), [("CCGT", "gas"), ("Total diesel", "oil")])
@pytest.mark.parametrize("blank_intensity", [False, True])
def test_what_may_be_generation_stops_and_the_flag_keeps_it(name, source, blank_intensity):
    content = hourly(f"time,wind,{name}" + ",carbon_intensity" * blank_intensity, "1,2")
    with pytest.raises(InvalidInputError, match=f"pass --column '{name}={source}'"):
        read(content)
    assert read(content, columns={name: source})[0].mix[source].tolist() == [2]


def test_known_columns_need_no_note(capsys):
    assert_values(read(hourly("time,gas,demand,Battery,imports", "1,900,5,7"))[0], [490])
    assert_values(read(hourly("time,intensity,fossil,renewable", "5,1,2"))[0], [5])
    assert not capsys.readouterr().err


def mix_with(**further):
    coal, gas, wind, solar = np.random.default_rng(0).uniform(100, 900, (4, 24))
    table = pd.DataFrame({"coal": coal, "gas": gas, "wind": wind, "solar": solar})
    table = table.assign(**{name: table.eval(formula) for name, formula in further.items()}).round()
    return hourly(",".join(["time", *table]), *table.to_csv(index=False, header=False).split())


@pytest.mark.parametrize(
    "further",
    [
        {"renewables": "wind + solar"},
        {"fossil": "coal + gas", "VRE": "wind + solar", "output": "coal + gas + wind + solar"},
        {"Total wind": "wind"},
        {"hour": "index"},
        {"settlement_period": "index + 1"},
    ],
)
def test_sums_and_what_is_no_generation_are_skipped(further, capsys):
    assert_values(read(mix_with(**further))[0], read(mix_with())[0].values)
    notes = capsys.readouterr().err
    assert all(f"skipped the column {name!r}" in notes for name in further)


@pytest.mark.parametrize(
    ("name", "formula"),
    [
        ("fossil", "coal + gas + 200"),
        ("Total renewables", "wind + solar + 200"),
        ("Plant 7", "coal"),
        ("CCGT", "gas / 2"),
        ("Non-hydro", "wind * 3"),
        ("Oil and peat", "wind * 3"),
    ],
)
def test_no_source_is_proposed_that_could_be_wrong(name, formula):
    with pytest.raises(InvalidInputError, match=f"pass --column '{name}=SOURCE', .* or ignore"):
        read(mix_with(**{name: formula}))


def test_only_the_parts_of_a_sum_are_asked_for():
    content = hourly("time,wind,fossil,CCGT,diesel", "1,5,2,3", "7,9,8,1", "2,13,4,9", "5,8,6,2")
    with pytest.raises(InvalidInputError, match="pass --column 'CCGT=gas' --column 'diesel=oil', "):
        read(content)
    assert set(read(content, columns={"CCGT": "gas", "diesel": "oil"})[0].mix) == {"wind", "gas", "oil"}


def test_a_column_that_changes_the_meaning_is_not_skipped():
    assert_values(read(hourly("time,intensity,unit", "1000,lbs/MWh"))[0], [453.59237])
    with pytest.raises(InvalidInputError, match="--timezone"):
        read("time,intensity,timezone\n2024-03-01 00:00,5,IST\n")
    sites = hourly("time,site,intensity", "A,1", "A,2") + hourly("time,site,intensity", "B,3", "B,4")
    with pytest.raises(InvalidInputError, match="pass --column 'site=grid'"):
        read(sites)


def test_a_second_header_row_is_heeded():
    assert_values(read(hourly("time,intensity\n,lb/MWh", 1000))[0], [453.59237])
    flows = ",Fossil Gas,Fossil Gas,Solar\n,Actual Aggregated,Actual Consumption,Actual Aggregated"
    assert_values(read(hourly(flows, "1,7,1"))[0], [267.5])
    with pytest.raises(InvalidInputError, match="different units"):
        read(hourly("time,gas,wind\n,GW,MW", "1,1"))


def test_a_grid_per_column():
    content = hourly("time,North,South (lb/MWh),Idle,remarks", "1,1000,,fine", "2,-1,,")
    with pytest.raises(InvalidInputError, match="pass --grid-columns"):
        read(content)
    north, south = read(content, grid_columns=True)
    assert (north.grid, south.grid, north.values.tolist()) == ("North", "South", [1, 2])
    assert_values(south, [453.59237, np.nan])
    assert [series.grid for series in read(content, grids=["South"], grid_columns=True)] == ["South"]


@pytest.mark.parametrize("cell", ["Error 503", "n/a (2)", "<5", '"Error 1,2"'])
def test_a_placeholder_with_digits_is_a_gap_and_a_note(cell, capsys):
    assert_values(read(hourly("time,intensity", 5.125, cell, cell, 0, 7))[0], [5.125, np.nan, np.nan, 0, 7])
    assert "first on line 3: read as a gap" in capsys.readouterr().err


@pytest.mark.parametrize("cells", [["5 g"] * 9, [*range(20), *(f"{n} g" for n in range(9))], [0, "1k", "2k"]])
def test_numbers_in_another_notation_stop(cells):
    with pytest.raises(InvalidInputError, match="is not a number, nor are"):
        read(hourly("time,intensity", *cells))


@pytest.mark.parametrize("cell", ["-1", "-9999.0", "-0.5", "unavailable", "no data", "#DIV/0!", "?", "inf", "1e20"])
def test_a_placeholder_is_a_gap_and_a_note(cell, capsys):
    assert_values(read(hourly("time,carbon_intensity", 5, cell, 0))[0], [5, np.nan, 0])
    assert "line 3" in capsys.readouterr().err


def test_placeholders_in_generation_are_told_from_real_negative_output():
    [series] = read(hourly("time,hydro,other,solar", "50,-4000,-1", "-9999,-999,-1", "60,900,40"))
    np.testing.assert_array_equal(series.mix["hydro"], [50, np.nan, 60])
    assert (series.mix["other"].tolist(), series.mix["solar"].tolist()) == ([-4000, -999, 900], [-1, -1, 40])


@pytest.mark.parametrize(("column", "cell"), [("intensity", ""), ("intensity", "-9999"), ("gas", "0")])
def test_an_empty_grid_is_left_out_with_a_note(column, cell, capsys):
    assert [series.grid for series in read(hourly(f"time,grid,{column}", "A,1", f"B,{cell}"))] == ["A"]
    assert "left out 'B'" in capsys.readouterr().err


def test_covariates_skip_remarks_and_keep_negative_values():
    Path("w.csv").write_text("issue_time,time,celsius,remarks\n2024-01-01,2024-01-02,-1,run 2\n")
    assert read_covariates(Path("w.csv"), Hints()).iloc[0, 2:].to_dict() == {"celsius": -1}


@settings(max_examples=25)
@given(st.sampled_from([5 * MINUTE, 15 * MINUTE, HOUR]), st.integers(0, 2**32 - 1))
def test_late_polls_in_any_order_read_as_punctual_ones(step, seed):
    random = np.random.default_rng(seed)
    values = random.integers(0, 900, 60).astype(float)
    polled = np.flatnonzero((random.random(60) > 0.1) | np.isin(np.arange(60), [0, 59]))
    random.shuffle(polled)
    [series] = read(timed(polled * step + random.integers(0, step // 5, len(polled)), values[polled]))
    assert (series.start, series.step) == (START, step)
    assert_values(series, np.where(np.isin(np.arange(60), polled), values, np.nan))


@settings(max_examples=25)
@given(st.permutations([15, 30, 60]), st.lists(st.integers(13, 40), min_size=3, max_size=3))
def test_each_mean_covers_its_period_whatever_the_resolutions(minutes, hours):
    periods = np.concatenate([np.full(count * 60 // size, size) for size, count in zip(minutes, hours, strict=True)])
    values = np.arange(len(periods))
    [series] = read(timed((periods.cumsum() - periods) * MINUTE, values))
    assert series.step == 15 * MINUTE
    assert_values(series, np.repeat(values, periods // 15))


@pytest.mark.parametrize(
    ("seconds", "step", "values"),
    [
        ([2, HOUR - 3, 2 * HOUR + 1, 3 * HOUR - 1], HOUR, [0, 1, 2, 3]),
        ([0, HOUR + 1, 2 * HOUR + 2], HOUR, [0, 1, 2]),
        ([*range(0, 6 * HOUR, HOUR), 5 * HOUR + 400], HOUR, [0, 1, 2, 3, 4, 5.5]),
        ([0, DAY, 2 * DAY - HOUR, 3 * DAY - HOUR, 4 * DAY], DAY, [0, 1, 2, 3, 4]),
        ([0, 2 * HOUR, 5 * HOUR], HOUR, [0, np.nan, 1, np.nan, np.nan, 2]),
        ([0, 900, 2700, 3600], 900, [0, 1, np.nan, 2, 3]),
    ],
    ids=["early", "drifting", "polled twice", "local days", "scattered", "a missing row"],
)
def test_uneven_times(seconds, step, values):
    [series] = read(timed(seconds, range(len(seconds))))
    assert (series.start, series.step) == (START, step)
    assert_values(series, values)


@pytest.mark.parametrize("delays", [(0, 15, 30), (0, 30), (0, 15, 30, 45), (0, 10, 20)])
def test_polls_that_are_late_by_round_amounts(delays, capsys):
    late = np.random.default_rng(0).choice(delays, 48) * MINUTE
    [series] = read(timed(np.arange(48) * HOUR + late, range(48)))
    assert (series.start, series.step, series.values.tolist()) == (START, HOUR, list(range(48)))
    assert "uneven" in capsys.readouterr().err


def test_a_fine_series_with_many_gaps_keeps_its_step(capsys):
    quarters = np.flatnonzero(np.random.default_rng(0).random(400) < 0.25)
    assert read(timed(quarters * 15 * MINUTE, quarters))[0].step == 15 * MINUTE
    assert "% of them gaps" in capsys.readouterr().err


def test_days_before_hours_cover_their_hours(capsys):
    [series] = read(timed([*range(0, 4 * DAY, DAY), *range(4 * DAY, 5 * DAY, HOUR)], range(28)))
    assert_values(series, [*np.repeat(range(4), 24), *range(4, 28)])
    assert "its resolution changes" in capsys.readouterr().err


def test_samples_before_hours_stay_samples_with_a_note(capsys):
    [series] = read(timed([*range(0, DAY, 6 * HOUR), *range(DAY, 2 * DAY, HOUR)], range(28)))
    assert np.isnan(series.values).sum() == 20
    assert "its rows are 6 h apart from 2024-03-01T00:00:00Z" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("days", "steps", "verdict"),
    [
        ([6000], 10, "left out"),
        ([365, 6000], 10, "left out"),
        ([31], 31 * 24 + 1, "kept"),
        ([-365], 365 * 24 + 10, "kept"),
    ],
)
def test_stray_rows_are_named_and_never_end_a_series_years_late(days, steps, verdict, capsys):
    seconds = [0, *(day * DAY for day in days), *range(HOUR, 10 * HOUR, HOUR)]
    assert len(read(timed(seconds, range(len(seconds))))[0].values) == steps
    notes = capsys.readouterr().err
    assert all(f"on line {3 + n} is far from the other rows: {verdict}" in notes for n in range(len(days)))


def test_rows_after_a_long_outage_are_no_strays(capsys):
    seconds = [*range(0, DAY, HOUR), *range(400 * DAY, 400 * DAY + 4 * HOUR, HOUR)]
    assert len(read(timed(seconds, range(28)))[0].values) == 400 * 24 + 4
    assert not capsys.readouterr().err


def test_a_stray_row_in_the_future_is_still_refused():
    with pytest.raises(InvalidInputError, match=r"line 12: .* is in the future"):
        read(timed([*range(0, 10 * HOUR, HOUR), 6000 * DAY], range(11)), present=START + DAY)


def test_late_polls_in_unix_time():
    [series] = read("time,intensity\n" + "".join(f"{START + n * HOUR + n * n + 7}.25,{n}\n" for n in range(4)))
    assert (series.start, series.step) == (START, HOUR)


def test_months_are_named_as_such():
    rows = "".join(f"{month:%Y-%m-%d},5\n" for month in pd.date_range("2023-01-01", periods=14, freq="MS"))
    with pytest.raises(InvalidInputError, match="calendar months"):
        read("time,intensity\n" + rows)


def test_the_future_is_refused_only_on_request():
    content = timed([0, HOUR, 2 * HOUR, 3 * HOUR], [1, 2, 3, ""])
    assert len(read(content)[0].values) == 4
    assert_values(read(content, present=START + 2 * HOUR - 5 * MINUTE)[0], [1, 2, 3])
    with pytest.raises(InvalidInputError, match="line 4: 2024-03-01T02:00:00Z is in the future"):
        read(content, present=START + 2 * HOUR - 6 * MINUTE)


@pytest.mark.parametrize("reader", [read_trace, lambda path: read(path.read_bytes())])
def test_a_broken_gzip_is_named(reader):
    packed = gzip.compress(timed(range(0, 99 * HOUR, HOUR), range(99)).encode())
    broken = {packed[:-30]: "cut short", packed[:10] + b"\xff" * 40: "damaged", packed[:-8] + bytes(8): "damaged"}
    for content, fault in broken.items():
        Path("x.gz").write_bytes(content)
        with pytest.raises(InvalidInputError, match=f"the gzip file is {fault}"):
            reader(Path("x.gz"))


def test_broken_json_names_its_line():
    with pytest.raises(InvalidInputError, match="line 2: it is not valid JSON"):
        read('{"zone": "DE",\n"history": [')
