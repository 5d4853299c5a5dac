from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import sqlalchemy as sa
from alembic.autogenerate import compare_metadata
from alembic.runtime.migration import MigrationContext

from lowtide import NotReadyError
from lowtide.data.series import Series
from lowtide.data.times import DAY, HOUR
from lowtide_conformal.deprecated import Track, TrackEntry, read_tracks, write_entries
from lowtide_conformal.store import tables as conformal_tables
from lowtide_gateway.store import tables

T0 = 19_000 * DAY


def entry(day, observed=1.0, steps=48):
    series = Series("A", T0 + day * DAY, HOUR, np.full(24, observed, np.float32))
    return TrackEntry("A", series, [("m", series.start, np.full(steps, day, np.float32))])


def write(database, *entries):
    return database.run(lambda connection: write_entries(connection, entries), writing=True)["A"]


def held(database, today):
    track = Track("A", "m", T0 + today * DAY, HOUR)
    return [values for _, values in sorted(database.run(lambda c: read_tracks(c, [track]), False)[track].values())]


@pytest.fixture
def replicas(db_url):
    opened = [conformal_tables.open_database(db_url) for _ in range(4)]
    yield opened
    for database in opened:
        database.close()


def test_replicas_that_start_and_write_at_once_lose_and_double_nothing(replicas):
    with ThreadPoolExecutor(4) as pool:
        list(pool.map(lambda n: write(replicas[n % 4], entry(n // 2, observed=n // 2)), range(80)))
    assert [values[0] for values in held(replicas[0], 40)] == list(range(40))
    np.testing.assert_array_equal(write(replicas[1], entry(0, 0)).values, np.repeat(np.arange(40), 24))


def test_a_revision_replaces_a_gap_does_not_and_the_longer_forecast_stays(replicas):
    write(replicas[0], entry(0, 5))
    assert (write(replicas[0], entry(0, 7, steps=96)).values == 7).all()
    assert (write(replicas[0], entry(0, np.nan, steps=24)).values == 7).all()
    assert [len(values) for values in held(replicas[0], 1)] == [96]


def test_old_residuals_are_dropped(replicas):
    write(replicas[0], entry(0))
    assert len(write(replicas[0], entry(300)).values) == 100 * 24
    assert held(replicas[0], 1) == []


@pytest.mark.parametrize(("module", "owner"), [(conformal_tables, "conformal"), (tables, "gateway")])
def test_the_migrations_build_the_declared_tables_and_a_newer_schema_is_refused(db_url, module, owner):
    database = module.open_database(db_url)
    with database.open().begin() as connection:
        context = MigrationContext.configure(connection, opts={"version_table": f"{owner}_schema"})
        assert compare_metadata(context, module.metadata) == []
        connection.execute(sa.text(f"UPDATE {owner}_schema SET version_num = '9999'"))
    database.close()
    with pytest.raises(NotReadyError, match="newer Lowtide"):
        module.open_database(db_url).open()
