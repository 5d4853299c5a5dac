"""Gaps to train on."""

import numpy as np

from lowtide.data.series import Mask
from lowtide.modelling.past import period_of


def random_gaps(count: int, step: int, rng: np.random.Generator) -> Mask:
    """Patches of any one length, single dropouts, or outages of up to some days, never hiding everything."""
    kind = rng.random()
    period = period_of(step)
    if kind < 0.8:
        length = int(rng.choice([1, 2, 4, 6, 8, 8, 8, 8, 12, 16, 24]))
        patches = rng.random(count // length + 2) < rng.uniform(0.03, 0.8)
        hidden = np.repeat(patches, length)[rng.integers(length) :][:count]
    else:
        hidden = rng.random(count) < rng.uniform(-0.1, 0.1)
        for _ in range(1 + count // (10 * period)):
            length = min(count // 2, int(period * np.exp(rng.uniform(-2, 1.8))) + 1)
            start = int(rng.integers(-length // 2, count))
            hidden[max(0, start) : start + length] = True
    hidden[rng.integers(count)] = False
    return hidden
