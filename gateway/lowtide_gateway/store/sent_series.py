"""What callers last sent under each id, with the past that earlier calls gave it."""

from collections.abc import Sequence

import sqlalchemy as sa

from lowtide.serving.database import put
from lowtide.v1.pipeline_pb2 import ForecastInput
from lowtide_gateway.store.tables import sent_series


def starting_before(connection: sa.Connection, wanted: tuple[str, int]) -> ForecastInput | None:
    """What a record holds, if that starts before a time. `wanted` is the record's key and the time."""
    record, before = wanted
    columns = sent_series.c
    stored = connection.scalar(sa.select(columns.input).where(columns.record == record, columns.start < before))
    return ForecastInput.FromString(stored) if stored else None


def save(connection: sa.Connection, inputs: Sequence[tuple[str, ForecastInput]]) -> None:
    """Replace what each record holds. `inputs` pairs the records' keys with their data."""
    rows = [
        {"record": record, "start": message.series.start_time.seconds, "input": message.SerializeToString()}
        for record, message in sorted(dict(inputs).items())  # One order for everybody rules out deadlocks.
    ]
    put(connection, sent_series, rows)
