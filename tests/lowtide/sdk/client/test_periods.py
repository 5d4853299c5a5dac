"""The dates of a backtest that is given none."""

import pandas as pd
import pytest

from lowtide import InvalidInputError, NotFoundError
from tests.support.hosting import hosted
from tests.support.providers import as_environment, serving_providers
from tests.support.tables import day, plain

QUICK = {"model": "persistence", "intervals": "none"}


@pytest.mark.parametrize(
    ("days", "given", "first", "last"),
    [
        (30, {}, 15, 26),
        (90.5, {}, 59, 86),
        (6, {}, 2, 2),
        (30, {"horizon": 24, "stride": "7d"}, 15, 29),
        (30, {"start": day(20)}, 20, 26),
        (30, {"end": day(16)}, 10, 16),
    ],
)
def test_the_last_weeks_that_can_be_scored(client, days, given, first, last):
    issued = client.backtest(plain(days), **given, **QUICK).details["issue_time"]
    assert (issued.min(), issued.max()) == (day(first), day(last))


def test_grids_share_their_dates_and_a_short_one_has_no_say(client):
    table = pd.concat([plain(30), plain(24, "B"), plain(1, "short", start=day(40))])
    result = client.backtest(table, **QUICK)
    assert (result.scores["forecasts"].to_dict(), list(result.errors)) == ({"A": 9, "B": 9}, ["short"])
    with pytest.raises(InvalidInputError, match="shorten the horizon, or give a start and an end"):
        client.backtest(plain(5))


def test_a_stored_grid_gets_the_same_dates():
    with hosted() as cluster:
        cluster.client.push(plain(30))
        result = cluster.client.backtest(["A", "absent"], **QUICK)
        assert (len(result.details), list(result.errors)) == (12, ["absent"])
        with pytest.raises(NotFoundError):
            cluster.client.backtest("absent")


def test_the_command_says_which_dates_it_chose(lowtide, monkeypatch):
    plain(30).to_csv("one.csv", index=False)
    code, _, said = lowtide("backtest", "one.csv", "--model", "persistence", "--intervals", "none")
    assert code == 0
    assert "issued from 2023-01-17T00:00Z to 2023-01-28T00:00Z" in said
    with serving_providers() as (_, settings):
        for name, value in as_environment(settings).items():
            monkeypatch.setenv(name, value)
        code, _, said = lowtide("backtest", "one.csv", "--model", "persistence", "--zone", "DE")
    assert code == 0
    assert "issued from 2023-01-17T00:00Z to 2023-01-28T00:00Z" in said
