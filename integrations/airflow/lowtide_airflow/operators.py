"""The sensor that goes before a DAG's tasks, and the operator that goes after them."""

import asyncio
import hashlib
import time
from collections.abc import Mapping, Sequence
from contextlib import suppress
from datetime import datetime, timedelta, timezone
from typing import Any

from lowtide_airflow.gateway import DEFAULT_CONNECTION, IS_AIRFLOW_2, connect, dump_spec, load_spec
from lowtide_airflow.trigger import CleanHourTrigger
from lowtide_client import JobSpec, LowtideError, Run, parse_deadline, parse_duration
from lowtide_client.times import format_time, parse_time

if IS_AIRFLOW_2:
    from airflow.exceptions import AirflowSkipException
    from airflow.models import DAG, BaseOperator
    from airflow.sensors.base import BaseSensorOperator
else:
    from airflow.sdk import DAG, BaseOperator, BaseSensorOperator
    from airflow.sdk.exceptions import AirflowSkipException

_PLAN_KEY = "lowtide_plan"
_RUN_KEY = "lowtide_run"
_MARGIN = timedelta(minutes=2)  # Left before the deadline, for tasks to be scheduled.
_UNDEFERRED_SECONDS = 2
_RETRY_SECONDS = (1, 5, 30, None)
# A DAG's `default_args` are meant for its work. These would end the wait, or hold it up.
_NOT_INHERITED = {"execution_timeout": None, "depends_on_past": False, "wait_for_downstream": False, "sla": None}


class CleanHourSensor(BaseSensorOperator):
    """Waits for the cleanest start, without a worker, and returns the chosen grid or region as `grids` names it.

    `duration`, such as "2h", is that of the tasks that follow. They must end by the `deadline`: "8h" from when the
    sensor starts, the next "07:00" by the clock of the DAG, or a date and time. A cancelled plan skips it.
    """

    template_fields = ("grids", "duration", "deadline", "labels")

    def __init__(
        self,
        *,
        grids: str | Sequence[str],
        duration: str,
        deadline: str,
        power_kw: float | None = None,
        carbon_price: float | None = None,
        lowtide_pool: str = "",
        labels: Mapping[str, str] | None = None,
        lowtide_conn_id: str = DEFAULT_CONNECTION,
        **options: Any,
    ) -> None:
        super().__init__(**{"retries": 2, "retry_delay": timedelta(seconds=10)} | options | _NOT_INHERITED)
        if not grids:
            raise ValueError("name at least one grid or cloud region")
        self.grids = grids
        self.duration = duration
        self.deadline = deadline
        self.power_kw = power_kw
        self.carbon_price = carbon_price
        self.lowtide_pool = lowtide_pool
        self.labels = labels
        self.lowtide_conn_id = lowtide_conn_id

    def execute(self, context: Any) -> str | None:
        now = datetime.now(timezone.utc)
        grids = [self.grids] if isinstance(self.grids, str) else list(self.grids)
        try:
            duration = parse_duration(self.duration)
            deadline = parse_deadline(self.deadline, now, getattr(self.dag.timezone, "name", None))
        except ValueError as error:
            self.log.warning("Starting without a plan: %s", error)
            return grids[0]
        spec = JobSpec(
            grids=grids,
            duration=duration,
            deadline=deadline - _MARGIN,
            start=now,
            power_kw=self.power_kw,
            carbon_price=self.carbon_price,
            pool=self.lowtide_pool,
            labels={"dag": self.dag_id, "owner": self.owner, **(self.labels or {})},
        )
        # A retry of the sensor finds its plan again. A DAG run that is cleared gets a new start, and so a new plan.
        run = context["dag_run"]
        identity = f"{run.run_id} {run.start_date.timestamp()} {self.task_id} {context['ti'].map_index}"
        job_id = f"{self.dag_id[:100]}/{hashlib.sha256(identity.encode()).hexdigest()[:16]}"
        context["ti"].xcom_push(key=_PLAN_KEY, value={"conn_id": self.lowtide_conn_id, "job_id": job_id})
        trigger = CleanHourTrigger(self.lowtide_conn_id, job_id, dump_spec(spec), self.poke_interval)
        # Airflow can fail a task whose trigger fires before its worker has gone. So a start that is due, as it is on
        # the retry after that, is not deferred.
        with suppress(asyncio.TimeoutError):
            return self.resume(context, asyncio.run(_first_event(trigger)))
        self.defer(trigger=trigger, method_name="resume")
        return None

    def resume(self, context: Any, event: dict[str, Any]) -> str:
        if event["cancelled"]:
            raise AirflowSkipException(f"Lowtide's job {event['job_id']} was cancelled")
        if event["fallback_reason"]:
            self.log.warning("Starting without a plan: %s", event["fallback_reason"])
        started = event | {"conn_id": self.lowtide_conn_id, "start": format_time(datetime.now(timezone.utc))}
        context["ti"].xcom_push(key=_RUN_KEY, value=started)
        with suppress(Exception):  # The end's report says it all.
            _record(started, None, None)
        return str(event["region"])


class RecordRunOperator(BaseOperator):
    """Records the run that a sensor began, however its tasks ended. It is a teardown, so the DAG's state is theirs."""

    def __init__(self, *, sensor_task_id: str, **options: Any) -> None:
        super().__init__(**options | _NOT_INHERITED | {"retries": 0})
        self.sensor_task_id = sensor_task_id
        self.as_teardown()

    def execute(self, context: Any) -> None:
        started = context["ti"].xcom_pull(task_ids=self.sensor_task_id, key=_RUN_KEY)
        if not started:
            if plan := context["ti"].xcom_pull(task_ids=self.sensor_task_id, key=_PLAN_KEY):
                with suppress(LowtideError):
                    connect(plan["conn_id"]).cancel_job(plan["job_id"])
            raise AirflowSkipException("the sensor started no run")
        # Tasks that are cleared start their DAG run again, without the sensor. That is another run of the job.
        started["start"] = format_time(max(parse_time(started["start"]), context["dag_run"].start_date))
        end, exit_code = datetime.now(timezone.utc), int(self._has_failed(context))
        # Not by Airflow's retries, each of which would take its own start for the run's end.
        for wait in _RETRY_SECONDS:
            try:
                return _record(started, end, exit_code)
            except LowtideError as error:
                if error.is_permanent or wait is None:
                    command = f"lowtide record {started['job_id']} --start {started['start']} --end {format_time(end)}"
                    self.log.error("The run was not recorded. `%s` records it.", command)
                    raise
                time.sleep(wait)
        return None

    def _has_failed(self, context: Any) -> bool:
        run, instance = context["dag_run"], context["ti"]
        if IS_AIRFLOW_2:
            states = [one.state for one in run.get_task_instances() if one.task_id in self.upstream_task_ids]
        else:
            found = instance.get_task_states(self.dag_id, task_ids=list(self.upstream_task_ids), run_ids=[run.run_id])
            states = list(found.get(run.run_id, {}).values())
        return any(state in ("failed", "upstream_failed") for state in states)


def wait_for_clean_hour(dag: DAG, **options: Any) -> CleanHourSensor:
    """Put a `CleanHourSensor` with these options before all of a DAG's tasks, and a `RecordRunOperator` after them."""
    roots = dag.roots
    # A teardown does not decide the DAG's state, so it would hide a failure of the work before it.
    work = {task.task_id: task for task in dag.tasks if not task.is_teardown}
    leaves = [task for task in work.values() if work.keys().isdisjoint(task.downstream_task_ids)]
    sensor = CleanHourSensor(dag=dag, **{"task_id": "wait_for_clean_hour", "labels": None, **options})
    sensor.set_downstream(roots)
    RecordRunOperator(dag=dag, task_id=f"{sensor.task_id}_record", sensor_task_id=sensor.task_id).set_upstream(leaves)
    return sensor


async def _first_event(trigger: CleanHourTrigger) -> Any:
    return (await asyncio.wait_for(anext(trigger.run()), _UNDEFERRED_SECONDS)).payload


def _record(started: dict[str, Any], end: datetime | None, exit_code: int | None) -> None:
    run = Run(parse_time(started["start"]), end, exit_code, started["region"], None, started["fallback_reason"])
    connect(started["conn_id"]).record_run(started["job_id"], run, load_spec(started["spec"]))
