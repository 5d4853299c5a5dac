"""What a meter's electricity emitted, to and from messages."""

import os
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from lowtide import wire
from lowtide.data.frames import numbers_in, regular, times_in
from lowtide.data.series import Basis, Floats, Ints
from lowtide.errors import InvalidInputError
from lowtide.sdk.client import display
from lowtide.v1 import footprint_pb2 as pb

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@dataclass(frozen=True)
class Footprint:
    """The figures of `lowtide.v1.FootprintTotal`, which documents them. `months` has them for each month."""

    grid: str
    basis: Basis
    months: pd.DataFrame
    model: str
    notes: Sequence[str]
    energy_kwh: float
    emissions_kg: float
    at_yearly_mean_kg: float
    estimated_energy_percent: float
    estimated_intensity_percent: float
    saved_by_forecasts_kg: float | None = None
    saved_with_foresight_kg: float | None = None

    def plot(self, path: str | os.PathLike[str] | None = None) -> "Figure":
        """A matplotlib figure of each month's emissions. With a `path`, it is also saved there."""
        from lowtide.sdk.client.plots import plot_footprint

        return plot_footprint(self.months, f"{self.grid} ({self.basis})", Path(path) if path else None)

    def _repr_html_(self) -> str:
        heading = f"{self.emissions_kg:,.1f} kgCO2eq from {self.energy_kwh:,.1f} kWh on {self.grid}"
        return display.as_html(heading, [str(self.basis), *(f"note: {note}" for note in self.notes)], self.months)


def periods_of(meter: pd.DataFrame) -> tuple[Ints, Floats]:
    """The edges of a table's periods, and the energy in each, with NaN for those between its rows."""
    if meter.empty or "energy_kwh" not in meter:
        raise InvalidInputError("a meter's table needs rows of `time` and `energy_kwh`")
    starts, energy = times_in(meter, "time"), numbers_in(meter, "energy_kwh")
    if "end" not in meter:
        start, step, columns = regular(starts, {"energy_kwh": energy})
        return start + step * np.arange(len(columns["energy_kwh"]) + 1), columns["energy_kwh"]
    order = np.argsort(starts)
    starts, ends = starts[order], times_in(meter, "end")[order]
    if (ends <= starts).any() or (starts[1:] < ends[:-1]).any():
        raise InvalidInputError("each of a meter's periods must end after it begins, and before the next begins")
    edges = np.union1d(starts, ends)
    by_period = np.full(len(edges) - 1, np.nan)
    by_period[edges.searchsorted(starts)] = energy[order]
    return edges, by_period


def footprint_of(answer: pb.ComputeFootprintResponse) -> Footprint:
    """The gateway's answer as the client's `Footprint`."""
    months = pd.DataFrame([{"month": total.month, **_figures(total)} for total in answer.months])
    basis = wire.decode_basis(answer.basis)
    return Footprint(answer.grid, basis, months, answer.model.id, list(answer.notes), **_figures(answer.total))


def _figures(total: pb.FootprintTotal) -> dict[str, float]:
    fields = (field for field in total.DESCRIPTOR.fields if field.name != "month")
    names = (field.name for field in fields if not field.has_presence or total.HasField(field.name))  # type: ignore[arg-type]
    return {name: getattr(total, name) for name in names}
