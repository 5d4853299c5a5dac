"""What callers last sent under each id, with the past that earlier calls gave it."""

from collections.abc import Sequence
from typing import NamedTuple

import sqlalchemy as sa

from lowtide.serving.database import put
from lowtide.v1.pipeline_pb2 import ForecastInput
from lowtide_gateway.store.tables import cache, sent_series


class SentRow(NamedTuple):
    cache_key: str
    sent_seconds: int  # How long a stretch the call itself sent.
    data: ForecastInput


class SentQuery(NamedTuple):
    cache_key: str
    starts_before: int
    most_sent_seconds: int


def find(connection: sa.Connection, queries: Sequence[SentQuery]) -> list[ForecastInput | None]:
    """What each cache key holds, if that starts early enough and its last call sent no more than the query allows."""
    wanted = sent_series.select().where(sent_series.c.record.in_({query.cache_key for query in queries}))
    rows = {row.record: row for row in connection.execute(wanted).all()}

    def stored(query: SentQuery) -> ForecastInput | None:
        row = rows.get(query.cache_key)
        if row and row.start < query.starts_before and row.sent_seconds <= query.most_sent_seconds:
            return ForecastInput.FromString(row.input)
        return None

    return [stored(query) for query in queries]


def save(connection: sa.Connection, rows: Sequence[SentRow]) -> None:
    """Replace what each cache key holds."""
    by_key = {
        row.cache_key: {
            "record": row.cache_key,
            "start": row.data.series.start_time.seconds,
            "sent_seconds": row.sent_seconds,
            "input": row.data.SerializeToString(),
        }
        for row in rows
    }
    cache.note_use(connection, by_key.keys())
    # One order for everybody rules out deadlocks.
    put(connection, sent_series, [by_key[cache_key] for cache_key in sorted(by_key)])
