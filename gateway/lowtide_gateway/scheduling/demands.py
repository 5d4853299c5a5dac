"""From a job's message to what it needs of a plan."""

import math
from collections.abc import Mapping

from lowtide import wire
from lowtide.data.local_time import next_time_of_day, time_zone
from lowtide.data.times import DAY, format_duration, format_time
from lowtide.errors import InvalidInputError
from lowtide.v1 import scheduling_pb2 as pb
from lowtide_gateway.scheduling.planner import Demand
from lowtide_gateway.scheduling.pricing import check_prices

_MOST_RANGES = 24
_MOST_LABELS = 64
_LONGEST_LABEL = 317  # As long as a key of Kubernetes can be.
_LONGEST_WITH_ALLOWED_TIMES = 366 * DAY


def check_spec(spec: pb.JobSpec) -> None:
    """Raise InvalidInputError if the job lacks a duration or a deadline, or any of its fields is out of range."""
    if spec.duration.seconds <= 0:
        raise InvalidInputError("a job needs a duration of at least a second")
    if not spec.WhichOneof("deadline"):
        raise InvalidInputError("a job needs a deadline, or a time to end within")
    if not (0 <= spec.power_kw < math.inf and 0 <= spec.min_saving_percent <= 100):
        raise InvalidInputError("the power must be finite and not negative, and the least saving between 0 and 100%")
    if not 0 <= spec.min_chance_percent <= 100:
        raise InvalidInputError("the least chance must be between 0 and 100%")
    time_zone(spec.time_zone)
    ends = [end for hours in spec.allowed_hours for end in (hours.start, hours.end)]
    if not all(0 <= time.seconds <= DAY for time in (spec.deadline_time_of_day, *ends)):
        raise InvalidInputError("a time of day lies between 0 and 24 h")
    if len(spec.allowed_hours) > _MOST_RANGES or any(hours.start == hours.end for hours in spec.allowed_hours):
        raise InvalidInputError(f"a job has at most {_MOST_RANGES} ranges of allowed hours, and none is empty")
    if not all(1 <= weekday <= 7 for weekday in spec.allowed_weekdays):
        raise InvalidInputError("weekdays run from 1, for Monday, to 7")
    check_labels(spec.labels)
    check_prices(spec)
    if not spec.pool.isprintable() or len(spec.pool) > _LONGEST_LABEL:
        raise InvalidInputError(f"a pool's name has at most {_LONGEST_LABEL} printable characters")


def check_labels(labels: Mapping[str, str]) -> None:
    """Raise InvalidInputError unless each could be typed as KEY=VALUE."""
    if len(labels) > _MOST_LABELS:
        raise InvalidInputError(f"a job has at most {_MOST_LABELS} labels")
    for key, value in labels.items():
        if not key or "=" in key or not (key + value).isprintable() or max(len(key), len(value)) > _LONGEST_LABEL:
            raise InvalidInputError(
                f"label {key[:40]!r}: a key is not empty and has no '=', "
                f"and a key or a value has at most {_LONGEST_LABEL} printable characters"
            )


def check_not_pooled(spec: pb.JobSpec) -> None:
    """Raise InvalidInputError if a job that will not be stored names a pool, where it could hold no place."""
    if spec.pool:
        raise InvalidInputError("only a stored job can be in a pool; store it with CreateJob, or `schedule --keep`")


def deadline_of(spec: pb.JobSpec, earliest: int) -> int:
    """When the job must have ended, if it may start at `earliest`."""
    if spec.HasField("within"):
        return earliest + spec.within.seconds
    if spec.HasField("deadline_time_of_day"):
        return next_time_of_day(spec.deadline_time_of_day.seconds, time_zone(spec.time_zone), earliest)
    return wire.instant(spec.deadline_time)


def demand_of(spec: pb.JobSpec, earliest: int) -> Demand:
    """What the job needs if it may start at `earliest`. Raises InvalidInputError if it cannot end in time."""
    duration = spec.duration.seconds
    deadline = deadline_of(spec, earliest)

    def does_not_fit(room: str) -> InvalidInputError:
        return InvalidInputError(
            f"a job of {format_duration(duration)} does not fit into the {room} "
            f"between {format_time(earliest)} and its deadline"
        )

    if deadline - earliest < duration:
        raise does_not_fit(format_duration(max(0, deadline - earliest)))
    if not (spec.allowed_hours or spec.allowed_weekdays):
        return Demand(duration, earliest, deadline, spec.interruptible)
    if deadline - earliest > _LONGEST_WITH_ALLOWED_TIMES:
        raise InvalidInputError("a job with allowed hours or weekdays needs a deadline within a year of its start")
    allowed = wire.decode_allowed_times(spec).between(earliest, deadline)
    demand = Demand(duration, earliest, deadline, spec.interruptible, allowed)
    if not demand.at_once:
        raise does_not_fit("allowed hours and weekdays")
    return demand
