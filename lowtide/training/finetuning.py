"""What fine-tuning is asked for, and how its data is split. Needs no torch."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Literal

from lowtide.data.series import Series
from lowtide.errors import InvalidInputError


@dataclass(frozen=True)
class Tuning:
    """The options of one fine-tuning run. `head` mode trains only the output layers, and `horizon` is in hours."""

    mode: Literal["head", "full"] = "head"
    steps: int = 300
    learning_rate: float | None = None  # None: the family's own.
    batch_size: int = 16
    horizon: int = 96
    validation_share: float = 0.2
    seed: int = 0

    @property
    def validations(self) -> int:
        """How many follow the one at the start. A short run gets few, which would else take longer than it does."""
        return min(6, max(1, self.steps // 50))

    @property
    def validation_windows(self) -> int:
        return min(96, max(32, self.steps * self.batch_size // 32))

    def cutoff(self, series: Sequence[Series]) -> int:
        """The Unix time at which training data ends and validation data begins.

        It is the same for all grids: neighbours share their weather, so training on one grid's later hours would
        leak another's validation period.
        """
        first = min(one.start for one in series)
        last = max(one.end for one in series)
        return int(last - self.validation_share * (last - first))


def covariates_error() -> InvalidInputError:
    return InvalidInputError("only lowtide-base, lowtide-weather and Chronos-2 are tuned with --covariates")


def too_short_error(what: str) -> InvalidInputError:
    """The error to raise when there is too little data to tune on. `what` says what is lacking."""
    return InvalidInputError(f"too short to fine-tune on: {what}; give more history or change --validation-share")
