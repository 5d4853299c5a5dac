"""From a forecast of each source to a forecast of the intensity."""

from collections.abc import Mapping, Sequence

import numpy as np

from lowtide.data.arrays import interpolate
from lowtide.data.mix import intensity
from lowtide.data.series import Floats
from lowtide.errors import NotReadyError
from lowtide.modelling.interfaces import Prediction
from lowtide.modelling.past import Past

_TOLERATED_MISMATCH = 0.02


def generation(past: Past) -> dict[str, Floats]:
    """The past mix without gaps. Negative output, which is storage charging, counts as none."""
    return {source: interpolate(amounts).clip(0) for source, amounts in past.mix.items()}


def predict_from_mix(past: Past, mix: Mapping[str, Floats], notes: Sequence[str]) -> Prediction:
    """The intensity of a forecast mix. Raises NotReadyError if the mix has no generation at all.

    A series may differ from the intensity of its own mix, through imports or other emission factors. The forecast
    is then scaled by last week's ratio between the two, and a note says so.
    """
    mix = {source: amounts.clip(0) for source, amounts in mix.items()}
    values = interpolate(intensity(mix, past.options.factors))
    if np.isnan(values).any():
        raise NotReadyError("no generation at all is forecast, so there is no intensity")
    week = slice(-7 * past.period, None)
    implied = intensity({source: amounts[week] for source, amounts in generation(past).items()}, past.options.factors)
    both = ~np.isnan(implied + past.observed[week])
    ratio = past.observed[week][both].sum() / implied[both].sum() if implied[both].sum() > 0 else 1.0
    if abs(ratio - 1) > _TOLERATED_MISMATCH:
        values = values * ratio
        notes = [*notes, f"scaled by {ratio:.2f}: the series differs by that from the intensity of its mix"]
    return Prediction(values, mix=mix, notes=notes)
