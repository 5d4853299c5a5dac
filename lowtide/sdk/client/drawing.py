"""What all of Lowtide's plots share: colours, panels and labels."""

import io
import math
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager
from pathlib import Path
from typing import Any

import matplotlib as mpl
from matplotlib.axes import Axes
from matplotlib.dates import AutoDateLocator, ConciseDateFormatter
from matplotlib.figure import Figure
from matplotlib.ticker import LogFormatter

from lowtide.data.series import UNIT
from lowtide.sdk.files.writing import atomic_write
from lowtide.sdk.notices import tell

INK = "#33424d"
ACCENT = "#0b7a75"
ALERT = "#d55e00"
MOST_PANELS = 24
_MOST_PANELS_IN_ONE_COLUMN = 3
_DAYS = 2  # Among the date formatter's levels, after years and months.
# A grid id with dollar signs in it is text, not mathematics.
_STYLE: Any = {"text.parse_math": False, "axes.spines.top": False, "axes.spines.right": False, "legend.frameon": False}


class Picture(Figure):
    """A figure that a notebook shows by itself. Going through pyplot would choose a backend for the program."""

    def _repr_png_(self) -> bytes:
        image = io.BytesIO()
        self.savefig(image, format="png")
        return image.getvalue()


class _PlainLogFormatter(LogFormatter):
    """Labels the same ticks, as 0.2 instead of 2e-01."""

    def __call__(self, x: float, pos: int | None = None) -> str:
        return f"{x:g}" if super().__call__(x, pos) else ""


@contextmanager
def panels(path: Path | None, count: int, columns: int, size: tuple[float, float]) -> Iterator[list[Axes]]:
    """`count` axes to draw on, each `size` inches wide and high. With a `path`, the figure is then saved there."""
    with mpl.rc_context(_STYLE):
        rows = math.ceil(count / columns)
        figure = Picture(figsize=(size[0] * columns, size[1] * rows), layout="constrained")
        yield [figure.add_subplot(rows, columns, position + 1) for position in range(count)]
        for axes in figure.axes:
            for axis in (axes.xaxis, axes.yaxis):
                # A logarithmic axis's usual labels are mathematics, which is switched off. Chosen labels stay.
                if isinstance(axis.get_major_formatter(), LogFormatter):
                    axis.set_major_formatter("{x:g}")
                    axis.set_minor_formatter(_PlainLogFormatter())
        if path:
            with atomic_write(path) as scratch:
                figure.savefig(scratch, dpi=120, format=path.suffix[1:] or "png")


def grid_panels(path: Path | None, grid_count: int, advice: str) -> AbstractContextManager[list[Axes]]:
    """`panels` for the first `MOST_PANELS` of that many grids. `advice` says how to see the others."""
    if grid_count > MOST_PANELS:
        tell(f"note: the plot shows the first {MOST_PANELS} grids; {advice}")
    columns = 2 if grid_count > _MOST_PANELS_IN_ONE_COLUMN else 1
    return panels(path, min(grid_count, MOST_PANELS), columns, (9, 3.2))


def interval_label(coverage: float, *, calibrated: bool) -> str:
    """Such as "95% interval". The coverage is NaN where it is not known."""
    name = f"{100 * coverage:.6g}% interval" if coverage > 0 else "interval"
    return name if calibrated else f"{name} (not yet calibrated)"


def label_time_panel(axes: Axes, grid: str, basis: str) -> None:
    """Give a panel of intensity over time its dates, title, unit and legend."""
    formatter = ConciseDateFormatter(AutoDateLocator())  # type: ignore[no-untyped-call]
    # A bare day would seem to belong to the month that is named in the corner, which is the last one's.
    formatter.formats[_DAYS] = formatter.zero_formats[_DAYS] = "%d %b"
    formatter.offset_formats[_DAYS] = "%Y"
    axes.xaxis.set_major_formatter(formatter)
    axes.set_title(f"{grid} ({basis}; UTC)", loc="left")
    axes.set_ylabel(UNIT)
    axes.legend(loc="lower right", bbox_to_anchor=(1, 1), ncols=4, fontsize="small", borderaxespad=0)
