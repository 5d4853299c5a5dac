"""Money and carbon saved as the carbon price rises, on ten zones' day-ahead prices of 2024."""

from pathlib import Path

import click
import pandas as pd

from benchmarks.common import data_argument, report, series_in
from lowtide import wire
from lowtide.data.times import DAY, HOUR, parse_time
from lowtide.sdk.client.prices import price_messages
from lowtide.sdk.client.requests import forecast_inputs
from lowtide.v1 import pipeline_pb2
from lowtide.v1.scheduling_pb2 import JobSpec
from lowtide_gateway.scheduling import Curve, Demand, true_curve
from lowtide_gateway.scheduling.ranking import Candidate, rank, slots_of
from lowtide_gateway.store.prices import decode_prices
from tests.support.hosting import hosted

_FIRST = parse_time("2024-01-01T14:00")  # By then, the prices of the next 24 h are published.
_LAST = parse_time("2024-12-29T14:00")
_DURATION = 4 * HOUR
_CARBON_PRICES = {"money alone": 0, **{f"{price} per tonne": price for price in (50, 100, 200, 500, 1000, 5000)}}


@click.command()
@data_argument
def main(data: Path) -> None:
    table = pd.read_parquet(data / "prices/day_ahead.parquet").rename(columns={"price_eur_mwh": "price"})
    prices = {message.grid: message for message in price_messages(table)}
    truth = {one.grid: one for one in series_in(data / "world/test.parquet") if one.grid in prices}
    request = pipeline_pb2.BacktestRequest(
        inputs=forecast_inputs(list(truth.values()), None),
        options=pipeline_pb2.ForecastOptions(horizon=wire.duration(DAY)),
        start_time=wire.timestamp(_FIRST),
        end_time=wire.timestamp(_LAST),
    )
    with hosted() as cluster:
        forecasts = [result.forecast for part in cluster.stub().Backtest(request) for result in part.results]
    known = {grid: decode_prices(message) for grid, message in prices.items()}
    paid = {grid: Curve(one.start_time.seconds, HOUR, wire.floats(one.values)) for grid, one in prices.items()}
    rows = []
    for forecast in forecasts:
        grid, start = forecast.grid, forecast.start_time.seconds
        demand = Demand(_DURATION, start, start + DAY)
        plans = {"at once": demand.at_once}
        for name, carbon_price in {**_CARBON_PRICES, "carbon alone": None}.items():
            spec = JobSpec(duration=wire.duration(_DURATION), carbon_price=carbon_price)
            plans[name] = slots_of(rank([Candidate(grid, forecast, known[grid])], spec, demand).plan)
        outcomes = [
            (name, paid[grid].mean(slots), true_curve(truth[grid]).mean(slots)) for name, slots in plans.items()
        ]
        if not pd.DataFrame(outcomes).isna().any(axis=None):
            rows += outcomes
    means = pd.DataFrame(rows, columns=["plan", "EUR/MWh", "g/kWh"]).groupby("plan", sort=False).mean()
    saved = (100 * (1 - means / means.loc["at once"])).set_axis(["money saved, %", "carbon saved, %"], axis=1)
    report(f"{len(rows) // len(means):,} jobs", means.join(saved), 1)


if __name__ == "__main__":
    main()
