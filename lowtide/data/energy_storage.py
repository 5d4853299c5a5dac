"""Storage among a publisher's kinds of plant. It only moves energy, so it is no fossil plant and costs no step."""

import re
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from lowtide.data.mix import combine
from lowtide.data.series import Floats

_DRAWING = re.compile(r"\b(charge|charging|pumping)\b|\bpumped\b.*\bconsumption\b")
_STORING = re.compile(r"\b(batter(y|ies)|bess|storage|discharge|discharging)\b")
_FUEL = re.compile(r"hydro|water|pumped|solar|wind|gas|coal|oil|bio|nuclear")
_PUMPED_OR_HYBRID = re.compile(r"(?<!and )(?<!excluding )\bpumped\b|\bpumpspeicher|\bwitho? (integrated )?batter")


class Plant(NamedTuple):
    """One kind of plant: the source or fuel that it counts as, its output by step, and whether it also charges."""

    source: str
    amounts: Floats
    charges: bool = False


def is_left_out(name: str) -> bool:
    """Whether a name means batteries, or what any storage draws. Neither is part of the mix."""
    name = name.lower()
    return bool(_DRAWING.search(name) or (_STORING.search(name) and not _FUEL.search(name)))


def also_charges(name: str) -> bool:
    """Whether a name means pumped storage, or a plant with its own battery. Their output is part of the mix."""
    return bool(_PUMPED_OR_HYBRID.search(name.lower()))


def mix_of(plants: Sequence[Plant], step: int) -> dict[str, Floats]:
    """Generation by source or fuel. While a plant charges its output is negative or unreported, and counts as none."""
    reported = [~np.isnan(plant.amounts) for plant in plants]
    parts = []
    for plant, own in zip(plants, reported, strict=True):
        amounts = plant.amounts
        if plant.charges and own.any():
            amounts = np.where(np.any(reported, axis=0), np.fmax(amounts, 0), np.nan)
        parts.append((plant.source, amounts))
    return combine(parts, step)
