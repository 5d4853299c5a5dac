"""The conformal service's tables. Times are seconds since the Unix epoch. A change here needs a migration.

In stored names, a *replay* is a hindcast and `record` is a cache key.
"""

from pathlib import Path

import sqlalchemy as sa

from lowtide.serving.cache_tables import CacheTables
from lowtide.serving.database import Database
from lowtide.serving.schema import BOOKKEEPING, Schema

metadata = sa.MetaData()

hindcasts = sa.Table(
    "conformal_replays",
    metadata,
    sa.Column("record", sa.Text, primary_key=True),
    sa.Column("model", sa.Text, primary_key=True),
    sa.Column("start", sa.BigInteger, primary_key=True),
    sa.Column("fingerprint", sa.BigInteger, nullable=False),
    sa.Column("steps", sa.Integer, nullable=False),
    sa.Column("intensities", sa.LargeBinary, nullable=False),
)
# Only the RPCs in `deprecated.py` write these two.
track_observations = sa.Table(
    "conformal_observations",
    metadata,
    sa.Column("record", sa.Text, primary_key=True),
    sa.Column("start", sa.BigInteger, nullable=False),
    sa.Column("step", sa.BigInteger, nullable=False),
    sa.Column("intensities", sa.LargeBinary, nullable=False),
)
track_forecasts = sa.Table(
    "conformal_forecasts",
    metadata,
    sa.Column("record", sa.Text, primary_key=True),
    sa.Column("model", sa.Text, primary_key=True),
    sa.Column("hour_of_day", sa.Integer, primary_key=True),
    sa.Column("slot", sa.BigInteger, primary_key=True),
    sa.Column("start", sa.BigInteger, nullable=False),
    sa.Column("steps", sa.Integer, nullable=False),
    sa.Column("intensities", sa.LargeBinary, nullable=False),
)
cache_key_uses = sa.Table(
    "conformal_record_uses",
    metadata,
    sa.Column("record", sa.Text, primary_key=True),
    sa.Column("used", sa.BigInteger, nullable=False),
    info=BOOKKEEPING,
)

cache = CacheTables(cache_key_uses, [hindcasts, track_observations, track_forecasts])


def open_database(url: str) -> Database:
    """The conformal service's part of the database at this URL. It connects on first use."""
    return Database(url, Schema("conformal", metadata, Path(__file__).parent / "migrations"))
