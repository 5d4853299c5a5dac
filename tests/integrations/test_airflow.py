"""Unchanged DAGs under a real scheduler and triggerer of each Airflow, by the manual's cluster policy."""

import os
import re
import signal
import sqlite3
import subprocess
from contextlib import ExitStack, closing, contextmanager, suppress
from pathlib import Path

import pandas as pd
import pytest
import requests

from tests.support.hosting import eventually, free_port
from tests.support.kubernetes import MANUAL, ROOT
from tests.support.live_grids import live_gateway, move_plans, now
from tests.support.programs import need

pytestmark = [pytest.mark.long, pytest.mark.timeout(900)]

DAGS = """
from datetime import timedelta
from pathlib import Path

from airflow import DAG
from airflow.decorators import task
from lowtide_airflow import wait_for_clean_hour

for_the_work = dict(conn_id="down", labels=dict(app="x"), execution_timeout=timedelta(seconds=2))
with DAG("nightly", schedule=None, default_args=for_the_work):
    @task(execution_timeout=None)
    def work(region):
        Path("{home}/region").write_text(region)

    work('{{{{ ti.xcom_pull(task_ids="wait_for_clean_hour") }}}}')

outage = dict(deadline="1h130s", lowtide_conn_id="down")
for name, options in dict(cancelled=dict(deadline="12h"), outage=outage, typo=dict(deadline="7am")).items():
    with DAG(name, schedule=None) as dag:
        task(task_id="work")(lambda: 1 / 0)()
    wait_for_clean_hour(dag, grids="DE", duration="1h", poke_interval=1, **options)
    globals()[name] = dag
"""


class Airflow:
    def __init__(self, version, home, gateway):
        found = sorted((ROOT / "build").glob(f"airflow-{version}.*/bin"))
        self._bin = need(found, f"Airflow {version}, which `make test-long` installs")[-1]
        self._home, self._port = home, free_port()
        settings = {
            "CORE__LOAD_EXAMPLES": "false",
            "CORE__DAGS_ARE_PAUSED_AT_CREATION": "false",
            "CORE__PARALLELISM": "1",
            "CORE__FERNET_KEY": "",  # Airflow 2's encryption fails with the newest cryptography.
            "CORE__EXECUTION_API_SERVER_URL": f"http://127.0.0.1:{self._port}/execution/",
            "API__BASE_URL": f"http://127.0.0.1:{self._port}",
        }
        self._environment = {
            **{name: value for name, value in os.environ.items() if name != "PYTHONPATH"},
            **{f"AIRFLOW__{name}": value for name, value in settings.items()},
            "PATH": f"{self._bin}{os.pathsep}{os.environ['PATH']}",
            "AIRFLOW_HOME": str(home),
            "AIRFLOW_CONN_LOWTIDE_DEFAULT": gateway.replace("//", "//:secret@"),
            "AIRFLOW_CONN_DOWN": f"http://127.0.0.1:{free_port()}",
        }
        [policy] = re.findall(r"```python\n(# \$AIRFLOW_HOME.*?)```", MANUAL, re.S)
        policy = policy.replace('"07:00"', '"12h", poke_interval=1').replace('"2h"', '"1h"')
        for name, text in (("config/airflow_local_settings.py", policy), ("dags/dags.py", DAGS.format(home=home))):
            (home / name).parent.mkdir(parents=True)
            (home / name).write_text(text)

    def run(self, *arguments):
        done = subprocess.run(
            [self._bin / "airflow", *arguments], env=self._environment, capture_output=True, text=True
        )
        assert done.returncode == 0, done.stdout + done.stderr

    @contextmanager
    def component(self, *arguments):
        command, options = [self._bin / "airflow", *arguments], {"env": self._environment, "start_new_session": True}
        with (
            (self._home / f"{arguments[0]}.log").open("a") as log,
            subprocess.Popen(command, stdout=log, stderr=log, **options) as process,
        ):
            try:
                yield
            finally:
                process.terminate()  # Airflow 2's scheduler has a child outside its group, which only it stops.
                with suppress(subprocess.TimeoutExpired):
                    process.wait(15)
                with suppress(ProcessLookupError):
                    os.killpg(process.pid, signal.SIGKILL)

    @contextmanager
    def api_server(self):
        def is_up():
            with suppress(OSError):
                return requests.get(f"http://127.0.0.1:{self._port}/execution/health").ok

        with self.component("api-server", "--host", "127.0.0.1", "--port", str(self._port), "--apps", "execution"):
            eventually(is_up, 90)
            yield

    def states(self, dag):
        """Of its tasks, and under "" of its run."""
        query = """SELECT task_id, state FROM task_instance WHERE dag_id = :dag
            UNION SELECT '', state FROM dag_run WHERE dag_id = :dag"""
        with closing(sqlite3.connect(self._home / "airflow.db", timeout=30)) as database:
            return dict(database.execute(query, {"dag": dag}))


@pytest.mark.parametrize("version", ["2", "3"])
def test_a_dag_waits_without_a_worker_gets_its_region_and_is_recorded(version):
    home = Path("airflow").resolve()
    with live_gateway("store.db") as (gateway, clean), ExitStack() as stack:
        airflow = Airflow(version, home, gateway.url)
        airflow.run("db", "migrate")
        airflow.run("dags", "reserialize")
        if version == "3":
            stack.enter_context(airflow.api_server())
        for name in ("scheduler", "triggerer"):
            stack.enter_context(airflow.component(name, "--skip-serve-logs"))
        for dag in ("nightly", "cancelled", "outage", "typo"):
            airflow.run("dags", "trigger", dag)

        cancelled, nightly = eventually(lambda: len(jobs := gateway.client.jobs()) == 2 and jobs, 90)
        assert (nightly.schedule.plan.slots[0].start, nightly.schedule.plan.grid) == (clean, "FR")
        gateway.client.cancel_job(cancelled.id)
        # There is one worker, and it gets through the other DAGs meanwhile.
        eventually(
            lambda: (airflow.states("cancelled")[""], airflow.states("outage")[""]) == ("success", "failed"), 180
        )
        assert airflow.states("cancelled")["work"] == "skipped"
        eventually(lambda: airflow.states("typo")[""] == "failed", 90)
        for dag in ("outage", "typo"):
            assert airflow.states(dag).items() >= {"wait_for_clean_hour": "success", "work": "failed"}.items()
        assert airflow.states("nightly").items() >= {"wait_for_clean_hour": "deferred", "work": None}.items()

        start = now().ceil("s") + pd.Timedelta("6s")
        move_plans("store.db", start)
        eventually(lambda: airflow.states("nightly")[""] == "success", 90)
        job = gateway.client.job(nightly.id)
        airflow.run("tasks", "clear", "nightly", "--task-regex", "work", "--downstream", "--yes")
        assert eventually(lambda: gateway.client.job(nightly.id).earlier_runs, 90) == (job.run,)
    assert (home / "region").read_text() == "eu-west-3"
    assert (job.run.grid, job.run.exit_code, job.earlier_runs) == ("FR", 0, ())
    assert start <= job.run.start <= job.run.end
    assert job.labels == {"dag": "nightly", "owner": "airflow", "team": "search"}
