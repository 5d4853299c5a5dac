"""What lowtide-base's network takes and gives, without torch."""

from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import compress

import numpy as np

from lowtide.data.arrays import last
from lowtide.data.series import Floats
from lowtide.data.times import HOUR, steps_in
from lowtide.modelling.checkpoints import BASE
from lowtide.modelling.past import Past
from lowtide_tsfm.covariates import clip_outliers, covariate_notes, usable
from lowtide_tsfm.mini.model import WEEK_HOURS

CONTEXT_DAYS = 56
HORIZON_DAYS = 21
MIN_CONTEXT_DAYS = 2  # A shorter history is padded with gaps.
MIN_HORIZON_DAYS = 4  # The network judges a covariate by how much of these days it covers.
QUANTILE_LEVELS = (0.025, 0.1, 0.25, 0.5, 0.75, 0.9, 0.975)

# Sources that behave alike. The first two follow the weather.
SOURCE_GROUPS = (
    ("wind",),
    ("solar",),
    ("hydro",),
    ("nuclear", "geothermal", "biomass"),
    ("coal",),
    ("gas", "oil", "other"),
)


def grouped_mix(mix: Mapping[str, Floats], hours: int) -> Floats:
    """[group, hour] generation, from a mix of that many hours. An hour in which any source has a gap is a gap."""
    groups = np.zeros((len(SOURCE_GROUPS), hours), np.float32)
    for row, sources in zip(groups, SOURCE_GROUPS, strict=True):
        for source in sources:
            if source in mix and not np.isnan(mix[source]).all():
                row += mix[source].clip(0)
    return np.where(groups.sum(0) > 0, groups, np.nan)


@dataclass(frozen=True)
class Inputs:
    """For one forecast. The arrays are in whole days, [..., day, hour], and have NaN for gaps."""

    history: Floats
    mix: Floats  # By group.
    covariates: Floats  # By name. With no name there is one row, of gaps.
    week_hour: float
    names: list[str]
    notes: list[str]

    @classmethod
    def of(cls, past: Past, steps: int) -> "Inputs":
        first_seen = int(np.isnan(past.observed).argmin())
        back = 24 * int(np.clip(steps_in(len(past.observed) - first_seen, 24), MIN_CONTEXT_DAYS, CONTEXT_DAYS))
        # The last hours read the covariates after them, and so would change with the horizon.
        ahead = 24 * min(max(steps_in(steps + 1, 24), MIN_HORIZON_DAYS), HORIZON_DAYS + 1)
        history = last(past.observed, back).astype(np.float32)
        mix = grouped_mix({source: last(amounts, back) for source, amounts in past.mix.items()}, back)

        names = past.covariates.names
        notes = []
        rows = np.full((1, back + ahead), np.nan, np.float32)
        if names:
            window = np.asfortranarray(past.covariate_window(names, back, max(ahead, steps)))
            chosen = usable(history, window[: back + 24 * MIN_HORIZON_DAYS])
            notes = covariate_notes(BASE, names, chosen, window[back : back + steps])
            names = list(compress(names, chosen))
            if names:
                rows = clip_outliers(window[: back + ahead, chosen], back).T.astype(np.float32)
        history, mix, rows = (array.reshape(*array.shape[:-1], -1, 24) for array in (history, mix, rows))
        return cls(history, mix, rows, past.end / HOUR % WEEK_HOURS, names, notes)

    def without(self, name: str) -> "Inputs":
        """With gaps in place of that covariate."""
        covariates = self.covariates.copy()
        covariates[self.names.index(name)] = np.nan
        return replace(self, covariates=covariates)


def batches(inputs: Sequence[Inputs]) -> Iterator[tuple[list[int], dict[str, Floats]]]:
    """The network's arguments for each group of inputs that have one shape, with their places in `inputs`."""
    groups = defaultdict(list)
    for place, one in enumerate(inputs):
        groups[one.history.shape, one.covariates.shape].append(place)
    for places in groups.values():
        arguments = ("history", "mix", "covariates", "week_hour")
        yield places, {name: np.array([getattr(inputs[at], name) for at in places], np.float32) for name in arguments}
