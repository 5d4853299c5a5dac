"""Brings a series onto the steps of its stored grid: finer values are averaged, and a coarser one fills its steps."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np
import sqlalchemy as sa

from lowtide.data.screening.findings import notes_on
from lowtide.data.series import MAX_STEPS, Floats, Ints, Mask, Series, check_series
from lowtide.data.times import HOUR, MINUTE, format_duration, format_time
from lowtide.errors import InvalidInputError
from lowtide_gateway.store import blocks, finer_values
from lowtide_gateway.store.blocks import ESTIMATED, INTENSITY
from lowtide_gateway.store.extents import Extent, latest_start
from lowtide_gateway.store.finer_values import FinerValues

_LONE_ROW_STEP = 5 * MINUTE  # A lone row between the grid's steps is taken for this long: the finest in common use.
_MAX_PARTS = 50_000  # Of one step: a month of minutes. However few are sent, screening lays out all of them.


def length_of(series: Series) -> int:
    """Its steps, also if it has generation alone."""
    return max(map(len, (series.values, *series.mix.values())))


def reported(series: Series) -> Mask:
    """For each step, whether it has an intensity or any generation."""
    known = np.zeros(length_of(series), bool)
    for values in (series.values, *series.mix.values()):
        known[: len(values)] |= ~np.isnan(values)
    return known


def until_now(series: Series) -> Series:
    """Without the steps that are in the future."""
    count = max(0, (latest_start() - series.start) // series.step + 1)
    return series.cut(0, count)


def onto_grid(
    connection: sa.Connection, series: Series, existing: Extent, *, screening: bool
) -> tuple[Series, list[str]]:
    """The series at the grid's step, with notes if that took a change.

    Raises if their steps do not nest, or if a coarser value would replace what is stored.
    """
    if not length_of(series):
        return series, []  # It is refused as empty.
    if length_of(series) == 1 and not series.step_is_stated:
        series = replace(series, step=_step_of_lone_row(connection, series, existing))
    _check_nests(series, existing)
    stored = f"{existing.grid} is stored at {format_duration(existing.step)}"
    if series.step < existing.step:
        series, notes = _downsampled(connection, series, existing, screening)
        return series, [f"{stored}, so each step is the mean of its finer values", *notes]
    notes = []
    if series.step > existing.step:
        notes.append(
            f"{stored}, so each value covers its {format_duration(series.step)}; "
            "give the step if these are only some of the grid's rows"
        )
        upsampled = _upsampled(series, existing.step)
        _check_replaces_nothing(connection, upsampled, existing, series.step)
        series = upsampled
    finer_values.forget(connection, existing, _reported_times(series))
    return series, notes


def around_stored(connection: sa.Connection, series: Series, existing: Extent) -> Series:
    """A coarser series at the grid's step, giving way to what is stored. Any other is left as it is.

    It is for a provider, whose every download overlaps the last: if one were refused, so would all the next be.
    """
    if series.step <= existing.step or length_of(series) == 1:
        return series
    _check_nests(series, existing)
    upsampled = _upsampled(series, existing.step)
    conflicts, stored = _conflicts(connection, upsampled, existing)
    columns = blocks.columns_of(upsampled)
    return _with_columns(upsampled, {name: np.where(conflicts, stored[name], columns[name]) for name in columns})


def _step_of_lone_row(connection: sa.Connection, series: Series, existing: Extent) -> int:
    """A lone row says nothing of its step. It is a whole one, unless it lies inside one or that has finer values."""
    offset = (series.start - existing.start) % existing.step
    end = series.start + existing.step
    if not offset and not len(
        finer_values.read(connection, existing, series.start, end).between(series.start, end).times
    ):
        return existing.step
    for step in (series.step, _LONE_ROW_STEP):
        if step < existing.step and existing.step % step == 0 and offset % step == 0:
            return step
    return existing.step


def _check_nests(series: Series, existing: Extent) -> None:
    finer, coarser = sorted((series.step, existing.step))
    known = reported(series)
    # A few rows that lie hours apart are far likelier to be corrections than means over those hours.
    is_scattered = series.step > max(existing.step, HOUR) and not (known[:-2] & known[1:-1] & known[2:]).any()
    if coarser % finer or (is_scattered and not series.step_is_stated):
        raise InvalidInputError(
            f"its step is {format_duration(series.step)}, but the stored grid's is {format_duration(existing.step)}; "
            "give the step if these are only some of its rows, or store it under another grid id"
        )
    if (series.start - existing.start) % finer:
        raise InvalidInputError(
            f"its steps do not line up with the stored ones, which begin at {format_time(existing.start)}"
        )


def _upsampled(series: Series, step: int) -> Series:
    factor = series.step // step
    if length_of(series) * factor > MAX_STEPS:
        raise InvalidInputError(f"at the stored grid's step it has more than {MAX_STEPS:,} steps; split it")
    columns = {name: values.repeat(factor) for name, values in _checked_columns(series).items()}
    return until_now(_with_columns(replace(series, step=step), columns))


def _check_replaces_nothing(connection: sa.Connection, upsampled: Series, existing: Extent, step: int) -> None:
    """Evenly spaced corrections look just like coarser means, and each would wipe out the steps up to the next."""
    conflicts, _ = _conflicts(connection, upsampled, existing)
    if conflicts.any():
        own_step = format_duration(existing.step)
        first = format_time(upsampled.start + int(conflicts.argmax()) * existing.step)
        raise InvalidInputError(
            f"its step is {format_duration(step)}, but the stored grid's is {own_step}, and it would overwrite "
            f"{int(conflicts.sum()):,} of the stored values, the first at {first}; give the step "
            f"(--step {own_step.replace(' ', '')}) if these are only some of its rows, or else delete that range first"
        )


def _conflicts(connection: sa.Connection, upsampled: Series, existing: Extent) -> tuple[Mask, dict[str, Floats]]:
    """The steps at which a series would change a stored value, and what is stored in each of its columns."""
    starts = upsampled.start + upsampled.step * np.arange(length_of(upsampled))
    gaps = np.full(len(starts), np.nan, np.float32)
    fresh = blocks.columns_of(upsampled)
    found = _stored_at(connection, existing, starts).columns
    stored = {name: found.get(name, gaps) for name in fresh}
    conflicts = np.zeros(len(starts), bool)
    for name in fresh.keys() - {ESTIMATED}:
        is_taken = ~np.isnan(stored[name])
        if INTENSITY not in fresh:  # A new source would have the intensity computed again.
            is_taken |= ~np.isnan(found.get(INTENSITY, gaps))
        conflicts |= is_taken & ~np.isnan(fresh[name]) & (fresh[name].astype(np.float32) != stored[name])
    return conflicts, stored


def _downsampled(
    connection: sa.Connection, series: Series, existing: Extent, screening: bool
) -> tuple[Series, list[str]]:
    if existing.step // series.step > _MAX_PARTS:
        raise InvalidInputError(
            f"its step is {format_duration(series.step)}, which is too fine to average into the stored grid's "
            f"{format_duration(existing.step)}; store it under another grid id"
        )
    known = reported(series)
    fresh = FinerValues(_reported_times(series), {name: row[known] for name, row in _checked_columns(series).items()})
    if not known.any():
        raise InvalidInputError("every value is a gap")
    touched = np.unique(finer_values.step_starts(existing, fresh.times))
    start = int(touched[0])
    end = int(touched[-1]) + existing.step

    earlier = finer_values.read(connection, existing, start, end)
    # A value replaces still finer ones inside it.
    into_fresh = (earlier.times - series.start) % series.step
    earlier = earlier.where((into_fresh == 0) | ~np.isin(earlier.times - into_fresh, fresh.times))
    # A step that was stored whole may be a first finer value that came alone, so it counts as that.
    whole = np.setdiff1d(touched, finer_values.step_starts(existing, earlier.times))
    merged = finer_values.overlaid([_stored_at(connection, existing, whole), earlier, fresh])
    finer_values.write(connection, existing, start, end, merged)

    parts = merged.where(np.isin(finer_values.step_starts(existing, merged.times), touched))
    positions = (parts.times - start) // existing.step
    trusted, findings = finer_values.screened(connection, existing, parts, series.step) if screening else (parts, [])
    means = {}
    left_out = np.zeros(len(positions), bool)
    for name in fresh.columns:
        trusted_means = _means(trusted.columns[name], positions)
        # A step with nothing sound is stored as reported, for the grid's own screening to judge.
        means[name] = np.where(np.isnan(trusted_means), _means(parts.columns[name], positions), trusted_means)
        left_out |= (
            np.isnan(trusted.columns[name]) & ~np.isnan(parts.columns[name]) & ~np.isnan(trusted_means[positions])
        )
    dropped = parts.where(left_out)
    findings = [one for one in findings if len(dropped.between(one.marked_from, one.end).times)]
    notes = [f"{existing.grid}: {note}; left out of the steps' means" for note in notes_on(findings, series.step)]
    return _with_columns(replace(series, start=start, step=existing.step), means), notes


def _stored_at(connection: sa.Connection, existing: Extent, starts: Ints) -> FinerValues:
    """What the grid holds for the steps that begin at these rising times."""
    if not len(starts):
        return FinerValues(starts, {})
    first = existing.index(int(starts[0]))
    positions = (starts - starts[0]) // existing.step
    columns = blocks.read(connection, existing.grid, first, int(positions[-1]) + 1)
    return FinerValues(starts, {name: values[positions] for name, values in columns.items()})


def _means(values: Floats, positions: Ints) -> Floats:
    """At each position, the mean of its known values, or NaN."""
    known = ~np.isnan(values)
    with np.errstate(invalid="ignore"):
        means = np.bincount(positions, np.where(known, values, 0)) / np.bincount(positions, known)
    return means.astype(np.float32)


def _reported_times(series: Series) -> Ints:
    return series.start + series.step * np.flatnonzero(reported(series))


def _checked_columns(series: Series) -> dict[str, Floats]:
    """Checked now, because a mean would hide a wrong value."""
    check_series(series if len(series.values) else replace(series, values=np.zeros(length_of(series), np.float32)))
    return blocks.columns_of(series)


def _with_columns(series: Series, columns: Mapping[str, Floats]) -> Series:
    estimated = columns[ESTIMATED] > 0 if ESTIMATED in columns else None
    return replace(
        series,
        values=columns.get(INTENSITY, series.values),
        mix={source: columns[source] for source in series.mix},
        estimated=estimated if estimated is not None and estimated.any() else None,
    )
