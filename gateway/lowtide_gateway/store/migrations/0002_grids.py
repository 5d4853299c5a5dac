"""Observations, covariates, issued forecasts and the state of the refresh loop."""

from typing import Any

import sqlalchemy as sa
from alembic.operations import Operations

revision = "0002"
down_revision = "0001"


def upgrade(op: Operations) -> None:
    def per_grid(name: str, keys: dict[str, Any], required: dict[str, Any], *others: sa.Column[Any]) -> None:
        op.create_table(
            name,
            *(sa.Column(column, kind, primary_key=True) for column, kind in ({"grid": sa.Text} | keys).items()),
            *(sa.Column(column, kind, nullable=False) for column, kind in required.items()),
            *others,
        )

    number, text, blob = sa.BigInteger, sa.Text, sa.LargeBinary
    per_grid(
        "grids",
        {},
        {"scope": text, "signal": text} | dict.fromkeys(("step", "start", "stop", "observed", "rewrites"), number),
    )
    per_grid("observations", {"block": number}, {"names": text, "matrix": blob})
    per_grid("covariates", dict.fromkeys(("issued", "start", "step"), number), {"run": blob})
    per_grid("forecasts", {"scheduled": sa.Boolean, "issued": number, "model": text}, {"forecast": blob})
    per_grid(
        "refreshes",
        {},
        {"due": sa.Double},
        sa.Column("leased_until", sa.Double),
        sa.Column("error", text, nullable=False, server_default=""),
        sa.Column("issued", number),
        sa.Column("model", text),
        sa.Column("version", number, nullable=False, server_default="0"),
        sa.Column("accuracy", blob),
    )
