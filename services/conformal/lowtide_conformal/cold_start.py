"""Cold start: two corrections for a series with a short history, whose intervals would otherwise be too wide."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from lowtide.data.series import Floats
from lowtide.modelling.hindcasts import WINDOW_CYCLES
from lowtide_conformal.interval_priors import IntervalPrior

_LEARNING_EXPONENT = 0.16  # At first, errors fall with this power of the history's length.
_TRUST_IN_A_MEMBER = 2


def shrink_early_errors(past: Floats, actual: Floats, history_days: float, offset: Floats) -> Floats:
    """Hindcasts [..., day, lead] with their errors shrunk, as each had less history to go by than the new forecast has.

    A history that fills the whole window of hindcasts may be far older still, and changes nothing.
    """
    if history_days >= WINDOW_CYCLES:
        return past
    days_then = (history_days - np.arange(past.shape[-2], 0, -1)).clip(1)
    kept = (days_then / max(1, history_days)) ** (_LEARNING_EXPONENT * (1 - history_days / WINDOW_CYCLES))
    truth = actual + offset
    shrunk: Floats = truth * np.exp(np.log((past + offset) / truth) * kept.astype(past.dtype)[:, None]) - offset
    return shrunk


def with_expected_errors(
    prior: IntervalPrior, forecasts: Floats, expected_errors: Sequence[Floats | None], offset: Floats
) -> IntervalPrior:
    """The prior of each forecast [case, lead], with the errors that a member expects of it, where one has said.

    The prior knows only the history, and the member also what the covariates tell and where they end.
    """
    errors = prior.errors.copy()
    trust = np.ones_like(offset)
    for case, expected in enumerate(expected_errors):
        if expected is not None:
            errors[case] = expected / (forecasts[case] + offset[case])
            trust[case] = _TRUST_IN_A_MEMBER
    return replace(prior, errors=errors, trust=trust)
