"""Electricity prices per MWh, a row for each period, since markets change the length of theirs."""

from dataclasses import dataclass

import numpy as np
import sqlalchemy as sa

from lowtide import wire
from lowtide.data.series import Floats, Ints, take
from lowtide.data.times import MINUTE, WEEK
from lowtide.errors import InvalidInputError
from lowtide.serving.database import lock
from lowtide.v1.scheduling_pb2 import Prices
from lowtide_gateway.store.tables import prices

MOST_PRICE = 1e12
USUAL_SPAN = 2 * WEEK  # The usual day is the mean of these, at each time of day.


@dataclass(frozen=True)
class PriceList:
    """Periods that have a price, in order and without overlaps."""

    starts: Ints
    ends: Ints
    values: Floats

    @classmethod
    def of(cls, starts: Ints, ends: Ints, values: Floats) -> "PriceList":
        """Without the periods whose price is NaN."""
        known = ~np.isnan(values)
        return cls(starts[known], ends[known], values[known])

    def __len__(self) -> int:
        return len(self.values)

    def at(self, times: Ints) -> Floats:
        """NaN for a time without a price."""
        periods = self.starts.searchsorted(times, side="right") - 1
        return take(self.values, np.where(times < self.ends[periods], periods, -1))


def decode_prices(table: Prices) -> PriceList:
    """Raises InvalidInputError for a table that cannot be used."""
    start, step = wire.instant(table.start_time), table.step.seconds
    values = np.asarray(table.values, np.float64)
    if not table.HasField("start_time") or step <= 0 or step % MINUTE or start % MINUTE:
        raise InvalidInputError("prices need a start and a step, both in whole minutes")
    if np.isnan(values).all() or (np.abs(values) > MOST_PRICE).any() or start + step * len(values) > wire.LATEST_TIME:
        raise InvalidInputError("a table of prices needs finite values, and must end before the year 2200")
    starts = start + step * np.arange(len(values))
    return PriceList.of(starts, starts + step, values)


def write(connection: sa.Connection, grid: str, new: PriceList) -> None:
    """Each replaces what is stored for its time. What is left of a longer period stays."""
    if not new:
        return
    lock(connection, f"grid {grid}")
    overlapping = (prices.c.grid == grid) & (prices.c.start < int(new.ends[-1])) & (prices.c.stop > int(new.starts[0]))
    old = _select(connection, overlapping)
    if old:
        edges = np.unique(np.concatenate([old.starts, old.ends, new.starts, new.ends]))
        values = new.at(edges[:-1])
        new = PriceList.of(edges[:-1], edges[1:], np.where(np.isnan(values), old.at(edges[:-1]), values))
        connection.execute(prices.delete().where(overlapping))
    rows = zip(new.starts.tolist(), new.ends.tolist(), new.values.tolist(), strict=True)
    connection.execute(prices.insert(), [{"grid": grid, "start": a, "stop": b, "price": price} for a, b, price in rows])


def known_until(connection: sa.Connection, grid: str) -> int | None:
    """When the last period ends, if there is any."""
    query = sa.select(prices.c.stop).where(prices.c.grid == grid).order_by(prices.c.start.desc()).limit(1)
    stop: int | None = connection.scalar(query)
    return stop


def read(connection: sa.Connection, grid: str, time: int) -> PriceList:
    """Those from `USUAL_SPAN` before a time on, or if they end before it, before their end."""
    since = min(time, known_until(connection, grid) or 0) - USUAL_SPAN
    return _select(connection, (prices.c.grid == grid) & (prices.c.start >= since))


def _select(connection: sa.Connection, condition: sa.ColumnElement[bool]) -> PriceList:
    query = sa.select(prices.c.start, prices.c.stop, prices.c.price).where(condition).order_by(prices.c.start)
    starts, ends, values = np.array([tuple(row) for row in connection.execute(query)], np.float64).reshape(-1, 3).T
    return PriceList(starts.astype(np.int64), ends.astype(np.int64), values)
