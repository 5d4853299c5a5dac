"""The wait itself, in the triggerer."""

import asyncio
from collections.abc import AsyncIterator
from datetime import datetime, timezone
from typing import Any

from airflow.triggers.base import BaseTrigger, TriggerEvent
from asgiref.sync import sync_to_async

from lowtide_airflow.gateway import connect, load_spec
from lowtide_client import Client, Job, LowtideError

_SETTLED_SECONDS = 4  # The gateway moves no job in its last five seconds.


class CleanHourTrigger(BaseTrigger):
    """Stores the job, follows its plan, and fires at its start.

    If the gateway is lost, its last plan stands. With no plan, it fires at the latest start that meets the deadline, or
    at once if the job can never get one.
    """

    def __init__(self, conn_id: str, job_id: str, spec: dict[str, Any], poll_seconds: float) -> None:
        super().__init__()
        self._arguments = {"conn_id": conn_id, "job_id": job_id, "spec": spec, "poll_seconds": poll_seconds}
        self._conn_id = conn_id
        self._job_id = job_id
        self._spec = load_spec(spec)
        self._poll_seconds = poll_seconds

    def serialize(self) -> tuple[str, dict[str, Any]]:
        return f"{__name__}.{type(self).__name__}", self._arguments

    async def run(self) -> AsyncIterator[TriggerEvent]:
        job: Job | None = None
        start = self._spec.deadline - self._spec.duration
        problem = ""
        while True:
            try:
                newest = await asyncio.wait_for(self._ask(), max(_seconds_until(start), _SETTLED_SECONDS))
                if not job or newest.plan != job.plan:
                    self.log.info("Planned for %s on %s", newest.plan.start, newest.plan.location)
                    for note in newest.notes:
                        self.log.warning("%s", note)
                job, start = newest, newest.plan.start
                if job.state != "planned":
                    break
            except Exception as error:  # Even a missing connection must not cost the DAG its deadline.
                problem = str(error) or "the gateway did not answer in time"
                self.log.warning("No answer from Lowtide, so the start stays at %s: %s", start, problem)
                if not job and isinstance(error, LowtideError) and error.is_permanent:
                    break
            left = _seconds_until(start)
            if left <= _SETTLED_SECONDS:
                await asyncio.sleep(left)
                break
            await asyncio.sleep(min(self._poll_seconds, left - _SETTLED_SECONDS))
        yield TriggerEvent(
            {
                "job_id": self._job_id,
                "spec": self._arguments["spec"],
                "region": job.plan.location if job else self._spec.grids[0],
                "cancelled": bool(job and job.state == "cancelled"),
                "fallback_reason": "" if job else problem[:500],
            }
        )

    async def _ask(self) -> Job:
        client: Client = await sync_to_async(connect)(self._conn_id)
        return await asyncio.to_thread(client.ensure_job, self._job_id, self._spec)


def _seconds_until(moment: datetime) -> float:
    return max(0.0, (moment - datetime.now(timezone.utc)).total_seconds())
