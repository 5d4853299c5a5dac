"""One try at planning a job and following it to its start."""

import time
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

from lowtide.data import times
from lowtide.data.mix import with_intensity
from lowtide.data.times import format_age
from lowtide.errors import DeadlineError, LowtideError, NotReadyError, Reason, UnavailableError
from lowtide.sdk.client.blocking import Client
from lowtide.sdk.client.planning import Plan, Schedule
from lowtide.sdk.files.hints import Hints
from lowtide.sdk.notices import tell
from lowtide_cli.candidates import Candidates, read_candidates
from lowtide_cli.connection import Connection
from lowtide_cli.plans import summary
from lowtide_cli.running.cancellation import JobCancelledError
from lowtide_gateway.store.regions import Regions

_LONGEST_WATCH_SECONDS = 300.0


@dataclass(frozen=True)
class Order:
    """What `run` was asked for. `job` holds the client's keywords."""

    job_id: str
    sources: Sequence[str]
    job: dict[str, Any]
    screening: bool
    connection: Connection


class Follower:
    """`follow` blocks, so it runs on a thread of its own while another reads `plan` and may call `withdraw`."""

    def __init__(self, order: Order, needs_fresh_data: bool) -> None:
        self.plan: Plan | None = None
        self._order = order
        self._needs_fresh_data = needs_fresh_data
        self._storing_through: Client | None = None
        self._is_withdrawn = False

    def follow(self) -> None:
        """Plan the job. If it can be stored, return only at its start, with `plan` as re-planning has left it."""
        order = self._order
        job = order.job
        found = read_candidates(order.connection, order.sources, Hints(timezone=job["timezone"]), job["start"])
        with found.open() as client:
            if self._needs_fresh_data:
                _check_fresh(client, found)
            if not (found.are_all_stored and order.screening):
                from_now: dict[str, Any] = job | {"start": job["start"] or times.format_time(int(times.now()) + 1)}
                answer = client.schedule(found.data, screening=order.screening, **from_now)
                self._announce(answer, found.explained(answer.errors))
                return
            self._storing_through = client
            try:
                answer = client.create_job(found.names, job_id=order.job_id, **job).schedule
                if self._is_withdrawn:
                    self.withdraw()
                self._announce(answer, found.explained(answer.errors))
                self._watch(client)
            finally:
                self._storing_through = None

    def withdraw(self) -> None:
        """Cancel the job, if it is stored or is about to be."""
        self._is_withdrawn = True
        if client := self._storing_through:
            with suppress(LowtideError):
                client.cancel_job(self._order.job_id)

    def _watch(self, client: Client) -> None:
        """If the gateway goes away, its last plan stands."""
        job_id = self._order.job_id
        state = "planned"
        while state == "planned" and self.plan and (left := self.plan.slots[0].start.timestamp() - times.now()) > 0:
            try:
                # A connection that dies silently must not keep the command waiting past its start.
                for job in client.watch_job(job_id, timeout=min(_LONGEST_WATCH_SECONDS, left + 1)):
                    state = job.state
                    if job.schedule.plan != self.plan:
                        self._announce(job.schedule, {})
            except (UnavailableError, DeadlineError):
                time.sleep(1)
        if state == "cancelled":
            raise JobCancelledError(job_id)

    def _announce(self, answer: Schedule, left_out: dict[str, LowtideError]) -> None:
        self.plan = answer.plan
        tell(f"waiting to run on {summary(answer.plan, answer.unit, self._order.job['timezone'])}")
        for note in (*(f"not ranked: {error}" for error in left_out.values()), *answer.notes):
            tell(f"note: {note}")


def _check_fresh(client: Client, found: Candidates) -> None:
    """Raise `NotReadyError` if all that there is to plan on is stale."""
    settings = found.connection.settings
    sent = [with_intensity(one, {}).trimmed() for one in found.data if not isinstance(one, str)]
    ages = [(times.now() - series.end, series.step) for series in sent]
    if found.names:
        stored = client.grids().dropna(subset="data_age").set_index("grid")
        regions = Regions(settings.regions)
        named = stored[stored.index.isin([regions.resolve(name, stored.index) for name in found.names])]
        ages += [(grid.data_age.total_seconds(), grid.step.total_seconds()) for _, grid in named.iterrows()]
    if ages and all(settings.refresh.is_stale(age, step) for age, step in ages):
        raise NotReadyError(f"the data is stale: it is {format_age(min(ages)[0])} old", reason=Reason.STALE_DATA)
