"""What fine-tuning needs of a forecaster."""

from abc import ABC, abstractmethod
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import ClassVar

from torch import Tensor, nn

from lowtide.modelling.past import Past
from lowtide.modelling.torch_runtime import Placement


@dataclass(frozen=True)
class TuningBatch:
    """Windows of hourly values, as [window, hour].

    `context` is the history with its gaps filled, and `observed` is the same with NaN for them. `truth` is what
    followed, also with NaN for gaps. `week_hour` [window] is the truth's first hour, counted from a Thursday 00:00
    UTC. `pasts` are the same histories as a served model gets them, with the mix and the covariates.
    """

    context: Tensor
    observed: Tensor
    truth: Tensor
    week_hour: Tensor
    pasts: Sequence[Past]


class Tunable(ABC):
    """A forecaster that can be fine-tuned. `module` holds all of its parameters."""

    module: nn.Module
    placement: Placement
    context_hours: int
    # One grid is little data: at ten times this rate, full tuning made lowtide-mini worse than it began.
    learning_rates: ClassVar[dict[str, float]] = {"head": 3e-4, "full": 2e-5}
    validation_windows: ClassVar[int | None] = None  # None: as many as the length of the run affords.
    tunes_on_covariates: ClassVar[bool] = False

    def prepare(self, horizon: int) -> None:  # noqa: B027
        """Make any change that training for `horizon` hours needs, such as adding a head."""

    @abstractmethod
    def head(self) -> Iterable[nn.Parameter]:
        """The parameters that `head` mode trains."""

    @abstractmethod
    def loss(self, windows: TuningBatch) -> Tensor:
        """The scalar to minimise on a batch."""

    @abstractmethod
    def point_forecast(self, windows: TuningBatch) -> Tensor:
        """The forecast that validation scores, in the shape of `windows.truth`."""

    @abstractmethod
    def save(self, folder: Path) -> None:
        """Write the weights into `folder`, in the format that they were loaded from."""


def mean_known(errors: Tensor, truth: Tensor) -> Tensor:
    """The mean of errors that were computed against `truth.nan_to_num()`, over the steps that have a truth."""
    known = ~truth.isnan()
    return (errors * known).sum() / known.sum().clamp(min=1)
