"""Plans as text: for people, for programs, and for other schedulers."""

import math
from collections.abc import Callable
from dataclasses import asdict, replace
from datetime import UTC, datetime
from typing import Any

import pandas as pd

from lowtide.data import times
from lowtide.data.arrays import round_up
from lowtide.data.local_time import time_zone
from lowtide.data.series import basis_in_words
from lowtide.data.times import MINUTE, format_time
from lowtide.sdk.client.planning import Plan, Schedule, Slot

_SHOWN_RUNNERS_UP = 5
_SUBMIT_SECONDS = 10


def in_words(answer: Schedule, zone: str | None = None) -> list[str]:
    """A schedule as lines for people: the best plan, what it saves, the first few runners-up, and what was left out."""
    plan = answer.plan
    lines = [f"Run on {summary(plan, answer.unit, zone)} ({basis_in_words(answer.basis, answer.basis.accounting)})"]
    if answer.run_now:
        baseline = f"running at once on {answer.run_now.grid} ({answer.run_now.mean_intensity:.1f})"
        saving = plan.saving_percent or 0.0
        lines.append(f"  {abs(saving):.1f}% {'more' if saving < 0 else 'less'} than {baseline}")
    if plan.emissions_kg is not None:
        lines.append(f"  {plan.emissions_kg:.3f} kgCO2eq in all")
    if plan.mean_price is not None:
        at_once = f", against {_money(answer.run_now)} at once" if answer.run_now else ""
        lines.append(f"  it costs {_money(plan)}{at_once}")
    if plan.chance_percent is not None:
        lines.append(f"  {_odds(plan)}")
    if plan.model:
        lines.append(f"  forecast by {plan.model} version {plan.model_version}")
    lines += [f"Or on {summary(other, answer.unit, zone)}" for other in answer.runners_up[:_SHOWN_RUNNERS_UP]]
    if answer.errors:
        lines.append(f"Left out: {', '.join(answer.errors)}")
    return lines


def _money(plan: Plan) -> str:
    price = f"{plan.mean_price:,.2f} per MWh"
    return price if plan.cost is None else f"{plan.cost:,.2f} ({price})"


def _odds(plan: Plan) -> str:
    assert plan.chance_percent is not None
    chance = "over 99" if plan.chance_percent > 99 else f"{plan.chance_percent:.0f}"  # Sample paths prove no certainty.
    measure = "" if plan.mean_price is None else " on cost"
    bounds = f"{plan.saving_lower_percent:.1f}% and {plan.saving_upper_percent:.1f}%"
    return f"its chance of beating that{measure} is {chance}%; 9 times in 10 the carbon saved is between {bounds}"


def summary(plan: Plan, unit: str, zone: str | None) -> str:
    """A plan in one line, with its times in `zone`, or else in UTC."""
    slots = ", ".join(_slot_text(slot, zone) for slot in plan.slots)
    place = plan.grid if plan.location == plan.grid else f"{plan.location} ({plan.grid})"
    intensity = "no forecast" if math.isnan(plan.mean_intensity) else f"{plan.mean_intensity:.1f} {unit}"
    return f"{place}, {slots} {zone or 'UTC'}: {intensity}"


def _slot_text(slot: Slot, zone: str | None) -> str:
    start, end = (moment.astimezone(time_zone(zone)) for moment in (slot.start, slot.end))
    near_a_change = start.utcoffset() != end.utcoffset() or _is_repeated(start) or _is_repeated(end)
    offset = " %Z" if near_a_change else ""
    return f"{start:%Y-%m-%d %H:%M{offset}} to {end:%m-%d %H:%M{offset}}"


def _is_repeated(moment: datetime) -> bool:
    return moment.replace(fold=0).timestamp() != moment.replace(fold=1).timestamp()


def local_table(table: pd.DataFrame, zone: str | None) -> pd.DataFrame:
    """A table to show, with its times in `zone`. Each then names its offset, as a table may span a clock change."""
    if not zone:
        return table
    moments = table.select_dtypes("datetimetz")
    shown = {name: moments[name].dt.tz_convert(zone).dt.strftime("%Y-%m-%d %H:%M %Z") for name in moments.columns}
    return table.assign(**shown)


def as_json(answer: Schedule) -> dict[str, Any]:
    """A schedule for `json_time`: the plan's fields at the top, beside the rest."""
    rest = asdict(replace(answer, errors={}))
    errors = {location: str(error) for location, error in answer.errors.items()}
    basis = {"basis": str(answer.basis), "accounting": answer.basis.accounting}
    return {**rest.pop("plan"), **rest, **basis, "errors": errors}


def json_time(moment: datetime) -> str:
    """The `default` of `json.dumps`."""
    return format_time(moment.timestamp())


def _for_at(start: int) -> str:
    return f"{datetime.fromtimestamp(round_up(start, MINUTE), UTC):%H:%M UTC %Y-%m-%d}"


def _for_sbatch(start: int) -> str:
    """Slurm takes no zone, and reads this machine's clock. So a time that it shows twice is given as Unix time."""
    local = datetime.fromtimestamp(start)  # noqa: DTZ006
    return f"uts{start}" if _is_repeated(local) else local.isoformat()


START_FORMS: dict[str, Callable[[int], str]] = {
    "at": _for_at,
    "sbatch": _for_sbatch,
    "systemd-run": lambda start: f"{datetime.fromtimestamp(start, UTC):%Y-%m-%d %H:%M:%S} UTC",
    "iso": format_time,
    "unix": str,
}


def start_for(form: str, plan: Plan) -> str:
    """The plan's start in one of `START_FORMS`. No timer fires for a past time, so the present is put off a little."""
    start = int(plan.slots[0].start.timestamp())
    now = math.ceil(times.now())
    if start >= now - MINUTE:
        start = max(start, now + _SUBMIT_SECONDS)
    return START_FORMS[form](start)
