"""Grids and their observations."""

from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import asdict, dataclass, field, replace
from typing import Any

import numpy as np
import sqlalchemy as sa

from lowtide.data import times
from lowtide.data.mix import basis_of, usable, with_intensity
from lowtide.data.screening.findings import notes_on
from lowtide.data.series import (
    IMPORTS_IN_WORDS,
    MAX_GRID_ID_LENGTH,
    MAX_STEPS,
    Basis,
    Series,
    check_grid_id,
    check_series,
    check_step,
)
from lowtide.data.times import WEEK, format_time
from lowtide.errors import InvalidInputError, NotFoundError, OverloadedError, Reason, concerning
from lowtide.serving.database import lock, put
from lowtide.settings import Settings
from lowtide_gateway.store import blocks, resampling, suspects
from lowtide_gateway.store.blocks import ESTIMATED, INTENSITY
from lowtide_gateway.store.extents import Extent, check_end, latest_start
from lowtide_gateway.store.paging import pages
from lowtide_gateway.store.tables import grids

_GRID = grids.select().where(grids.c.grid == sa.bindparam("grid"))
_ORDINARY_SPREAD = 60  # Hourly values onto a grid of minutes.


@dataclass
class Changes:
    """How many intensities a write added, and how many it replaced by others."""

    added: int = 0
    revised: int = 0
    notes: list[str] = field(default_factory=list)
    spread_steps: int = 0  # Those that coarser values filled, beyond an ordinary number for each.


def extents(connection: sa.Connection) -> dict[str, Extent]:
    """Every stored grid, by id."""
    rows = connection.execute(grids.select().order_by(grids.c.grid)).all()
    return {row.grid: _extent(connection, row) for row in rows}


def some(connection: sa.Connection, wanted: Collection[str]) -> dict[str, Extent]:
    """Those of these grids that are stored, by id."""
    queries = (grids.select().where(grids.c.grid.in_(page)) for page in pages(filter(could_be_grid_id, wanted)))
    return {row.grid: _extent(connection, row) for query in queries for row in connection.execute(query).all()}


def could_be_grid_id(name: str) -> bool:
    """Whether a name is worth looking up. PostgreSQL refuses a NUL."""
    return 0 < len(name) <= MAX_GRID_ID_LENGTH and name.isprintable()


def ids(connection: sa.Connection) -> set[str]:
    """Of the stored grids."""
    return set(connection.scalars(sa.select(grids.c.grid)))


def lookalikes(grid: str, others: Iterable[str]) -> list[str]:
    """Those of the other ids that differ from this one only in case, or in spaces at the ends."""
    return sorted(other for other in others if other != grid and _normalised(other) == _normalised(grid))


def find(connection: sa.Connection, grid: str) -> Extent | None:
    """The stored grid with this id, if there is one."""
    check_grid_id(grid)
    row = connection.execute(_GRID, {"grid": grid}).first()
    return _extent(connection, row) if row else None


def require(connection: sa.Connection, grid: str) -> Extent:
    """The same, but an unknown id raises `NotFoundError`."""
    if extent := find(connection, grid):
        return extent
    raise not_stored(grid)


def not_stored(grid: str) -> NotFoundError:
    return NotFoundError(f"no grid {grid!r} is stored; import or fetch it first", reason=Reason.GRID_NOT_FOUND)


def write(connection: sa.Connection, named: Collection[str], batch: Iterable[Series], settings: Settings) -> Changes:
    """Merge each series into its grid, which is among those `named`. They are taken one at a time."""
    for grid in named:
        check_grid_id(grid)
    lock(connection, *(f"grid {grid}" for grid in named))
    changes = Changes()
    created = []
    for series in batch:
        existing = find(connection, series.grid)
        with concerning(series.grid):
            _merge(connection, series, existing, settings, changes)
        if settings.screens(series.grid):
            changes.notes += _suspect_notes(connection, series, existing)
        else:
            suspects.forget_summary(connection, series.grid)
        if not existing:
            created.append(series.grid)
    if created:
        changes.notes += _lookalike_notes(created, ids(connection))
    return changes


def describe(connection: sa.Connection, grid: str, **about: str) -> None:
    """Note how a fetched grid's values were arrived at, under the names of the table's columns."""
    connection.execute(grids.update().where(grids.c.grid == grid).values(about))


def _suspect_notes(connection: sa.Connection, written: Series, existing: Extent | None) -> list[str]:
    """Renews the grid's summary, and tells of what is suspect in what was written."""
    extent = require(connection, written.grid)
    end = written.start + written.step * resampling.length_of(written)
    findings = suspects.after_write(connection, existing, extent, written.start, end)
    return [f"{written.grid}: {note}; stored as reported, and marked" for note in notes_on(findings, extent.step)]


def _normalised(grid: str) -> str:
    return grid.strip().casefold()


def _lookalike_notes(created: Sequence[str], stored: set[str]) -> list[str]:
    """One for each new grid that was perhaps meant to be another."""
    first_spelling: dict[str, str] = {}
    for grid in [*sorted(stored.difference(created)), *created]:
        first_spelling.setdefault(_normalised(grid), grid)
    return [
        f"{grid!r} is a new grid beside {other!r}, as ids count their case; if they are one, delete {grid!r} "
        f"and store its values as {other!r}"
        for grid in created
        if (other := first_spelling[_normalised(grid)]) != grid
    ]


def _merge(
    connection: sa.Connection, series: Series, existing: Extent | None, settings: Settings, changes: Changes
) -> None:
    factors = settings.factors_of(series.grid)
    if len(series.values) or series.mix:
        check_step(series.step)
        check_end(series.start + series.step * resampling.length_of(series))
    _check_has_begun(series)
    if existing:
        _check_basis(basis_of(series), existing.basis)
        sent_steps = resampling.length_of(series)
        series, notes = resampling.onto_grid(connection, series, existing, screening=settings.screens(series.grid))
        changes.spread_steps += max(0, resampling.length_of(series) - _ORDINARY_SPREAD * sent_steps)
        if changes.spread_steps > MAX_STEPS:
            raise OverloadedError(f"the call's coarser values would fill more than {MAX_STEPS:,} steps; split it")
        changes.notes += [note for note in notes if note not in changes.notes]
        series = _with_stored_sources(connection, series, existing, factors)
    if existing and _has_only_generation(series):
        # It is kept, for screening to say which source is missing.
        check_series(replace(series, values=np.zeros_like(series.values)))
        start, stop = existing.start, existing.stored_stop
    else:
        series = usable(series, factors)
        known = series.trimmed()
        start = min(known.start, existing.start) if existing else known.start
        stop = max(known.end, existing.stored_stop) if existing else known.end
    observed = existing.observed + existing.future if existing else 0

    first = Extent(series.grid, series.basis, series.step, start, stop, observed, stop).index(series.start)
    stored = blocks.read(connection, series.grid, first, len(series.values))
    given = ~np.isnan(series.values)
    added = int((given & np.isnan(stored[INTENSITY])).sum())
    changes.added += added
    changes.revised += int((given & (stored[INTENSITY] != series.values)).sum()) - added
    fresh = blocks.columns_of(series)
    if series.estimated is None and ESTIMATED not in stored:
        del fresh[ESTIMATED]
    blocks.overlay(connection, series.grid, first, fresh)

    # The first accounting that is stated holds from then on.
    basis = existing.basis if existing and existing.basis.accounting else series.basis
    summary = {"step": series.step, "start": start, "stop": stop, "observed": observed + added, "rewrites": 0}
    put(connection, grids, [{"grid": series.grid, **asdict(basis), **summary}])


def _check_basis(basis: Basis, existing: Basis) -> None:
    """An accounting that nobody has stated goes with either."""
    advice = "store it under another grid id, or delete this one"
    if basis != existing:
        raise InvalidInputError(f"it is {basis}, but the stored grid is {existing}; {advice}")
    if basis.accounting and existing.accounting and basis.accounting != existing.accounting:
        given, stored = IMPORTS_IN_WORDS[basis.accounting], IMPORTS_IN_WORDS[existing.accounting]
        advice += f', and if it is fetched, set its accounting = "{basis.accounting}" in the configuration'
        raise InvalidInputError(f"its intensity is {given}, but the stored grid's is {stored}; {advice}")


def _has_only_generation(series: Series) -> bool:
    has_generation = any(not np.isnan(amounts).all() for amounts in series.mix.values())
    return has_generation and len(series.values) > 0 and bool(np.isnan(series.values).all())


def _check_has_begun(series: Series) -> None:
    starts = series.start + series.step * np.flatnonzero(resampling.reported(series))
    ahead = starts[starts > latest_start()]
    if len(ahead):
        subject = "its value at" if len(ahead) == 1 else f"{len(ahead):,} values from"
        raise InvalidInputError(
            f"{subject} {format_time(int(ahead[0]))} would lie in the future, as it is now {format_time(times.now())}; "
            "check the dates and the time zone, and leave out forecasts"
        )


def _with_stored_sources(
    connection: sa.Connection, series: Series, existing: Extent, factors: Mapping[str, float]
) -> Series:
    """Generation gets its intensity as part of what is stored: one source must not be taken for the whole mix."""
    lengths = {len(amounts) for amounts in series.mix.values()}
    if len(series.values) or len(lengths) != 1:
        return series
    count = lengths.pop()
    stored = blocks.read_series(connection, existing, series.start - WEEK, series.start + count * series.step)
    mix = dict(stored.mix)
    for source, amounts in series.mix.items():
        column = mix.setdefault(source, np.full_like(stored.values, np.nan))
        np.copyto(column[-count:], amounts, where=~np.isnan(amounts))
    values = with_intensity(replace(stored, values=np.zeros(0), mix=mix), factors).values[-count:]
    return replace(series, values=np.where(np.isnan(list(series.mix.values())).all(0), np.float32(np.nan), values))


def _extent(connection: sa.Connection, row: "sa.Row[Any]") -> Extent:
    extent = Extent(
        row.grid,
        Basis(row.scope, row.signal, row.accounting),
        row.step,
        row.start,
        row.stop,
        row.observed,
        stored_stop=row.stop,
        suspect=row.suspect,
        doubted_seconds=row.doubted_seconds or 0,
        factor_table=row.factor_table or "worldwide",
        notes=tuple(line for text in (row.source_note, row.import_notes) for line in (text or "").splitlines()),
    )
    latest = latest_start()
    if extent.stop - extent.step <= latest:
        return extent
    starts = blocks.observed_times(connection, extent)
    begun = starts[starts <= latest]
    stop = int(begun[-1]) + extent.step if len(begun) else extent.start
    return replace(extent, stop=stop, observed=len(begun), future=len(starts) - len(begun))
