import io
import json
import runpy
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from lowtide.sdk.client.drawing import panels
from tests.support.tables import day, plain, windy, with_gaps

PNG = b"\x89PNG"


@pytest.fixture(autouse=True)
def files():
    with_gaps(plain(), (700, 704)).to_csv("one.csv", index=False)
    pd.concat([plain(40, "A"), plain(40, "B", seed=1, level=200)]).to_parquet("two.parquet")


def test_forecast_writes_the_table_and_a_plot_and_leaves_no_state(lowtide):
    code, printed, said = lowtide("forecast", "one.csv", "--horizon", 12, "--output", "out.csv", "--plot", "out.png")
    table = pd.read_csv("out.csv", parse_dates=["time"])
    assert (code, printed, list(table)) == (0, "", ["grid", "time", "forecast", "lower", "upper"])
    assert table["time"].tolist() == [day(30, hour) for hour in range(12)]
    assert "auto version 3; gCO2eq/kWh, lifecycle average; mean weights" in said
    assert Path("out.png").read_bytes().startswith(PNG)
    assert sorted(path.name for path in Path().iterdir()) == ["one.csv", "out.csv", "out.png", "two.parquet"]


def test_one_bad_grid_fails_the_command_but_not_the_others(lowtide):
    pd.concat([plain(3), plain(3, "B").assign(carbon_intensity=-5)]).to_csv("mixed.csv", index=False)
    code, printed, said = lowtide("forecast", "mixed.csv")
    assert (code, set(pd.read_csv(io.StringIO(printed))["grid"])) == (1, {"A"})
    assert said.endswith("error: series 'B': the value at 2023-01-02T00:00:00Z is negative\n")


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ("forecast absent.csv", "absent.csv: no such file"),
        ("forecast DE", "no grid 'DE' is stored"),
        ("forecast one.csv --model nope", "series 'A': unknown model 'nope'"),
        ("forecast one.csv --horizon 900", "out of range"),
        ("forecast one.csv --coverage 95", "above 0 and below 1"),
        ("forecast one.csv --output out.xls", "must end in .csv or .parquet"),
        ("forecast two.parquet --grid C", "no grid 'C', only 'A', 'B'"),
        ("forecast one.csv --db mysql://host/name", "sqlite:///FILE or postgresql://"),
        ("backtest one.csv --start 2023-13-01 --end 2023-01-20", "is not a time"),
        ("backtest one.csv --start 2023-01-21 --end 2023-01-20", "must not end before"),
        ("impute one.csv --model guess", "unknown model 'guess'"),
        ("schedule one.csv --duration 3h", "--within"),
        ("schedule one.csv --duration 3fortnights --within 4h", "is not a duration"),
        ("export DE", "no grid 'DE' is stored"),
    ],
)
def test_an_error_is_one_line(lowtide, arguments, cause):
    code, printed, said = lowtide(*arguments.split())
    assert (code > 0, printed, said.count("\n"), cause in said) == (True, "", 1, True), said


def test_impute_marks_what_it_filled(lowtide):
    assert lowtide("impute", "one.csv", "--output", "out.parquet")[0] == 0
    table = pd.read_parquet("out.parquet")
    assert list(table) == ["grid", "time", "carbon_intensity", "imputed", "lower", "upper"]
    assert np.flatnonzero(table["imputed"]).tolist() == [700, 701, 702, 703]


def printed_scores(printed):
    return pd.read_csv(io.StringIO(printed), sep=r"\s+").set_index("grid")


def test_backtest_scores_what_it_writes(lowtide):
    period = ("--start", "2023-02-01", "--end", "2023-02-05")
    _, printed, _ = lowtide("backtest", "two.parquet", "--grid", "B", "--model", "ewma", *period, "--output", "out.csv")
    table = pd.read_csv("out.csv", parse_dates=["time"])
    assert (list(table), len(table)) == (["grid", "issue_time", "time", "forecast", "lower", "upper"], 5 * 96)
    rows = table.merge(pd.read_parquet("two.parquet"))
    assert printed_scores(printed).loc["B", "mae"] == pytest.approx(
        (rows["forecast"] - rows["carbon_intensity"]).abs().mean(), abs=0.006
    )
    bias = 100 * (rows["forecast"].sum() / rows["carbon_intensity"].sum() - 1)
    assert printed_scores(printed).loc["B", "bias"] == pytest.approx(bias, abs=0.006)


def test_the_13_grid_protocol_with_ewma_by_an_independent_scorer(lowtide, real_data):
    data, period = real_data / "data/benchmark/lifecycle.parquet", ("--start", "2021-07-01", "--end", "2021-12-28")
    ours = printed_scores(lowtide("backtest", data, "--model", "ewma", *period, "--output", "out.parquet")[1])
    scorer = runpy.run_path(str(real_data / "tools/score.py"))
    theirs = scorer["score"](scorer["read"]("out.parquet"), scorer["read"](data))
    shared = ["mape", "p90", "mae", "concordance", "coverage", "width"]
    np.testing.assert_allclose(ours.loc[theirs.index, shared], theirs[shared], atol=0.006)
    assert ours.loc["mean", "mape"] <= 11.49
    assert 94 <= ours.loc["mean", "coverage"] <= 96.5


def test_import_then_export_loses_nothing_and_keeps_formulas_as_text(lowtide, db_url):
    table = with_gaps(windy(3)[0], (4, 6)).assign(estimated=lambda rows: rows.index == 9)
    table.to_csv("in.csv", index=False)
    name, db = '=HYPERLINK("x")', ("--db", db_url)
    assert "70 values added" in lowtide("import", "in.csv", "--grid", name, "--basis", "direct", *db)[1]
    assert lowtide("export", name, "--output", "out.csv", *db)[0] == 0
    exported = pd.read_csv("out.csv", parse_dates=["time"])
    expected = table.assign(grid=f"'{name}", basis="direct average")
    pd.testing.assert_frame_equal(exported, expected, check_like=True, check_dtype=False, rtol=1e-6)
    assert lowtide("import", "out.csv", *db)[1] == f"{name} (direct average): 0 values added, 0 revised\n"


def test_the_commands_on_a_stored_grid(lowtide, clock):
    clock.set(day(30, 2.5).timestamp())
    table, weather = windy(30)
    weather.to_csv("weather.csv", index=False)
    table.to_csv("mix.csv", index=False)
    assert lowtide("import", "mix.csv")[0] == lowtide("import", "weather.csv", "--covariates")[0] == 0
    assert lowtide("set-model", "linear", "--grid", "A")[0] == 0
    assert "the default for A" in lowtide("models")[1]
    code, made, said = lowtide("forecast", "A", "--plot", "a.svg")
    assert (code, made.splitlines()[1].split(",")[1], "linear version" in said) == (0, "2023-02-01T02:00:00Z", True)
    assert lowtide("issued", "A", "--date", "2023-02-01")[1] == made
    assert "no true value" in lowtide("accuracy", "A")[2]
    assert len(lowtide("history", "A", "--date", "2023-01-10")[1].splitlines()) == 25
    assert "lifecycle average" in lowtide("grids")[1]
    job = json.loads(lowtide("schedule", "A", "--duration", "2h", "--within", "1d", "--keep", "--json")[1])["job"]
    assert job in lowtide("jobs")[1]
    assert "cancelled" in lowtide("jobs", "--cancel", job)[1]


def test_schedule_on_files_and_on_the_callers_own_forecast(lowtide):
    job = ("--duration", "3h", "--within", "24h", "--json")
    answer = json.loads(lowtide("schedule", "two.parquet", *job)[1])
    assert (answer["grid"], [plan["grid"] for plan in answer["runners_up"]]) == ("B", ["A"])
    Path("own.csv").write_text(
        "time,forecast\n" + "".join(f"2024-01-01 0{h}:00,{v}\n" for h, v in enumerate([1, 9, 2, 9, 3, 3]))
    )
    answer = json.loads(
        lowtide("schedule", "--forecast", "own.csv", *job, "--interruptible", "--start", "2024-01-01T00:30")[1]
    )
    assert [(slot["start"][11:], slot["end"][11:]) for slot in answer["slots"]] == [
        ("00:30:00Z", "01:00:00Z"),
        ("02:00:00Z", "03:00:00Z"),
        ("04:00:00Z", "05:30:00Z"),
    ]
    assert answer["mean_intensity"] == pytest.approx(7 / 3)


def test_compare_applies_the_eaas_formula(lowtide):
    models = [argument for model in ("ewma", "linear", "dacf") for argument in ("--model", model)]
    _, printed, _ = lowtide(
        "compare", "two.parquet", *models, "--horizon", 24, "--lambda", 0.3, "--e0", 0.002, "--json", "--plot", "c.png"
    )
    report = json.loads(printed)
    assert "needs the generation mix" in report["skipped"]["dacf"]
    assert {row["model"] for row in report["models"]} == {"ewma", "linear"}
    for row in report["models"]:
        assert row["eaas"] == pytest.approx((1 - row["mape"] / 100) * (row["emissions_g"] / 0.002) ** -0.3, rel=1e-3)
        assert row["eaas"] == pytest.approx(report["sweep"][row["model"]]["0.3"])
    assert Path("c.png").read_bytes().startswith(PNG)


@pytest.mark.parametrize(
    ("step", "period"),
    [("daily", ["--start", "2020-12-14"]), ("weekly", ["--start", "2020-11-30"]), ("monthly", []), ("yearly", [])],
)
def test_compare_at_coarse_steps(lowtide, step, period):
    days = pd.date_range("2005-01-01", "2020-12-31")
    values = 500 - 0.03 * np.arange(len(days)) + 40 * np.cos(days.day_of_year * 2 * np.pi / 365.25)
    pd.DataFrame({"time": days, "carbon_intensity": values}).to_parquet("long.parquet")
    names = ["persistence", "linear", "arima"] + ["auto"] * (step != "daily")  # There it would replay 75 ARIMA fits.
    models = [argument for model in names for argument in ("--model", model)]
    code, printed, said = lowtide("compare", "long.parquet", "--step", step, *models, *period, "--output", "board.csv")
    board = pd.read_csv("board.csv").set_index("model")
    assert (code, len(board), "EAAS by lambda" in printed) == (0, len(names), True), said
    if "auto" in names:
        assert board["mape"]["auto"] < board["mape"]["persistence"] * 1.05, "it must not lag the trend"
    assert board["mape"].drop("persistence").min() < board["mape"]["persistence"] < 5


def test_compare_counts_the_whole_pipeline_and_names_months_by_the_calendar(lowtide):
    days = pd.date_range("2016-01-01", "2020-12-31")
    pd.DataFrame({"time": days, "carbon_intensity": 300.0 + days.month}).to_parquet("long.parquet")
    models = ("--model", "persistence", "--model", "linear")
    period = ("--start", "2019-03-01", "--end", "2019-03-01")
    report = json.loads(lowtide("compare", "long.parquet", "--step", "monthly", *models, *period, "--json")[1])
    assert "needs 84 months of history before 2019-03 and has 38 months" in report["skipped"]["linear"]
    [persistence] = report["models"]
    assert persistence["cpu_seconds"] > 0.001, "the model's own share is some microseconds"


@pytest.mark.parametrize("scale", ["log", "symlog"])
@pytest.mark.parametrize("values", [(2, 8), (0.001, 1000)])
def test_logarithmic_axes_are_labelled_with_plain_numbers(scale, values):
    with panels(Path("plot.png"), 1, 1, (4, 3)) as [axes]:
        axes.plot(values)
        axes.set_yscale(scale)
    labels = [label.get_text() for label in axes.get_yticklabels(which="both") if label.get_text()]
    assert labels
    assert not [label for label in labels if "$" in label]


def test_simulate_ranks_the_policies_in_time_and_across_grids(lowtide):
    period = ("--model", "ewma", "--start", "2023-01-30", "--end", "2023-02-05")
    assert (
        lowtide("simulate", "two.parquet", *period, "--slacks", "6,24", "--output", "s.csv", "--plot", "s.png")[0] == 0
    )
    extra = pd.read_csv("s.csv").set_index(["shift", "slack", "policy"])["extra_percent"]
    in_time = extra["time"]["24 h"]
    assert in_time["oracle"] == 0 < in_time["ewma"] < in_time["persistence"] < in_time["run now"]
    assert extra["time and grid"]["24 h"]["run now"] > in_time["run now"]
    Path("jobs.swf").write_text(
        "; a trace\n" + "".join(f"{n} {n * 9000} 43200 {n * 600} 4" + " -1" * 13 + "\n" for n in range(9))
    )
    lowtide("simulate", "two.parquet", "--grid", "A", *period, "--trace", "jobs.swf", "--output", "s.csv")
    traced = pd.read_csv("s.csv").set_index("policy")
    assert (traced["jobs"] == 8).all()
    assert 0 < traced["saving_percent"]["ewma"] <= traced["saving_percent"]["oracle"]
