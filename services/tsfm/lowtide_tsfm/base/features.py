"""The part of lowtide-base that has no weights: scaling, and a first regression on every covariate.

Nothing depends on a covariate's name, unit or place in the list, and one that is all gaps changes nothing.
"""

import math
from dataclasses import dataclass

import torch
from torch import Tensor
from torch.nn import functional

from lowtide_tsfm.base.inputs import MIN_HORIZON_DAYS
from lowtide_tsfm.base.regression import (
    MEMORY_HOURS,
    change_products,
    delayed,
    recency,
    ridge,
    usual_day,
    weighted_mean,
)

TRAITS = 17
_LOG_OFFSET = 0.2  # Of the mean level, so that zeros have a logarithm.
_SHARE_SCALE = 6
_PENALTY = 8.0
_MEMORIES = {4: MEMORY_HOURS, 24: MEMORY_HOURS}
_MIN_SHARED_HOURS = 18
_FADE_HOURS = 16


@dataclass(frozen=True)
class Target:
    """The intensity as a standardised logarithm. Rows are [series, 1, hour], and 0 in gaps and ahead."""

    values: Tensor
    seen: Tensor  # Of the past alone.
    usual: Tensor
    offset: Tensor
    centre: Tensor
    spread: Tensor

    @classmethod
    def of(cls, history: Tensor, ahead: int) -> "Target":
        seen = (~history.isnan()).float()[:, None]
        history = known_or_zero(history)[:, None].clamp(min=0)
        weights = recency(seen, MEMORY_HOURS)
        offset = _LOG_OFFSET * weighted_mean(history, weights) + 1e-3
        logs = (history + offset).log()
        centre = weighted_mean(logs, weights)
        spread = weighted_mean((logs - centre) ** 2, weights).sqrt() + 1e-3
        values = functional.pad(((logs - centre) / spread).clamp(-12, 12) * seen, (0, ahead))
        return cls(values, seen, usual_day(values, weights), offset, centre, spread)

    def intensities(self, standardised: Tensor) -> Tensor:
        """In gCO2eq/kWh."""
        return (standardised * self.spread + self.centre).exp() - self.offset


@dataclass(frozen=True)
class Mix:
    shares: Tensor  # [series, group, hour], less their means, and 0 in gaps and ahead.
    anomalies: Tensor  # Those of wind and sun, less their usual day.
    means: Tensor  # [series, group]

    @classmethod
    def of(cls, generation: Tensor, ahead: int) -> "Mix":
        generation = known_or_zero(generation)
        total = generation.sum(1, keepdim=True)
        seen = (total > 0).float()
        weights = recency(seen, MEMORY_HOURS)
        shares = generation / (total + 1e-12)
        means = weighted_mean(shares, weights)
        shares = _SHARE_SCALE * (shares - means) * seen
        anomalies = (shares[:, :2] - usual_day(shares[:, :2], weights)) * seen
        return cls(functional.pad(shares, (0, ahead)), functional.pad(anomalies, (0, ahead)), means[..., 0])


@dataclass(frozen=True)
class Drivers:
    """The covariates, standardised, as [series, covariate, hour]. Where one ends, it fades into its usual day."""

    usual: Tensor
    anomalies: Tensor
    present: Tensor
    usable: Tensor  # [series, covariate, 1]: whether it varies beside enough of the history.

    @classmethod
    def of(cls, covariates: Tensor, seen: Tensor) -> "Drivers":
        present = (~covariates.isnan()).float()
        shared = present[..., : seen.shape[-1]] * seen
        weights = recency(shared, MEMORY_HOURS)
        values = known_or_zero(covariates)
        values = (values / (weighted_mean(values.abs(), weights) + 1e-30)).clamp(-1e6, 1e6)
        values = values - weighted_mean(values, weights)
        spread = weighted_mean(values**2, weights).sqrt()
        usable = ((spread > 1e-5) & (shared.sum(-1, keepdim=True) >= _MIN_SHARED_HOURS)).float()
        present = present * usable
        values = (values / (spread + 1e-5)).clamp(-6, 6) * present
        usual = usual_day(values, weights)
        return cls(usual, _faded_into_gaps((values - usual) * present, present), present, usable)


@dataclass(frozen=True)
class FirstFit:
    """A ridge regression of the intensity, and of the shares of wind and sun, on the covariates and the weekend."""

    anomalies: Tensor  # [series, 3, hour], as fitted.
    effects: Tensor  # [series, covariate, hour]: each one's part of the intensity's.
    traits: Tensor  # [series, covariate, TRAITS]: what kind of variable each is, and how it bears on the grid.

    @classmethod
    def of(cls, target: Target, mix: Mix, drivers: Drivers, weekend: Tensor) -> "FirstFit":
        weights = recency(target.seen, MEMORY_HOURS)
        levels = drivers.usual + drivers.anomalies
        bends = torch.cat([levels.abs() / 2, 2 * weekend], 1)
        regressors = torch.cat([drivers.anomalies, bends - usual_day(bends, weights)], 1)
        targets = torch.cat([target.values - target.usual, mix.anomalies], 1)
        products = change_products(torch.cat([targets, regressors], 1), target.seen, _MEMORIES)
        coefficients = ridge(products.sum(1), 3, _PENALTY)

        count = levels.shape[1]
        parts = coefficients[:, 0, :, None] * regressors
        effects = parts[:, :count] + parts[:, count : 2 * count]

        sizes = ((products * torch.eye(products.shape[-1], device=products.device)).sum(-1) + 1e-2).sqrt()
        correlations = (products / sizes[..., None] / sizes[..., None, :])[:, :, 3 : 3 + count]
        own_sizes = sizes[:, :, 3 : 3 + count, None]
        back = target.seen.shape[-1]
        traits = [
            (2 * coefficients[:, :, :count].mT).tanh(),
            (2 * coefficients[:, 0, count : 2 * count, None]).tanh(),
            *(2 * correlations[:, lag, :, :3] for lag in (0, 1)),
            2 * correlations[:, 1, :, -1:],  # With the weekend, as a forecast of demand has.
            (own_sizes[:, 0] / own_sizes[:, 1]).clamp(max=2),
            (drivers.usual[..., :24] ** 2).mean(-1, keepdim=True),
            (drivers.usual[..., :24] * target.usual[..., :24]).mean(-1, keepdim=True),
            (weighted_mean(levels**3, weights) / 2).tanh(),
            weighted_mean(drivers.present, weights),
            drivers.present[..., back : back + 24 * MIN_HORIZON_DAYS].mean(-1, keepdim=True),
        ]
        return cls(coefficients @ regressors, effects, torch.cat(traits, -1))


def weekends(week_hour: Tensor, back: int, hours: int) -> Tensor:
    """[series, 3, hour]: 1 in the weekend of the Americas, of Asia and of Europe, as the grid's clock is not known.

    `week_hour` is that of the first hour ahead, counted from a Thursday 00:00 UTC.
    """
    utc = week_hour[:, None, None] + torch.arange(hours, device=week_hour.device) - back
    local = utc + torch.tensor([[-6], [9], [1]], device=week_hour.device)
    since_saturday = (local - 48) / 168
    return (since_saturday - since_saturday.floor() < 47.5 / 168).float()


def known_or_zero(values: Tensor) -> Tensor:
    return torch.where(values.isnan(), 0, values)


def _faded_into_gaps(anomalies: Tensor, present: Tensor) -> Tensor:
    """Each gap gets the last value before it, fading. Every round doubles the reach."""
    for hours in (1, 2, 4, 8, 16, 32):
        anomalies = anomalies + (1 - present) * delayed(anomalies, hours) * math.exp(-hours / _FADE_HOURS)
        present = torch.maximum(present, delayed(present, hours))
    return anomalies
