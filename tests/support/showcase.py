"""A gateway that holds real grids as if they were live, for the dashboard's tests."""

from contextlib import contextmanager

import pandas as pd

from lowtide import Basis, wire
from lowtide.v1.common_pb2 import Series
from lowtide.v1.pipeline_pb2 import ForecastInput, ForecastRequest
from lowtide_cli.hosting.host import on_service_loop
from lowtide_gateway.store import forecasts
from lowtide_gateway.store.tables import open_database
from tests.support.hosting import eventually, hosted

HOUR, DAY = pd.Timedelta("1h"), pd.Timedelta("1D")
HOME = "DE"  # In a store of any size, with past forecasts and jobs.
STALE, SUSPECT = "PL", "US-FLA-FPL"
_HISTORY = 12 * DAY


@contextmanager
def showcase(data, count, db):
    """`data` is the folder of real data. Yields the cluster once each of `count` grids has a forecast."""
    now = pd.Timestamp.now("UTC").floor("h")
    with hosted(db=db, http_port=0, model="lowtide-mini", refresh={"enabled": True, "every": "1000d"}) as cluster:
        client = cluster.client
        for scope, table in _tables(data, count, now).items():
            client.push(table, basis=Basis(scope))
        eventually(lambda: client.grids()["forecast_issue_time"].count() == count, seconds=200)
        issue_as_the_loop(cluster, db, HOME, [now - days * DAY for days in (3, 2, 1)])
        for days, name in enumerate(["nightly-backup", "train-ranker", "reindex"], 1):
            allowed = now.floor("D") - (days + 1) * DAY + 18 * HOUR
            job = {"grids": [HOME], "duration": "3h", "within": "24h", "power_kw": 40 * days, "start": allowed}
            client.record_run(name, started=allowed + 16 * HOUR, ended=allowed + 19 * HOUR, exit_code=0, job=job)
        client.create_job(HOME, job_id="weekly-report", duration="2h", within="48h", power_kw=12)
        yield cluster


def issue_as_the_loop(cluster, db, grid, issue_times, token=None):
    """Store the forecasts that the refresh loop would have issued at these times."""
    request = ForecastRequest(inputs=[ForecastInput(series=Series(grid=grid))])
    issued, metadata = [], [("authorization", f"Bearer {token}")] if token else []
    for time in issue_times:
        request.issue_time.CopyFrom(wire.timestamp(int(time.timestamp())))
        issued.append(cluster.stub().Forecast(request, metadata=metadata).results[0].forecast)

    async def save():
        database = open_database(db)
        await database.write(lambda connection: forecasts.save(connection, issued, scheduled=True))
        database.close()

    on_service_loop(save())


def _tables(data, count, now):
    """By scope. The data has about 140 zones, so further grids are other years of them, such as `AT-2022`."""
    mixed = _recent(data / "benchmark/lifecycle.parquet", 2021, now)
    if count == 1:
        return {"lifecycle": mixed[mixed["grid"] == HOME]}
    mixed.loc[mixed["grid"] == STALE, "time"] -= 60 * DAY
    mixed.loc[(mixed["grid"] == SUSPECT) & (mixed["time"] >= now - 3 * HOUR), "carbon_intensity"] *= 100
    tables = {"lifecycle": mixed}
    for year, scope in (2023, "lifecycle"), (2022, "direct"):
        if room := count - sum(table["grid"].nunique() for table in tables.values()):
            world = _recent(data / "world/pretrain.parquet", year, now).rename(columns={scope: "carbon_intensity"})
            world = world[["grid", "time", "carbon_intensity"]].dropna()
            world["grid"] += "" if year == 2023 else f"-{year}"
            chosen = world[world["grid"].isin(world["grid"].unique()[:room])]
            tables[scope] = pd.concat([tables.get(scope), chosen])
    return tables


def _recent(path, year, now):
    """Some days of that year's May, moved by whole days so that they end now and keep their time of day."""
    end = now.replace(year=year, month=5, day=20)
    table = pd.read_parquet(path, filters=[("time", ">=", end - _HISTORY), ("time", "<", end)])
    return table.assign(grid=table["grid"].astype(str), time=table["time"] + (now - end))
