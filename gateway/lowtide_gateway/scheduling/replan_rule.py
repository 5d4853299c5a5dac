"""LiteCast's rule for moving a job: the new forecast must rank hours better, and promise lower emissions.

A forecast that has just been issued has no observed hours to be judged on. So a proxy stands in
for it: the latest forecast that is old enough to have some. If the proxy has ranked those hours
better than the forecast behind the plan did, newer forecasts are trusted to move the job.
"""

import math

import numpy as np

from lowtide.data import times
from lowtide.data.scores import concordance
from lowtide.data.series import Series
from lowtide.data.times import HOUR
from lowtide_gateway.scheduling.planner import Curve

PROXY_AGE = 6 * HOUR  # Before the last observation.
_MIN_GAIN = 1e-6  # Relative. Rounding must not move a job.
_SETTLED_SECONDS = 5  # This close to its start a plan stands, whatever another replica's clock says.


def soonest_move() -> int:
    """The earliest start that a job may be moved from, or to."""
    return math.ceil(times.now()) + _SETTLED_SECONDS


def newer_ranks_better(planned_on: Curve, proxy: Curve, observed: Series) -> bool:
    """Whether `proxy` ordered the observed steps that both cover better than `planned_on` did.

    `observed` ends at the present.
    """
    known = observed.between(max(planned_on.start, proxy.start), min(planned_on.end, proxy.end))
    old, new = (curve.at(known.times) for curve in (planned_on, proxy))
    return bool(np.greater(concordance(new, known.values), concordance(old, known.values)))


def promises_less(present_plan: float, new_plan: float) -> bool:
    """Whether the new plan is better. Both are mean intensities, or costs, under the newest forecasts.

    A present plan that lies beyond those forecasts is NaN, and so stays.
    """
    return new_plan < present_plan - _MIN_GAIN * abs(present_plan)
