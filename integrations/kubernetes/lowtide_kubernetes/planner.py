"""All that takes the gateway: storing each held Job, copying its plan onto it, and recording its runs."""

import logging
from collections.abc import Mapping
from dataclasses import replace
from datetime import UTC, datetime, timedelta

from kubernetes.client import V1Job

from lowtide_client import Client, Job, JobSpec, LowtideError, Run
from lowtide_client.times import format_time
from lowtide_kubernetes import jobs
from lowtide_kubernetes.cluster import Cluster

_PAST_RUNS = 5
_LONGEST_REASON = 500
_SETTLED = timedelta(seconds=4)  # The gateway moves no job in its last five seconds.
_log = logging.getLogger(__name__)


class Planner:
    def __init__(self, cluster: Cluster, gateway: Client, margin: timedelta, poll: timedelta) -> None:
        self._cluster = cluster
        self._gateway = gateway
        self._margin = margin
        self._poll = poll
        self._own = {"lowtide/cluster": cluster.id}
        self._planned: dict[str, Job] = {}
        self._next_poll = datetime.now(UTC)
        self._failed: set[str] = set()  # Since the last poll.

    def poll(self) -> None:
        """Now and then, and just before each start: read the waiting plans, and cancel those whose Jobs are gone."""
        now = datetime.now(UTC)
        if now < self._next_poll:
            return
        self._next_poll = now + self._poll
        self._failed.clear()
        self._planned = {job.id: job for job in self._gateway.jobs(self._own, planned_only=True)}
        last_calls = (job.plan.start - _SETTLED for job in self._planned.values())
        self._next_poll = min([self._next_poll, *(moment for moment in last_calls if moment > now)])

        for _ in range(len(self._cluster.deleted)):
            gone, deleted_at = self._cluster.deleted[0]
            if run := jobs.run_of(gone, deleted_at):
                self._record(gone, run)
            elif self._gateway.job(jobs.id_of(gone)):
                self._gateway.cancel_job(jobs.id_of(gone))
            self._cluster.deleted.popleft()
        held = {jobs.id_of(job) for job in self._cluster.jobs() if jobs.annotation(job, jobs.HELD)}
        for job_id in self._planned.keys() - held:
            if not self._cluster.has_use_for(job_id):
                self._gateway.cancel_job(job_id)

    def reconcile(self, job: V1Job) -> None:
        """After a failure, a Job is not tried again until the next poll."""
        job_id = jobs.id_of(job)
        if job_id not in self._failed:
            self._failed.add(job_id)
            if self._succeeds(job):
                self._failed.remove(job_id)

    def _succeeds(self, job: V1Job) -> bool:
        if jobs.annotation(job, jobs.HELD):
            return self._follow(job) if jobs.annotation(job, jobs.PLAN) else self._plan(job)
        if (run := jobs.run_of(job)) and self._record(job, run):
            self._cluster.update(job, {jobs.RECORDED: jobs.as_recorded(run)})
        return True

    def _plan(self, job: V1Job) -> bool:
        """Without a plan, it starts at once if it can never get one, and else as late as it can."""
        try:
            spec, assumed = self._spec(job)
        except (ValueError, LowtideError) as error:  # Without its duration, no later start is safe.
            self._fall_back(job, error, None)
            return False
        try:
            stored = self._planned[jobs.id_of(job)] = self._gateway.ensure_job(jobs.id_of(job), spec)
        except LowtideError as error:
            self._fall_back(job, error, None if error.is_permanent else spec.deadline - spec.duration)
            return False
        self._show(job, stored, {jobs.ASSUMED: assumed or None})
        return True

    def _fall_back(self, job: V1Job, error: Exception, latest: datetime | None) -> None:
        start = format_time(latest or job.metadata.creation_timestamp)
        reason = str(error)[:_LONGEST_REASON]
        is_news = jobs.annotation(job, jobs.START) != start
        if is_news and self._cluster.update(job, {jobs.START: start, jobs.NO_PLAN: reason}) and latest:
            words = f"{reason}; it starts at {start}, unless a plan can be had by then"
            self._cluster.tell(job, "NoPlan", words, is_warning=True)

    def _follow(self, job: V1Job) -> bool:
        """A plan that is no longer among the waiting ones has begun, or was cancelled."""
        stored = self._planned.get(jobs.id_of(job))
        # If they differ, it may be that another replica knows better.
        if not stored or jobs.plan_annotations(job, stored.plan)[jobs.PLAN] != jobs.annotation(job, jobs.PLAN):
            stored = self._gateway.job(jobs.id_of(job))
        if stored:
            self._planned[stored.id] = stored
            self._show(job, stored, {})
        return bool(stored)

    def _show(self, job: V1Job, stored: Job, more: Mapping[str, str | None]) -> None:
        if stored.state == "cancelled":
            if self._cluster.update(job, {jobs.HELD: None}):
                self._cluster.tell(job, "LeftSuspended", "its plan was cancelled", is_warning=True)
            return
        shown = jobs.plan_annotations(job, stored.plan)
        old = jobs.annotation(job, jobs.PLAN)
        if old != shown[jobs.PLAN] and self._cluster.update(job, {**shown, **more}):
            words = "; ".join([str(shown[jobs.PLAN]), *stored.notes])
            self._cluster.tell(job, "Replanned" if old else "Planned", words)

    def _record(self, job: V1Job, run: Run) -> bool:
        """False if the gateway knew all of it."""
        if jobs.as_recorded(run) == jobs.annotation(job, jobs.RECORDED):
            return False
        try:
            spec, _ = self._spec(job)
            reason = "" if jobs.annotation(job, jobs.PLAN) else jobs.annotation(job, jobs.NO_PLAN) or "it was not held"
            grid = (jobs.regions_of(job) and jobs.selected_region(job)) or spec.grids[0]
            self._gateway.record_run(jobs.id_of(job), replace(run, grid=grid, fallback_reason=reason), spec)
        except (LowtideError, ValueError) as error:
            if isinstance(error, LowtideError) and not error.is_permanent:
                raise
            _log.warning("%s: its run cannot be recorded: %s", jobs.id_of(job), error)
        return True

    def _spec(self, job: V1Job) -> tuple[JobSpec, str]:
        past = self._cluster.past_durations(job) or self._recorded_durations(job)
        spec, assumed = jobs.spec_of(job, past, self._margin)
        return replace(spec, grids=spec.grids or [self._cluster.region()], labels={**spec.labels, **self._own}), assumed

    def _recorded_durations(self, job: V1Job) -> list[timedelta]:
        """For a CronJob that keeps no finished Jobs."""
        if not (jobs.annotation(job, jobs.HELD) and jobs.cronjob_of(job)) or jobs.annotation(job, "lowtide/duration"):
            return []
        labels = self._own | {"namespace": job.metadata.namespace, "cronjob": jobs.cronjob_of(job)}
        runs = [run for stored in self._gateway.jobs(labels) for run in stored.runs if run.exit_code == 0]
        return [run.end - run.start for run in sorted(runs, key=lambda run: run.start)[-_PAST_RUNS:] if run.end]
