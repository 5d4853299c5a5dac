"""The pool that each job takes up room in."""

import sqlalchemy as sa
from alembic.operations import Operations

revision = "0011"
down_revision = "0010"


def upgrade(op: Operations) -> None:
    op.add_column("jobs", sa.Column("pool", sa.Text))
    op.add_column("jobs", sa.Column("busy_until", sa.BigInteger))
    op.create_index("ix_jobs_pool", "jobs", ["pool", "busy_until"])
