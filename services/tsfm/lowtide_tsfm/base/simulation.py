"""Simulated grids under real weather, for training. They are what carries lowtide-base over to grids it has not seen.

Each gets its own fleet, demand and trade, and is dispatched hour by hour. The network is shown the weather forecasts as
they were issued, with their real errors. Power is in units of the mean demand, and tensors are [grid, hour].
"""

import math
from dataclasses import dataclass

import torch
from torch import Tensor
from torch.nn import functional

from lowtide_tsfm.base.archives import Archive, Corpus, Origins, Windows

# gCO2eq/kWh, by `SOURCE_GROUPS`.
_DIRECT = (0, 0, 0, 0, 760, 370)
_LIFECYCLE = (11, 45, 24, 20, 820, 490)
_TRACE_MW = 20


class Dice:
    """Random numbers, [grid, 1], and random series, [grid, hour], for a batch of grids."""

    def __init__(self, grids: int, hours: int) -> None:
        self.grids = grids
        self.hours = hours

    def uniform(self, low: float = 0, high: float = 1) -> Tensor:
        return low + (high - low) * torch.rand(self.grids, 1)

    def log_uniform(self, low: float, high: float) -> Tensor:
        return self.uniform(math.log(low), math.log(high)).exp()

    def normal(self) -> Tensor:
        return torch.randn(self.grids, 1)

    def chance(self, share: float) -> Tensor:
        return self.uniform() < share

    def noise(self, shortest: float, longest: float) -> Tensor:
        """Red noise of unit variance, whose correlation lasts between so many hours."""
        size = 2 ** math.ceil(math.log2(self.hours + 100))
        gain = (1 + (2 * math.pi * torch.fft.rfftfreq(size) * self.log_uniform(shortest, longest)) ** 2).rsqrt()
        spectrum = torch.randn(gain.shape, dtype=torch.complex64) * (gain / gain.square().mean(1, keepdim=True).sqrt())
        noise: Tensor = torch.fft.irfft(spectrum, norm="ortho")[:, : self.hours]
        return noise

    def outages(self) -> Tensor:
        """Steps up and down, as when large plants trip and return."""
        events = torch.rand(self.grids, self.hours) < self.log_uniform(3e-4, 1e-2)
        levels = torch.randn(self.grids, 32).gather(1, events.cumsum(1) % 32)
        return _moving_mean(levels, self.log_uniform(1, 12))

    def daily(self, clock: Tensor) -> Tensor:
        """A random shape that repeats each day."""
        hours = torch.arange(24)
        waves = [self.normal() / k * torch.cos((hours * k / 24 + self.uniform()) * 2 * math.pi) for k in (1, 2, 3, 4)]
        return torch.stack(waves).sum(0).gather(1, clock % 24)

    def shifted(self, series: Tensor, earliest: float, latest: float) -> Tensor:
        """Moved in time, as by a clock that is off, or by weather that reaches the plants later."""
        at = (torch.arange(self.hours) - self.uniform(earliest, latest)).clamp(0, self.hours - 1.001)
        return torch.lerp(series.gather(1, at.long()), series.gather(1, at.long() + 1), at.frac())


@dataclass(frozen=True)
class _Climate:
    """The weather is [grid, variable, hour], in the order of `WEATHER_VARIABLES`."""

    actual: Tensor  # Over the whole grid.
    forecast: Tensor  # For the whole grid, or for one place in it.
    elsewhere: Tensor  # The forecast for another place.
    generation: Tensor  # [grid, group, hour]: what a real grid made in that weather.


def simulate(corpus: Corpus, origins: Origins, real_share: float) -> tuple[Windows, Tensor, Tensor]:
    """Windows with weather forecasts, and two more sets of covariates: another place's, and an operator's forecasts.

    `real_share` of them scale the wind, sun and demand that a benchmark grid really had in that weather.
    """
    dice = Dice(len(origins.rows), origins.back + origins.ahead)
    weather = _climate(corpus.benchmark, origins, dice)
    real = torch.where(dice.chance(real_share)[..., None], weather.generation, torch.nan)
    real_demand = real.sum(1)
    if real_share:
        # Many take their wind from another grid.
        other = torch.where(dice.chance(0.4)[:, 0], torch.randperm(dice.grids), torch.arange(dice.grids))
        for rows in (weather.actual, weather.forecast, weather.elsewhere, real):
            rows[:, 0] = rows[other, 0]
    speed, light, temperature, dew_point, rain = weather.actual.unbind(1)
    week_hour = corpus.benchmark.week_hour(origins)
    clock = _local_clock(light, week_hour, origins.back, dice)

    demand = _demand(_standardised(temperature), _standardised(dew_point), _standardised(light), clock, dice)
    demand = torch.where(dice.chance(0.7), _shaped_like(demand, real_demand), demand)
    wind = _shaped_like(_wind(_standardised(speed), clock, dice), real[:, 0])
    solar = _shaped_like(_solar(light, dice), real[:, 1])
    generation, imports = _dispatch(demand, wind, solar, rain, clock, dice)

    factors = torch.where(dice.chance(0.35), torch.tensor(_DIRECT), torch.tensor(_LIFECYCLE))
    emissions = (generation * factors[..., None]).sum(1)
    imports = imports * dice.chance(0.4)  # The others publish the intensity of their generation alone.
    neighbour = dice.log_uniform(30, 700) * _real_swings(corpus, origins, week_hour).exp()
    values = (emissions + imports * neighbour) / (generation.sum(1) + imports + 1e-3)
    unexplained = dice.uniform() ** 1.5 * _real_swings(corpus, origins, week_hour)
    values = values * (unexplained + dice.log_uniform(0.001, 0.025) * dice.noise(0.3, 5)).exp()

    operator = torch.stack([_forecast_of(actual, origins, dice) for actual in (wind, solar, demand)], 1)
    windows = Windows(values, generation[..., : origins.back], weather.forecast, week_hour)
    return windows, weather.elsewhere[:, :3], operator


def _climate(archive: Archive, origins: Origins, dice: Dice) -> _Climate:
    """Two weeks of one real grid stand for two places."""
    assert archive.runs
    later = archive.weeks_away(origins, 5)
    share = (dice.uniform(0, 0.5) * dice.chance(0.85))[..., None]
    actual = torch.lerp(archive.runs.latest(origins), archive.runs.latest(later), share)
    here = archive.runs.as_issued(origins)
    there = archive.runs.as_issued(later)
    return _Climate(
        actual=torch.where(actual.isnan(), actual.nanmean(-1, keepdim=True).nan_to_num(), actual),
        forecast=torch.lerp(here, there, share * torch.where(dice.chance(0.7), 1, dice.uniform())[..., None]),
        elsewhere=torch.lerp(here, there, dice.uniform(0.3, 1)[..., None]),
        generation=torch.lerp(archive.generation(origins), archive.generation(later), share),
    )


def _shaped_like(simulated: Tensor, real: Tensor) -> Tensor:
    """The real series at the simulated one's mean, if it is whole and more than a trace."""
    mean = real.mean(1, keepdim=True)
    return torch.where(mean > _TRACE_MW, real / mean * simulated.mean(1, keepdim=True), simulated)


def _local_clock(light: Tensor, week_hour: Tensor, back: int, dice: Dice) -> Tensor:
    """Local hours since a Thursday's midnight, found from where the sun peaks."""
    utc = week_hour.long()[:, None] + torch.arange(dice.hours) - back + 168 * 10
    noon = (utc.gather(1, torch.unflatten(light, 1, (-1, 24)).mean(1).argmax(1, keepdim=True)) + 1) % 24
    return utc + 13 - noon + torch.randint(-1, 2, noon.shape)


def _demand(temperature: Tensor, dew_point: Tensor, light: Tensor, clock: Tensor, dice: Dice) -> Tensor:
    def peak(hour: Tensor, width: float) -> Tensor:
        return torch.exp(-(((torch.arange(24) - hour + 12) % 24 - 12) / width).square()).gather(1, clock % 24)

    working = peak(dice.uniform(11, 15), 6)
    peaks = dice.uniform() * peak(dice.uniform(7, 10), 2.2) + dice.uniform(0, 1.3) * peak(dice.uniform(17, 21), 2.8)
    shape = dice.uniform(0.05, 0.3) * (working + 0.6 * peaks - 0.55) + 0.015 * dice.daily(clock)

    day = clock // 24
    holiday = (torch.rand(dice.grids, 128) < 0.025).gather(1, day % 128)
    first_day_off = torch.where(dice.chance(0.05), 1, 2)
    day_off = torch.maximum((day % 7 == first_day_off) * dice.uniform(0.4, 1), (day % 7 == first_day_off + 1) | holiday)
    rest = _moving_mean(day_off, dice.uniform(3, 8)) * dice.uniform(0, 0.16) * (0.6 + working)

    felt = torch.lerp(temperature, _moving_mean(temperature, dice.log_uniform(3, 48)), dice.uniform())
    felt = dice.shifted(felt + 0.3 * dice.uniform() * dew_point, -2, 2)
    comfort = 1.5 * dice.normal()
    heating = dice.uniform(0, 0.08) * functional.softplus(comfort - felt, 2)
    cooling = dice.uniform(0, 0.12) * functional.softplus(felt - comfort, 2)
    rooftops = dice.uniform(0, 0.06) * dice.chance(0.3) * light
    demand = 1 + shape - rest + heating + cooling - rooftops + dice.uniform(0.005, 0.03) * dice.noise(5, 200)
    return (demand / demand.mean(1, keepdim=True)).clamp(min=0.2)


def _wind(speed: Tensor, clock: Tensor, dice: Dice) -> Tensor:
    # The wind at the hubs is not that near the ground, which also peaks at another time of day.
    speed = torch.lerp(speed, _moving_mean(speed, dice.uniform(2, 9)), dice.uniform())
    speed = dice.shifted(speed, -4, 2) + dice.log_uniform(0.1, 0.8) * dice.noise(3, 30)
    speed = speed + dice.uniform(0, 0.3) * dice.daily(clock)
    output = torch.sigmoid(dice.uniform(0.7, 1.7) * speed - dice.uniform(0, 1.5))
    return output * (1.8 * dice.uniform(0.1, 1) ** 2.2) * dice.chance(0.88)


def _solar(light: Tensor, dice: Dice) -> Tensor:
    light = dice.shifted(light.clamp(min=0) / (light.amax(1, keepdim=True) + 1), -2.5, 1)
    # Forecasts spread the light over hours in which the sun is down. Trackers and inverters flatten the top.
    light = (light - dice.uniform(0, 0.15)).clamp(min=0) ** dice.uniform(0.7, 1.4)
    flattening = dice.log_uniform(0.3, 3)
    clouds = (1 + dice.log_uniform(0.03, 0.25) * dice.noise(3, 40)).clamp(min=0)
    output = (light * clouds * flattening).tanh() / flattening.tanh()
    return output * (1.8 * dice.uniform(0.1, 1) ** 2.5) * dice.chance(0.85)


def _dispatch(
    demand: Tensor, wind: Tensor, solar: Tensor, rain: Tensor, clock: Tensor, dice: Dice
) -> tuple[Tensor, Tensor]:
    """Generation, [grid, group, hour], and imports. Each flexible supply takes a part of what the others leave."""
    room = (1 - (wind + solar).mean(1, keepdim=True)).clamp(min=0.15)
    firm = room * dice.uniform(0, 0.7) * dice.chance(0.7)
    water = (room - firm) * dice.uniform(0.03, 1) ** 2
    firm = firm * (1 + dice.uniform(0, 0.12) * dice.outages() + dice.uniform(0, 0.04) * dice.noise(20, 400)).clamp(0)
    inflow = dice.uniform(0, 0.1) * _standardised(_moving_mean(rain, dice.uniform(24, 150)))
    water = water * (1 + inflow + dice.uniform(0.02, 0.25) * dice.noise(40, 600)).clamp(min=0.1)
    left = demand - wind - solar - firm - water

    following = dice.uniform(0.2, 1) * (4 * water).clamp(max=0.9) * (left - _moving_mean(left, dice.uniform(24, 200)))
    hydro = water + water * (following / (water + 1e-3)).tanh()
    left = left + water - hydro

    # Batteries even out each day, and so move the sun into the evening.
    power = dice.log_uniform(0.02, 0.35) * dice.chance(0.4) + 1e-4
    swing = left - _moving_mean(functional.pad(left, (0, 12), "replicate"), 24)[:, 12:]
    battery = power * (dice.uniform(0.2, 0.8) * swing / power).tanh()
    left = left - battery

    abroad = dice.noise(5, 150) + dice.uniform() * dice.daily(clock)
    trade = dice.uniform(0, 0.6) * (left - left.mean(1, keepdim=True)) + 0.07 * dice.normal()
    trade = (trade + dice.log_uniform(0.008, 0.08) * abroad) * dice.chance(0.85)
    left = left - trade

    # Plants that must run stay on, and wind and sun are curtailed instead. Without any, the intensity can be zero.
    must_run = dice.log_uniform(0.01, 0.3) * dice.chance(0.95) * (1 + 0.12 * dice.noise(20, 300)).clamp(min=0.2)
    left = torch.lerp(left, _moving_mean(left, dice.log_uniform(2, 36)), dice.uniform(0, 0.5))  # Plants are slow.
    softness = dice.log_uniform(0.02, 0.25)
    fossil = must_run + softness * functional.softplus((left - must_run) / softness)
    fossil = torch.where(must_run > 0, fossil, left.clamp(min=0))
    kept = (1 - dice.uniform() * (fossil - left).clamp(min=0) / (wind + solar + 1e-3)).clamp(min=0.2)

    # Which fuel comes first depends on prices that no covariate shows.
    prices = dice.uniform(0, 0.25) * dice.noise(30, 600) + dice.uniform(0, 0.2) * dice.outages()
    merit = 1.5 * dice.normal() + 0.25 * dice.normal() * _standardised(fossil) + prices
    coal = fossil * torch.sigmoid(merit) * dice.chance(0.7)
    stored = battery.clamp(min=0) * dice.chance(0.6)
    return torch.stack([wind * kept, solar * kept, hydro + stored, firm, coal, fossil - coal], 1), trade.clamp(min=0)


def _real_swings(corpus: Corpus, origins: Origins, week_hour: Tensor) -> Tensor:
    """The logarithm of some real zone's intensity at the same time of the week, about its mean and at most moderate."""
    world = corpus.world
    other = world.draw(len(week_hour), origins.back + 168, origins.ahead)
    hours = other.hours - (world.week_hour(other) - week_hour).long() % 168
    values = world.values.unfold(1, origins.back + origins.ahead, 1)[other.rows, hours - origins.back]
    logs = (values + 0.1 * values.nanmean(1, keepdim=True) + 1).log()
    logs = (logs - logs.nanmean(1, keepdim=True)).nan_to_num()
    return logs / (logs.std(1, keepdim=True) / 0.15).clamp(min=1)


def _forecast_of(actual: Tensor, origins: Origins, dice: Dice) -> Tensor:
    """An operator's forecast of a series, whose error grows with the lead."""
    swing = (actual[:, 24:] - actual[:, :-24]).std(1, keepdim=True) / (actual.mean(1, keepdim=True) + 1e-6)
    growth = 1 + (origins.leads - 24).clamp(min=0) / 60
    error = dice.log_uniform(0.08, 0.4) * swing.clamp(max=0.8) * growth * dice.noise(3, 20)
    return dice.shifted(actual, -1, 1) * error.clamp(-1.5, 1.5).exp()


def _standardised(series: Tensor) -> Tensor:
    return (series - series.mean(1, keepdim=True)) / (series.std(1, keepdim=True) + 1e-6)


def _moving_mean(series: Tensor, hours: Tensor | int) -> Tensor:
    """Of each hour and those before it, `hours` in all."""
    totals = functional.pad(series.cumsum(1), (1, 0))
    stops = torch.arange(1, series.shape[1] + 1).expand_as(series)
    firsts = (stops - hours).long().clamp(min=0)
    return (totals[:, 1:] - totals.gather(1, firsts)) / (stops - firsts)
