"""Every shape and library of table gives the same series and covariates."""

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest

from lowtide import InvalidInputError
from lowtide.sdk.client import requests
from tests.support.tables import day, plain, windy

LONG = pd.concat([plain(3, "A"), plain(3, "B", seed=1)], ignore_index=True)
NIXTLA = LONG.set_axis(["unique_id", "ds", "y"], axis="columns")
WIDE = LONG.pivot(index="time", columns="grid", values="carbon_intensity")
NESTED = LONG.set_index(["grid", "time"])
FORMS = {
    "polars": lambda: pl.from_pandas(LONG),
    "lazy polars": lambda: pl.from_pandas(LONG).lazy(),
    "polars in a zone": lambda: pl.from_pandas(LONG).with_columns(pl.col("time").dt.convert_time_zone("Asia/Kolkata")),
    "arrow": lambda: pa.table(LONG),
    "arrow batch": lambda: pa.table(LONG).combine_chunks().to_batches()[0],
    "arrow reader": lambda: pa.table(LONG).to_reader(),
    "statsforecast": lambda: NIXTLA,
    "statsforecast with a regressor": lambda: NIXTLA.assign(wind=3.0),
    "statsforecast in polars": lambda: pl.from_pandas(NIXTLA),
    "statsforecast by index": lambda: NIXTLA.set_index("unique_id"),
    "statsforecast by time, with a regressor": lambda: NIXTLA.assign(wind=3.0).set_index("ds"),
    "plain with id": lambda: LONG.rename(columns={"grid": "id"}),
    "wide with row numbers": lambda: WIDE.reset_index().reset_index(),
    "chronos": lambda: LONG.set_axis(["item_id", "timestamp", "target"], axis="columns"),
    "plain with unique_id": lambda: LONG.rename(columns={"grid": "unique_id"}),
    "plain by grid": lambda: LONG.set_index("grid"),
    "wide": lambda: WIDE,
    "wide by period": lambda: WIDE.tz_localize(None).to_period("h"),
    "wide with another time column": lambda: WIDE.rename_axis("when").reset_index(),
    "wide from a csv": lambda: WIDE.reset_index().astype({"time": str}).assign(**{"Unnamed: 0": 1}),
    "wide in polars": lambda: pl.from_pandas(WIDE.reset_index()),
    "nested": lambda: NESTED,
    "nested, time first, unnamed": lambda: NESTED.swaplevel().rename_axis([None, None]),
    "nested series": lambda: NESTED["carbon_intensity"].rename("anything"),
    "nested columns": lambda: LONG.pivot(index="time", columns="grid"),
    "nested columns, grid first": lambda: LONG.pivot(index="time", columns="grid").swaplevel(axis="columns"),
}


def sent(data, covariates=None):
    return list(requests.forecast_inputs(requests.as_series(data, None), covariates))


@pytest.mark.parametrize("form", FORMS)
def test_each_form_sends_what_the_plain_table_does(form):
    table = FORMS[form]()
    assert requests.is_table(table)
    assert sent(table) == sent(LONG)


def test_a_guess_about_a_table_is_told_and_grids_that_follow_each_other_are_not_spliced(capsys):
    requests.as_series(plain(3).rename(columns={"carbon_intensity": "co2"}).assign(wind=3.0), None)
    assert "computed from generation (wind), and co2 is ignored" in capsys.readouterr().err
    requests.as_series(WIDE, None)
    assert "each column is read as a grid's intensity: A, B" in capsys.readouterr().err
    halves = plain(4).drop(columns="grid").assign(unique_id=np.repeat(["A", "B"], 48))
    assert [(one.grid, str(one.basis)) for one in requests.as_series(halves, "direct")] == [
        ("A", "direct average"),
        ("B", "direct average"),
    ]
    with pytest.raises(InvalidInputError, match="name it issue_time"):
        sent(LONG, windy(3)[1].rename(columns={"issue_time": "issued"}))
    assert {requests.duration(span).seconds for span in (np.timedelta64(3, "h"), pd.offsets.Hour(3), np.int64(3))} == {
        10_800
    }


def test_dates_and_periods_are_times():
    daily = plain(9, "wind", step="1D")
    wide = pa.table({"date": daily["time"].dt.date, "A": daily["carbon_intensity"]})
    assert sent(wide) == sent(daily.assign(grid="A"))
    by_period = daily.set_index("time")["carbon_intensity"].tz_localize(None).to_period("D")
    assert sent(by_period.rename("wind")) == sent(daily)


def test_a_plain_table_is_never_read_as_another_shape():
    one = plain(3).drop(columns="grid")
    assert sent(one.assign(unique_id="X", y=1.0, ds=day(9))) == sent(one)
    [generation] = requests.as_series(WIDE.set_axis(["wind", "gas"], axis="columns"), None)
    assert set(generation.mix) == {"wind", "gas"}


@pytest.mark.parametrize(
    "data",
    [
        None,
        3,
        [1.0, 2.0],
        np.ones(5),
        {"time": [], "carbon_intensity": []},
        pl.Series([1.0]),
        pa.chunked_array([[1.0]]),
        pd.Series([1.0]),
        [LONG],
        LONG.drop(columns="time"),
        LONG.rename(columns={"carbon_intensity": "price"}),
        WIDE.assign(remark="text"),
    ],
    ids=lambda data: type(data).__name__,
)
def test_anything_else_is_told_what_is_taken(data):
    with pytest.raises(InvalidInputError, match=r"pandas, polars or Arrow.*unique_id"):
        requests.as_series(data, None)


def test_covariates_come_in_the_same_forms():
    table, weather = windy(3)
    renamed = weather.rename(columns={"grid": "unique_id", "time": "ds"})
    for form in (
        pl.from_pandas(weather).lazy(),
        [pa.table(renamed)],
        weather.set_index(["grid", "issue_time", "time"]),
    ):
        assert sent(table, form) == sent(table, weather)
    with pytest.raises(InvalidInputError, match="covariates are pandas, polars or Arrow tables"):
        sent(table, {"wind": [1.0]})


def test_covariates_without_issue_times_help_a_forecast_with_a_note(client):
    table, weather = windy(20)
    wind = weather.drop_duplicates("time").set_index("time")["wind_speed"]
    truth = table[-48:]["carbon_intensity"].to_numpy()
    without, helped = (client.forecast(table[:-48], given, horizon=48, stateless=True) for given in (None, wind))
    assert np.abs(helped.table["forecast"] - truth).mean() < np.abs(without.table["forecast"] - truth).mean() / 2
    assert "without an issue_time" in helped.details["notes"][0][-1]


def test_a_backtest_takes_them_only_if_told_and_the_store_never(client):
    table, weather = windy(10)
    undated = weather.drop_duplicates("time").drop(columns="issue_time")
    with pytest.raises(InvalidInputError, match="covariates_known_ahead=True"):
        client.backtest(table, undated)
    told = client.backtest(table, undated, model="ewma", covariates_known_ahead=True)
    assert all("without an issue_time" in notes[-1] for notes in told.details["notes"])
    with pytest.raises(InvalidInputError, match="no issue_time"):
        client.push_covariates(undated)
