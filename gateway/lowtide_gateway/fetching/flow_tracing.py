"""Traces a stored grid's imports again, through all that the store has of its neighbours and of theirs."""

from dataclasses import replace
from functools import partial

import numpy as np
import sqlalchemy as sa

from lowtide.data import times
from lowtide.data.arrays import last, leading, means_by_step
from lowtide.data.factors import typical_intensity
from lowtide.data.flow_tracing import Balance, trace
from lowtide.data.series import Basis, Floats, Series
from lowtide.data.times import HOUR, WEEK
from lowtide.settings import Settings
from lowtide_gateway.fetching.downloads import Download
from lowtide_gateway.store import balances, blocks, observations, suspects
from lowtide_gateway.store.extents import Extent

_DECIMALS = 2  # So that rounding in the solve revises nothing.


def retrace(
    connection: sa.Connection, settings: Settings, extent: Extent | None, download: Download | None
) -> tuple[Series, list[str]]:
    """A download's series, or a stored grid's, traced through the stored neighbours; and the notes on that.

    It also has the earlier hours of the last `refresh.backfill` that the neighbours' data now changes, but for those
    that a user has replaced or deleted. It is marked as traced, so store it in the same transaction.
    """
    end = int(times.now()) // HOUR * HOUR
    if download and download.balance:
        fresh = download.series
        intensities = {balances.OWN: download.balance.intensity, **download.for_neighbours}
        balances.write(connection, fresh.grid, fresh.start, download.balance, intensities)
    else:
        assert extent
        fresh = Series(extent.grid, end, HOUR, np.zeros(0, np.float32), extent.basis)
    start = fresh.start
    if extent:
        start = min(start, max(extent.start, end - int(settings.refresh.backfill)) // HOUR * HOUR)
    values, notes = _traced(connection, settings, fresh.grid, fresh.basis, start, fresh.end)
    earlier = values[: (fresh.start - start) // HOUR]  # A view.
    if extent and len(earlier):
        before = balances.read(connection, extent.grid, start, fresh.start).get(balances.TRACED, np.nan * earlier)
        stored = blocks.read_series(connection, extent, start, fresh.start, mix=False).at(
            np.arange(start, fresh.start, HOUR)
        )
        is_untouched = (stored == before) | (np.isnan(stored) & np.isnan(before))
        earlier[~is_untouched | (earlier == before)] = np.nan
    mix = {source: last(amounts, len(values)) for source, amounts in fresh.mix.items()}
    series = replace(fresh, start=start, values=values, mix=mix, step_is_stated=True)
    series = series.cut(leading(np.isnan(earlier)), len(values))
    if len(series.values):
        balances.mark_traced(connection, series)
    return series, notes


def suppliers(connection: sa.Connection, grid: str) -> list[str]:
    """The neighbours that a grid has imported from in the last four weeks, the largest first."""
    end = int(times.now()) // HOUR * HOUR
    balance = balances.as_balance(balances.read(connection, grid, end - 4 * WEEK, end), balances.OWN)
    imported = {zone: np.fmax(flow, 0).sum() for zone, flow in balance.imports.items()} if balance else {}
    return sorted((zone for zone in imported if imported[zone] > 0), key=lambda zone: -imported[zone])


def _traced(
    connection: sa.Connection, settings: Settings, grid: str, basis: Basis, start: int, end: int
) -> tuple[Floats, list[str]]:
    """A grid's intensity in these whole hours, and the notes on the last week that has any generation."""
    first = start - WEEK  # Missing flows go by the week before.
    network: dict[str, Balance] = {}
    reached = [grid]
    for zone in reached:  # It grows.
        columns = balances.read(connection, zone, first, end)
        if balance := balances.as_balance(columns, balances.OWN if zone == grid else basis.scope):
            network[zone] = balance
            reached += [neighbour for neighbour in balance.imports if neighbour not in reached]
    known = {}
    for zone, stored in observations.some(connection, set(reached) - {grid, *network}).items():
        if stored.basis == basis and stored.step <= HOUR and stored.stop > first:
            series = suspects.trusted(connection, stored, first, end, screening=settings.screens(zone))
            known[zone] = means_by_step(series.times, series.values, range(first, end, HOUR))
    if grid not in network:
        return np.full((end - start) // HOUR, np.nan, np.float32), []
    traced = trace(network, known, partial(typical_intensity, scope=basis.scope), HOUR)[grid]
    stop = int(np.flatnonzero(~np.isnan(network[grid].generation))[-1]) + 1
    notes = traced.notes(slice(max(0, stop - WEEK // HOUR), stop))
    return traced.intensity[WEEK // HOUR :].round(_DECIMALS), [f"in its last week, {note}" for note in notes]
