"""Simulated grids that end at the present, for programs that go by the real clock."""

from contextlib import contextmanager

import numpy as np
import pandas as pd
import sqlalchemy as sa

from lowtide_gateway.store import jobs
from lowtide_gateway.store.tables import open_database
from tests.support.hosting import eventually, hosted

HOUR = pd.Timedelta("1h")


def now():
    return pd.Timestamp.now("UTC")


@contextmanager
def live_gateway(db, **settings):
    """Gives the cluster, and the hour in which DE and the cleaner FR are cleanest. It is about five hours away."""
    present = now().floor("h")
    times = pd.date_range(end=present - HOUR, periods=72, freq="h")
    clean = present + 5 * HOUR
    shape = np.where(times.hour == clean.hour, 0.5, 1 + (times.hour - clean.hour) % 24 / 100)
    tables = [
        pd.DataFrame({"grid": grid, "time": times, "carbon_intensity": level * shape})
        for grid, level in (("DE", 400), ("FR", 50))
    ]
    settings = {"http_port": 0, "model": "persistence", "security": {"write_tokens": ["secret"]}} | settings
    with hosted({"token": "secret"}, db=str(db), refresh={"enabled": True}, **settings) as cluster:
        cluster.client.push(pd.concat(tables))
        eventually(lambda: cluster.client.grids()["forecast_issue_time"].count() == 2)
        yield cluster, clean


def move_plans(db, start, chosen=lambda job: True):
    """As re-planning would, so that a test need not wait for hours."""

    def move(connection: sa.Connection):
        for job in filter(chosen, list(jobs.waiting(connection, now().timestamp()))):
            [slot] = job.schedule.plan.slots
            slot.start_time.seconds = int(start.timestamp())
            slot.end_time.seconds = slot.start_time.seconds + job.spec.duration.seconds
            jobs.update(connection, job)

    database = open_database(str(db))
    database.run(move, writing=True)
    database.close()
