import re
import threading

import grpc
import numpy as np
import pandas as pd
import pytest

from lowtide import Client, InvalidInputError, NotReadyError, OverloadedError, UnavailableError, wire
from lowtide.data.frames import series_from_table
from lowtide.modelling.interfaces import Prediction, UnavailableModel
from lowtide.v1 import pipeline_pb2 as pb
from lowtide_statistical.models.ewma import Ewma
from lowtide_statistical.service import load_models
from lowtide_tsfm.base.model import BaseForecaster
from tests.support.hosting import hosted
from tests.support.leaks import assert_blind_to_the_future, assert_stored_grids_are_blind_to_the_future
from tests.support.tables import day, mape, plain, windy, with_gaps

READY = [
    "auto",
    "lowtide-base",
    "lowtide-mini",
    "lowtide-weather",
    *(name for name, model in load_models().items() if not isinstance(model, UnavailableModel)),
]


def test_the_leak_test_covers_every_ready_model(client):
    assert set(client.models().query("ready and service != 'imputation'")["id"]) == set(READY)


@pytest.mark.parametrize("model", READY)
def test_changing_everything_from_the_issue_time_on_changes_no_forecast_and_no_bound(client, model):
    assert_blind_to_the_future(client, model, days={"auto": 54, "prophet": 8}.get(model, 14))


def test_auto_with_all_its_members_is_blind_to_the_future(client):
    about = assert_blind_to_the_future(client, "auto", days=186, weather_days=100)
    assert set(about["weights"]) == {"ewma", "linear", "xgboost", "dacf", "lowtide-mini", "lowtide-base"}


@pytest.mark.parametrize(("model", "step"), [("auto", "5min"), ("linear", "15min"), ("persistence", "30min")])
def test_forecasts_at_fine_steps_are_blind_to_the_future(client, model, step):
    assert_blind_to_the_future(client, model, days=14, hour=5.5, step=step)


@pytest.mark.parametrize(("days", "hour", "step"), [(54, 5, "1h"), (14, 5.25, "5min")])
def test_stored_grids_are_blind_to_the_future(cluster, days, hour, step):
    assert_stored_grids_are_blind_to_the_future(cluster.client, "auto", days, hour, step)


@pytest.mark.parametrize("model", READY)
def test_constant_series_zeros_and_gaps_at_either_end_work(client, model):
    table, _ = windy(9)
    constant = table.assign(grid="constant", carbon_intensity=250.5, wind=50.0, gas=50.0, nuclear=0.0)
    zeros = table.assign(grid="zeros", carbon_intensity=0.0, gas=0.0)
    ends = with_gaps(table, (0, 5), (100, 110), (210, 216))
    result = client.forecast(pd.concat([constant, zeros, ends]), model=model, horizon=24, stateless=True)
    assert not result.errors
    answers = result.table.set_index("grid")
    assert (np.isfinite(answers["upper"]) & (answers["lower"] >= 0) & (answers["lower"] <= answers["upper"])).all()
    np.testing.assert_allclose(answers.loc["constant", "forecast"], 250.5, rtol=2e-3)
    np.testing.assert_allclose(answers.loc["zeros", "forecast"], 0, atol=0.01)
    assert (answers.loc["A", "time"].iloc[0], result.details["imputed_count"][2]) == (
        day(8, 18),
        0 if model == "persistence" else 10,
    )


@pytest.mark.parametrize(
    ("values", "options", "cause"),
    [
        ([np.nan] * 48, {}, "every value is a gap"),
        ([1] * 47 + [np.inf], {}, "the value at 2023-01-03T23:00:00Z is infinite"),
        ([-1] + [1] * 47, {}, "the value at 2023-01-02T00:00:00Z is negative"),
        ([1] * 48, {"model": "xgboost"}, "too short for xgboost, which needs 168 h"),
        ([1] + [np.nan] * 47, {}, "too short for auto, which needs 24 h"),
        ([1] * 48, {"model": "oracle"}, "unknown model 'oracle'"),
        ([1] * 48, {"horizon": 505}, "the horizon of 505 h is out of range"),
        ([1] * 48, {"horizon": 0}, "the horizon of 0 h is out of range"),
        ([1] * 48, {"horizon": 169, "model": "litecast"}, "the horizon of 169 h is out of range: litecast"),
        ([1] * 48, {"issue_time": day(0)}, "it has no observation before"),
    ],
)
def test_bad_input_names_the_series_and_the_cause(client, values, options, cause):
    with pytest.raises(InvalidInputError, match=f"^series 'A': {re.escape(cause)}"):
        client.forecast(plain(2).assign(carbon_intensity=values), stateless=True, **options)


def test_bad_messages_fail_alone(cluster):
    good = {"grid": "ok", "start_time": wire.timestamp(3600), "step": wire.duration(3600), "values": [1.0] * 30}
    bad = {
        "it is empty": good | {"values": []},
        "the grid id is empty": good | {"grid": ""},
        "no start_time": good | {"start_time": None},
        "step of 0 h": good | {"step": None},
        "step of 7 min": good | {"step": wire.duration(420)},
        "outside the years": good | {"start_time": wire.timestamp(1_700_000_000_000)},
        "unknown source": good | {"mix": [{"name": "peat", "values": [1.0] * 30}]},
        "has 2 values for 30 steps": good | {"mix": [{"name": "gas", "values": [1.0] * 2}]},
        "no grid 'ok' is stored": {"grid": "ok"},
    }
    first, *rest = (
        cluster.stub().Forecast(pb.ForecastRequest(inputs=[{"series": s} for s in (good, *bad.values())])).results
    )
    assert len(first.forecast.interval.upper) == 96
    for result, cause in zip(rest, bad, strict=True):
        assert cause in result.error.message
    for request in (pb.ForecastRequest(), pb.ForecastRequest(inputs=[{"series": good}], options={"coverage": 1})):
        with pytest.raises(grpc.RpcError) as raised:
            cluster.stub().Forecast(request)
        assert raised.value.code() is grpc.StatusCode.INVALID_ARGUMENT


@pytest.mark.parametrize(
    ("step", "horizon", "rows"), [("1h", 1, 1), ("1h", 504, 504), ("5min", 96, 1152), ("30min", 1.5, 3)]
)
def test_horizons_and_steps(client, step, horizon, rows):
    result = client.forecast(plain(40, step=step), horizon=horizon, stateless=True)
    assert result.table["time"].tolist() == list(pd.date_range(day(40), periods=rows, freq=step))
    assert result.details["calibrated"][0]


def test_a_short_history_gets_bounds_that_say_they_are_not_calibrated(client):
    result = client.forecast(plain(2), stateless=True)
    assert not result.details["calibrated"][0]
    assert "not yet calibrated" in result.details["notes"][0][-1]
    assert (result.table["lower"] < result.table["upper"]).all()


def test_stale_data_is_forecast_across_with_wider_bounds(client):
    table, weather = windy(90)
    options = {"issue_time": day(89, 6), "model": "linear", "horizon": 6, "stateless": True}
    fresh, stale, ancient = (client.forecast(table[: 24 * days], weather, **options) for days in (90, 87, 30))
    widths = [(result.table["upper"] - result.table["lower"]).mean() for result in (fresh, stale)]
    assert stale.table["time"].tolist() == ancient.table["time"].tolist() == fresh.table["time"].tolist()
    assert widths[0] < widths[1]
    assert "the data ends 54 h before the issue time" in stale.details["notes"][0]
    assert "only the typical week" in " ".join(ancient.details["notes"][0])
    assert not ancient.details["calibrated"][0]


@pytest.mark.parametrize(("model", "hour"), [("linear", 0), ("auto", 0), ("auto", 13)])
def test_a_backtest_gives_what_a_served_forecast_gives(client, model, hour):
    table, weather = windy(40)
    past = client.backtest(table, weather, model=model, start=day(20, hour), end=day(33, hour)).table
    served = client.forecast(table[: 33 * 24 + hour], weather, model=model, stateless=True).table
    pd.testing.assert_frame_equal(
        past[past["issue_time"] == day(33, hour)].drop(columns="issue_time").reset_index(drop=True), served
    )


def test_auto_leans_on_what_has_done_best_on_this_grid(client):
    table, weather = windy(100)
    result = client.forecast(table[: 96 * 24], weather, stateless=True)
    weights = result.details["weights"][0]
    assert set(weights) == {"ewma", "linear", "lowtide-mini", "lowtide-base"}
    np.testing.assert_allclose(sum(weights.values()), 1, rtol=1e-5)
    assert (weights["linear"] + weights["lowtide-base"])[24:].min() > 0.8
    assert mape(result, table) < 0.5 * mape(client.forecast(table[: 96 * 24], stateless=True), table)


def test_a_model_that_diverges_is_an_error_by_name_and_a_stated_fallback_under_auto(client, monkeypatch):
    monkeypatch.setattr(Ewma, "forecast", lambda self, past, steps: Prediction(np.full(steps, np.nan)))
    with pytest.raises(NotReadyError, match="ewma diverged"):
        client.forecast(plain(), model="ewma", stateless=True)
    about = client.forecast(plain(), stateless=True).details.iloc[0]
    assert list(about["weights"]) == ["lowtide-base", "lowtide-mini"]
    assert "fallback, without ewma: ewma diverged" in about["notes"][0]


@pytest.mark.parametrize("service", ["tsfm", "statistical", "imputation", "conformal"])
def test_a_service_that_is_down_is_named(service):
    with hosted(client={"timeout": 20}) as cluster:
        cluster.stop(service)
        model = "lowtide-mini" if service == "tsfm" else "ewma"
        with pytest.raises(UnavailableError, match=f"the {service} service is unavailable"):
            cluster.client.forecast(with_gaps(plain(), (700, 703)), model=model, stateless=True)


@pytest.mark.parametrize("warm", [False, True])
def test_with_every_foundation_model_down_auto_still_answers_and_says_so(warm):
    with hosted() as cluster:
        if warm:
            cluster.client.forecast(plain())
        cluster.stop("tsfm")
        about = cluster.client.forecast(plain(31)).details.iloc[0]
    assert (list(about["weights"]), about["calibrated"]) == (["ewma"], True)
    assert re.match("fallback, without .*the tsfm service is unavailable", about["notes"][0])


def test_a_forecast_that_is_too_short_is_an_error(client, monkeypatch):
    monkeypatch.setattr(Ewma, "forecast", lambda self, past, steps: Prediction(np.ones(steps - 1)))
    with pytest.raises(NotReadyError, match="ewma forecast fewer steps"):
        client.forecast(plain(), model="ewma", stateless=True)


def test_a_hung_model_is_lost_alone(monkeypatch):
    freed = threading.Event()
    with hosted() as cluster, Client(cluster.address(), timeout=8) as client:
        history, weather = windy(5)
        monkeypatch.setattr(BaseForecaster, "forecast_batch", lambda *_: freed.wait(60))
        try:
            about = client.forecast(history, weather, intervals="none", stateless=True).details.iloc[0]
        finally:
            freed.set()
    assert sorted(about["weights"]) == ["ewma", "lowtide-mini"]
    assert about["notes"][0].startswith("fallback, without lowtide-base")


def test_each_fallback_is_listed_with_the_reason_of_its_cause():
    [series] = series_from_table(with_gaps(plain(), (700, 703)), None)
    request = pb.ForecastRequest(inputs=[{"series": wire.encode_series(series)}], stateless=True)
    with hosted() as cluster:
        assert not cluster.stub().Forecast(request).results[0].forecast.fallbacks
        for service in ("tsfm", "imputation", "conformal"):
            cluster.stop(service)
        forecast = cluster.stub().Forecast(request).results[0].forecast
    assert [fallback.reason for fallback in forecast.fallbacks] == ["SERVICE_UNAVAILABLE"] * 4
    assert [fallback.message for fallback in forecast.fallbacks] == forecast.notes


def test_limits_are_refused_clearly():
    with hosted(limits={"batch_series": 2, "backtest_forecasts": 5}) as cluster:
        with pytest.raises(OverloadedError, match="at most 2 series"):
            cluster.client.forecast(pd.concat([plain(2, grid) for grid in "ABC"]))
        with pytest.raises(OverloadedError, match="at most 5 forecasts"):
            cluster.client.backtest(plain(), start=day(5), end=day(10))


@pytest.mark.parametrize(("model", "gap"), [("persistence", 40), ("ewma", 30 * 24), ("sarimax", 20 * 24)])
def test_a_long_series_is_not_too_short_after_an_outage(client, model, gap):
    truth = plain(64)
    result = client.forecast(with_gaps(truth[:1440], (1430 - gap, 1430)), model=model, intervals="none", stateless=True)
    assert mape(result, truth) < 25


def test_later_generation_does_not_decide_which_earlier_steps_are_gaps(client):
    mix = windy(20)[0].drop(columns="carbon_intensity")
    with_solar = mix.assign(solar=np.where(mix["time"] >= day(15), 200.0, np.nan))
    first, second = (
        client.forecast(t, model="ewma", issue_time=day(15), stateless=True).table for t in (mix, with_solar)
    )
    pd.testing.assert_frame_equal(first, second)


def test_a_fallback_gets_the_interval_of_the_members_that_answered():
    with hosted() as cluster:
        cluster.client.forecast(plain(30))
        cluster.stop("tsfm")
        fallback, alone = (cluster.client.forecast(plain(31), model=model).table for model in ("auto", "ewma"))
    pd.testing.assert_frame_equal(fallback, alone, rtol=1e-4)


@pytest.mark.parametrize("stateless", [False, True])
def test_without_the_conformal_service_auto_blends_equally_if_no_interval_is_wanted(stateless):
    with hosted() as cluster:
        cluster.stop("conformal")
        about = cluster.client.forecast(plain(), intervals="none", stateless=stateless).details.iloc[0]
    assert set(about["weights"]) == {"ewma", "lowtide-base", "lowtide-mini"}
    np.testing.assert_allclose(list(about["weights"].values()), 1 / 3, rtol=1e-6)
    assert about["notes"][0].startswith("fallback, with equal weights: the conformal service is unavailable")


def test_generation_alone_is_scored_under_the_factors_that_the_gateway_has_for_its_grid():
    mix, period = windy(30)[0].drop(columns="carbon_intensity"), {"model": "ewma", "start": day(20), "end": day(25)}
    with hosted(grids={"A": {"factors": {"gas": 300}}}) as cluster:
        configured = cluster.client.backtest(mix, **period)
        stated = cluster.client.backtest(mix.assign(grid="B"), emission_factors={"gas": 300}, **period)
    np.testing.assert_array_equal(configured.scores, stated.scores)
    assert configured.details["emission_factors"][0] == {"gas": 300}


def test_one_call_does_not_overfill_a_short_queue_with_its_own_batches():
    table = pd.concat([plain(30, str(number), seed=number) for number in range(16)])
    with hosted(limits={"queued_series": 200}) as cluster:
        details = cluster.client.forecast(table, model="lowtide-mini", stateless=True).details
    assert (len(details), details["notes"].sum()) == (16, [])
