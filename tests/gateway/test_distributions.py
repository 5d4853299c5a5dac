"""The mean, the quantiles and the explanation, from the models to the caller."""

import io
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

from lowtide import wire
from lowtide.data.frames import series_from_table
from lowtide.modelling.interfaces import Prediction
from lowtide.v1 import batches_pb2, pipeline_pb2, scheduling_pb2
from lowtide_gateway.forecasting.pipeline import flow
from lowtide_statistical.models.ewma import Ewma
from tests.support.hosting import hosted
from tests.support.leaks import with_two_futures
from tests.support.tables import day, plain, with_gaps

DECILES = [f"q0.{n}" for n in range(1, 10)]
PLAIN = ["grid", "time", "forecast", "lower", "upper"]
DOUBLED = plain().assign(carbon_intensity=lambda table: table["carbon_intensity"] * np.where(table.index < 690, 1, 2.2))


@pytest.fixture(scope="module")
def served(tmp_path_factory):
    with hosted(db=str(tmp_path_factory.mktemp("distributions") / "db")) as cluster:
        yield cluster


def change_ewma(monkeypatch, change):
    forecast = Ewma.forecast
    monkeypatch.setattr(Ewma, "forecast", lambda self, past, steps: change(forecast(self, past, steps), past))


@pytest.fixture
def leaning_low(monkeypatch):
    change_ewma(monkeypatch, lambda made, _: Prediction(0.9 * made.values))


@pytest.mark.parametrize(
    "table",
    [
        plain(1),
        plain(4.6),
        plain(9.3, step="15min"),
        plain(200, step="1D"),
        plain(level=0),
        plain().assign(carbon_intensity=lambda table: (table["carbon_intensity"] - 330).clip(0)),
        with_gaps(plain(), (300, 700)),
        DOUBLED,
    ],
    ids=["one day", "afternoon", "fine", "daily", "zeros", "some zeros", "gap", "shift"],
)
def test_auto_gives_rising_deciles_that_agree_with_its_interval_and_a_mean(served, table):
    result = served.client.forecast(table, coverage=0.8, quantiles=True, stateless=True)
    made = result.table
    assert list(made) == [*PLAIN, *DECILES, "mean"]
    assert (made[[*DECILES, "mean"]] >= 0).all(axis=None)
    assert (np.diff(made[DECILES]) >= 0).all()
    np.testing.assert_array_equal(made[["q0.1", "q0.9"]], made[["lower", "upper"]])
    assert made["lower"].mean() <= made["mean"].mean() <= made["upper"].mean()
    assert "the usual" in result.details["explanation"][0]
    pd.testing.assert_frame_equal(served.client.forecast(table, coverage=0.8, stateless=True).table, made[PLAIN])


def test_a_named_model_keeps_its_own_quantiles_beside_the_calibrated_ones(served):
    def forecast(**options):
        inputs = [{"series": wire.encode_series(series_from_table(plain(), None)[0])}]
        request = pipeline_pb2.ForecastRequest(inputs=inputs, options={"model": "lowtide-mini", **options})
        return served.stub().Forecast(request).results[0].forecast

    unasked, adaptive = forecast(), forecast(include_quantiles=True)
    assert (len(unasked.mean), len(unasked.calibrated_quantiles), len(adaptive.calibrated_quantiles)) == (96, 0, 9)
    for method in ("INTERVAL_METHOD_NONE", "INTERVAL_METHOD_CARBONX"):
        other = forecast(include_quantiles=True, interval_method=method)
        assert (other.quantiles, other.mean, other.calibrated_quantiles) == (adaptive.quantiles, [], [])
    table = served.client.forecast(plain(), model="lowtide-mini", quantiles=True).table
    assert list(table)[5:] == [*(f"q{own.level:g}" for own in adaptive.quantiles), "mean"]


def test_none_of_them_sees_the_future(served):
    issued, *futures = with_two_futures(days=20, hour=5)
    one, other = (served.client.forecast(*data, issue_time=issued, quantiles=True, stateless=True) for data in futures)
    pd.testing.assert_frame_equal(one.table, other.table, rtol=1e-5)
    assert one.details["explanation"][0] == other.details["explanation"][0]


def test_a_stored_forecast_carries_its_mean_and_its_explanation(served):
    served.client.push(plain(grid="kept"))
    made = served.client.forecast("kept", issue_time=day(30))
    stored = served.client.stored_forecast("kept", issue_time=day(30), mean=True)
    assert list(stored.table) == [*PLAIN, "mean"]
    assert stored.details["explanation"][0] == made.details["explanation"][0] != ""


@pytest.mark.usefixtures("leaning_low")
def test_a_backtest_scores_the_bias_and_the_quantiles_of_a_sent_or_stored_grid(served, monkeypatch):
    truth = with_gaps(plain(60, "scored"), (1300, 1310))
    served.client.push(truth)
    options = {"model": "ewma", "start": day(40), "end": day(58)}
    result = served.client.backtest(truth, quantiles=True, **options)
    rows = result.table.merge(truth).dropna()
    actual = rows["carbon_intensity"]
    misses = actual.to_numpy()[:, None] - rows[DECILES].to_numpy()
    levels = np.arange(1, 10) / 10
    expected = {
        "bias": 100 * (rows["forecast"].sum() / actual.sum() - 1),
        "mean_bias": 100 * (rows["mean"].sum() / actual.sum() - 1),
        "pinball": 100 * np.maximum(levels * misses, (levels - 1) * misses).mean() / actual.mean(),
    }
    assert (expected["bias"], expected["mean_bias"]) == pytest.approx((-10, 0), abs=2)
    assert result.scores.loc["scored", list(expected)].to_dict() == pytest.approx(expected, abs=1e-3)

    monkeypatch.setattr(flow, "_MOST_TARGETS", 7)
    in_rounds = served.client.backtest("scored", **options)
    pd.testing.assert_frame_equal(in_rounds.scores, result.scores, atol=1e-3)
    assert list(in_rounds.table) == ["grid", "issue_time", *PLAIN[1:]]
    without = served.client.backtest(truth, intervals="none", **options).scores
    assert without[list(expected)].isna().to_numpy().tolist() == [[False, True, True]]


@pytest.mark.usefixtures("leaning_low")
def test_a_plan_is_placed_on_the_forecast_and_its_emissions_go_by_the_mean(served):
    made = served.client.forecast(plain(40), model="ewma", horizon=24, quantiles=True, stateless=True).table
    answer = served.client.schedule(plain(40), model="ewma", duration=1, within=24, power_kw=1000)
    best = made.loc[made["forecast"].idxmin()]
    assert answer.plan.slots[0].start == best["time"]
    assert best["mean"] > 1.05 * best["forecast"]
    assert (answer.plan.mean_intensity, answer.plan.emissions_kg) == pytest.approx((best["mean"], best["mean"]))
    assert answer.plan.saving_percent == pytest.approx(100 * (1 - best["mean"] / made["mean"][0]), rel=1e-5)


def test_a_saving_never_sets_a_mean_against_a_point_forecast(served):
    def own(grid, values, mean=()):
        return {"grid": grid, "start_time": day(0), "step": day(0, 1) - day(0), "values": values, "mean": mean}

    job = {"duration": day(0, 1) - day(0), "within": day(0, 2) - day(0), "earliest_start_time": day(0)}

    def schedule(*forecasts, **more):
        request = scheduling_pb2.ScheduleRequest(job=job | more, forecasts=forecasts, include_forecast=True)
        return served.stub().Schedule(request).schedule

    home = own("home", [100, 100], [125, 125])
    for mean, expected in (([], (80, 20)), ([200, 110], (110, 12))):
        forecasts = [home, own("away", [90, 80], mean)]
        batch = batches_pb2.ScheduleJobsRequest(jobs=[{"id": "a", "job": job}], forecasts=forecasts)
        for plan in (schedule(*forecasts).plan, served.stub().ScheduleJobs(batch).results[0].plan):
            assert (plan.mean_intensity, plan.saving_percent) == pytest.approx(expected)
    assert schedule(*forecasts, min_saving_percent=15).plan.grid == "home"
    for mean in ([1], [1, np.nan], [1, -1]):
        assert [entry.location for entry in schedule(home, own("away", [90, 80], mean)).errors] == ["away"]


def test_the_explanation_sets_the_forecast_against_the_usual_day(served, monkeypatch):
    wave = plain().assign(carbon_intensity=300 + 50.0 * (np.arange(720) % 24 < 12))

    def why(**options):
        result = served.client.forecast(wave[:-5], model="ewma", horizon=24, stateless=True, screening=False, **options)
        return result.details["explanation"][0]

    def repeat(past, steps):
        return np.resize(past.values[-24:], steps)

    monkeypatch.setattr(Ewma, "forecast", lambda self, past, steps: Prediction(repeat(past, steps)))
    assert why() == why(issue_time=day(30, 7)) == "on average level with the usual day (325 gCO2eq/kWh at these times)"
    monkeypatch.setattr(
        Ewma, "forecast", lambda self, past, steps: Prediction(repeat(past, steps) - 20 - 48 * (np.arange(steps) == 8))
    )
    assert why() == (
        "on average 22 below the usual day (325 gCO2eq/kWh at these times), "
        "and furthest from it at 2023-02-01T03:00:00Z (68 below)"
    )


def test_the_explanation_names_the_strongest_covariate_and_only_a_live_forecast_asks_for_it(served, monkeypatch):
    effects, asked = {"sun": 9.0, "<b>wind\n": 40.0, "broken": np.nan}, []
    change_ewma(monkeypatch, lambda made, past: asked.append(past.explain) or replace(made, covariate_effects=effects))
    about = served.client.forecast(plain(), model="ewma", stateless=True).details.iloc[0]
    assert about["explanation"].endswith(r"; '<b>wind\n' moved it most, by 40 gCO2eq/kWh on average")
    assert (about["notes"], sum(asked), len(asked) > 20) == ([], 1, True)

    result = served.client.forecast(plain(), stateless=True)
    weights = result.details["weights"][0]
    assert f"by {40 * (weights['ewma'] + weights['lowtide-base']).mean():.0f} gCO2eq/kWh" in repr(result)
    assert "&lt;b&gt;wind" in result._repr_html_()

    asked.clear()
    assert set(served.client.backtest(plain(), start=day(20), end=day(21)).details["explanation"]) == {""}
    assert not any(asked)
    effects = {"sun": 1.0}
    assert "moved" not in served.client.forecast(plain(), model="ewma", stateless=True).details["explanation"][0]


def test_the_commands_show_them(served, lowtide):
    plain().to_csv("a.csv", index=False)
    code, out, err = lowtide("forecast", "a.csv", "--all-columns", "--gateway", served.address())
    assert (code, list(pd.read_csv(io.StringIO(out)))) == (0, [*PLAIN, *DECILES, "mean"])
    assert "\nwhy: A: on average" in err
    code, out, err = lowtide("backtest", "a.csv", "--output", "b.csv", "--gateway", served.address())
    assert out.splitlines()[0].split()[-3:] == ["bias", "mean_bias", "pinball"]
    assert (list(pd.read_csv("b.csv")), "why" in err) == (["grid", "issue_time", *PLAIN[1:]], False)


def test_a_flat_grids_value_lies_inside_its_interval_despite_rounding(client):
    table = pd.concat([plain(100, str(value)).assign(carbon_intensity=value) for value in (100.43, 114.1, 121.1)])
    made = client.forecast(table, stateless=True).table
    assert made["grid"].astype("float32").between(made["lower"], made["upper"]).all()
