"""Planning on money as well as carbon: a job's prices on the axis of a forecast. Prices are never forecast."""

import math
from dataclasses import dataclass

import numpy as np

from lowtide.data.allowed_times import WEEKDAYS, AllowedTimes
from lowtide.data.arrays import mean_known
from lowtide.data.local_time import time_zone
from lowtide.data.series import Floats, Ints
from lowtide.data.times import DAY, MINUTE, WEEK, format_age, format_time
from lowtide.errors import InvalidInputError, NotReadyError, OverloadedError, Reason
from lowtide.v1 import scheduling_pb2 as pb
from lowtide_gateway.scheduling.planner import Curve
from lowtide_gateway.store.prices import MOST_PRICE, USUAL_SPAN, PriceList, decode_prices

_KG_PER_TONNE = 1000  # An intensity in g/kWh is also one in kg/MWh.
_MOST_RATES = 48
_LEAST_USUAL_RATE = 2
_MOST_STEPS = 1_000_000
_A_MONDAY = 4 * DAY


@dataclass(frozen=True)
class Pricing:
    """A price for every step of a forecast between two times, and what a tonne of carbon is worth beside it."""

    prices: Curve
    carbon_price: float
    notes: list[str]

    def objective(self, intensity: Curve) -> Curve:
        """Money plus priced carbon, per MWh."""
        prices = self.prices
        return Curve(prices.start, prices.step, self.total(prices.values, intensity.at(prices.times)))

    def total(self, price: Floats | float, intensity: Floats) -> Floats:
        total: Floats = price + intensity.astype(np.float64) * self.carbon_price / _KG_PER_TONNE
        return total


def is_priced(spec: pb.JobSpec) -> bool:
    return spec.HasField("carbon_price") or bool(spec.prices or spec.tariff)


def uses_stored_prices(spec: pb.JobSpec) -> bool:
    return is_priced(spec) and not (spec.prices or spec.tariff)


def check_prices(spec: pb.JobSpec) -> None:
    """Raise InvalidInputError unless a job's carbon price, tables and tariff can be used."""
    if not 0 <= spec.carbon_price <= MOST_PRICE:
        raise InvalidInputError("the carbon price must be finite and not negative")
    if spec.prices and spec.tariff:
        raise InvalidInputError("give a table of prices or a tariff, not both")
    if len({table.grid for table in spec.prices}) < len(spec.prices):
        raise InvalidInputError("a job has one table of prices for each grid")
    for table in spec.prices:
        decode_prices(table)
    if len(spec.tariff) > _MOST_RATES or any(len(rate.hours) > _MOST_RATES for rate in spec.tariff):
        raise InvalidInputError(f"a tariff has at most {_MOST_RATES} rates, each with at most as many ranges of hours")
    for rate in spec.tariff:
        ends = (end.seconds for hours in rate.hours for end in (hours.start, hours.end))
        is_in_week = all(end in range(0, DAY + 1, MINUTE) for end in ends) and set(rate.weekdays) <= set(range(1, 8))
        if not (is_in_week and abs(rate.price) <= MOST_PRICE):
            raise InvalidInputError("a tariff's rate needs a finite price, whole minutes of a day, and weekdays 1 to 7")
    if spec.tariff:
        minutes = np.arange(_A_MONDAY, _A_MONDAY + WEEK, MINUTE)
        if (unpriced := np.isnan(_tariff_at(spec, minutes, ""))).any():
            day, minute = divmod(int(unpriced.argmax()), DAY // MINUTE)
            when = f"{WEEKDAYS[day].title()} {minute // 60:02}:{minute % 60:02}"
            raise InvalidInputError(f"the tariff has no price for {when}")


def pricing_of(
    spec: pb.JobSpec, names: tuple[str, str], stored: PriceList | None, forecast: Curve, since: int, until: int
) -> Pricing:
    """For the steps between two times on a grid with these `names`. Raises NotReadyError if it has no prices at all."""
    since = forecast.start + max(0, since - forecast.start) // forecast.step * forecast.step
    until = max(since + 1, min(until, forecast.end))
    notes = [] if spec.HasField("carbon_price") else ["only money counts, as the job has no carbon price"]
    if spec.tariff:
        if 0 < max(abs(rate.price) for rate in spec.tariff) < _LEAST_USUAL_RATE:
            notes.append("the tariff's rates are taken as per MWh; if they are per kWh, multiply them by 1000")
        times, step = _axis(since, until, math.gcd(forecast.step, since, _tariff_step(spec)))
        return Pricing(Curve(since, step, _tariff_at(spec, times, spec.time_zone)), spec.carbon_price, notes)

    tables = {table.grid: table for table in spec.prices}
    own = next((tables[name] for name in (*names, "") if name in tables), None)
    known = decode_prices(own) if own else None if tables else stored
    if not known:
        cure = "give the job some, or store them"
        if tables:
            cure = f"the job's are for {', '.join(list(tables)[:8])}, and only a table without grids holds for any"
        raise NotReadyError(f"it has no prices; {cure}", reason=Reason.NO_PRICES)
    offsets = np.concatenate([known.starts, known.ends]) - since
    times, step = _axis(since, until, math.gcd(forecast.step, DAY, int(np.gcd.reduce(offsets))))
    values = known.at(times)
    if (gaps := np.isnan(values)).any():
        usual, usual_end = _usual_day(known, since, until, step)
        values[gaps] = usual[np.flatnonzero(gaps) % len(usual)]
        notes.append(
            f"no price is known for {format_age(step * int(gaps.sum()))} from {format_time(int(times[gaps][0]))}; "
            f"the usual day's stand in, by the two weeks to {format_time(usual_end)}"
        )
    return Pricing(Curve(since, step, values), spec.carbon_price, notes)


def _axis(since: int, until: int, step: int) -> tuple[Ints, int]:
    if (until - since + USUAL_SPAN) // step > _MOST_STEPS:
        raise OverloadedError("its prices and its forecast have too many steps together")
    return np.arange(since, until, step), step


def _usual_day(known: PriceList, since: int, until: int, step: int) -> tuple[Floats, int]:
    """By step from the time of day of `since`, and when the weeks behind it end.

    A time of day that has never had a price gets the mean of the others.
    """
    last = max(0, int(known.starts.searchsorted(until)) - 1)
    end = min(int(known.ends[-1]), max(int(known.ends[last]), int(known.starts[0]) + USUAL_SPAN))
    weeks = known.at(np.arange(end - USUAL_SPAN, end, step)).reshape(-1, DAY // step)
    usual = np.roll(mean_known(weeks, 0), (end - since) // step)
    return np.where(np.isnan(usual), np.nanmean(usual), usual), end


def _tariff_step(spec: pb.JobSpec) -> int:
    """Every clock is a whole number of quarter hours off UTC."""
    ends = (end.seconds for rate in spec.tariff for hours in rate.hours for end in (hours.start, hours.end))
    return math.gcd(15 * MINUTE, *ends)


def _tariff_at(spec: pb.JobSpec, times: Ints, zone: str) -> Floats:
    values = np.full(len(times), np.nan)
    for rate in spec.tariff:
        hours = [(hours.start.seconds, hours.end.seconds) for hours in rate.hours]
        holds = AllowedTimes(time_zone(zone), hours, set(rate.weekdays)).between(int(times[0]), int(times[-1]) + 1)
        values[np.searchsorted(np.ravel(holds), times, side="right") % 2 == 1] = rate.price
    return values
