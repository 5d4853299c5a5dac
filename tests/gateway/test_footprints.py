"""What a meter's electricity emitted, from files as they come."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import lowtide as package
from lowtide import InvalidInputError, NotReadyError
from lowtide.sdk.files.hints import Hints
from lowtide.sdk.files.meters import read_meter
from tests.support.tables import day, plain, with_gaps

BERLIN = "Europe/Berlin"
GRID = plain(365, start=pd.Timestamp("2023-01-01", tz="UTC"))
TIMES = pd.date_range("2023-03-20", "2023-11-05", freq="15min", tz=BERLIN, inclusive="left")
ENERGY = np.random.default_rng(0).gamma(3, 1 + (TIMES.hour > 12)).round(3)
LOCAL = TIMES.tz_localize(None)
QUARTER = pd.Timedelta("15min")


def summed(times, energy):
    """In kg, for periods that each lie within an hour."""
    hours = pd.DatetimeIndex(times).tz_convert("UTC").floor("h")
    return energy * GRID.set_index("time")["carbon_intensity"].reindex(hours).to_numpy(float) / 1000


def read(table, unit=None, running_total=None, **hints):
    pd.DataFrame(table).to_csv("meter.csv", index=False)
    return read_meter(Path("meter.csv"), Hints(timezone=BERLIN, **hints), unit, running_total)


EDGES = TIMES.append(TIMES[-1:] + QUARTER)
FORMS = {
    "kWh": ({"time": LOCAL, "kwh": ENERGY}, {}),
    "newest first": ({"time": TIMES[::-1], "Consumption (Wh)": 1000 * ENERGY[::-1], "Cost": 1}, {}),
    "kW": ({"Date": LOCAL.date, "Start time": LOCAL.time, "demand": 4 * ENERGY, "Unit": "kW"}, {}),
    "German": (
        {
            "Datum": LOCAL.strftime("%d.%m.%Y"),
            "Von": LOCAL.strftime("%H:%M"),
            "Bis": (LOCAL + QUARTER).strftime("%H:%M"),
            "Bezug kWh": ENERGY,
            "Einspeisung kWh": 1,
        },
        {},
    ),
    "ends": ({"End": EDGES[1:], "use": ENERGY}, {"unit": "kWh", "columns": {"End": "time"}}),
    "total": ({"time": EDGES.tz_localize(None), "kWh": 8e6 + np.append(0, ENERGY.cumsum())}, {}),
}


@pytest.mark.parametrize("form", FORMS)
def test_each_form_of_a_meter_gives_the_plain_sum_by_local_month(client, form):
    table, options = FORMS[form]
    found = client.footprint(read(table, **options), GRID, timezone=BERLIN)
    expected = pd.Series(summed(TIMES, ENERGY)).groupby(TIMES.strftime("%Y-%m")).sum()
    assert found.months.set_index("month")["emissions_kg"].to_dict() == pytest.approx(expected.to_dict(), rel=1e-7)
    assert found.emissions_kg == pytest.approx(expected.sum(), rel=1e-7)
    assert found.at_yearly_mean_kg == pytest.approx(
        ENERGY.sum() * GRID["carbon_intensity"][:-1].mean() / 1000, rel=1e-5
    )
    assert (found.estimated_energy_percent, found.estimated_intensity_percent, found.notes) == (0, 0, [])


@pytest.mark.parametrize(
    ("table", "cause"),
    [
        ({"use": ENERGY[:96]}, "could be energy or power"),
        ({"Value": ENERGY[:96], "Peak (kW)": 1}, "one column of energy, which may be 'Value', 'Peak"),
        ({"Amount": ENERGY[:96], "Price (ct/kWh)": 30}, "one column of energy"),
        ({"kWh": 9000 + np.arange(96) // 40}, "--running-total"),
        ({"kWh": np.arange(96) % 24 + 1}, "pass --running-total or --no-running-total"),
        ({"kWh": ENERGY[:96], "entity_id": ["a", "b"] * 48, "state": "on"}, "several meters"),
    ],
)
def test_it_asks_where_a_file_could_mean_either(table, cause):
    with pytest.raises(InvalidInputError, match=cause):
        read({"time": TIMES[:96], **table})


def test_a_total_outlasts_dropouts_and_resets_and_rows_may_change_their_step():
    totals = read({"time": TIMES[:9], "kWh": [0, 500, 501, 0, 0, 505, 0, 2, 3]}, running_total=True)
    assert totals["energy_kwh"].fillna(-1).tolist() == [-1, 1, 4, -1, 2, 1]
    assert (totals["end"] - totals["time"]).tolist() == [QUARTER * steps for steps in (1, 1, 3, 1, 1, 1)]
    strays = read({"time": TIMES[:7], "kWh": [50, 51, 90, 53, 1, 55, 56]}, running_total=True)
    assert strays["energy_kwh"].sum(skipna=False) == 6
    hourly_then_finer = TIMES[:200:4].append(TIMES[200:300]).delete([20, 90])
    assert read({"time": hourly_then_finer, "kW": 4})["energy_kwh"].tolist() == [4] * 49 + [1] * 99
    months = pd.date_range("2023-01-01", periods=12, freq="MS", tz=BERLIN)
    assert read({"time": months, "kWh": 9})["end"].tolist()[:-1] == list(months[1:])


def test_a_row_lasts_to_its_stated_end_and_never_over_missing_rows():
    few = np.random.default_rng(0).random(len(TIMES)) < 0.4
    scattered = read({"time": TIMES[few], "kWh": ENERGY[few]})
    assert ((scattered["end"] - scattered["time"]) == QUARTER).mean() > 0.98
    bills = read(
        {
            "From": ["2023-01-01", "2023-01-20", "2023-04-01"],
            "To": ["2023-01-19", "2023-03-31", "2023-04-30"],
            "kWh": [5, 9, 4],
        }
    )
    assert bills["end"].dt.tz_convert(BERLIN).dt.strftime("%m-%d %H").tolist() == ["01-20 00", "04-01 00", "05-01 00"]
    numbered = read({"Date": "2023-03-01", "Hour Ending": range(1, 25), "kWh": 1}, columns={"Hour Ending": "time"})
    assert numbered["time"][0] == pd.Timestamp("2023-03-01", tz=BERLIN)
    assert read({"HourUTC": LOCAL[:9], "kWh": 1})["time"][0] == LOCAL[0].tz_localize("UTC")


def test_gaps_on_either_side_are_estimated_and_stated(client):
    meter = pd.DataFrame({"time": TIMES, "energy_kwh": ENERGY})
    lost = meter.index[5000:7000]
    found = client.footprint(meter.drop(lost), with_gaps(GRID, (5000, 5240)))
    assert found.estimated_energy_percent == pytest.approx(100 * ENERGY[lost].sum() / ENERGY.sum(), rel=0.05)
    assert found.estimated_intensity_percent == pytest.approx(100 * 960 / len(TIMES), rel=0.05)
    assert found.emissions_kg == pytest.approx(summed(TIMES, ENERGY).sum(), rel=0.005)
    with pytest.raises(NotReadyError, match="no intensity in the meter's time"):
        client.footprint(meter, plain(30))
    with pytest.raises(InvalidInputError, match="before the next begins"):
        client.footprint(meter.assign(end=TIMES + 2 * QUARTER), GRID)


def test_a_shift_is_judged_by_the_truth_and_its_forecasts_see_no_future(client):
    grid = plain(12).assign(carbon_intensity=np.tile(np.where(np.arange(24) == 6, 100.0, 300.0), 12))
    grid.loc[24 * 9 + 6 : 24 * 9 + 7, "carbon_intensity"] = [300, 200]  # One day's clean hour comes late.
    meter = pd.DataFrame({"time": [day(8, 2), day(9, 2)], "end": [day(8, 3), day(9, 3)], "energy_kwh": 1000})
    meter.loc[2] = [day(8, 3), day(9, 2), 0]
    found = client.footprint(meter, grid, shift_percent=20, within=8, model="persistence", screening=False)
    assert (found.saved_by_forecasts_kg, found.saved_with_foresight_kg) == pytest.approx((40, 60))
    too_short = client.footprint(meter, grid, shift_percent=20, within=3, model="persistence", screening=False)
    assert too_short.saved_with_foresight_kg == 0
    with pytest.raises(InvalidInputError, match="1 to 168 whole hours"):
        client.footprint(meter, grid, shift_percent=20)


def test_the_command_and_the_function_agree_on_a_stored_grid_and_a_file(lowtide):
    pd.DataFrame({"time": LOCAL[:2000], "kWh": ENERGY[:2000]}).to_csv("meter.csv", index=False)
    GRID[:3000].to_csv("A.csv", index=False)
    lowtide("import", "A.csv")
    command = ["footprint", "meter.csv", "--timezone", BERLIN, "--grid"]
    answer = json.loads(lowtide(*command, "A", "--json")[1])
    assert answer["emissions_kg"] == pytest.approx(summed(TIMES[:2000], ENERGY[:2000]).sum())
    assert package.footprint("meter.csv", "A.csv", timezone=BERLIN).emissions_kg == pytest.approx(
        answer["emissions_kg"]
    )
    code, printed, notes = lowtide(
        *command, "A.csv", "--shift", "20%", "--within", "8h", "--model", "ewma", "--plot", "a.png"
    )
    assert (code, "with foresight" in printed, "2023 rests on 34%" in notes) == (0, True, True)
    assert Path("a.png").read_bytes().startswith(b"\x89PNG")
