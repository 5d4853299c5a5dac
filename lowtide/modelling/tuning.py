"""What fine-tuning is asked for, and how its data is split. Needs no torch."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Literal

from lowtide.data.series import Series
from lowtide.errors import InvalidInputError


@dataclass(frozen=True)
class Tuning:
    mode: Literal["head", "full"] = "head"
    steps: int = 300
    learning_rate: float | None = None  # None: the family's own.
    batch_size: int = 16
    horizon: int = 96
    validation_share: float = 0.2
    seed: int = 0

    def cutoff(self, series: Sequence[Series]) -> int:
        """One moment for all grids: neighbours share their weather, so a later one would leak the validation period."""
        first = min(one.start for one in series)
        last = max(one.end for one in series)
        return int(last - self.validation_share * (last - first))


def too_little(what: str) -> InvalidInputError:
    return InvalidInputError(f"too short to fine-tune on: {what}; give more history or change --validation-share")
