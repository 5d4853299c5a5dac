"""The conformal service's tables. Times are seconds since the Unix epoch. A change here needs a migration."""

from pathlib import Path

import sqlalchemy as sa

from lowtide.serving.cache_tables import CacheTables
from lowtide.serving.database import Database
from lowtide.serving.schema import BOOKKEEPING, Schema

metadata = sa.MetaData()

replays = sa.Table(
    "conformal_replays",
    metadata,
    sa.Column("record", sa.Text, primary_key=True),
    sa.Column("model", sa.Text, primary_key=True),
    sa.Column("start", sa.BigInteger, primary_key=True),
    sa.Column("fingerprint", sa.BigInteger, nullable=False),
    sa.Column("steps", sa.Integer, nullable=False),
    sa.Column("intensities", sa.LargeBinary, nullable=False),
)
# These two hold track records.
observations = sa.Table(
    "conformal_observations",
    metadata,
    sa.Column("record", sa.Text, primary_key=True),
    sa.Column("start", sa.BigInteger, nullable=False),
    sa.Column("step", sa.BigInteger, nullable=False),
    sa.Column("intensities", sa.LargeBinary, nullable=False),
)
forecasts = sa.Table(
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
record_uses = sa.Table(
    "conformal_record_uses",
    metadata,
    sa.Column("record", sa.Text, primary_key=True),
    sa.Column("used", sa.BigInteger, nullable=False),
    info=BOOKKEEPING,
)

records = CacheTables(record_uses, [replays, observations, forecasts])


def open_database(url: str) -> Database:
    """The conformal service's part of the database at this URL. It connects on first use."""
    return Database(url, Schema("conformal", metadata, Path(__file__).parent / "migrations"))
