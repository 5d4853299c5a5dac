"""What the store clears out by itself, and what only when it is told to."""

import pytest
import sqlalchemy as sa

from lowtide.serving.database_urls import parse_url
from lowtide.settings import Retention
from lowtide_cli.hosting.host import on_service_loop
from lowtide_conformal.store import tables as conformal_tables
from lowtide_gateway.store import retention
from lowtide_statistical.models.linear import Linear
from tests.support.hosting import eventually, hosted
from tests.support.stores import contents
from tests.support.tables import day, plain, windy

pytestmark = pytest.mark.usefixtures("no_late_fits")
KEPT_BY_RECORD = ("artefacts", "sent_series", "record_uses", "conformal_replays", "conformal_record_uses")


def sweep(cluster, **lifetimes):
    kept = Retention(**lifetimes)
    on_service_loop(retention.sweep(cluster.servers["gateway"]._service.database, kept))
    on_service_loop(conformal_tables.cache.expire(cluster.servers["conformal"]._service.database, kept.unused))


def ids_with_records(db_url):
    rows = contents(db_url)
    return [{row[0].rsplit("/")[-1] for row in rows[name]} for name in KEPT_BY_RECORD]


def test_unused_records_expire_by_themselves_on_several_replicas_and_used_ones_stay(db_url, clock):
    options = {"model": "linear", "horizon": 24}
    with hosted(db=db_url) as first, hosted(db=db_url) as second:
        first.client.push(plain(12, "stored"))
        first.client.forecast(plain(12, "once"), **options)
        for cluster in (first, second):
            cluster.client.forecast(plain(12, "sent"), **options)
            cluster.client.forecast("stored", issue_time=day(12), **options)
            assert all("once" in ids for ids in ids_with_records(db_url))
            clock.advance(20 * 24)
        used = {"sent", "stored"}
        eventually(lambda: ids_with_records(db_url) == [used, {"sent"}, used, used, used])
        assert first.client.stored_forecast("stored").details["issue_time"][0] == day(12)


def test_the_records_of_an_older_release_get_a_whole_lifetime(db_url, clock):
    with hosted(db=db_url, retention={"enabled": False}) as cluster:
        cluster.client.forecast(plain(12), model="linear", horizon=24)
        with sa.create_engine(parse_url(db_url), poolclass=sa.NullPool).begin() as connection:
            connection.exec_driver_sql("DELETE FROM record_uses")
            connection.exec_driver_sql("DELETE FROM conformal_record_uses")
        for expected in ({"A"}, set()):
            clock.advance(36 * 24)
            sweep(cluster)
            assert ids_with_records(db_url) == [expected] * len(KEPT_BY_RECORD)


def test_retention_is_off_until_configured_and_spares_what_is_in_use(db_url, clock):
    clock.set(day(10, 0.1).timestamp())
    table, weather = windy(10)
    with hosted(db=db_url, model="ewma", refresh={"enabled": True}) as cluster:
        client = cluster.client
        client.push_covariates(weather)
        client.push(table)
        current = eventually(lambda: client.stored_forecast("A")).table
    with hosted(db=db_url, model="ewma", retention={"enabled": False}) as cluster:
        client = cluster.client
        client.forecast("A", issue_time=day(8))
        client.forecast("A", issue_time=day(8), seed=1)
        client.create_job("A", job_id="finished", duration=1, within=2)
        client.cancel_job(client.create_job("A", duration=1, within=9, start=day(10, 5)).id)
        clock.advance(1)
        waiting = client.create_job("A", job_id="waiting", duration=1, within=5, start=day(17))
        clock.set(day(15).timestamp())
        before = contents(db_url)
        sweep(cluster)
        assert contents(db_url) == before

        sweep(cluster, forecasts="2d", covariates="2d", jobs="2d")
        after = contents(db_url)
        assert (len(before["forecasts"]), len(after["forecasts"]), len(after["what_ifs"])) == (3, 2, 0)
        assert client.stored_forecast("A").table.equals(current)
        assert client.covariates("A")["issue_time"].unique().tolist() == [day(10)], "it reaches past the cutoff"
        assert [job.id for job in client.jobs()] == [waiting.id]
        assert after["observations"] == before["observations"]


def test_old_covariates_go_in_strides_so_that_a_grid_is_not_fitted_again_every_day(clock, calls):
    table, weather = windy(45)
    fits, runs_left, fit_counts = calls(Linear, "fit"), [], []
    with hosted(db="store.db", retention={"enabled": False}) as cluster:
        cluster.client.push(table)
        cluster.client.push_covariates(weather)
        for number in range(49, 53):
            clock.set(day(number).timestamp())
            sweep(cluster, covariates="32d")
            cluster.client.forecast("A", model="linear", issue_time=day(45), horizon=24, intervals="none")
            runs_left.append(cluster.client.covariates("A")["issue_time"].nunique())
            fit_counts.append(len(fits))
    assert (len(set(fit_counts)), len(set(runs_left))) == (1, 1)
    assert fits
    assert runs_left[0] < 46
