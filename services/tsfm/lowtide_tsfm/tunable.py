"""What fine-tuning needs of a forecaster."""

from abc import ABC, abstractmethod
from collections.abc import Iterable
from dataclasses import dataclass
from pathlib import Path
from typing import ClassVar

from torch import Tensor, nn

from lowtide.learning.runtime import Placement


@dataclass(frozen=True)
class TuningBatch:
    """Hourly. `context` has its gaps filled, `observed` is the same with NaN for them, and so has `truth`."""

    context: Tensor
    observed: Tensor
    truth: Tensor
    week_hour: Tensor


class Tunable(ABC):
    module: nn.Module
    placement: Placement
    context_hours: int
    # One grid is little data: at ten times this rate, full tuning made lowtide-mini worse than it began.
    learning_rates: ClassVar[dict[str, float]] = {"head": 3e-4, "full": 2e-5}
    validation_windows: ClassVar[int] = 96

    def prepare(self, horizon: int) -> None:  # noqa: B027
        """Make any change that training needs."""

    @abstractmethod
    def head(self) -> Iterable[nn.Parameter]: ...

    @abstractmethod
    def loss(self, windows: TuningBatch) -> Tensor: ...

    @abstractmethod
    def point_forecast(self, windows: TuningBatch) -> Tensor:
        """As it would be served."""

    @abstractmethod
    def save(self, folder: Path) -> None:
        """In the format that it was loaded from."""


def mean_known(errors: Tensor, truth: Tensor) -> Tensor:
    """The mean of errors that were computed against `truth.nan_to_num()`, over the steps that have a truth."""
    known = ~truth.isnan()
    return (errors * known).sum() / known.sum().clamp(min=1)
