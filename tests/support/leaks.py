import numpy as np
import pandas as pd

from tests.support.tables import day, finer, windy, with_gaps


def with_two_futures(days, hour, step="1h"):
    """The issue time, and two sets of history and weather that differ in all that is unknown at it.

    It follows a gap that only the future could close.
    """
    table, weather = windy(days + 4)
    table, per_hour, issued = finer(table, step), pd.Timedelta("1h") // pd.Timedelta(step), day(days, hour)
    at = int((table["time"] < issued).sum())
    table = with_gaps(table, (at - 45 * per_hour, at - 38 * per_hour), (at - 2, at + 1))
    other_table, other_weather = table.copy(), weather.copy()
    later = table["time"] >= issued
    noise = np.random.default_rng(0).uniform(0, 900, (later.sum(), 4)).astype(np.float32)
    other_table.loc[later, ["carbon_intensity", "wind", "gas", "nuclear"]] = np.where(noise < 100, np.nan, noise)
    other_table["solar"] = np.where(later, 50.0, np.nan)
    other_weather.loc[weather["issue_time"] > issued, "wind_speed"] *= -3
    other_weather["rain"] = np.where(weather["issue_time"] > issued, 1.0, np.nan)
    return issued, (table, weather), (other_table, other_weather)


def assert_same_first_and_other_rest(one, other):
    """Each is the table of the first forecast, and the values of later ones."""
    assert {"forecast", "lower", "upper"} <= set(one[0])
    # Batch-mates may change the last bit of a matrix product.
    pd.testing.assert_frame_equal(one[0], other[0], rtol=1e-5)
    assert not np.allclose(one[1], other[1], rtol=1e-5), "the scrambling must reach the later forecasts"


def assert_blind_to_the_future(client, model, days=16, horizon=30, hour=5, step="1h", weather_days=None):
    """Scramble all that is unknown at a backtest's first issue time. Returns that forecast's details."""
    issued, *futures = with_two_futures(days, hour, step)
    period = {"start": issued, "end": day(days + 2, hour), "horizon": horizon}
    since = day(days - (weather_days or days))
    results = [
        client.backtest(table, runs[runs["issue_time"] >= since], model=model, **period) for table, runs in futures
    ]

    def split(table):
        first = table["issue_time"] == issued
        return table[first].dropna(axis=1), table["forecast"][~first].to_numpy()

    assert_same_first_and_other_rest(*(split(result.table) for result in results))
    return results[0].details.iloc[0]


def assert_stored_grids_are_blind_to_the_future(client, model, days, hour, step):
    """The same through the store, which by then holds fits and replays of later days too."""
    issued, *futures = with_two_futures(days, hour, step)
    answers = []
    for grid, (table, weather) in zip("AB", futures, strict=True):
        client.push(table.assign(grid=grid))
        client.push_covariates(weather.assign(grid=grid))
        later = client.forecast(grid, model=model, horizon=30, issue_time=day(days + 4))
        first = client.forecast(grid, model=model, horizon=30, issue_time=issued)
        answers.append((first.table.drop(columns="grid"), later.table["forecast"].to_numpy()))
    assert_same_first_and_other_rest(*answers)
