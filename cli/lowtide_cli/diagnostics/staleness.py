"""Which stored grids have gone stale. A provider that answers with nothing new fails no refresh."""

from collections.abc import Iterator, Mapping

import sqlalchemy as sa

from lowtide import wire
from lowtide.data.times import format_age
from lowtide.errors import LowtideError
from lowtide.sdk.client.blocking import Client, call_rpc
from lowtide.settings import Settings
from lowtide.v1.outlooks_pb2 import ListOutlooksRequest
from lowtide_cli.diagnostics.findings import Finding, Status
from lowtide_gateway.diagnostics import stale_grids

_MOST_GRIDS = 20


def check_served_data(client: Client) -> Iterator[Finding]:
    """By the gateway's own clock and `refresh.stale_after`. It serves these grids, so a stale one is a failure."""
    try:
        answer = call_rpc(client, "ListOutlooks", ListOutlooksRequest(horizon=wire.duration(1)))
    except LowtideError as error:
        yield Finding("warn", "data", "", f"its age is not known: {error}")
        return
    now = answer.read_time.seconds
    ages = {one.grid.id: now - one.grid.trusted_end_time.seconds for one in answer.outlooks if one.stale}
    yield from _findings("fail", ages, "check its provider or whatever pushes it, or delete the grid")


def check_stored_data(settings: Settings, connection: sa.Connection) -> Iterator[Finding]:
    """Commands fetch what they need when they run, so a stale grid is no failure here."""
    yield from _findings("warn", stale_grids(connection, settings), "fetch or import newer data")


def _findings(status: Status, stale_ages: Mapping[str, int], cure: str) -> Iterator[Finding]:
    for grid, age in list(stale_ages.items())[:_MOST_GRIDS]:
        yield Finding(status, "data", grid, f"it is stale: its last trusted value is {format_age(age)} old", cure)
    if len(stale_ages) > _MOST_GRIDS:
        yield Finding(
            status, "data", "", f"{len(stale_ages) - _MOST_GRIDS} more grids are stale", "see `lowtide grids`"
        )
    elif not stale_ages:
        yield Finding("ok", "data", "", "no grid is stale")
