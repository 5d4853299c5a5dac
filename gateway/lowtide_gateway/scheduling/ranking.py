"""One job across several grids' forecasts."""

import math
import re
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace
from typing import TypeAlias

import numpy as np

from lowtide import wire
from lowtide.data.emissions import emissions_kg
from lowtide.data.series import UNIT, Basis, accounting_notes
from lowtide.data.slots import Slots
from lowtide.data.times import HOUR, format_time
from lowtide.data.zones import zone_with_id
from lowtide.errors import InvalidInputError, LowtideError, NotReadyError, Reason, about, summarised
from lowtide.v1 import scheduling_pb2 as pb
from lowtide.v1.pipeline_pb2 import Forecast
from lowtide_gateway.forecasting import outages_of
from lowtide_gateway.scheduling.planner import Curve, Demand, place
from lowtide_gateway.scheduling.pricing import Pricing, is_priced, pricing_of
from lowtide_gateway.scheduling.sample_paths import has_paths, sampled_means
from lowtide_gateway.store.prices import PriceList

# By a grid's id, the job's demand narrowed to where that grid has room. It raises if there is none.
DemandOn: TypeAlias = Callable[[str], Demand]

_TAIL = 0.05  # On each side of the interval of a saving.
_LEAST_INTENSITY = 0.01
_KW_PER_MW = 1000
_COVARIATES_COVER = re.compile(r"covariates cover (\d{1,9}) of the ")


@dataclass(frozen=True, slots=True)
class Candidate:
    """A place where the job could run, named as the caller did, with its forecast or the reason for having none."""

    location: str
    forecast: Forecast | LowtideError
    stored_prices: PriceList | None = None


@dataclass(frozen=True, slots=True)
class _Option:
    location: str
    forecast: Forecast
    slots: Slots
    cost: float
    pricing: Pricing | None


def curve_of(forecast: Forecast, upper: bool = False) -> Curve:
    """The forecast's values, or with `upper` its upper bound. Raises NotReadyError if it has no such bound."""
    if upper and not forecast.interval.upper:
        raise NotReadyError("; ".join(["its forecast has no upper bound to plan on", *map(str, outages_of(forecast))]))
    values = wire.floats(forecast.interval.upper if upper else forecast.values)
    return Curve(forecast.start_time.seconds, forecast.step.seconds, values)


def curve_to_plan_on(forecast: Forecast, upper: bool) -> Curve:
    """As `curve_of`, but a step without a forecast has no upper bound either."""
    curve = curve_of(forecast, upper)
    if not upper:
        return curve
    return Curve(curve.start, curve.step, np.where(np.isnan(wire.floats(forecast.values)), np.nan, curve.values))


def objective(candidate: Candidate, spec: pb.JobSpec, since: int, until: int) -> tuple[Curve, Pricing | None]:
    """The curve on which a job's mean is to be least between two times, and any prices in it. Raises if it has none."""
    forecast = candidate.forecast
    if isinstance(forecast, LowtideError):
        raise forecast
    curve = curve_to_plan_on(forecast, spec.use_upper_bound)
    if not is_priced(spec) or since >= curve.end:
        return curve, None
    pricing = pricing_of(spec, (candidate.location, forecast.grid), candidate.stored_prices, curve, since, until)
    return pricing.objective(curve), pricing


def have_means(forecasts: Iterable[Forecast]) -> bool:
    """Whether their emissions can go by their means. One grid's mean is never set against another's point forecast."""
    return all(forecast.mean for forecast in forecasts)


def expected_curve(forecast: Forecast, use_mean: bool) -> Curve:
    """What a plan's emissions are worked out from. Its slots are chosen on `curve_to_plan_on`."""
    values = wire.floats(forecast.mean if use_mean else forecast.values)
    return Curve(forecast.start_time.seconds, forecast.step.seconds, values)


def slots_of(plan: pb.Plan | pb.JobRun) -> Slots:
    """A plan's or a run's slots as pairs of Unix times."""
    return tuple((slot.start_time.seconds, slot.end_time.seconds) for slot in plan.slots)


def rank(
    candidates: Sequence[Candidate], spec: pb.JobSpec, demand: Demand, demand_on: DemandOn | None = None
) -> pb.Schedule:
    """The schedule: the best plan, the other candidates' plans, and the errors of those that failed.

    Savings are against running at once on the first candidate. Raises only if no candidate can take the job.
    """
    demand_on = demand_on or (lambda _: demand)
    options: list[_Option] = []
    errors: dict[str, LowtideError] = {}
    for candidate in candidates:
        try:
            options.append(_option(candidate, spec, demand, demand_on, options[0].forecast if options else None))
        except LowtideError as error:
            errors[candidate.location] = about(candidate.location, error)
    if not options:
        raise summarised(list(errors.values()))
    home = options[0]
    # If the first grid failed, nothing says what running at once would emit.
    has_baseline = candidates[0].location not in errors
    cost_now = curve_of(home.forecast, spec.use_upper_bound).mean(demand.at_once) if has_baseline else math.nan
    at_once = replace(home, slots=demand.at_once, cost=cost_now)
    # Costs are compared to ten digits, so that rounding cannot beat an earlier start.
    options.sort(key=lambda option: (float(f"{option.cost:.10g}"), option.slots[0][0]))

    basis, notes = shared_basis([option.forecast for option in options])
    schedule = pb.Schedule(unit=UNIT, basis=wire.encode_basis(basis), notes=notes)
    use_mean = have_means(option.forecast for option in options)
    baseline = expected_curve(home.forecast, use_mean).mean(at_once.slots) if has_baseline else math.nan

    def plan_of(option: _Option) -> pb.Plan:
        return plan_message(option.location, option.forecast, option.slots, spec, baseline, use_mean, option.pricing)

    best = options[0]
    if spec.use_upper_bound:
        saving = _saving(curve_of(best.forecast, upper=True).mean(best.slots), at_once.cost)
    else:
        saving = _saving(expected_curve(best.forecast, use_mean).mean(best.slots), baseline)
    is_move = saving is not None and (best is not home or best.slots != at_once.slots)
    odds = _odds(best, at_once) if is_move else None
    if saving is None:
        first = candidates[0].location
        lacks = "prices" if first in errors and errors[first].reason == Reason.NO_PRICES else "forecast"
        schedule.notes.append(f"no saving is given: running at once on {first!r} has no {lacks}")
    elif (reason := _why_stay(spec, saving, odds, is_move)) and demand_on(home.forecast.grid).at_once == at_once.slots:
        schedule.notes.append(f"staying put: {reason}")
        options.insert(0, at_once)

    if not math.isnan(at_once.cost):
        schedule.run_now.CopyFrom(plan_of(at_once))
    schedule.plan.CopyFrom(plan_of(options[0]))
    schedule.runners_up.extend(map(plan_of, options[1:]))
    if odds:
        (schedule.plan if options[0] is best else schedule.runners_up[0]).MergeFrom(odds)
    for location, failure in errors.items():
        schedule.errors.add(location=location, error=wire.encode_error(failure))
    # The plan rests on the chosen grid's forecast, and its saving on the first grid's.
    behind = [options[0], home] if schedule.HasField("run_now") else [options[0]]
    named = [
        f"{option.forecast.grid}: {note}" if len(candidates) > 1 else note
        for option in behind
        for note in notes_for_job(option.forecast, demand.deadline, spec.use_upper_bound)
        + (option.pricing.notes if option.pricing else [])
    ]
    schedule.notes.extend(dict.fromkeys(named))
    return schedule


def _odds(best: _Option, at_once: _Option) -> pb.Plan | None:
    """A plan with only its chance and the interval of its saving. Two grids' errors are taken as independent."""
    if not (has_paths(best.forecast) and has_paths(at_once.forecast)):
        return None
    if best.forecast is at_once.forecast:
        moved, stayed = sampled_means(best.forecast, [best.slots, at_once.slots])
    else:
        [moved] = sampled_means(best.forecast, [best.slots])
        [stayed] = sampled_means(at_once.forecast, [at_once.slots], other_paths=True)
    savings = np.sort(100 * (1 - moved / np.maximum(stayed, _LEAST_INTENSITY)))
    if best.pricing and at_once.pricing:
        moved = best.pricing.total(best.pricing.prices.mean(best.slots), moved)
        stayed = at_once.pricing.total(at_once.pricing.prices.mean(at_once.slots), stayed)
    tail = int(_TAIL * len(savings))
    chance = 100 * np.count_nonzero(moved < stayed) / len(moved)
    if np.isnan(savings[-1]):
        return None
    return pb.Plan(chance_percent=chance, saving_lower_percent=savings[tail], saving_upper_percent=savings[-1 - tail])


def _why_stay(spec: pb.JobSpec, saving: float, odds: pb.Plan | None, is_move: bool) -> str:
    """Why the job is to run at once, if it is."""
    if spec.min_saving_percent and saving <= spec.min_saving_percent:
        of_what = " of the emissions" if is_priced(spec) else ""
        return f"moving saves {saving:.1f}%{of_what}, not more than {spec.min_saving_percent:g}%"
    if spec.min_chance_percent and is_move and not odds:
        return "the chance that moving gains is not known, as that takes a forecast with an interval"
    if spec.min_chance_percent and odds and odds.chance_percent <= spec.min_chance_percent:
        return f"moving gains with a chance of {odds.chance_percent:.3g}%, not more than {spec.min_chance_percent:g}%"
    return ""


def notes_for_job(forecast: Forecast, deadline: int, upper: bool) -> list[str]:
    """The notes that bear on a job: none on later hours, nor on the interval unless it plans on the `upper` bound."""
    start = forecast.start_time.seconds
    end = start + len(forecast.values) * forecast.step.seconds
    notes = []
    if end < deadline:
        notes.append(f"the forecast ends at {format_time(end)}, before the deadline; later times were not considered")
    for note in forecast.notes:
        covered = _COVARIATES_COVER.match(note)
        is_later = covered and start + int(covered[1]) * HOUR >= deadline
        if not is_later and (upper or not note.startswith("the interval is")):
            notes.append(note)
    return notes


def _option(
    candidate: Candidate, spec: pb.JobSpec, demand: Demand, demand_on: DemandOn, first: Forecast | None
) -> _Option:
    """The candidate's best slots. Raises if it has none, or is on another basis than `first`."""
    forecast = candidate.forecast
    if isinstance(forecast, LowtideError):
        raise forecast
    if first:
        check_same_basis(forecast, first)
    curve, pricing = objective(candidate, spec, demand.earliest, demand.deadline)
    slots = place(curve, demand_on(forecast.grid))
    return _Option(candidate.location, forecast, slots, curve.mean(slots), pricing)


def check_same_basis(forecast: Forecast, first: Forecast) -> None:
    """Raise InvalidInputError, which says what to do, unless `forecast` can be ranked with `first`."""
    basis = wire.decode_basis(forecast.basis)
    wanted = wire.decode_basis(first.basis)
    if basis != wanted:
        cause = f"it is {basis}, and cannot be ranked with {first.grid!r}, which is {wanted}"
        raise InvalidInputError(f"{cause}; {_basis_advice(forecast, first)}")


def shared_basis(ranked: Sequence[Forecast]) -> tuple[Basis, list[str]]:
    """The basis of grids that are ranked together, which states an accounting only if all share it, and any note."""
    bases = {forecast.grid: wire.decode_basis(forecast.basis) for forecast in ranked}
    accountings = {grid: basis.accounting for grid, basis in bases.items()}
    basis = bases[ranked[0].grid]
    if len(set(accountings.values())) > 1:
        basis = replace(basis, accounting=None)
    return basis, accounting_notes(accountings)


def _basis_advice(left_out: Forecast, first: Forecast) -> str:
    """What to do about two bases. A lifecycle zone can be fetched as direct, but not always the other way round."""
    bases = {forecast.grid: wire.decode_basis(forecast.basis) for forecast in (left_out, first)}
    for grid, basis in bases.items():
        if basis == Basis() and Basis("direct") in bases.values() and zone_with_id(grid):
            return (
                f'schedule it on its own, or to rank both, set grids.{grid}.scope = "direct" and fetch it again '
                f"after `lowtide delete {grid}`, since a stored grid keeps its basis"
            )
    return "schedule it on its own, or give both on one basis"


def _saving(cost: float, baseline: float) -> float | None:
    """The percentage by which `cost` is below `baseline`, or None if the baseline is NaN."""
    if math.isnan(baseline):
        return None
    return 100 * (1 - cost / baseline) if baseline else 0.0


def plan_message(
    location: str,
    forecast: Forecast,
    slots: Slots,
    spec: pb.JobSpec,
    baseline: float,
    use_mean: bool,
    pricing: Pricing | None = None,
) -> pb.Plan:
    """The plan of running in these slots. `baseline` is the mean intensity of running at once, or NaN."""
    plan = pb.Plan(grid=forecast.grid, location=location, mean_intensity=expected_curve(forecast, use_mean).mean(slots))
    for start, end in slots:
        plan.slots.add(start_time=wire.timestamp(start), end_time=wire.timestamp(end))
    if forecast.interval.upper:
        upper = curve_of(forecast, upper=True).mean(slots)
        if not math.isnan(upper):
            plan.upper_intensity = upper
    if spec.HasField("power_kw"):
        plan.emissions_kg = emissions_kg(plan.mean_intensity, spec.power_kw, spec.duration.seconds)
    if pricing:
        plan.mean_price = pricing.prices.mean(slots)
        if spec.HasField("power_kw"):
            plan.cost = plan.mean_price * spec.power_kw / _KW_PER_MW * spec.duration.seconds / HOUR
    saving = _saving(plan.mean_intensity, baseline)
    if saving is not None:
        plan.saving_percent = saving
    if forecast.HasField("model"):
        plan.model.CopyFrom(forecast.model)
        plan.forecast_issue_time.CopyFrom(forecast.issue_time)
    return plan
