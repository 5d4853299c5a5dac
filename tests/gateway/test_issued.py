"""An issued forecast never changes, and a what-if never becomes the latest."""

import pandas as pd
import pytest

from lowtide import NotFoundError
from lowtide.data import times
from tests.support.hosting import eventually, hosted
from tests.support.tables import day, plain, windy


@pytest.fixture
def client(cluster, clock):
    clock.set(day(20, 0.5).timestamp())
    cluster.client.push(plain(20))
    return cluster.client


def test_a_second_forecast_for_one_issue_time_is_answered_and_leaves_the_first_as_it_is(client):
    first = client.forecast("A", model="lowtide-mini", issue_time=day(20))
    assert len(client.forecast("A", model="lowtide-mini", issue_time=day(20), horizon=1).table) == 1
    client.forecast("A", model="ewma", issue_time=day(20))
    for choice in ({}, {"model": "lowtide-mini"}, {"issue_time": day(20)}):
        assert client.stored_forecast("A", **choice).table.equals(first.table)


@pytest.mark.parametrize(
    "what_if",
    [
        {"issue_time": day(2000)},
        {"issue_time": day(20, 3)},
        {"covariates": windy(20)[1]},
        {"lookback": 48},
        {"imputer": "linear"},
    ],
)
def test_a_what_if_is_found_by_its_own_time_alone(client, clock, what_if):
    real = client.forecast("A", model="ewma", issue_time=day(20))
    imagined = client.forecast("A", model="ewma", **what_if)
    issued = imagined.details["issue_time"][0]
    clock.set(day(3000).timestamp())
    for choice in ({}, {"model": "ewma"}, {"issue_time": issued + pd.Timedelta("1s")}, {"date": day(20)}):
        assert client.stored_forecast("A", **choice).table.equals(real.table)
    assert client.stored_forecast("A", issue_time=issued).details["issue_time"][0] == issued


def test_a_what_if_does_not_take_the_place_of_the_forecast_for_its_time(client):
    client.forecast("A", model="ewma", issue_time=day(21))
    with pytest.raises(NotFoundError):
        client.stored_forecast("A")
    for_want_of_another = client.forecast("A", model="ewma", issue_time=day(20), lookback=48)
    assert client.stored_forecast("A", model="ewma").table.equals(for_want_of_another.table)
    real = client.forecast("A", model="ewma", issue_time=day(20))
    assert client.stored_forecast("A", issue_time=day(20)).table.equals(real.table)


def test_data_that_comes_in_the_second_of_a_refresh_gets_a_forecast_of_its_own(db_url, monkeypatch):
    now = [day(20).timestamp()]
    monkeypatch.setattr(times, "now", lambda: now[0])
    with hosted(db=db_url, refresh={"enabled": True}, model="ewma") as cluster:
        client, database = cluster.client, cluster.servers["gateway"]._service.database
        client.push(plain(20))
        first = eventually(lambda: client.stored_forecast("A"))
        client.push(plain(20, level=600))
        due = "SELECT due FROM refreshes WHERE leased_until IS NULL"
        eventually(lambda: database.run(lambda c: c.exec_driver_sql(due).scalar(), False) == now[0] + 1)
        now[0] += 1
        eventually(lambda: client.stored_forecast("A").table["forecast"].mean() > 500)
        assert client.stored_forecast("A", issue_time=day(20)).table.equals(first.table)
