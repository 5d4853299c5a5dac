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

    def fill_at(self, values: Floats, step: int, gaps: Ints) -> Floats:
        """The values at the rising positions `gaps` alone. Override this if filling fewer gaps is cheaper."""
        return self.fill(values, step)[gaps]

    def fill_each(self, batch: Sequence[tuple[Floats, Ints]], step: int) -> list[Floats]:
        """`fill_at` for several series of one length, each with its gaps. Override this if together is cheaper."""
        return [self.fill_at(values, step, gaps) for values, gaps in batch]
