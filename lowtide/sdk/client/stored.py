"""The store's answers as data frames."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from lowtide import wire
from lowtide.data.series import Basis, Series
from lowtide.sdk.client.results import moment, stack
from lowtide.v1 import grids_pb2

_SCORES = {
    "mape": "mape_percent",
    "mae": "mae",
    "concordance": "concordance_percent",
    "coverage": "coverage_percent",
    "width": "width_percent",
}
_GRID_COLUMNS = [
    *("grid", "basis", "step", "start_time", "end_time", "observed_percent", "data_age", "intensity_now"),
    *(
        "forecast_issue_time",
        "model",
        "mape",
        "coverage",
        "refresh_error",
        "future_count",
        "gap_count",
        "suspect_count",
        "accounting",
        "notes",
    ),
]


class _Counts(NamedTuple):
    added: int
    revised: int


class Stored(_Counts):
    """How many intensities a push added, and how many it replaced with a different value.

    `notes` tells of suspect values, a change of step, an id that looks like another, or a zone that is no longer
    fetched. It is not part of the pair, which callers unpack.
    """

    notes: tuple[str, ...] = ()


def joined_history(pages: Sequence[pd.DataFrame]) -> pd.DataFrame:
    """One table from the `history_table`s of adjoining ranges, which may share a step and lack a column of flags."""
    table = pd.concat(pages).drop_duplicates("time", ignore_index=True)
    flags = {name for page in pages for name in page.select_dtypes(bool).columns}
    return table.assign(**{name: table[name].eq(True) for name in flags})


def push_outcome(response: grids_pb2.ImportObservationsResponse) -> Stored:
    """The counts, with the notes."""
    outcome = Stored(response.added_count, response.revised_count)
    outcome.notes = tuple(response.notes)
    return outcome


def history_table(series: Series, suspect: Sequence[bool] = ()) -> pd.DataFrame:
    """The plain table. `basis`, `accounting`, `estimated` and `suspect` appear only where they say something."""
    table = stack([{"grid": series.grid, "time": series.times, "carbon_intensity": series.values, **series.mix}])
    if series.estimated is not None:
        table["estimated"] = series.estimated
    if suspect:
        table["suspect"] = np.asarray(suspect, bool)
    if series.basis != Basis():
        table["basis"] = str(series.basis)
    if series.basis.accounting:
        table["accounting"] = series.basis.accounting
    return table


def grid_table(response: grids_pb2.ListGridsResponse) -> pd.DataFrame:
    """A row for each stored grid: its span, its freshness and its recent accuracy."""
    return pd.DataFrame([_grid_row(grid) for grid in response.grids], columns=_GRID_COLUMNS)


def fetch_table(results: Sequence[grids_pb2.FetchZoneResult]) -> pd.DataFrame:
    """A row for each name. Its `error` is a `LowtideError` if the history could not be fetched, and otherwise None."""
    rows = [
        {
            "name": result.name,
            "grid": result.grid,
            "has_provider": result.has_provider,
            "has_data": result.has_data,
            "added": result.added_count,
            "revised": result.revised_count,
            "error": wire.decode_error(result.error) if result.HasField("error") else None,
            "notes": list(result.notes),
            "credits": list(result.credits),
        }
        for result in results
    ]
    return pd.DataFrame(rows)


def accuracy_table(response: grids_pb2.GetAccuracyResponse) -> pd.DataFrame:
    """One row: which forecast was scored, how many of its steps were observed, and its scores (NaN if unset)."""
    forecast = response.forecast
    row = {"grid": forecast.grid, "issue_time": moment(forecast.issue_time.seconds), "model": forecast.model.id}
    counts = {"steps": len(forecast.values), "observed": response.accuracy.observed_count}
    return pd.DataFrame([row | counts | _scores(response.accuracy)])


def _scores(accuracy: grids_pb2.Accuracy) -> dict[str, Any]:
    known = {field.name: value for field, value in accuracy.ListFields()}
    return {name: known.get(field, np.nan) for name, field in _SCORES.items()}


def _grid_row(grid: grids_pb2.Grid) -> dict[str, Any]:
    row: dict[str, Any] = {"grid": grid.id, "model": grid.model.id, "refresh_error": grid.refresh_error}
    row["future_count"] = grid.future_count
    row |= {"accounting": wire.decode_basis(grid.basis).accounting or "", "notes": list(grid.notes)}
    if grid.HasField("step"):
        start = grid.start_time.seconds
        end = grid.end_time.seconds
        row |= {"basis": str(wire.decode_basis(grid.basis)), "step": grid.step.ToTimedelta()}
        row |= {"start_time": moment(start), "end_time": moment(end), "data_age": grid.data_age.ToTimedelta()}
        row["observed_percent"] = 100 * grid.observed_count * grid.step.seconds / (end - start)
        row["gap_count"] = (end - start) // grid.step.seconds - grid.observed_count
        row["suspect_count"] = grid.suspect_count
    if grid.HasField("intensity_now"):
        row["intensity_now"] = grid.intensity_now
    if grid.HasField("forecast_issue_time"):
        row["forecast_issue_time"] = moment(grid.forecast_issue_time.seconds)
    return row | _scores(grid.recent_accuracy)
