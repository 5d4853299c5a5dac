import re

import grpc
import numpy as np
import pandas as pd
import pytest
import sqlalchemy as sa

from lowtide import InvalidInputError, NotReadyError, OverloadedError, UnavailableError, wire
from lowtide.modelling.interfaces import Absent, Prediction
from lowtide.v1 import pipeline_pb2 as pb
from lowtide_conformal import store as residuals
from lowtide_gateway.pipeline.blending import member_weights
from lowtide_gateway.store import tables
from lowtide_statistical.models.ewma import Ewma
from lowtide_statistical.models.linear import Linear
from lowtide_statistical.service import load_models
from tests.support.hosting import eventually, hosted
from tests.support.leaks import assert_blind_to_the_future
from tests.support.tables import day, mape, plain, windy, with_gaps

READY = ["auto", "lowtide-mini", *(name for name, model in load_models().items() if not isinstance(model, Absent))]


@pytest.fixture
def calls(monkeypatch):
    """Records the calls of a model's method."""

    def spy(kind, method):
        seen, original = [], getattr(kind, method)
        monkeypatch.setattr(kind, method, lambda self, past, *rest: seen.append(past) or original(self, past, *rest))
        return seen

    return spy


def test_the_leak_test_covers_every_ready_model(client):
    assert set(client.models().query("ready and service != 'imputation'")["id"]) == set(READY)


@pytest.mark.parametrize("model", READY)
def test_changing_everything_from_the_issue_time_on_changes_no_forecast_and_no_bound(client, model):
    assert_blind_to_the_future(client, model, days={"auto": 54, "prophet": 8}.get(model, 14))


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


def test_a_backtest_gives_what_a_served_forecast_gives(client):
    table, weather = windy(40)
    past = client.backtest(table, weather, model="linear", start=day(30), end=day(33)).table
    served = client.forecast(table[: 33 * 24], weather, model="linear", stateless=True).table
    pd.testing.assert_frame_equal(
        past[past["issue_time"] == day(33)].drop(columns="issue_time").reset_index(drop=True), served
    )


def test_residuals_are_replayed_once_and_survive_a_restart(db_url, calls):
    table, forecasts = plain(100), calls(Ewma, "forecast")
    with hosted(db=db_url) as cluster:
        first = cluster.client.forecast(table[: 99 * 24], model="ewma")
        cluster.client.forecast(table[: 99 * 24], model="ewma")
    assert first.details["calibrated"][0]
    assert len(forecasts) == 76 + 1
    with hosted(db=db_url) as cluster:
        later = cluster.client.forecast(table[-28 * 24 :], model="ewma")
        assert len(forecasts) == 76 + 2
        pd.testing.assert_frame_equal(later.table, cluster.client.forecast(table, model="ewma", stateless=True).table)


def test_imputed_values_never_count_as_truth(cluster):
    cluster.client.forecast(with_gaps(plain(), (600, 620)), model="ewma")
    database = cluster.servers["conformal"]._service.database
    stored = database.run(lambda connection: connection.scalar(sa.select(residuals.observations.c.intensities)), False)
    assert np.flatnonzero(np.isnan(np.frombuffer(stored, "<f4"))).tolist() == list(range(600, 620))


def test_a_fit_is_stored_and_the_next_one_is_made_in_the_background(db_url, calls):
    table, fits = plain(260), calls(Linear, "fit")

    def forecast(cluster, days):
        return cluster.client.forecast(table[: days * 24], model="linear", intervals="none").table["forecast"]

    for _ in range(2):
        with hosted(db=db_url) as cluster:
            forecast(cluster, 200)
    assert len(fits) == 1
    with hosted(db=db_url) as cluster:
        from_the_old_fit, database = forecast(cluster, 232), cluster.servers["gateway"]._service.database
        eventually(lambda: database.run(lambda c: len(c.execute(tables.artefacts.select()).all()), False) == 2)
        assert not from_the_old_fit.equals(forecast(cluster, 232))
    assert fits[1].end - fits[0].end == 32 * 86400
    assert len(fits) == 2


def test_auto_leans_on_what_has_done_best_on_this_grid(client):
    table, weather = windy(100)
    result = client.forecast(table[: 96 * 24], weather, stateless=True)
    weights = result.details["weights"][0]
    assert set(weights) == {"ewma", "linear", "lowtide-mini"}
    np.testing.assert_allclose(sum(weights.values()), 1, rtol=1e-5)
    assert weights["linear"][24:].min() > 0.8
    assert mape(result, table) < 0.5 * mape(client.forecast(table[: 96 * 24], stateless=True), table)


def test_weights_follow_the_lead_and_ignore_errors_not_yet_observed():
    rng, days = np.random.default_rng(0), np.arange(80)
    actual, leads = np.full((80, 48), 100.0), np.arange(48)
    past = actual[:, None] + rng.normal(size=(80, 2, 48)) * np.array(
        [np.where(leads < 24, 1, 9), np.where(leads < 24, 9, 1)]
    )
    weights = member_weights(past, actual, days, np.array([70]), np.ones((1, 2), bool), 24)
    assert weights[0, 0, :24].min() > 0.9 > 0.1 > weights[0, 0, 24:].max()
    actual[24 * days[:, None] + leads >= 24 * 70] = 5
    np.testing.assert_array_equal(
        weights, member_weights(past, actual, days, np.array([70]), np.ones((1, 2), bool), 24)
    )


def test_a_model_that_diverges_is_an_error_by_name_and_a_stated_fallback_under_auto(client, monkeypatch):
    monkeypatch.setattr(Ewma, "forecast", lambda self, past, steps: Prediction(np.full(steps, np.nan)))
    with pytest.raises(NotReadyError, match="ewma diverged"):
        client.forecast(plain(), model="ewma", stateless=True)
    about = client.forecast(plain(), stateless=True).details.iloc[0]
    assert list(about["weights"]) == ["lowtide-mini"]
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


def test_residuals_of_other_data_under_the_same_id_are_not_trusted(cluster):
    cluster.client.forecast(plain(40, level=700), model="ewma")
    assert not cluster.client.forecast(plain(40), model="ewma").details["calibrated"][0]
    healed, fresh = (cluster.client.forecast(plain(40), model="ewma", stateless=s).table for s in (False, True))
    pd.testing.assert_frame_equal(healed, fresh)
