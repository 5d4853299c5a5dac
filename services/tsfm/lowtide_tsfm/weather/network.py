"""A Gaussian process over the last weeks and the coming hours, whose kernel small networks choose for each forecast.

Two hours are alike if they lie close together, at the same time of the day or week, or in like weather. The networks
judge from the context how much each of these counts, and which covariates matter. So nothing is fitted per grid.

It is written once for NumPy, which serves it, and torch, which trains it: `xp` is either module.
"""

from collections.abc import Mapping, Sequence
from functools import cache
from types import ModuleType
from typing import Any

import numpy as np

from lowtide.data.series import Floats
from lowtide_tsfm.weather.features import (
    CHANNELS,
    CONTEXT_HOURS,
    COVARIATE_STATS,
    LEAD_FEATURES,
    REACH_HOURS,
    SERIES_STATS,
    Features,
)

WEIGHTS_FILE = "model.safetensors"

_HIDDEN = 32
# What is learned of each covariate enters in three ways: as it is, by time of day, and as a distance between hours.
_PLAIN, _DAILY, _DISTANCE = slice(0, 5), slice(5, 7), slice(7, 9)
_EFFECTS = _DISTANCE.stop
_KERNELS = 5  # Over time: one alone, one for each of those three, and one for what missing covariates would have told.
_SUMMARY = 4
_MIN_NOISE = 1e-3


@cache
def _time_kernels() -> Floats:
    """[shape, hours apart]: the ways in which two hours can be alike by their times alone."""
    apart = np.arange(CONTEXT_HOURS + REACH_HOURS + 1)
    fading = [np.exp(-apart / hours) for hours in (3, 12, 48, 200, 1000, 1e5)]
    smooth = [np.exp(-((apart / hours) ** 2)) for hours in (2.5, 7, 24)]
    daily = [np.exp(-sharpness * np.sin(np.pi * apart / 24) ** 2) for sharpness in (2, 25)]
    weekly = np.exp(-60 * np.sin(np.pi * apart / 168) ** 2)
    repeating = [cycle * fade for cycle in daily for fade in fading[2:]]
    shapes = np.array([*fading, *smooth, *repeating, weekly * fading[4], weekly * daily[0] * fading[4]])
    return np.where(shapes > 1e-8, shapes, 0).astype(np.float32)  # Denormal numbers would slow every product.


def initial_weights(seed: int) -> dict[str, Floats]:
    """Those of one member that has learned nothing. Each small network has a `hidden` layer and a `head`."""
    rng = np.random.default_rng(seed)
    shapes = len(_time_kernels())
    sizes = {
        "relevance": (COVARIATE_STATS + SERIES_STATS, _EFFECTS + _SUMMARY + 1),
        "effects": (CHANNELS, _EFFECTS),
        "kernel": (SERIES_STATS + _SUMMARY, _KERNELS * shapes + 2),
        "trust": (SERIES_STATS + _SUMMARY + LEAD_FEATURES + 2, 3),
    }
    weights = {
        "effects.direct": rng.normal(0, 0.2, (CHANNELS, _EFFECTS)),
        "dimming": np.zeros((LEAD_FEATURES, _EFFECTS)),
    }
    for name, (inputs, outputs) in sizes.items():
        weights[f"{name}.hidden"] = rng.normal(0, inputs**-0.5, (inputs, _HIDDEN))
        weights[f"{name}.hidden_bias"] = rng.normal(0, 0.3, _HIDDEN)
        weights[f"{name}.head"] = rng.normal(0, 0.02, (_HIDDEN, outputs))
        weights[f"{name}.head_bias"] = np.zeros(outputs)
    return {name: values[None].astype(np.float32) for name, values in weights.items()}


def join_ensembles(ensembles: Sequence[Mapping[str, Floats]]) -> dict[str, Floats]:
    """One ensemble of all their members."""
    return {name: np.concatenate([weights[name] for weights in ensembles]) for name in ensembles[0]}


def forecast(xp: ModuleType, weights: Mapping[str, Any], features: Features) -> Any:
    """The standardised forecast, by lead: the mean of the members, which lie along each weight's first axis."""
    members = [{name: stack[number] for name, stack in weights.items()} for number in range(len(weights["dimming"]))]
    return sum(_forecast_of_member(xp, member, features) for member in members) / len(members)


def _forecast_of_member(xp: ModuleType, weights: Mapping[str, Any], features: Features) -> Any:
    def network(name: str, *inputs: Any) -> Any:
        """Each of `inputs` is [..., some], and they broadcast against each other."""
        layer = weights[f"{name}.hidden"]
        hidden = weights[f"{name}.hidden_bias"]
        for part in inputs:
            hidden = hidden + part @ layer[: part.shape[-1]]
            layer = layer[part.shape[-1] :]
        return xp.tanh(hidden) @ weights[f"{name}.head"] + weights[f"{name}.head_bias"]

    past = len(features.targets)
    judged = network("relevance", features.covariate_stats, features.series_stats)
    relevance = 0.5 * xp.exp(judged[:, :_EFFECTS] - 1)
    attention = xp.exp(judged[:, -1])
    attention = attention / attention.sum()
    summary = attention @ judged[:, _EFFECTS:-1]

    channels = features.channels.reshape(-1, CHANNELS)  # One large product is quicker than one for each point.
    effects = channels @ weights["effects.direct"] + network("effects", channels)
    effects = effects.reshape(-1, *relevance.shape) * relevance
    # Covariates are forecasts too, and are believed less the further ahead they look.
    dimming = xp.exp(features.lead_features @ weights["dimming"])[:, None]
    effects = xp.concatenate([effects[:past], effects[past:] * dimming])
    unknown = features.missing @ attention

    chosen = xp.exp(2 * network("kernel", features.series_stats, summary) - 3)
    in_time = chosen[2:].reshape(_KERNELS, -1) @ xp.asarray(_time_kernels())

    def by_time(row: int) -> Any:
        return in_time[row].take(features.hours_apart)

    kernel = by_time(0) + _linear_kernel(chosen[0] ** 0.5 * features.weekend, past)
    kernel += by_time(1) * _linear_kernel(effects[:, :, _PLAIN], past)
    kernel += by_time(2) * _linear_kernel(effects[:, :, _DAILY], past)
    kernel += by_time(3) * xp.exp(_negative_squared_distances(xp, effects[:, :, _DISTANCE], past).clip(-20, 0))
    if features.missing.any():
        kernel += by_time(4) * _linear_kernel(unknown, past)
    noise = 0.2 * chosen[1] + _MIN_NOISE * kernel.diagonal()
    expected = _solved(xp, kernel[:, :past], noise, features.targets) @ kernel[:, past:]

    change = expected - features.prior
    stats = xp.stack([unknown[past:], xp.abs(change)], 1)
    trust = network("trust", features.series_stats, summary, features.lead_features, stats)
    share = 1.2 / (1 + xp.exp(-1 - trust[:, 0]))
    return features.prior + features.correction_weight * share * (
        change + 0.1 * trust[:, 1] * expected + 0.1 * trust[:, 2]
    )


def _linear_kernel(values: Any, past: int) -> Any:
    rows = values.reshape(len(values), -1)
    return rows[:past] @ rows.T


def _negative_squared_distances(xp: ModuleType, values: Any, past: int) -> Any:
    """Minus the squared distances, as one product: 2ab - aa - bb."""
    rows = values.reshape(len(values), -1)
    lengths = (rows**2).sum(1)[:, None]
    ones = xp.ones_like(lengths)
    return xp.concatenate([2 * rows, -lengths, -ones], 1)[:past] @ xp.concatenate([rows, ones, lengths], 1).T


def _solved(xp: ModuleType, kernel: Any, noise: Any, targets: Any) -> Any:
    """The solution for a symmetric kernel with `noise` added to its diagonal."""
    if xp is np:
        # NumPy's own solver ignores the symmetry and works in double precision, which takes four times as long.
        from scipy.linalg import lapack

        noisy = kernel.copy()
        np.fill_diagonal(noisy, kernel.diagonal() + noise)
        _, solution, failed = lapack.sposv(noisy.T, targets, overwrite_a=True)
        if not failed:
            return solution
    return xp.linalg.solve(kernel + xp.diag(noise), targets)
