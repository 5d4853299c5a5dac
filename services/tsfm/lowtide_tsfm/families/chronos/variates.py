"""What Chronos-2 and later models read of a series: its intensity, and rows that tell of it."""

from dataclasses import dataclass
from itertools import compress

import numpy as np

from lowtide.data.covariates import shortfalls
from lowtide.data.series import Floats
from lowtide.data.times import DAY, HOUR
from lowtide.modelling.past import Past

_MAIN_SOURCE_SHARE = 0.05  # Of the generation. Each row costs as much as the intensity's.
_SATURDAY = 2  # Days after a Thursday, which the epoch is.


@dataclass(frozen=True, slots=True)
class Variates:
    """[row, step] before and after the origin, with NaN for what is not known. The first row is the intensity."""

    behind: Floats
    ahead: Floats
    notes: list[str]

    @classmethod
    def of(cls, past: Past, steps: int, max_context: int) -> "Variates":
        """With the main sources, the covariates and, beside any of those, a weekend flag."""
        target = past.values[-max_context:]
        back = len(target)
        names = past.covariates.names
        if past.step != HOUR or not (names or past.mix):
            return cls(target[None], np.full((1, steps), np.nan, np.float32), [])

        past_only = np.array([target, *_main_sources(past, back)])
        covariates = past.covariate_window(names, back, steps).T
        weekend = (past.end // HOUR + np.arange(-back, steps)) // (DAY // HOUR) % 7 - _SATURDAY
        rows = np.full((len(past_only) + len(names) + 1, back + steps), np.nan, np.float32)
        rows[: len(past_only), :back] = past_only
        rows[len(past_only) : -1] = covariates
        rows[-1] = (weekend == 0) | (weekend == 1)

        # The model scales a row by its spread, so a constant one would make any change look huge.
        kept = np.fmax.reduce(rows[:, :back], 1) > np.fmin.reduce(rows[:, :back], 1)
        kept[0] = True
        used = kept[len(past_only) : -1]
        notes = shortfalls(list(compress(names, used)), covariates[used, back:].T)
        notes += [
            f"covariate {name} not used: it does not cover the history, or is constant there"
            for name in compress(names, ~used)
        ]
        return cls(rows[kept, :back], rows[kept, back:], notes)


def _main_sources(past: Past, hours: int) -> list[Floats]:
    sources = [past.mix[name][-hours:] for name in sorted(past.mix)]
    totals = np.array([np.nansum(amounts.clip(0)) for amounts in sources])
    return list(compress(sources, totals > _MAIN_SOURCE_SHARE * totals.sum()))
