"""What callers last sent under each id, with the past that earlier calls gave it."""

from collections.abc import Sequence
from typing import NamedTuple

import sqlalchemy as sa

from lowtide.serving.database import put
from lowtide.v1.pipeline_pb2 import ForecastInput
from lowtide_gateway.store.tables import records, sent_series


class SentRow(NamedTuple):
    record: str
    sent_seconds: int  # How long a stretch the call itself sent.
    data: ForecastInput


class SentQuery(NamedTuple):
    record: str
    starts_before: int
    most_sent_seconds: int


def find(connection: sa.Connection, queries: Sequence[SentQuery]) -> list[ForecastInput | None]:
    """What each record holds, if that starts early enough and its last call sent no more than the query allows."""
    wanted = sent_series.select().where(sent_series.c.record.in_({query.record for query in queries}))
    rows = {row.record: row for row in connection.execute(wanted).all()}

    def held(query: SentQuery) -> ForecastInput | None:
        row = rows.get(query.record)
        if row and row.start < query.starts_before and row.sent_seconds <= query.most_sent_seconds:
            return ForecastInput.FromString(row.input)
        return None

    return [held(query) for query in queries]


def save(connection: sa.Connection, rows: Sequence[SentRow]) -> None:
    """Replace what each record holds."""
    by_record = {
        row.record: {
            "record": row.record,
            "start": row.data.series.start_time.seconds,
            "sent_seconds": row.sent_seconds,
            "input": row.data.SerializeToString(),
        }
        for row in rows
    }
    records.note_use(connection, by_record.keys())
    # One order for everybody rules out deadlocks.
    put(connection, sent_series, [by_record[record] for record in sorted(by_record)])
