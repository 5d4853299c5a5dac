"""Removes the discontinuities that a forecast owes to how it was made, which a planner would take for real ones."""

import numpy as np

from lowtide.data.arrays import last, mean_known
from lowtide.data.series import Floats, Ints
from lowtide.data.times import HOUR

_HISTORY_CYCLES = 14
_SHORTEST_PERIOD = 6  # With fewer steps a day, a step has no neighbours to be judged by.
_LAST_VALUE_DECAY = 8 * HOUR


def remove_day_jumps(curves: Floats, period: int, history: Floats | None = None, fade: float = 1 / 3) -> Floats:
    """`curves` [..., lead], with each day of `period` steps joined to the one before.

    A model that forecasts each time of day from the same time on past days jumps where the days meet: the step before
    follows on from the newest observation, and the step after from one that is a day older. So the later side gives
    way, for `fade` of a day. A jump that `history` makes every day at that time is real, and stays.
    Many series may come together, if the leading axes of `history` [..., step] match those of the curves.
    """
    boundaries = np.arange(period, curves.shape[-1] - 1, period)
    if period < _SHORTEST_PERIOD or not len(boundaries):
        return curves
    jumps = _jumps(curves, boundaries)
    if history is not None:
        jumps = _beyond_usual(jumps, history, period)
    return _spread(curves, boundaries, jumps, fade * period)


def remove_half_day_jumps(curves: Floats, period: int, history: Floats) -> Floats:
    """The same in the middle of each day, for a model that forecasts by half days.

    Neither half is the better informed, so both give way, for two steps.
    """
    middles = np.arange(period // 2, curves.shape[-1] - 1, period)
    jumps = _beyond_usual(_jumps(curves, middles), history[..., : -(period // 2)], period)
    joined = curves.copy()
    joined[..., middles[:, None] + np.arange(-2, 2)] += jumps[..., None] * np.array([0.2, 0.4, -0.4, -0.2])
    return joined


def continuous_cycle(mean_cycle: Floats, history: Floats) -> Floats:
    """A mean of the last cycles of `history`, made so that it repeats without a jump.

    Its first steps are a day older than its last, and removing the jump brings them up to date.
    """
    period = len(mean_cycle)
    return remove_day_jumps(np.tile(mean_cycle, 2), period, history, fade=1)[period:]


def spread_jumps(curve: Floats, leads: Ints, steps: int) -> Floats:
    """The curve [..., lead] with its jump at each of `leads` spread over the next `steps`."""
    inner = leads[(leads >= 2) & (leads < curve.shape[-1] - 1)]
    return _spread(curve, inner, _jumps(curve, inner), steps)


def cross_fade(firsts: Ints, stops: Ints, steps: int) -> Floats:
    """[band, lead] shares that sum to 1, for bands of leads from `firsts` up to `stops`.

    A band has all of its own middle, and hands over evenly until the next one's.
    """
    middles = (firsts + stops - 1) / 2
    return np.array([np.interp(np.arange(steps), middles, own) for own in np.eye(len(middles))], np.float32)


def pull_to_last_value(curve: Floats, last_value: float, step: int) -> Floats:
    """What to add to each step of a curve finer than hourly, so that it sets out from the last observation."""
    first_hour = curve[: HOUR // step + 1]
    slope = (first_hour[-1] - first_hour[0]) / max(1, len(first_hour) - 1)
    miss = last_value - (curve[0] - slope)
    elapsed = step * np.arange(1, len(curve) + 1)
    pull: Floats = miss * np.exp(-elapsed / _LAST_VALUE_DECAY)
    return pull


def _jumps(curves: Floats, leads: Ints) -> Floats:
    """How much more the curves change into each of `leads` than into the steps on either side."""
    around = curves[..., leads[:, None] + np.arange(-2, 2)]
    changes = around[..., 1:] - around[..., :-1]
    jumps: Floats = changes[..., 1] - (changes[..., 0] + changes[..., 2]) / 2
    return jumps


def _beyond_usual(jumps: Floats, history: Floats, period: int) -> Floats:
    """The jumps, less the one that `history` makes every day at the time of day at which it ends."""
    length = _HISTORY_CYCLES * period + 1
    recent = last(history, length)
    before = np.arange(-length, -1, period)[:, None] + np.array([period - 1, 0, 1])  # [cycle, step around its start]
    usual = mean_known(recent[..., before + 1] - recent[..., before], -2)
    real_jump = usual[..., 1:2] - (usual[..., :1] + usual[..., 2:]) / 2
    real_jump[np.isnan(real_jump)] = 0
    beyond: Floats = np.clip(jumps - real_jump, np.minimum(jumps, 0), np.maximum(jumps, 0))
    return beyond


def _spread(curves: Floats, leads: Ints, jumps: Floats, steps: float) -> Floats:
    since_jump = np.arange(curves.shape[-1]) - leads[:, None]
    still_to_come = np.where(since_jump >= 0, (1 - since_jump / steps).clip(0), 0)  # [jump, lead]
    spread: Floats = curves - jumps @ still_to_come.astype(curves.dtype)
    return spread
