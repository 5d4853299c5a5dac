"""Fits get the fingerprint of their data, sent series keep their past, and what-ifs stand apart."""

import sqlalchemy as sa
from alembic.operations import Operations

from lowtide.data import times

revision = "0004"
down_revision = "0003"


def upgrade(op: Operations) -> None:
    # Nothing tells which data the fits so far were made from, so they are made again when they are next needed.
    op.execute("DELETE FROM artefacts")
    op.add_column("artefacts", sa.Column("fingerprint", sa.BigInteger))
    op.add_column("forecasts", sa.Column("stored", sa.Double, nullable=False, server_default="0"))
    op.create_table(
        "sent_series",
        sa.Column("record", sa.Text, primary_key=True),
        sa.Column("start", sa.BigInteger, nullable=False),
        sa.Column("sent_seconds", sa.BigInteger, nullable=False),
        sa.Column("input", sa.LargeBinary, nullable=False),
    )
    op.create_table(
        "what_ifs",
        sa.Column("grid", sa.Text, primary_key=True),
        sa.Column("issued", sa.BigInteger, primary_key=True),
        sa.Column("model", sa.Text, primary_key=True),
        sa.Column("forecast", sa.LargeBinary, nullable=False),
        sa.Column("stored", sa.Double, nullable=False, server_default="0"),
    )
    from_the_future = f"FROM forecasts WHERE NOT scheduled AND issued > {int(times.now()) + 60}"
    op.execute(
        f"INSERT INTO what_ifs (grid, issued, model, forecast) SELECT grid, issued, model, forecast {from_the_future}"
    )
    op.execute(f"DELETE {from_the_future}")
