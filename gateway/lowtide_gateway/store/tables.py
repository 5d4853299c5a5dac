"""The gateway's tables. Times are seconds since the Unix epoch. A change here needs a migration.

A column named `record` holds a cache key: see `cache_keys.py`.
"""

from pathlib import Path

import sqlalchemy as sa

from lowtide.serving.cache_tables import CacheTables
from lowtide.serving.database import Database
from lowtide.serving.schema import BOOKKEEPING, Schema

metadata = sa.MetaData()

artefacts = sa.Table(
    "artefacts",
    metadata,
    sa.Column("record", sa.Text, primary_key=True),
    sa.Column("model", sa.Text, primary_key=True),
    sa.Column("cutoff", sa.BigInteger, primary_key=True),
    sa.Column("artefact", sa.LargeBinary, nullable=False),
    sa.Column("fingerprint", sa.BigInteger),
)
default_models = sa.Table(
    "default_models",
    metadata,
    sa.Column("grid", sa.Text, primary_key=True),  # Empty for the whole deployment.
    sa.Column("model", sa.Text, nullable=False),
    sa.Column("mode", sa.Integer, nullable=False),
)
grids = sa.Table(
    "grids",
    metadata,
    sa.Column("grid", sa.Text, primary_key=True),
    sa.Column("scope", sa.Text, nullable=False),
    sa.Column("signal", sa.Text, nullable=False),
    sa.Column("step", sa.BigInteger, nullable=False),
    sa.Column("start", sa.BigInteger, nullable=False),
    sa.Column("stop", sa.BigInteger, nullable=False),
    sa.Column("observed", sa.BigInteger, nullable=False),
    sa.Column("rewrites", sa.BigInteger, nullable=False),  # Unused, but a replica on schema 0003 needs it.
    sa.Column("suspect", sa.BigInteger),
    sa.Column("doubted_seconds", sa.BigInteger),
    sa.Column("accounting", sa.Text),
    sa.Column("factor_table", sa.Text),  # Null is the worldwide one.
    sa.Column("import_notes", sa.Text),  # One to a line.
    sa.Column("source_note", sa.Text),
)
# A block holds a fixed stretch of a grid's steps: one little-endian float32 row for each of `names`.
observations = sa.Table(
    "observations",
    metadata,
    sa.Column("grid", sa.Text, primary_key=True),
    sa.Column("block", sa.BigInteger, primary_key=True),
    sa.Column("names", sa.Text, nullable=False),
    sa.Column("matrix", sa.LargeBinary, nullable=False),
)
# What flows are traced from, by hour and in the same blocks. A neighbour may have these and be no stored grid.
balances = sa.Table(
    "balances",
    metadata,
    sa.Column("grid", sa.Text, primary_key=True),
    sa.Column("block", sa.BigInteger, primary_key=True),
    sa.Column("names", sa.Text, nullable=False),
    sa.Column("matrix", sa.LargeBinary, nullable=False),
    info=BOOKKEEPING,
)
# The finer values that steps are the means of: little-endian int64 times, and a float32 row for each of `names`.
finer_values = sa.Table(
    "finer_values",
    metadata,
    sa.Column("grid", sa.Text, primary_key=True),
    sa.Column("block", sa.BigInteger, primary_key=True),
    sa.Column("names", sa.Text, nullable=False),
    sa.Column("times", sa.LargeBinary, nullable=False),
    sa.Column("matrix", sa.LargeBinary, nullable=False),
)
prices = sa.Table(
    "prices",
    metadata,
    sa.Column("grid", sa.Text, primary_key=True),
    sa.Column("start", sa.BigInteger, primary_key=True),
    sa.Column("stop", sa.BigInteger, nullable=False),
    sa.Column("price", sa.Double, nullable=False),  # Per MWh.
)
cache_key_uses = sa.Table(
    "record_uses",
    metadata,
    sa.Column("record", sa.Text, primary_key=True),
    sa.Column("used", sa.BigInteger, nullable=False),
    info=BOOKKEEPING,
)
# The answers of recent writes, by a hash of the request.
idempotency_keys = sa.Table(
    "receipts",
    metadata,
    sa.Column("request", sa.Text, primary_key=True),
    sa.Column("stored", sa.BigInteger, nullable=False),
    sa.Column("response", sa.LargeBinary, nullable=False),
    info=BOOKKEEPING,
)
# The tables below hold `lowtide.v1` messages, whose compatibility the contract guarantees.
covariates = sa.Table(
    "covariates",
    metadata,
    sa.Column("grid", sa.Text, primary_key=True),
    sa.Column("issued", sa.BigInteger, primary_key=True),
    sa.Column("start", sa.BigInteger, primary_key=True),
    sa.Column("step", sa.BigInteger, primary_key=True),
    sa.Column("run", sa.LargeBinary, nullable=False),
)
forecasts = sa.Table(
    "forecasts",
    metadata,
    sa.Column("grid", sa.Text, primary_key=True),
    sa.Column("scheduled", sa.Boolean, primary_key=True),  # Made by the refresh loop, not on a caller's request.
    sa.Column("issued", sa.BigInteger, primary_key=True),
    sa.Column("model", sa.Text, primary_key=True),
    sa.Column("forecast", sa.LargeBinary, nullable=False),
    sa.Column("stored", sa.Double, nullable=False, server_default="0"),  # When the row was written.
    sa.Index("ix_forecasts_model", "grid", "model", "issued"),
)
what_ifs = sa.Table(
    "what_ifs",
    metadata,
    sa.Column("grid", sa.Text, primary_key=True),
    sa.Column("issued", sa.BigInteger, primary_key=True),
    sa.Column("model", sa.Text, primary_key=True),
    sa.Column("forecast", sa.LargeBinary, nullable=False),
    sa.Column("stored", sa.Double, nullable=False, server_default="0"),
    sa.Index("ix_what_ifs_model", "grid", "model", "issued"),
)
sent_series = sa.Table(
    "sent_series",
    metadata,
    sa.Column("record", sa.Text, primary_key=True),
    sa.Column("start", sa.BigInteger, nullable=False),
    sa.Column("sent_seconds", sa.BigInteger, nullable=False),
    sa.Column("input", sa.LargeBinary, nullable=False),
)
refreshes = sa.Table(
    "refreshes",
    metadata,
    sa.Column("grid", sa.Text, primary_key=True),
    sa.Column("due", sa.Double, nullable=False),
    sa.Column("leased_until", sa.Double),
    sa.Column("error", sa.Text, nullable=False, server_default=""),
    sa.Column("issued", sa.BigInteger),  # With `model`, the current forecast.
    sa.Column("model", sa.Text),
    sa.Column("version", sa.BigInteger, nullable=False, server_default="0"),
    sa.Column("accuracy", sa.LargeBinary),
    sa.Column("holder", sa.Text),  # The replica that has the lease.
    sa.Index("ix_refreshes_due", "leased_until", "due"),
    info=BOOKKEEPING,
)
fetches = sa.Table(
    "fetches",
    metadata,
    sa.Column("grid", sa.Text, primary_key=True),
    sa.Column("feed", sa.Text, primary_key=True),
    sa.Column("source", sa.Text, nullable=False),
    sa.Column("fetched", sa.BigInteger, nullable=False),
)
# What could not be fetched for a grid, and when the refresh loop may try again.
fetch_failures = sa.Table(
    "setbacks",
    metadata,
    sa.Column("grid", sa.Text, primary_key=True),
    sa.Column("subject", sa.Text, primary_key=True),
    sa.Column("failures", sa.BigInteger, nullable=False),  # In a row.
    sa.Column("retry", sa.Double, nullable=False),
    sa.Column("error", sa.Text, nullable=False),
    info=BOOKKEEPING,
)
# How much of each rate limit is used, as the time at which all of its burst is free again.
rate_limits = sa.Table(
    "allowances",
    metadata,
    sa.Column("provider", sa.Text, primary_key=True),
    sa.Column("bucket", sa.Text, primary_key=True),
    sa.Column("full", sa.Double, nullable=False),
    info=BOOKKEEPING,
)
jobs = sa.Table(
    "jobs",
    metadata,
    sa.Column("id", sa.Text, primary_key=True),
    sa.Column("movable_until", sa.BigInteger, nullable=False, index=True),  # Its planned start; 0 if cancelled or run.
    sa.Column("request", sa.LargeBinary, nullable=False),
    sa.Column("job", sa.LargeBinary, nullable=False),
    sa.Column("pool", sa.Text),
    sa.Column("busy_until", sa.BigInteger),  # When it stops taking up room in its pool.
    sa.Index("ix_jobs_pool", "pool", "busy_until"),
)
# The grids whose new forecasts may move a job. It repeats what `jobs` holds, to find them by grid.
job_grids = sa.Table(
    "job_grids",
    metadata,
    sa.Column("job", sa.Text, primary_key=True),
    sa.Column("candidate", sa.Text, primary_key=True),
    sa.Column("movable_until", sa.BigInteger, nullable=False),
    sa.Index("ix_job_grids_candidate", "candidate", "movable_until"),
    info=BOOKKEEPING,
)

OF_A_GRID = [table for table in metadata.sorted_tables if "grid" in table.primary_key.columns]
cache = CacheTables(cache_key_uses, [artefacts, sent_series])


def open_database(url: str) -> Database:
    """The gateway's part of the database at this URL. It connects on first use."""
    return Database(url, Schema("gateway", metadata, Path(__file__).parent / "migrations"))
