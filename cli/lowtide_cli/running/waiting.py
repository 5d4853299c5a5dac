"""Planning a job and waiting for its start: the planned one, or else the fallback's."""

import math
import signal
import time
from collections.abc import Iterator, Sequence
from concurrent.futures import wait
from contextlib import contextmanager, suppress
from dataclasses import asdict, dataclass, replace
from datetime import UTC, datetime
from typing import Any, Literal, NoReturn, TypeAlias

from lowtide import wire
from lowtide.data import times
from lowtide.data.local_time import time_zone
from lowtide.data.locations import LocationResolver
from lowtide.data.mix import with_intensity
from lowtide.data.slots import first_fit, last_start
from lowtide.data.times import MINUTE, WEEK, format_age, format_duration, format_time
from lowtide.data.zones import plain_region
from lowtide.errors import DeadlineError, InvalidInputError, LowtideError, NotReadyError, Reason, UnavailableError
from lowtide.sdk.client.batches import spec_of
from lowtide.sdk.client.blocking import Client
from lowtide.sdk.client.job_options import wants_stored_prices
from lowtide.sdk.client.planning import Plan, Schedule
from lowtide.sdk.files.hints import Hints
from lowtide.sdk.files.reading import is_file
from lowtide.sdk.notices import tell, tell_notes
from lowtide.v1.scheduling_pb2 import JobSpec
from lowtide_cli.candidates import Candidates, read_candidates
from lowtide_cli.connection import Connection
from lowtide_cli.plans import summary
from lowtide_cli.running.job_status import JobCancelledError, check_not_cancelled, error_message, in_daemon_thread
from lowtide_cli.running.launch import FORWARDED_SIGNALS, RunContext, exit_by_signal
from lowtide_gateway.scheduling import check_spec, deadline_of

Fallback: TypeAlias = Literal["now", "latest"]

_RETRY_SECONDS = 5 * MINUTE
_PLANNING_SECONDS = 5 * MINUTE  # How long `now` waits for a plan. A first fetch takes under a minute.
_POLL_SECONDS = 0.25
_CANCEL_SECONDS = 5.0
_LONGEST_REASON = 500
_LONGEST_WATCH_SECONDS = 300.0


@dataclass(frozen=True)
class RunRequest:
    """What `run` was asked for. `job` holds the client's keywords."""

    job_id: str
    sources: Sequence[str]
    job: dict[str, Any]
    screening: bool
    connection: Connection


class _Stopped(BaseException):
    """A signal asked the waiting process to end."""


def wait_for_start(request: RunRequest, fallback: Fallback | None) -> RunContext:
    """Block until the command should start. A signal that ends the wait also cancels the stored job."""
    now = int(times.now())
    spec = spec_of(request.job)
    check_spec(spec)
    asked_start = spec.earliest_start_time.seconds or now
    earliest = max(asked_start, now)
    deadline = deadline_of(spec, earliest if spec.HasField("deadline_time_of_day") else asked_start)
    if fallback or not spec.HasField("within") or asked_start < now:
        # The deadline must not slip while a plan is being made.
        start = request.job["start"] if asked_start > now else None
        request = replace(
            request, job=request.job | {"start": start, "within": None, "deadline": format_time(deadline)}
        )

    with _ending_on_signals():
        if fallback:
            outcome = _plan_or_fall_back(request, fallback, _starts(spec, earliest, deadline))
        else:
            outcome = _wait_for_plan(request, math.inf, needs_fresh_data=False)
    is_stored = not has_file(request.sources)
    regions = _regions(request.connection)
    if isinstance(outcome, Plan):
        location, grid, reason = outcome.location, outcome.grid, ""
    else:  # The first that was named, as far as it can be told without the store.
        location, grid, reason = request.sources[0], regions.resolve(request.sources[0]), outcome
    if is_stored:  # The watch misses what happens while this is suspended.
        check_not_cancelled(request.connection, request.job_id)
    planned_end = int(outcome.slots[-1].end.timestamp()) if isinstance(outcome, Plan) else 0
    _tell_if_late(spec.duration.seconds, max(deadline, planned_end), request.job["timezone"])
    region = plain_region(location) if location != grid and regions.grid_of_region(location) != location else None
    if not is_stored:
        return RunContext(grid if isinstance(outcome, Plan) else None, region=region)
    job = request.job | {"grids": list(request.sources), "duration": f"{spec.duration.seconds}s", "prices": None}
    job |= {"start": format_time(earliest), "within": None, "deadline": format_time(deadline)}
    return RunContext(
        grid, request.job_id, asdict(request.connection), job, reason[:_LONGEST_REASON], region, request.job["labels"]
    )


def _starts(spec: JobSpec, earliest: int, deadline: int) -> dict[Fallback, int]:
    """When each fallback starts the job. One that cannot meet its deadline starts as soon as it is allowed to."""
    duration = spec.duration.seconds
    allowed = wire.decode_allowed_times(spec)
    soonest = first_fit(allowed.between(earliest, earliest + WEEK + 2 * duration), duration)
    if not soonest:
        raise InvalidInputError(f"a job of {format_duration(duration)} never fits into its allowed hours and weekdays")
    last_week = max(earliest, wire.instant(wire.timestamp(deadline)) - 2 * WEEK - duration)
    return {"now": soonest[0][0], "latest": last_start(allowed.between(last_week, deadline), duration) or soonest[0][0]}


def _plan_or_fall_back(request: RunRequest, fallback: Fallback, starts: dict[Fallback, int]) -> Plan | str:
    """Wait for a plan's start and give that plan, or wait for the fallback's and give the reason."""
    start = starts[fallback]
    give_up_at = min(starts["latest"], max(start, times.now() + _PLANNING_SECONDS))
    reason = ""
    while not reason or times.now() < start:
        try:
            return _wait_for_plan(request, give_up_at, needs_fresh_data=True)
        except JobCancelledError:
            raise
        except Exception as error:
            if not reason:
                tell(f"note: no plan: {error_message(error)}")
                tell(f"falling back: {_when(start, request.job['timezone'])}")
            if not (reason and isinstance(error, DeadlineError)):
                reason = error_message(error)
        times.sleep_until(min(start, times.now() + _RETRY_SECONDS))
    return reason


def _when(start: int, zone: str | None) -> str:
    if start <= times.now():
        return "running at once"
    return f"running at {_local(start, zone)}, unless a plan can be had by then"


def _tell_if_late(duration: int, deadline: int, zone: str | None) -> None:
    if times.now() > deadline:
        tell(f"note: starting late: the job's deadline, {_local(deadline, zone)}, has passed")
    elif times.now() + duration > deadline + MINUTE:
        tell(f"note: starting late: the job will end after its deadline, {_local(deadline, zone)}")


def _local(instant: int, zone: str | None) -> str:
    return f"{datetime.fromtimestamp(instant, UTC).astimezone(time_zone(zone)):%Y-%m-%d %H:%M %Z}"


def _wait_for_plan(request: RunRequest, give_up_at: float, *, needs_fresh_data: bool) -> Plan:
    """Plan the job and wait for its start. A plan outlives any later error but a cancellation."""
    if times.now() >= give_up_at:
        raise DeadlineError("the job cannot wait any longer if it is to meet its deadline")
    watcher = PlanWatcher(request, needs_fresh_data)
    watching = in_daemon_thread(watcher.plan_and_watch)
    try:
        while not wait([watching], _POLL_SECONDS).done:
            if not watcher.plan and times.now() >= give_up_at:
                raise DeadlineError("none was made in time")
        error = watching.exception()
        if error and (isinstance(error, JobCancelledError) or not watcher.plan):
            raise error
        assert watcher.plan
        times.sleep_until(watcher.plan.slots[0].start.timestamp())
    except (_Stopped, KeyboardInterrupt):
        wait([in_daemon_thread(watcher.cancel), watching], _CANCEL_SECONDS)
        raise
    return watcher.plan


@contextmanager
def _ending_on_signals() -> Iterator[None]:
    """Let the block clean up on a signal such as SIGTERM, and then end as that would have. `nohup` is respected."""

    def stop(number: int, _: object) -> NoReturn:
        raise _Stopped(number)

    numbers = [number for number in FORWARDED_SIGNALS if signal.getsignal(number) is signal.SIG_DFL]
    for number in numbers:
        signal.signal(number, stop)
    try:
        yield
    except _Stopped as stopped:
        exit_by_signal(stopped.args[0])
    finally:
        for number in numbers:
            signal.signal(number, signal.SIG_DFL)


def has_file(sources: Sequence[str]) -> bool:
    """Whether any of a job's candidates is a file, even a missing one."""
    try:
        return any(map(is_file, sources))
    except LowtideError:
        return True


def _regions(connection: Connection) -> LocationResolver:
    try:
        return LocationResolver(connection.settings.regions)
    except LowtideError:
        return LocationResolver({})


class PlanWatcher:
    """One try at planning a job and following it to its start.

    `plan_and_watch` blocks, so it runs on a thread of its own while another reads `plan` and may call `cancel`.
    """

    def __init__(self, request: RunRequest, needs_fresh_data: bool) -> None:
        self.plan: Plan | None = None
        self._request = request
        self._needs_fresh_data = needs_fresh_data
        self._job_client: Client | None = None
        self._is_cancelled = False

    def plan_and_watch(self) -> None:
        """Plan the job. If it can be stored, return only at its start, with `plan` as re-planning has left it."""
        request = self._request
        job = request.job
        found = read_candidates(request.connection, request.sources, Hints(timezone=job["timezone"]), job["start"])
        with found.open(prices=wants_stored_prices(job)) as client:
            if self._needs_fresh_data:
                _check_fresh(client, found)
            if not (found.are_all_stored and request.screening):
                from_now: dict[str, Any] = job | {"start": job["start"] or times.format_time(int(times.now()) + 1)}
                answer = client.schedule(found.data, screening=request.screening, **from_now)
                self._announce(answer, found.explained(answer.errors))
                return
            self._job_client = client
            try:
                answer = client.create_job(found.names, job_id=request.job_id, **job).schedule
                if self._is_cancelled:
                    self.cancel()
                self._announce(answer, found.explained(answer.errors))
                self._watch(client)
            finally:
                self._job_client = None

    def cancel(self) -> None:
        """Cancel the job, if it is stored or is about to be."""
        self._is_cancelled = True
        if client := self._job_client:
            with suppress(LowtideError):
                client.cancel_job(self._request.job_id)

    def _watch(self, client: Client) -> None:
        """If the gateway goes away, its last plan stands."""
        job_id = self._request.job_id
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
        tell(f"waiting to run on {summary(answer.plan, answer.unit, self._request.job['timezone'])}")
        tell_notes((*(f"not ranked: {error}" for error in left_out.values()), *answer.notes))


def _check_fresh(client: Client, found: Candidates) -> None:
    """Raise `NotReadyError` if all that there is to plan on is stale."""
    settings = found.connection.settings
    sent = [with_intensity(one, {}).trimmed() for one in found.data if not isinstance(one, str)]
    ages = [(times.now() - series.end, series.step) for series in sent]
    if found.names:
        stored = client.grids().dropna(subset="data_age").set_index("grid")
        regions = LocationResolver(settings.regions)
        named = stored[stored.index.isin([regions.resolve(name, stored.index) for name in found.names])]
        ages += [(grid.data_age.total_seconds(), grid.step.total_seconds()) for _, grid in named.iterrows()]
    if ages and all(settings.refresh.is_stale(age, step) for age, step in ages):
        raise NotReadyError(f"the data is stale: it is {format_age(min(ages)[0])} old", reason=Reason.STALE_DATA)
