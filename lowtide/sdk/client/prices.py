"""From tables of prices and tariffs in words to their messages."""

import re
from collections.abc import Iterator, Sequence

from lowtide import wire
from lowtide.data.allowed_times import parse_hours, parse_weekdays
from lowtide.data.frames import by_grid, numbers_in, regular, times_in
from lowtide.data.padding import Padding
from lowtide.errors import InvalidInputError
from lowtide.sdk.client.tables import Table, as_pandas
from lowtide.v1 import scheduling_pb2 as pb

_RATE = re.compile(r"(?:(?P<weekdays>[^\d=]*)(?P<hours>[^=]*)=)?\s*(?P<price>-?\d+(\.\d+)?)\s*")


def price_messages(prices: "Table", grid: str = "") -> Iterator[pb.Prices]:
    """One for each grid in a table of `time` and `price`. `grid` is for a table without such a column."""
    table = as_pandas(prices)
    if table.empty or "price" not in table:
        raise InvalidInputError("prices need rows of `time` and `price`")
    padding = Padding()
    for name, rows in by_grid(table):
        start, step, columns = regular(times_in(rows, "time"), {"price": numbers_in(rows, "price")}, padding=padding)
        values = columns["price"].tolist()
        yield pb.Prices(grid=name or grid, start_time=wire.timestamp(start), step=wire.duration(step), values=values)


def tariff_messages(tariff: str | Sequence[str]) -> list[pb.TariffRate]:
    """From rates such as "300", "22:00-06:00=120" and "mon-fri 17-20=450"."""
    texts = tariff if isinstance(tariff, list | tuple) else [tariff]
    return [_rate(str(text)) for text in texts]


def _rate(text: str) -> pb.TariffRate:
    found = _RATE.fullmatch(text)
    if not found:
        raise InvalidInputError(f"{text!r} is not a rate per MWh, such as 300, 22:00-06:00=120 or 'mon-fri 17-20=450'")
    weekdays, hours = ((found[name] or "").strip() for name in ("weekdays", "hours"))
    rate = pb.TariffRate(price=float(found["price"]), weekdays=parse_weekdays(weekdays) if weekdays else ())
    for start, end in parse_hours(hours) if hours else ():
        rate.hours.add(start=wire.duration(start), end=wire.duration(end))
    return rate
