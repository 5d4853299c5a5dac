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
from lowtide_conformal.store.tables import hindcasts

_KEPT_CYCLES = WINDOW_CYCLES + 25
_NO_VALUES = np.zeros(0, np.float32)
# Built once, which takes longer than running them for one series.
_STORED = sa.select(hindcasts.c.record, hindcasts.c.start, hindcasts.c.fingerprint).where(
    hindcasts.c.record.in_(sa.bindparam("keys", expanding=True)),
    hindcasts.c.model == sa.bindparam("model"),
    hindcasts.c.start.between(sa.bindparam("first"), sa.bindparam("last")),
    hindcasts.c.steps >= sa.bindparam("min_steps"),
)
_WITH_VALUES = _STORED.add_columns(hindcasts.c.intensities)
_WITHOUT_VALUES = _STORED.add_columns(sa.null())


@dataclass(frozen=True)
class HindcastQuery:
    """Some hindcasts of one model on one series."""

    cache_key: str
    model: str
    fingerprints: Mapping[int, int]  # By start.
    min_steps: int


@dataclass(frozen=True)
class NewHindcast:
    cache_key: str
    model: str
    start: int
    fingerprint: int
    step: int
    values: Floats


def find(connection: sa.Connection, queries: Sequence[HindcastQuery], *, with_values: bool) -> list[dict[int, Floats]]:
    """For each query, by start, the stored hindcasts that have its fingerprints. Without values, those are empty."""
    found: list[dict[int, Floats]] = [{} for _ in queries]
    # Queries that differ only in their cache key share one trip to the database.
    groups: dict[tuple[str, int, int, int], dict[str, list[int]]] = defaultdict(lambda: defaultdict(list))
    for number, query in enumerate(queries):
        if starts := query.fingerprints.keys():
            groups[query.model, min(starts), max(starts), query.min_steps][query.cache_key].append(number)

    statement = _WITH_VALUES if with_values else _WITHOUT_VALUES
    for (model, first, last, min_steps), by_key in groups.items():
        wanted = {"keys": list(by_key), "model": model, "first": first, "last": last, "min_steps": min_steps}
        for cache_key, start, fingerprint, packed in connection.execute(statement, wanted).all():
            for number in by_key[cache_key]:
                if queries[number].fingerprints.get(start) == fingerprint:
                    found[number][start] = unpack(packed) if packed else _NO_VALUES
    return found


def save(connection: sa.Connection, new: Sequence[NewHindcast]) -> None:
    """Each takes the place of one that was made from other data, or is shorter. Those long past are dropped."""
    lock(connection, *(f"replays of {hindcast.cache_key}" for hindcast in new))
    rows = {
        (hindcast.cache_key, hindcast.model, hindcast.start): {
            "record": hindcast.cache_key,
            "model": hindcast.model,
            "start": hindcast.start,
            "fingerprint": hindcast.fingerprint,
            "steps": len(hindcast.values),
            "intensities": pack(hindcast.values),
        }
        for hindcast in new
    }
    columns = hindcasts.c
    insert = upsert(connection, hindcasts)
    replacing = insert.on_conflict_do_update(
        index_elements=hindcasts.primary_key.columns.keys(),
        set_={name: insert.excluded[name] for name in ("fingerprint", "steps", "intensities")},
        where=(insert.excluded.fingerprint != columns.fingerprint) | (insert.excluded.steps > columns.steps),
    )
    connection.execute(replacing, list(rows.values()))

    oldest_kept: dict[str, int] = {}
    for hindcast in new:
        oldest = hindcast.start - _KEPT_CYCLES * period_of(hindcast.step) * hindcast.step
        oldest_kept[hindcast.cache_key] = max(oldest, oldest_kept.get(hindcast.cache_key, oldest))
    expired = (columns.record == sa.bindparam("key")) & (columns.start < sa.bindparam("oldest"))
    connection.execute(
        hindcasts.delete().where(expired), [{"key": key, "oldest": at} for key, at in oldest_kept.items()]
    )
