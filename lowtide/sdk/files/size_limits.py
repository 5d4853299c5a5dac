"""How large a file may be once it is unpacked. Each format is measured before its cells are made."""

from dataclasses import dataclass
from pathlib import Path

from lowtide.errors import InvalidInputError
from lowtide.settings import Limits, load_settings

_FREE_CELLS = 5_000_000
_CELLS_PER_BYTE = 4  # A cell that is written down takes a byte at least, and ragged rows leave a few out.
_IN_MEMORY_CELL_COST = 10  # JSON and workbooks are held whole, as Python objects.


@dataclass(frozen=True)
class SizeLimits:
    """Each check raises `InvalidInputError`, which names the setting to change."""

    limits: Limits

    @classmethod
    def configured(cls, config: Path | None = None) -> "SizeLimits":
        return cls(load_settings(config).limits)

    def check_bytes(self, count: int) -> None:
        if count > self.limits.import_mb << 20:
            raise InvalidInputError(
                f"it holds more than {self.limits.import_mb:,} MB once unpacked; split it, or raise limits.import_mb"
            )

    def check_cells(self, count: int, *, in_memory: bool = False) -> None:
        most = self.limits.read_steps // (_IN_MEMORY_CELL_COST if in_memory else 1)
        if count > most:
            advice = "save it as CSV or Parquet" if in_memory else "split it"
            raise InvalidInputError(f"it holds more than {most:,} cells; {advice}, or raise limits.read_steps")

    def check_table(self, rows: int, columns: int, size: int, *, in_memory: bool = False) -> None:
        """`size` is that of its text in bytes, which may be small if it leaves most cells out."""
        if rows * columns > _FREE_CELLS + _CELLS_PER_BYTE * size:
            raise InvalidInputError(
                f"it spans {rows:,} rows and {columns:,} columns, but holds few of their cells; remove the stray ones"
            )
        self.check_cells(rows * columns, in_memory=in_memory)

    def max_cells_in_memory(self, size: int) -> int:
        """The largest table that `check_table` allows in memory."""
        return min(self.limits.read_steps // _IN_MEMORY_CELL_COST, _FREE_CELLS + _CELLS_PER_BYTE * size)
