"""Waiting for a job's start: the planned one, or else the fallback's."""

import math
import signal
from collections.abc import Iterator
from concurrent.futures import wait
from contextlib import contextmanager
from dataclasses import replace
from datetime import UTC, datetime
from typing import Literal, NoReturn, TypeAlias

from lowtide import wire
from lowtide.data import times
from lowtide.data.local_time import time_zone
from lowtide.data.slots import first_fit, last_start
from lowtide.data.times import MINUTE, WEEK, format_duration, format_time
from lowtide.errors import DeadlineError, InvalidInputError, LowtideError
from lowtide.sdk.client.batches import spec_of
from lowtide.sdk.client.planning import Plan
from lowtide.sdk.files.paths import is_file
from lowtide.sdk.notices import tell
from lowtide.v1.scheduling_pb2 import JobSpec
from lowtide_cli.running.attempts import attempt, reason_for
from lowtide_cli.running.cancellation import JobCancelledError, check_not_cancelled
from lowtide_cli.running.following import Follower, Order
from lowtide_cli.running.handover import FORWARDED, Handover, die_of
from lowtide_cli.running.recording import keywords_of
from lowtide_gateway.scheduling.demands import check_spec, deadline_of
from lowtide_gateway.store.regions import Regions

Fallback: TypeAlias = Literal["now", "latest"]

_RETRY_SECONDS = 5 * MINUTE
_PATIENCE_SECONDS = 5 * MINUTE  # Of `now`, with a try that neither fails nor ends. A first fetch takes under a minute.
_TICK_SECONDS = 0.25
_PARTING_SECONDS = 5.0
_LONGEST_REASON = 500


class _Stopped(BaseException):
    """A signal asked the waiting process to end."""


def wait_for_start(order: Order, fallback: Fallback | None) -> Handover:
    """Block until the command should start. A signal that ends the wait also cancels the stored job."""
    now = int(times.now())
    spec = spec_of(order.job)
    check_spec(spec)
    asked_start = spec.earliest_start_time.seconds or now
    earliest = max(asked_start, now)
    deadline = deadline_of(spec, earliest if spec.HasField("deadline_time_of_day") else asked_start)
    if fallback or not spec.HasField("within") or asked_start < now:
        # The deadline must not slip while a plan is being made.
        start = order.job["start"] if asked_start > now else None
        order = replace(order, job=order.job | {"start": start, "within": None, "deadline": format_time(deadline)})

    with _ending_on_signals():
        if fallback:
            outcome = _plan_or_fall_back(order, fallback, _starts(spec, earliest, deadline))
        else:
            outcome = _wait_for_plan(order, math.inf, needs_fresh_data=False)
    grid, reason = (outcome.grid, "") if isinstance(outcome, Plan) else (_grid_without_plan(order), outcome)
    has_file = _has_file(order)
    if not has_file:
        check_not_cancelled(order.connection, order.job_id)  # The watch misses what happens while this is suspended.
    planned_end = int(outcome.slots[-1].end.timestamp()) if isinstance(outcome, Plan) else 0
    _tell_if_late(spec.duration.seconds, max(deadline, planned_end), order.job["timezone"])
    if has_file:
        return Handover(grid)
    job = order.job | {"grids": list(order.sources), "duration": f"{spec.duration.seconds}s"}
    job |= {"start": format_time(earliest), "within": None, "deadline": format_time(deadline)}
    return Handover(grid, order.job_id, keywords_of(order.connection), job, reason[:_LONGEST_REASON])


def _starts(spec: JobSpec, earliest: int, deadline: int) -> dict[Fallback, int]:
    """When each fallback starts the job. One that cannot meet its deadline starts as soon as it is allowed to."""
    duration = spec.duration.seconds
    allowed = wire.decode_allowed_times(spec)
    soonest = first_fit(allowed.between(earliest, earliest + WEEK + 2 * duration), duration)
    if not soonest:
        raise InvalidInputError(f"a job of {format_duration(duration)} never fits into its allowed hours and weekdays")
    last_week = max(earliest, wire.instant(wire.timestamp(deadline)) - 2 * WEEK - duration)
    return {"now": soonest[0][0], "latest": last_start(allowed.between(last_week, deadline), duration) or soonest[0][0]}


def _plan_or_fall_back(order: Order, fallback: Fallback, starts: dict[Fallback, int]) -> Plan | str:
    """Wait for a plan's start and give that plan, or wait for the fallback's and give the reason."""
    start = starts[fallback]
    give_up_at = min(starts["latest"], max(start, times.now() + _PATIENCE_SECONDS))
    reason = ""
    while not reason or times.now() < start:
        try:
            return _wait_for_plan(order, give_up_at, needs_fresh_data=True)
        except JobCancelledError:
            raise
        except Exception as error:
            if not reason:
                tell(f"note: no plan: {reason_for(error)}")
                tell(f"falling back: {_when(start, order.job['timezone'])}")
            if not (reason and isinstance(error, DeadlineError)):
                reason = reason_for(error)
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


def _wait_for_plan(order: Order, give_up_at: float, *, needs_fresh_data: bool) -> Plan:
    """Plan the job and wait for its start. A plan outlives any later error but a cancellation."""
    if times.now() >= give_up_at:
        raise DeadlineError("the job cannot wait any longer if it is to meet its deadline")
    follower = Follower(order, needs_fresh_data)
    following = attempt(follower.follow)
    try:
        while not wait([following], _TICK_SECONDS).done:
            if not follower.plan and times.now() >= give_up_at:
                raise DeadlineError("none was made in time")
        error = following.exception()
        if error and (isinstance(error, JobCancelledError) or not follower.plan):
            raise error
        assert follower.plan
        times.sleep_until(follower.plan.slots[0].start.timestamp())
    except (_Stopped, KeyboardInterrupt):
        wait([attempt(follower.withdraw), following], _PARTING_SECONDS)
        raise
    return follower.plan


@contextmanager
def _ending_on_signals() -> Iterator[None]:
    """Let the block clean up on a signal such as SIGTERM, and then end as that would have. `nohup` is respected."""

    def stop(number: int, _: object) -> NoReturn:
        raise _Stopped(number)

    numbers = [number for number in FORWARDED if signal.getsignal(number) is signal.SIG_DFL]
    for number in numbers:
        signal.signal(number, stop)
    try:
        yield
    except _Stopped as stopped:
        die_of(stopped.args[0])
    finally:
        for number in numbers:
            signal.signal(number, signal.SIG_DFL)


def _has_file(order: Order) -> bool:
    try:
        return any(map(is_file, order.sources))
    except LowtideError:
        return True  # A missing one.


def _grid_without_plan(order: Order) -> str | None:
    """The first that was named, as far as it can be told without the store."""
    if _has_file(order):
        return None
    try:
        regions = order.connection.settings.regions
    except LowtideError:
        regions = {}
    return Regions(regions).resolve(order.sources[0], ())
