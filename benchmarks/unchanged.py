"""Prints a digest of each model's answers on simulated grids. A refactoring must leave every line as it was."""

import hashlib

import click
import pandas as pd

from tests.support.hosting import hosted
from tests.support.tables import day, plain, windy, with_gaps

MODELS = ("auto", "persistence", "ewma", "linear", "xgboost", "dacf", "sarimax", "litecast", "lowtide-mini")


def _digest(table: pd.DataFrame) -> str:
    return hashlib.sha256(table.to_csv(index=False).encode()).hexdigest()[:16]


@click.command()
def main() -> None:
    hourly, weather = windy(50)
    hourly = with_gaps(hourly, (1000, 1010))
    with hosted() as cluster:
        client = cluster.client
        for model in MODELS:
            # The fitted models would take a minute each over their hindcasts, which `auto` exercises.
            intervals = "adaptive" if model in ("auto", "ewma") else "none"
            result = client.forecast(
                hourly, weather, model=model, issue_time=day(49, 7), intervals=intervals, stateless=True
            )
            click.echo(f"{_digest(result.table)}  {model}")
        click.echo(f"{_digest(client.forecast(plain(12, step='5min'), stateless=True).table)}  auto at 5 min")
        click.echo(f"{_digest(client.backtest(hourly, start=day(20), end=day(23)).table)}  backtest")
        click.echo(f"{_digest(client.impute(hourly).table)}  impute")


if __name__ == "__main__":
    main()
