"""Tables in which a service keeps things about a series under a cache key, until the key goes unused."""

from collections.abc import Collection, Mapping, Sequence

import sqlalchemy as sa

from lowtide.data import times
from lowtide.data.times import HOUR
from lowtide.serving.database import Database, put, upsert

_USE_PRECISION = HOUR  # Far below the shortest lifetime, and it spares most calls a write.
_DELETE_BATCH = 100  # In one transaction, so that other writers get their turn.


class CacheTables:
    """The `tables` have the cache key in their column `record`. `uses` has that and `used`, the time of its last use.

    A writer notes the use first. Its row then orders the write against an expiry on another replica.
    """

    def __init__(self, uses: sa.Table, tables: Sequence[sa.Table]) -> None:
        self._uses = uses
        self._tables = tables

    def unnoted(self, connection: sa.Connection, keys: Collection[str]) -> set[str]:
        """Those of these keys for which `note_use` would write."""
        columns = self._uses.c
        recent = columns.used > int(times.now()) - _USE_PRECISION
        return set(keys) - set(connection.scalars(sa.select(columns.record).where(columns.record.in_(keys), recent)))

    def note_use(self, connection: sa.Connection, keys: Collection[str]) -> None:
        """Put off the expiry of these keys."""
        put(connection, self._uses, _used_now(self.unnoted(connection, keys)))

    def ending_with(self, connection: sa.Connection, suffix: str) -> set[str]:
        """The known keys that end with this."""
        found: set[str] = set()
        for table in (self._uses, *self._tables):
            query = sa.select(table.c.record).where(table.c.record.endswith(suffix, autoescape=True))
            found.update(connection.scalars(query.distinct()))
        return {key for key in found if key.endswith(suffix)}  # SQLite's LIKE ignores case.

    def delete(self, connection: sa.Connection, keys: Collection[str]) -> None:
        """Remove all that is kept under these keys."""
        for table in (self._uses, *self._tables):
            connection.execute(table.delete().where(table.c.record.in_(keys)))

    def rename(self, connection: sa.Connection, new_keys: Mapping[str, str]) -> None:
        """Move what each known key holds to its new key, in place of what that held. Doing it twice is harmless."""
        for old, new in sorted(new_keys.items()):
            if old != new and self._is_known(connection, old):
                self.delete(connection, [new])
                for table in (self._uses, *self._tables):
                    connection.execute(table.update().where(table.c.record == old).values(record=new))

    async def expire(self, database: Database, lifetime: float) -> None:
        """Delete what is under the keys that have not been used for `lifetime` seconds."""
        if untracked := await database.read(self._untracked_keys, bulk=True):
            await database.write(lambda connection: self._start_tracking(connection, untracked))
        unused_since = int(times.now() - lifetime)
        while await database.write(lambda connection: self._delete_batch(connection, unused_since)):
            pass

    def _is_known(self, connection: sa.Connection, key: str) -> bool:
        tables = (self._uses, *self._tables)
        return any(connection.scalar(sa.select(sa.exists().where(table.c.record == key))) for table in tables)

    def _untracked_keys(self, connection: sa.Connection) -> set[str]:
        """Keys that an older release wrote. Their lifetime begins when they are found."""
        held = {key for table in self._tables for key in connection.scalars(sa.select(table.c.record).distinct())}
        return held - set(connection.scalars(sa.select(self._uses.c.record)))

    def _start_tracking(self, connection: sa.Connection, keys: Collection[str]) -> None:
        connection.execute(upsert(connection, self._uses).on_conflict_do_nothing(), _used_now(keys))

    def _delete_batch(self, connection: sa.Connection, unused_since: int) -> int:
        columns = self._uses.c
        query = sa.select(columns.record).where(columns.used < unused_since).limit(_DELETE_BATCH)
        # A locked row is being used again, or deleted by another replica.
        keys = connection.scalars(query.with_for_update(skip_locked=True)).all()
        self.delete(connection, keys)
        return len(keys)


def _used_now(keys: Collection[str]) -> list[dict[str, object]]:
    now = int(times.now())
    return [{"record": key, "used": now} for key in sorted(keys)]  # One order for everybody rules out deadlocks.
