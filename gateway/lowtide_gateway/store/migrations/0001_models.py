"""Fitted models and the choice of default model."""

import sqlalchemy as sa
from alembic.operations import Operations

revision = "0001"
down_revision = None


def upgrade(op: Operations) -> None:
    op.create_table(
        "artefacts",
        sa.Column("record", sa.Text, primary_key=True),
        sa.Column("model", sa.Text, primary_key=True),
        sa.Column("cutoff", sa.BigInteger, primary_key=True),
        sa.Column("artefact", sa.LargeBinary, nullable=False),
    )
    op.create_table(
        "default_models",
        sa.Column("grid", sa.Text, primary_key=True),
        sa.Column("model", sa.Text, nullable=False),
        sa.Column("mode", sa.Integer, nullable=False),
    )
