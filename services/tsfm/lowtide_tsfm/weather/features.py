"""The features of one forecast. Nothing depends on a covariate's name, unit or place in the list."""

from dataclasses import dataclass
from functools import lru_cache
from typing import Any

import numpy as np

from lowtide.data.arrays import mean_known, zeroed
from lowtide.data.series import Floats, Ints

CONTEXT_HOURS = 56 * 24
REACH_HOURS = 240  # No weather forecast tells more about the days after these.
TRAINED_HOURS = 96
MIN_HISTORY_HOURS = 3 * 24
LOOKAHEAD = 2  # Hours of covariates past the horizon that smoothing reads, so that no value depends on the horizon.

CHANNELS = 8
COVARIATE_STATS = 17
SERIES_STATS = 11
LEAD_FEATURES = 4

# The hours of the history that are used, by age: the last week whole, then ever fewer, at every time of day.
_AGES = np.concatenate(
    [np.arange(1, 169), np.arange(170, 336, 7 / 3), np.arange(337, 672, 3.5), np.arange(673, CONTEXT_HOURS, 7)]
).astype(int)[::-1]
_LOG_OFFSET = 0.3  # Of the mean level.
_CHANGE_HOURS = (3, 8, 24)
_FADE_HOURS = 72
_ANOMALY_LASTS_HOURS = 24


@dataclass(frozen=True)
class Features:
    """Arrays of NumPy, or of torch for training. A *point* is an observed hour of the past, or a coming one.

    Intensities are standardised logarithms, which `intensities` turns back.
    """

    targets: Any  # [past point]
    hours_apart: Any  # [past point, point]
    channels: Any  # [point, covariate, CHANNELS]
    missing: Any  # [point, covariate], 1 where its usual value stands in.
    weekend: Any  # [point, 2]
    covariate_stats: Any  # [covariate, COVARIATE_STATS]
    series_stats: Any  # [SERIES_STATS]
    lead_features: Any  # [lead, LEAD_FEATURES]
    prior: Any  # [lead], the forecast from history alone.
    correction_weight: Any  # [lead], from 1 down to 0 after the covariates end.
    centre: float
    spread: float
    offset: float

    def intensities(self, standardised: Any) -> Any:
        """In gCO2eq/kWh."""
        return np.e ** (standardised * self.spread + self.centre) - self.offset


def build_features(history: Floats, covariates: Floats, prior: Floats, week_hour: float) -> Features:
    """The features for an hourly `history` with NaN for gaps, and a `prior` forecast of the hours after it.

    `covariates` [hour, covariate] span both, or more, and are all `usable`. `week_hour` is the first forecast hour,
    counted from a Thursday 00:00 UTC.
    """
    back = len(history)
    offset = _LOG_OFFSET * float(np.nanmean(history)) + 1e-3
    logs = np.log(history.astype(np.float64) + offset)
    centre = float(np.nanmean(logs))
    spread = float(np.nanstd(logs)) + 1e-4
    series = ((logs - centre) / spread)[:, None]
    series_anomaly = series - _daily_profile(series, back)

    # Each column lies together in memory, because all that follows runs along the hours.
    centred = covariates.astype(np.float64, order="F")
    centred -= mean_known(centred[:back], 0)
    scaled = (centred / (np.sqrt(mean_known(centred[:back] ** 2, 0)) + 1e-30)).clip(-5, 5)
    usual = _daily_profile(scaled, back)
    anomalies = scaled - usual
    missing = np.isnan(scaled)

    past_points = back - _AGES[back >= _AGES]
    past_points = past_points[~np.isnan(history[past_points])]
    points = np.append(past_points, back + np.arange(len(prior)))
    covariate_stats, explained = _covariate_stats(series_anomaly[:, 0], scaled[:back], anomalies[:back])
    leads = np.arange(len(prior))
    correction_weight = _covariate_fade(missing[back : back + len(prior)].all(1))
    return Features(
        targets=_float32(series[past_points, 0]),
        hours_apart=_hours_apart(tuple((points - back).tolist()), len(past_points)),
        channels=_float32(_channels(usual, _fill_forward(anomalies), back, points)),
        missing=_float32(missing[points]),
        weekend=_float32(_weekend(week_hour + points - back)),
        covariate_stats=_float32(covariate_stats),
        series_stats=_float32(_series_stats(series_anomaly[:, 0], spread, explained)),
        lead_features=_float32(np.stack([*(np.exp(-leads / hours) for hours in (3, 12, 48)), correction_weight], 1)),
        prior=_float32((np.log(prior.clip(0) + offset) - centre) / spread),
        correction_weight=_float32(
            correction_weight * np.exp(-(leads - TRAINED_HOURS).clip(0) / TRAINED_HOURS) * _last_day_fades(leads)
        ),
        centre=centre,
        spread=spread,
        offset=offset,
    )


def _float32(values: Any) -> Floats:
    return np.asarray(values, np.float32)


@lru_cache(8)
def _hours_apart(hours: tuple[int, ...], past: int) -> Ints:
    """Kept, because it is large, and the same for all histories without gaps. Nobody may write to it."""
    points = np.array(hours)
    apart: Ints = np.abs(points[:past, None] - points)
    return apart


def _daily_profile(values: Floats, back: int) -> Floats:
    """For each row of [hour, column], the mean at its time of day over the first `back` hours."""
    columns = values.shape[1]
    padded = np.concatenate([np.full((columns, -back % 24), np.nan), values[:back].T], 1)
    day = zeroed(mean_known(padded.reshape(columns, -1, 24), 1))
    return day.take((np.arange(len(values)) - back) % 24, 1).T


def _fill_forward(anomalies: Floats) -> Floats:
    """[hour, covariate] without gaps: where one is missing, its last known departure from the usual fades away."""
    if not np.isnan(anomalies).any():
        return anomalies
    hours = np.arange(len(anomalies))[:, None]
    last_known = np.maximum.accumulate(np.where(np.isnan(anomalies), 0, hours))
    held = zeroed(np.take_along_axis(anomalies, last_known, 0))
    carried: Floats = held * np.exp((last_known - hours) / _ANOMALY_LASTS_HOURS)
    return carried


def _channels(usual: Floats, anomalies: Floats, back: int, points: Ints) -> Floats:
    """At the hours `points`: each covariate, its departure from its usual day, and that smoothed over several spans."""
    relative = (anomalies / (anomalies[:back].std(0) + 0.1)).clip(-5, 5)
    totals = np.concatenate([np.zeros_like(relative[:1]), relative.cumsum(0)])

    def moving_mean(before: int, after: int) -> Floats:
        """Beyond either end the values count as zero."""
        first, stop = np.maximum(points - before, 0), np.minimum(points + after + 1, len(relative))
        mean: Floats = (totals[stop] - totals[first]) / (before + after + 1)
        return mean

    smoothed = [moving_mean(before, after) for before, after in ((2, 2), (6, 0), (23, 0), (71, 0))]
    usual, anomalies = usual[points], anomalies[points]
    return np.stack([usual + anomalies, usual, anomalies, relative[points], *smoothed], -1)


def _weekend(week_hours: Floats) -> Floats:
    """Saturday and Sunday, with soft edges because the time zone is not known."""
    days = week_hours[:, None] % 168 / 24 - np.array([2.6, 3.6])
    soft: Floats = np.exp(-((days / 0.55) ** 4))
    return soft


def _covariate_stats(series: Floats, scaled: Floats, anomalies: Floats) -> tuple[Floats, list[float]]:
    """How each covariate moves and how the series moves with it; and how much of its changes they explain together."""
    stats = []
    explained = []
    strength = np.zeros(scaled.shape[1])
    for hours in _CHANGE_HOURS:
        effect: Floats = series[hours:] - series[:-hours]
        known = ~np.isnan(effect)
        predictors = _unit_length(zeroed(anomalies[hours:] - anomalies[:-hours]) * known[:, None])
        effect = _unit_length(zeroed(effect))
        overlap = predictors.T @ predictors
        correlations = effect @ predictors
        slopes = np.linalg.solve(overlap + 0.1 * np.eye(len(overlap)), correlations)
        stats += [3 * np.abs(correlations), 3 * np.abs(slopes)]
        explained.append(float(slopes @ correlations))
        # How far each slope stands out from what chance would give it.
        chance = np.sqrt(max(1 - explained[-1], 0.02) * hours / (known.sum() + 1))
        stats.append(np.log(np.abs(slopes) / chance + 1) - 1)
        strength += slopes**2
    filled = zeroed(anomalies)
    unit = _unit_length(filled)
    known_hours = (~np.isnan(anomalies)).sum(0)
    stats += [
        np.log(strength / (strength.max() + 1e-12) + 0.01) / 2 + 1,  # Beside the strongest.
        np.log((overlap**2).sum(0) + 0.1),  # How many others say the same.
        np.sqrt((filled**2).sum(0) / known_hours),
        (unit[3:] * unit[:-3]).sum(0),
        (unit[24:] * unit[:-24]).sum(0),
        np.abs(mean_known(scaled * scaled * scaled, 0)).clip(max=4) / 2,
        np.log(known_hours / 336),
        np.full(len(overlap), np.log(len(overlap) / 5)),
    ]
    return np.stack(stats, 1), explained


def _series_stats(anomaly: Floats, spread: float, explained: list[float]) -> list[float]:
    known = ~np.isnan(anomaly)
    unit = _unit_length(zeroed(anomaly))
    persistence = [float(unit[hours:] @ unit[:-hours]) for hours in (6, 24, 48)]
    roughness = np.log(np.nan_to_num(mean_known(np.diff(anomaly) ** 2, 0)) + 1e-3) / 2
    kinks = np.log(np.nan_to_num(mean_known(np.diff(anomaly, 2) ** 2, 0)) + 1e-3) / 2
    return [
        *persistence,
        *(3 * share for share in explained),
        float(roughness + 1.5),
        float(kinks - roughness),
        float(np.log(anomaly[known].std() + 0.05)),
        float(np.log(known.sum() / 336)),
        float(np.log(spread + 0.01) + 2),
    ]


def _unit_length(columns: Floats) -> Floats:
    unit: Floats = columns / (np.linalg.norm(columns, axis=0) + 1e-9)
    return unit


def _covariate_fade(none_known: np.ndarray) -> Floats:
    leads = np.arange(len(none_known))
    last_known = np.maximum.accumulate(np.where(none_known, -1, leads))
    fading: Floats = (1 - (leads - last_known) / _FADE_HOURS).clip(0)
    return fading


def _last_day_fades(leads: Ints) -> Floats:
    fading: Floats = ((REACH_HOURS - leads) / 24).clip(0, 1)
    return fading
