"""Each zone's hourly generation and flows, from which imports are traced. They lie in blocks, as observations do."""

from collections.abc import Mapping

import numpy as np
import sqlalchemy as sa

from lowtide.data.flow_tracing import Balance
from lowtide.data.series import Floats, Series
from lowtide.data.times import HOUR
from lowtide_gateway.store import blocks
from lowtide_gateway.store.blocks import BLOCK_STEPS
from lowtide_gateway.store.tables import balances

# The columns' names are part of the stored format. Beside these, `direct` and `lifecycle` hold the intensity of the
# zone's generation as its neighbours count it.
OWN = "own"  # That intensity under the stored grid's own scope and factors.
TRACED = "traced"  # What was last stored as the grid's intensity.
_GENERATION = "generation"
_FLOW = {True: "from ", False: "shared with "}  # Before a neighbour's id, by whether the flow was metered.


def read(connection: sa.Connection, zone: str, start: int, end: int) -> dict[str, Floats]:
    """The columns that have anything in these whole hours, and every border, be it silent."""
    columns = blocks.read(connection, zone, start // HOUR, (end - start) // HOUR, balances)
    return {name: values for name, values in columns.items() if _is_flow(name) or not np.isnan(values).all()}


def end(connection: sa.Connection, zone: str) -> int | None:
    """When the last hour ends for which a zone has generation, if any."""
    last_block = connection.scalar(sa.select(sa.func.max(balances.c.block)).where(balances.c.grid == zone))
    start = (last_block or 0) * BLOCK_STEPS * HOUR
    generation = read(connection, zone, start, start + BLOCK_STEPS * HOUR).get(_GENERATION)
    if generation is None:
        return start or None
    return start + HOUR * (int(np.flatnonzero(~np.isnan(generation))[-1]) + 1)


def as_balance(columns: Mapping[str, Floats], intensity: str) -> Balance | None:
    """What `read` gave, with the column of this name as the intensity. None if there is no such column."""
    if intensity not in columns:
        return None
    is_metered = not any(name.startswith(_FLOW[False]) for name in columns)
    prefix = _FLOW[is_metered]
    imports = {name.removeprefix(prefix): values for name, values in columns.items() if name.startswith(prefix)}
    return Balance(columns[_GENERATION], columns[intensity], imports, is_metered)


def write(
    connection: sa.Connection, zone: str, start: int, balance: Balance, intensities: Mapping[str, Floats]
) -> None:
    """Lay a download over what is stored. `intensities` are by their columns' names, and a gap changes nothing."""
    flows = {_FLOW[balance.is_metered] + other.replace(",", " "): flow for other, flow in balance.imports.items()}
    # Another source may have named the same border differently.
    stored = read(connection, zone, start, start + len(balance.generation) * HOUR)
    stale = [name for name in stored if _is_flow(name) and name not in flows]
    cleared = {name: np.any([~np.isnan(flow) for flow in flows.values()], axis=0) for name in stale if flows}
    fresh = {_GENERATION: balance.generation, **intensities, **flows}
    blocks.overlay(connection, zone, start // HOUR, fresh, balances, cleared)


def mark_traced(connection: sa.Connection, series: Series) -> None:
    """Note what is being stored as a grid's intensity."""
    blocks.overlay(connection, series.grid, series.start // HOUR, {TRACED: series.values}, balances)


def _is_flow(name: str) -> bool:
    return name.startswith(tuple(_FLOW.values()))
