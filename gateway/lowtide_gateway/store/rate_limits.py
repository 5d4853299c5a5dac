"""How much of each provider's rate limits is used. Providers count by address, so all who share a store share it."""

from collections.abc import Callable

import sqlalchemy as sa

from lowtide.serving.database import Database, lock, put
from lowtide_gateway.store.tables import rate_limits


def update(database: Database, provider: str, change: Callable[[dict[str, float]], float]) -> float:
    """Apply a change to a provider's buckets in one transaction, and give what it gives. Blocks."""

    def write(connection: sa.Connection) -> float:
        lock(connection, f"allowance {provider}")
        rows = connection.execute(rate_limits.select().where(rate_limits.c.provider == provider))
        buckets = {row.bucket: row.full for row in rows}
        result = change(buckets)
        put(
            connection, rate_limits, [{"provider": provider, "bucket": name, "full": buckets[name]} for name in buckets]
        )
        return result

    return database.run(write, writing=True)
