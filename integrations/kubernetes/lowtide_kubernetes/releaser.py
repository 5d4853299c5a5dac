"""Lifts each suspension when its time has come. It never calls the gateway, so no outage of that can hold a Job."""

from contextlib import suppress
from datetime import UTC, datetime, timedelta
from typing import Any

from kubernetes.client import V1Job

from lowtide_client.times import parse_time
from lowtide_kubernetes import jobs
from lowtide_kubernetes.cluster import Cluster


class Releaser:
    def __init__(self, cluster: Cluster, margin: timedelta) -> None:
        self._cluster = cluster
        self._margin = margin

    def reconcile(self, job: V1Job) -> None:
        held = jobs.annotation(job, jobs.HELD)
        if not held:
            return
        generation = job.metadata.generation
        if not job.spec.suspend:  # Somebody has started it early.
            self._cluster.update(job, {jobs.HELD: None})
        elif held == str(generation - 1):  # One edit cannot have been both a resumption and a suspension.
            self._cluster.update(job, {jobs.HELD: str(generation)})
        elif held != str(generation):
            if self._cluster.update(job, {jobs.HELD: None}):
                words = "it may have been resumed and suspended by somebody else, so it is theirs to resume"
                self._cluster.tell(job, "LeftSuspended", words, is_warning=True)
        else:
            start, problem = self._start(job)
            if start <= datetime.now(UTC):
                self._release(job, problem)

    def _start(self, job: V1Job) -> tuple[datetime, str]:
        """When it is to start, and why that is not by a plan."""
        try:
            if planned := jobs.annotation(job, jobs.START):
                return parse_time(planned), jobs.annotation(job, jobs.NO_PLAN)
            spec, _ = jobs.spec_of(job, self._cluster.past_durations(job), self._margin)
        except ValueError as error:
            return datetime.now(UTC), str(error)
        return spec.deadline - spec.duration, "it cannot wait any longer if it is to meet its deadline"

    def _release(self, job: V1Job, problem: str) -> None:
        spec: dict[str, Any] = {"suspend": False}
        with suppress(ValueError):  # That is then the problem, and it runs wherever it can.
            if regions := jobs.regions_of(job):
                planned = jobs.annotation(job, jobs.LOCATION)
                region = planned if planned in regions else regions[0]
                spec["template"] = {"spec": {"nodeSelector": {jobs.REGION_LABEL: region}}}
        if self._cluster.update(job, {jobs.HELD: None, jobs.NO_PLAN: problem or None}, spec):
            words = f"without a plan: {problem}" if problem else f"as planned: {jobs.annotation(job, jobs.PLAN)}"
            self._cluster.tell(job, "Released", words, is_warning=bool(problem))
