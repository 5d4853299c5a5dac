from itertools import product

import grpc
import numpy as np
import pytest

from lowtide import wire
from lowtide.data.series import Series
from lowtide.data.times import DAY, HOUR
from lowtide.v1 import conformal_pb2 as pb
from lowtide.v1.common_pb2 import INTERVAL_METHOD_ADAPTIVE
from lowtide.v1.conformal_pb2_grpc import ConformalServiceStub
from lowtide_conformal.blending import BlendInput, EnsembleMember, blend_batch
from lowtide_conformal.intervals import DECILES

T0 = 19_000 * DAY
PERSISTENCE = 0.93


def wandering(days, seed=0):
    """An autoregression around 300, whose best forecast is known."""
    shocks, values = np.random.default_rng(seed).normal(0, 8, 24 * days), [0.0]
    for shock in shocks[1:]:
        values.append(PERSISTENCE * values[-1] + shock)
    return Series("A", T0, HOUR, 300 + np.float32(values))


def best(series, hour, steps=48):
    return np.float32(300 + (series.values[hour - 1] - 300) * PERSISTENCE ** np.arange(1, steps + 1))


def heedless(series, hour, steps=48):
    return np.full(steps, 300, np.float32)


def replays_of(model, series):
    return {T0 + hour * HOUR: model(series, hour) for hour in range(24, len(series.values), 24)}


def case_at(series, replays, models, hour):
    forecasts = np.array([model(series, hour, 24) for model in models])
    return BlendInput(
        forecasts, list(map(EnsembleMember, replays)), series, T0 + hour * HOUR, 0.9, INTERVAL_METHOD_ADAPTIVE, DECILES
    )


def blend_at(series, replays, models, hour):
    [blended] = blend_batch([case_at(series, replays, models, hour)])
    return blended


@pytest.mark.parametrize("models", [[best], [best, heedless]], ids=["alone", "two members"])
def test_forecasts_that_are_blended_together_get_what_each_gets_alone(models):
    cases = []
    for seed, (days, hidden) in enumerate(product([2, 7, 30, 90], [0, 0, 0.1, 0.5, 0.97, 1])):
        series = wandering(days, seed)
        replays = [replays_of(model, series) for model in models]
        made = [case_at(series, replays, models, 24 * days - early) for early in (0, 10)]
        series.values[np.random.default_rng(seed).random(24 * days) < hidden] = np.nan
        cases += made
    for case, together in zip(cases, blend_batch(cases), strict=True):
        [alone] = blend_batch([case])
        assert together.bounds.calibrated == alone.bounds.calibrated
        for one, other in zip(_numbers(together), _numbers(alone), strict=True):
            assert np.isfinite(one).all()
            np.testing.assert_array_equal(one, other)


def _numbers(blended):
    bounds = blended.bounds
    return blended.values, blended.weights, blended.mean, bounds.lower, bounds.upper, *bounds.quantiles.values()


@pytest.mark.parametrize("time_of_day", [0, 1, 14, 23])
@pytest.mark.parametrize(("model", "first_error"), [(best, 8), (heedless, 8 / (1 - PERSISTENCE**2) ** 0.5)])
def test_hindcasts_from_midnight_give_true_first_bounds_at_any_hour(model, first_error, time_of_day):
    series = wandering(380)
    replays, hours = [replays_of(model, series)], np.arange(76, 378) * 24 + time_of_day
    bounds = [blend_at(series, replays, [model], hour).bounds for hour in hours]
    lower, upper = np.array([(one.lower, one.upper) for one in bounds]).transpose(1, 0, 2)
    actual = series.values[hours[:, None] + np.arange(24)]
    assert ((lower <= actual) & (actual <= upper)).mean() == pytest.approx(0.905, abs=0.025)
    assert (upper - lower)[:, 0].mean() == pytest.approx(2 * 1.645 * first_error, rel=0.25)


@pytest.mark.parametrize("time_of_day", [0, 14])
def test_weights_follow_the_lead_and_ignore_what_is_not_yet_observed(time_of_day):
    series, hour, models = wandering(90), 80 * 24 + time_of_day, [best, heedless]
    replays = [replays_of(model, series) for model in models]
    first = blend_at(series, replays, models, hour)
    assert first.weights[0, 0] > 0.9 > 0.8 > first.weights[0, -1] > 0.4
    series.values[hour:] = 5
    again = blend_at(series, replays, models, hour)
    np.testing.assert_equal(_numbers(first), _numbers(again))


def test_a_gap_is_no_truth():
    series, hour = wandering(40), 39 * 24
    replays = replays_of(best, series)
    series.values[20 * 24 : 22 * 24] = np.nan
    wild_there = replays | {T0 + 20 * DAY: np.full(48, 9000, np.float32)}
    first, second = (blend_at(series, [own], [best], hour).bounds for own in (replays, wild_there))
    np.testing.assert_array_equal(first.upper, second.upper)


def test_a_hindcast_is_held_by_its_fingerprint_and_length_and_bad_tasks_fail_alone(cluster):
    stub, series = cluster.stub("conformal", ConformalServiceStub), wandering(3)
    named = {"model": "m", "start_unix_seconds": [T0 + DAY], "fingerprints": [-7], "step_count": 48}
    new = [{"start_time": wire.timestamp(T0 + DAY), "values": best(series, 24)}]
    target = {"start_time": wire.timestamp(series.end), "forecasts": [{"name": "m", "values": [300] * 24}]}
    good = {"record": "r", "observed": wire.encode_series(series), "coverage": 0.9, "targets": [target]}
    good["members"] = [{"replays": named, "new_replays": new}]

    def held(**changes):
        request = pb.FindReplaysRequest(tasks=[{"record": "r", "wanted": [named | changes]}])
        return stub.FindReplays(request).results[0].held == [True]

    stub.Blend(pb.BlendRequest(tasks=[good]))
    assert not held()
    bad = {
        "neither new nor held": good | {"members": [{"replays": named}]},
        "one fingerprint": good | {"members": [{"replays": named | {"fingerprints": []}}]},
        "no member": good | {"members": []},
        "forecasts of one length": good | {"targets": [target | {"forecasts": []}]},
        "printable": good | {"record": "\0"},
    }
    kept, *refused = stub.Blend(pb.BlendRequest(tasks=[good | {"keep": True}, *bad.values()])).results
    assert len(kept.forecasts[0].interval.upper) == 24
    assert all(cause in result.error.message for cause, result in zip(bad, refused, strict=True))
    assert refused[0].error.code == grpc.StatusCode.NOT_FOUND.value[0]
    assert (held(), held(step_count=24), held(step_count=72), held(fingerprints=[7])) == (True, True, False, False)


@pytest.mark.parametrize(("share", "gain"), [(0.5, 0.2), (1.0, 0.0), (1.5, 0.0)])
def test_members_that_foresee_too_little_of_what_comes_are_blended_more_boldly(share, gain):
    series, hour = wandering(90), 85 * 24
    series.values[hour : hour + 24] = 360

    def partly(series, hour, steps=48):
        return 300 + share * (series.values[hour : hour + steps] - 300)

    replays = replays_of(partly, series)
    mean, blended = partly(series, hour, 24), blend_at(series, [replays] * 2, [partly] * 2, hour).values
    usual = series.values[hour - 168 : hour].mean()
    assert blended[0] == pytest.approx(mean[0])
    assert (blended - mean)[6:].mean() / (mean[0] - usual) == pytest.approx(gain, abs=0.05)


def test_a_member_with_hindcasts_on_every_eighth_day_keeps_its_weight_in_the_afternoon():
    shares = []
    for seed in range(8):
        series = wandering(80, seed)
        daily = replays_of(best, series)
        sparse = {start: values for start, values in daily.items() if start // DAY % 8 == 0}
        shares.append(blend_at(series, [daily, sparse], [best, best], 78 * 24 + 14).weights[1, 0])
    assert np.mean(shares) == pytest.approx(0.5, abs=0.15)
