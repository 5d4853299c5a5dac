"""Hindcasts, as the gateway made them. Residuals are never stored: the true values come with each call."""

from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np
import sqlalchemy as sa

from lowtide.data.series import Floats
from lowtide.data.times import period_of
from lowtide.modelling.hindcasts import WINDOW_CYCLES
from lowtide.serving.database import lock, pack, unpack, upsert
from lowtide_conformal.store.tables import replays

_KEPT_CYCLES = WINDOW_CYCLES + 25
_NO_VALUES = np.zeros(0, np.float32)
# Built once, which takes longer than running them for one series.
_HELD = sa.select(replays.c.record, replays.c.start, replays.c.fingerprint).where(
    replays.c.record.in_(sa.bindparam("records", expanding=True)),
    replays.c.model == sa.bindparam("model"),
    replays.c.start.between(sa.bindparam("first"), sa.bindparam("last")),
    replays.c.steps >= sa.bindparam("least_steps"),
)
_WITH_VALUES = _HELD.add_columns(replays.c.intensities)
_WITHOUT_VALUES = _HELD.add_columns(sa.null())


@dataclass(frozen=True)
class ReplayQuery:
    """Some hindcasts of one model on one series."""

    record: str
    model: str
    fingerprints: Mapping[int, int]  # By start.
    least_steps: int


@dataclass(frozen=True)
class NewReplay:
    record: str
    model: str
    start: int
    fingerprint: int
    step: int
    values: Floats


def find(connection: sa.Connection, queries: Sequence[ReplayQuery], *, with_values: bool) -> list[dict[int, Floats]]:
    """For each query, by start, the hindcasts that are held with its fingerprints. Without values, those are empty."""
    found: list[dict[int, Floats]] = [{} for _ in queries]
    # Queries that differ only in their record share one trip to the database.
    trips: dict[tuple[str, int, int, int], dict[str, list[int]]] = defaultdict(lambda: defaultdict(list))
    for number, query in enumerate(queries):
        if starts := query.fingerprints.keys():
            trips[query.model, min(starts), max(starts), query.least_steps][query.record].append(number)

    statement = _WITH_VALUES if with_values else _WITHOUT_VALUES
    for (model, first, last, least_steps), by_record in trips.items():
        wanted = {"records": list(by_record), "model": model, "first": first, "last": last, "least_steps": least_steps}
        for record, start, fingerprint, packed in connection.execute(statement, wanted).all():
            for number in by_record[record]:
                if queries[number].fingerprints.get(start) == fingerprint:
                    found[number][start] = unpack(packed) if packed else _NO_VALUES
    return found


def save(connection: sa.Connection, new: Sequence[NewReplay]) -> None:
    """Each takes the place of one that was made from other data, or is shorter. Those long past are dropped."""
    lock(connection, *(f"replays of {replay.record}" for replay in new))
    rows = {
        (replay.record, replay.model, replay.start): {
            "record": replay.record,
            "model": replay.model,
            "start": replay.start,
            "fingerprint": replay.fingerprint,
            "steps": len(replay.values),
            "intensities": pack(replay.values),
        }
        for replay in new
    }
    columns = replays.c
    insert = upsert(connection, replays)
    replacing = insert.on_conflict_do_update(
        index_elements=replays.primary_key.columns.keys(),
        set_={name: insert.excluded[name] for name in ("fingerprint", "steps", "intensities")},
        where=(insert.excluded.fingerprint != columns.fingerprint) | (insert.excluded.steps > columns.steps),
    )
    connection.execute(replacing, list(rows.values()))

    oldest_kept: dict[str, int] = {}
    for replay in new:
        oldest = replay.start - _KEPT_CYCLES * period_of(replay.step) * replay.step
        oldest_kept[replay.record] = max(oldest, oldest_kept.get(replay.record, oldest))
    expired = (columns.record == sa.bindparam("key")) & (columns.start < sa.bindparam("oldest"))
    connection.execute(replays.delete().where(expired), [{"key": key, "oldest": at} for key, at in oldest_kept.items()])
