"""What an imputer is."""

from abc import ABC, abstractmethod
from collections.abc import Sequence

from lowtide.data.series import Floats, Ints
from lowtide.modelling.interfaces import ModelSpec


class Imputer(ABC):
    """A model that fills gaps. `values` has NaN for them and at least one observation; `step` is in seconds."""

    spec = ModelSpec(min_history=0, context=0, max_horizon=0)

    @abstractmethod
    def fill(self, values: Floats, step: int) -> Floats:
        """A value for every position. Only those at the gaps are used, so observations cannot change."""

    def fill_each(self, batch: Sequence[tuple[Floats, Ints]], step: int) -> list[Floats]:
        """For several series of one length, the values at each one's rising positions of gaps."""
        return [self.fill(values, step)[gaps] for values, gaps in batch]
