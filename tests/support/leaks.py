import numpy as np
import pandas as pd

from tests.support.tables import day, windy, with_gaps


def assert_blind_to_the_future(client, model, days=16, horizon=30, hour=5):
    """Scramble all that is unknown at the first issue time, which follows a gap that only the future could close."""
    table, weather = windy(days + 4)
    issued = day(days, hour)
    table = with_gaps(table, (days * 24 - 40, days * 24 - 33), (days * 24 + hour - 2, days * 24 + hour + 1))
    other_table, other_weather = table.copy(), weather.copy()
    later = table["time"] >= issued
    noise = np.random.default_rng(0).uniform(0, 900, (later.sum(), 4)).astype(np.float32)
    other_table.loc[later, ["carbon_intensity", "wind", "gas", "nuclear"]] = np.where(noise < 100, np.nan, noise)
    other_table["solar"] = np.where(later, 50.0, np.nan)
    other_weather.loc[weather["issue_time"] > issued, "wind_speed"] *= -3
    other_weather["rain"] = np.where(weather["issue_time"] > issued, 1.0, np.nan)

    def backtest(*inputs):
        result = client.backtest(*inputs, model=model, horizon=horizon, start=issued, end=day(days + 2, hour))
        first = result.table["issue_time"] == issued
        return result.table[first].dropna(axis=1), result.table["forecast"][~first].to_numpy()

    (first, rest), (other_first, other_rest) = backtest(table, weather), backtest(other_table, other_weather)
    assert {"forecast", "lower", "upper"} <= set(first)
    # Batch-mates may change the last bit of a matrix product.
    pd.testing.assert_frame_equal(first, other_first, rtol=1e-5)
    assert not np.allclose(rest, other_rest, rtol=1e-5), "the scrambling must reach the later forecasts"
