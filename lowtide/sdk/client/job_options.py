"""From a job's keywords to its message."""

from collections.abc import Mapping, Sequence
from contextlib import suppress
from datetime import UTC, date, datetime, time
from typing import Any, Required, TypedDict

from lowtide import wire
from lowtide.data.allowed_times import parse_hours, parse_weekdays
from lowtide.data.local_time import instant_of, time_of_day, time_zone
from lowtide.errors import InvalidInputError, NotReadyError, Reason
from lowtide.sdk.client.prices import price_messages, tariff_messages
from lowtide.sdk.client.requests import Span, Time, check_keywords, duration, timestamp
from lowtide.sdk.client.tables import Table
from lowtide.v1 import scheduling_pb2 as pb


class JobOptions(TypedDict, total=False):
    """The fields of `lowtide.v1.JobSpec`, which documents them. Give `within` or `deadline`."""

    duration: Required[Span]
    within: Span | None
    deadline: Time | time | None  # Or a time of day such as "07:00", for the next one.
    start: Time | None
    timezone: str | None  # An IANA name, for the times here that state no zone. Without it they are UTC.
    hours: str | None  # Such as "22:00-06:00" or "0-6,20-24".
    weekdays: str | None  # Such as "mon-fri" or "sat,sun".
    interruptible: bool
    power_kw: float | None
    upper_bound: bool
    min_saving_percent: float
    min_chance_percent: float
    carbon_price: float | None  # Per tonne. Alone, it goes with the grids' stored prices.
    prices: "Table | None"  # Of `time`, `price` per MWh, and optionally `grid`. Times without a zone are UTC.
    tariff: str | Sequence[str] | None  # Rates per MWh, such as ["300", "22:00-06:00=120", "mon-fri 17-20=450"].
    pool: str | None
    labels: Mapping[str, str] | None


def job_spec(grids: Sequence[str], job: JobOptions) -> pb.JobSpec:
    """The message for a job that may run on these grids. Raises `TypeError` for an unknown option."""
    check_keywords(job, JobOptions)
    deadline = job.get("deadline")
    if job.get("within") is not None and deadline is not None:
        raise InvalidInputError("give a deadline or a time to end within, not both")
    for name, example in (("timezone", "Europe/Berlin"), ("hours", "22:00-06:00"), ("weekdays", "mon-fri")):
        if not isinstance(job.get(name) or "", str):
            raise InvalidInputError(f"`{name}` must be a text such as {example!r}")
    zone, prices = job.get("timezone"), job.get("prices")
    spec = pb.JobSpec(
        grids=grids,
        duration=duration(job.get("duration")),
        earliest_start_time=timestamp(time_in(job.get("start"), zone)),
        within=duration(job.get("within")),
        interruptible=job.get("interruptible", False),
        power_kw=job.get("power_kw"),
        use_upper_bound=job.get("upper_bound", False),
        min_saving_percent=job.get("min_saving_percent", 0.0),
        min_chance_percent=job.get("min_chance_percent", 0.0),
        carbon_price=job.get("carbon_price"),
        prices=None if prices is None else price_messages(prices),
        tariff=tariff_messages(job.get("tariff") or ()),
        time_zone=zone or "",
        pool=job.get("pool") or "",
        labels=checked_labels(job.get("labels")),
    )
    if isinstance(deadline, time):
        if deadline.tzinfo:
            raise InvalidInputError("give the zone of a time of day as `timezone`")
        deadline = deadline.isoformat("seconds")
    if isinstance(deadline, str) and (seconds := time_of_day(deadline)) is not None:
        spec.deadline_time_of_day.CopyFrom(wire.duration(seconds))
    elif stamp := timestamp(time_in(deadline, zone)):
        spec.deadline_time.CopyFrom(stamp)
    if hours := job.get("hours"):
        for start, end in parse_hours(hours):
            spec.allowed_hours.add(start=wire.duration(start), end=wire.duration(end))
    if weekdays := job.get("weekdays"):
        spec.allowed_weekdays.extend(parse_weekdays(weekdays))
    return spec


def checked_labels(labels: Mapping[str, str] | None) -> Mapping[str, str]:
    """Raises `InvalidInputError` unless they are texts by text."""
    labels = labels or {}
    if not isinstance(labels, Mapping) or not all(isinstance(text, str) for pair in labels.items() for text in pair):
        raise InvalidInputError("`labels` must be texts by their keys, such as {'team': 'search'}")
    return labels


def time_in(moment: Time | None, zone: str | None) -> Time | None:
    """A time as typed, with this zone if it states none."""
    if moment is None or not zone:
        return moment
    rules = time_zone(zone)
    if isinstance(moment, datetime) and moment.tzinfo:
        return moment
    typed = moment.isoformat() if isinstance(moment, date) else str(moment).strip()
    with suppress(ValueError, OverflowError):
        return datetime.fromtimestamp(instant_of(datetime.fromisoformat(typed), rules), UTC)
    raise InvalidInputError(f"{typed!r} is not a time such as 2021-07-01T06:00")


def wants_stored_prices(job: Mapping[str, Any]) -> bool:
    """Whether a job's keywords have it planned on its grids' prices, which may then have to be fetched."""
    return job.get("carbon_price") is not None and job.get("prices") is None and not job.get("tariff")


def check_obeyed(spec: pb.JobSpec, plan: pb.Plan) -> None:
    """Raise `NotReadyError` for a plan that ignores allowed times or prices, as an older gateway does in silence."""
    ignored = ""
    if spec.allowed_hours or spec.allowed_weekdays:
        slots = [(slot.start_time.seconds, slot.end_time.seconds) for slot in plan.slots]
        if any(wire.decode_allowed_times(spec).between(*slot) != (slot,) for slot in slots):
            ignored = "the allowed hours and weekdays"
    if (spec.HasField("carbon_price") or spec.prices or spec.tariff) and not plan.HasField("mean_price"):
        ignored = "the prices"
    if ignored:
        raise NotReadyError(
            f"the gateway ignored {ignored}; it may be of an older release", reason=Reason.GATEWAY_TOO_OLD
        )
