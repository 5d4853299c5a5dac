"""What both bundled models that read covariates must do."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from lowtide import InvalidInputError
from tests.support.covariates import TABLE, WEATHER, forecast, unrelated
from tests.support.hosting import hosted
from tests.support.tables import day, finer, mape, with_gaps

pytestmark = pytest.mark.parametrize("model", ["lowtide-base", "lowtide-weather"])


def mean_mape(client, model, weather, first=14, last=35):
    result = client.backtest(TABLE, weather, model=model, start=day(first), end=day(last), intervals="none")
    return result.scores["mape"].item()


@pytest.mark.parametrize(("first", "last", "share"), [(3, 6, 0.85), (14, 35, 0.4)])
def test_it_learns_from_the_context_what_a_covariate_does(client, model, first, last, share):
    informed, blind = (mean_mape(client, one, WEATHER, first, last) for one in (model, "lowtide-mini"))
    assert informed < share * blind


def test_names_units_and_order_do_not_matter(client, model):
    both = unrelated(1).assign(wind_speed=WEATHER["wind_speed"])
    other = both.rename(columns={"wind_speed": "'; 風 %s"}).assign(**{"elsewhere 1": both["elsewhere 1"] * 3600 + 273})
    np.testing.assert_allclose(*(forecast(client, model, runs).table["forecast"] for runs in (both, other)), rtol=2e-3)


def test_useless_covariates_do_little_harm(client, model):
    assert mean_mape(client, model, unrelated(3)) < 1.08 * mean_mape(client, "lowtide-mini", None)
    crowded = unrelated(6).assign(wind_speed=WEATHER["wind_speed"])
    assert mean_mape(client, model, crowded) < 1.25 * mean_mape(client, model, WEATHER)


@pytest.mark.parametrize("hours", [24, 95, 96, 120])
def test_values_do_not_depend_on_the_horizon(client, model, hours):
    short, long = (forecast(client, model, horizon=horizon).table["forecast"] for horizon in (hours, 504))
    np.testing.assert_allclose(short, long[:hours], rtol=1e-4)


def test_gaps_fine_steps_and_covariates_that_cannot_be_used(client, model):
    awkward = WEATHER.assign(
        constant=1.0,
        new=WEATHER["wind_speed"].where(WEATHER["issue_time"] >= day(20)),
        patchy=WEATHER["wind_speed"].where(WEATHER.index % 7 > 0) ** 2,
    )
    table = with_gaps(finer(TABLE, "15min"), (900, 1100), (1800, 1830))
    result = forecast(client, model, awkward, table=table)
    assert any(note.endswith(": constant, new") for note in result.details["notes"][0])
    assert mape(result, table) < 0.5 * mape(forecast(client, model, None, table=table), table)


def test_one_placeholder_does_not_spoil_a_covariate(client, model):
    spoiled = WEATHER.assign(wind_speed=WEATHER["wind_speed"].mask(WEATHER["time"] == day(12, 5), -9999))
    assert mape(forecast(client, model, spoiled), TABLE) < 1.5 * mape(forecast(client, model), TABLE)


@pytest.mark.parametrize("mode", ["head", "full"])
def test_it_is_tuned_on_a_grid_and_its_covariates_and_then_served(lowtide, model, mode):
    TABLE.to_csv("grid.csv", index=False)
    # Here a run is worthless after its first day, which only tuning can know.
    later = WEATHER["time"] - WEATHER["issue_time"] >= pd.Timedelta("1D")
    misleading = WEATHER["wind_speed"].mask(later, 12 - WEATHER["wind_speed"])
    WEATHER.assign(wind_speed=misleading).to_csv("weather.csv", index=False)
    command = ("finetune", "grid.csv", "--model", model, "--mode", mode, "--steps", 12, "--batch-size", 4)
    assert lowtide(*command, "--covariates", "weather.csv", "--output", "tuned")[0] == 0
    manifest = json.loads(Path("tuned/lowtide.json").read_text())
    assert manifest["error_after"] < manifest["error_before"]
    with hosted(checkpoints={"own": "tuned"}) as cluster:
        tuned, bundled = (forecast(cluster.client, model, days=35, mode=mode) for mode in ("fine-tuned", "zero-shot"))
        assert (tuned.details["model"][0], tuned.table.equals(bundled.table)) == ("own", False)
        with pytest.raises(InvalidInputError, match="would see its own future"):
            forecast(cluster.client, "own")
