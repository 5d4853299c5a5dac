"""From the gateway's messages to data frames."""

import os
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any, TypeVar

import numpy as np
import pandas as pd

from lowtide import wire
from lowtide.data.frames import to_times
from lowtide.data.scores import score
from lowtide.data.series import UNIT, Floats, Series
from lowtide.errors import LowtideError, summarised
from lowtide.sdk.client import display
from lowtide.sdk.client.requests import MODES
from lowtide.v1 import common_pb2, pipeline_pb2

if TYPE_CHECKING:
    from matplotlib.figure import Figure

Columns = Mapping[str, Any]
_PROVENANCE = {"grid", "model", "version", "unit", "basis", "accounting", "notes"}
AnyResult = TypeVar("AnyResult", bound="Result")


@dataclass(frozen=True, repr=False)
class Result:
    """The answer for a batch of grids.

    `table` has a row per step. `details` has a row per forecast or series: the model and its version,
    the unit, the basis and its accounting, the interval's coverage and whether it is calibrated, any notes, and a
    forecast's `explanation`.
    `errors` holds, by grid, why a grid is missing in whole or in part.
    """

    table: pd.DataFrame
    details: pd.DataFrame
    errors: Mapping[str, LowtideError]

    def plot(self, path: str | os.PathLike[str] | None = None, *, grids: str | Sequence[str] = ()) -> "Figure":
        """A matplotlib figure with a panel for each grid, or for each of `grids`, up to 24.

        A notebook shows it. With a `path`, it is also saved as PNG, SVG or PDF, by the suffix.
        """
        from lowtide.sdk.client.plots import plot_result

        chosen = [grids] if isinstance(grids, str) else list(grids)
        return plot_result(self.table, self.details, _observed(self), Path(path) if path else None, chosen)

    def __repr__(self) -> str:
        return display.as_text(self._heading(), self._lines(), self._shown())

    def _repr_html_(self) -> str:
        return display.as_html(self._heading(), self._lines(), self._shown())

    def _heading(self) -> str:
        if "imputed" in self.table:
            return f"Imputation: {self.table['imputed'].sum():,} of {len(self.table):,} steps filled"
        return f"Forecast: {len(self.table):,} steps"

    def _lines(self) -> list[str]:
        lines = []
        if set(self.details) >= _PROVENANCE:  # A caller may have built the result, with fewer details.
            lines = display.detail_lines(self.details)
        return lines + display.error_lines(self.errors)

    def _shown(self) -> pd.DataFrame:
        return self.table


@dataclass(frozen=True, repr=False)
class BacktestResult(Result):
    """`scores` has a row per grid. `cpu_seconds` and `energy_joules` are what the model services spent."""

    scores: pd.DataFrame
    cpu_seconds: float
    energy_joules: float | None

    def _heading(self) -> str:
        if "issue_time" not in self.details or self.details.empty:
            return "Backtest"
        issued = self.details["issue_time"]
        period = f"{issued.min():%Y-%m-%d %H:%M} to {issued.max():%Y-%m-%d %H:%M} UTC"
        return f"Backtest: forecasts issued from {period}; mae is in {UNIT}, and the other scores in %"

    def _shown(self) -> pd.DataFrame:
        return self.scores.reset_index()


def with_observed(result: AnyResult, series: Iterable[Series | str]) -> AnyResult:
    """The same result, whose plot now shows these series too. They are no field, since the fields are public."""
    sent = {one.grid: one for one in series if isinstance(one, Series)}
    object.__setattr__(result, "_observed", {**_observed(result), **sent})
    return result


def _observed(result: Result) -> Mapping[str, Series]:
    return getattr(result, "_observed", {})


def stack(blocks: Sequence[Columns]) -> pd.DataFrame:
    """One frame from blocks of rows. A block's scalars are repeated, and a column that it lacks is NaN."""
    sizes = [len(block["time"]) for block in blocks]
    columns: dict[str, Any] = {}
    for name in dict.fromkeys(name for block in blocks for name in block):
        parts = [block.get(name, np.float32(np.nan)) for block in blocks]
        if name == "grid":
            columns[name] = pd.array(parts, dtype="str").repeat(sizes)
        else:
            joined = np.concatenate([np.broadcast_to(part, size) for part, size in zip(parts, sizes, strict=True)])
            columns[name] = to_times(joined) if name.endswith("time") else joined
    return pd.DataFrame(columns)


def moment(seconds: int) -> pd.Timestamp:
    """In UTC, from seconds since the Unix epoch."""
    return pd.Timestamp(seconds, unit="s", tz="UTC")


def split_outcomes(
    results: Iterable[pipeline_pb2.ForecastResult | pipeline_pb2.ImputeResult],
) -> tuple[list[Any], dict[str, LowtideError]]:
    """The answers, and each grid's first error. With no answer at all, the errors are raised."""
    answers = []
    errors = dict[str, LowtideError]()
    for result in results:
        if result.HasField("error"):
            errors.setdefault(result.grid, wire.decode_error(result.error))
        else:
            answers.append(getattr(result, str(result.WhichOneof("outcome"))))
    if not answers:
        raise summarised(list(errors.values()))
    return answers, errors


def forecast_result(
    forecasts: Sequence[pipeline_pb2.Forecast],
    errors: Mapping[str, LowtideError],
    *,
    issue_column: bool = False,
    mean: bool = False,
    notes: Sequence[str] = (),
) -> Result:
    """The forecasts as tables. With `issue_column`, each row also has its `issue_time`. Each gains the `notes`.

    A forecast's mean gets a column if `mean` is set, or if it has calibrated quantiles.
    """
    blocks = [_forecast_block(forecast, issue_column, mean) for forecast in forecasts]
    details = pd.DataFrame([_forecast_details(forecast) for forecast in forecasts])
    for name in ("issue_time", "data_end_time"):
        details[name] = to_times(details[name].to_numpy())
    for own in details["notes"]:
        own.extend(notes)
    return Result(stack(blocks), details, errors)


def backtest_scores(
    forecasts: Sequence[pipeline_pb2.Forecast],
    truth: Mapping[str, Series],
    reported: Mapping[str, pipeline_pb2.BacktestScores],
) -> pd.DataFrame:
    """A row of scores per grid: those against its series in `truth`, and those that the gateway `reported`."""
    by_grid: dict[str, list[Columns]] = {}
    for forecast in forecasts:
        block = _forecast_block(forecast, issue_column=False)
        by_grid.setdefault(forecast.grid, []).append({**block, "actual": truth[forecast.grid].at(block["time"])})

    def matrix(blocks: list[Columns], name: str) -> Floats:
        steps = min(len(block["time"]) for block in blocks)
        return np.array([np.broadcast_to(block[name], len(block["time"]))[:steps] for block in blocks])

    scores = {
        grid: {"forecasts": len(blocks)} | score(*(matrix(blocks, n) for n in ("forecast", "actual", "lower", "upper")))
        for grid, blocks in by_grid.items()
    }
    for grid, row in scores.items():
        known = {field.name: value for field, value in reported.get(grid, pipeline_pb2.BacktestScores()).ListFields()}
        row.update({name: known.get(f"{name}_percent", np.nan) for name in ("bias", "mean_bias", "pinball")})
    return pd.DataFrame.from_dict(scores, orient="index").rename_axis("grid")


def imputation_result(
    imputations: Sequence[pipeline_pb2.Imputation], errors: Mapping[str, LowtideError], sent: Mapping[str, Series]
) -> Result:
    """The imputations as tables. `sent` holds the series as the caller gave them, by grid."""
    blocks = []
    details = []
    for answer in imputations:
        series = wire.decode_series(answer.series)
        imputed = np.asarray(answer.imputed, bool)
        own = sent.get(series.grid)
        values = {"carbon_intensity": series.values, **_bounds(answer.interval)}
        if own and own.values.dtype == np.float64 and len(own.values) == len(imputed):
            # The wire carries seven digits. Observed values go back with all that they came with.
            values = {
                name: np.where(imputed, column.astype(float).round(4), own.values) for name, column in values.items()
            }
        rows = {"grid": series.grid, "time": series.times, "carbon_intensity": values.pop("carbon_intensity")}
        blocks.append(rows | {"imputed": imputed} | values)
        details.append(
            _provenance(series.grid, answer, answer.series.basis) | {"coverage": answer.interval.coverage or np.nan}
        )
    return Result(stack(blocks), pd.DataFrame(details), errors)


def model_table(response: pipeline_pb2.ListModelsResponse) -> pd.DataFrame:
    """A service that did not answer has one row, with an empty id."""
    modes = {number: name for name, number in MODES.items()}

    def row(model: common_pb2.Model) -> dict[str, Any]:
        chosen = [c for c in response.defaults if c.model == model.id and model.service != "imputation"]
        return {
            "id": model.id,
            "service": model.service,
            "ready": model.ready,
            "version": model.version if model.ready else "",
            "base_model": model.base_model,
            "default_for": [choice.grid or "*" for choice in chosen],
            "reason": model.reason,
            "default_modes": [modes.get(choice.mode, "") for choice in chosen],
            "tuned_grids": list(model.tuned_grids),
            "tuned_until": moment(model.tuned_until_time.seconds) if model.base_model else pd.NaT,
        }

    absent = (common_pb2.Model(reason=error.message) for error in response.errors)
    table = pd.DataFrame(map(row, (*response.models, *absent)))
    table.attrs["failed_checkpoints"] = [model.id for model in response.models if model.checkpoint_failed]
    return table


def _bounds(interval: common_pb2.Interval) -> dict[str, Any]:
    if not interval.lower:
        return dict.fromkeys(("lower", "upper"), np.float32(np.nan))
    return {"lower": wire.floats(interval.lower), "upper": wire.floats(interval.upper)}


def _forecast_block(forecast: pipeline_pb2.Forecast, issue_column: bool, mean: bool = False) -> Columns:
    quantiles = forecast.quantiles or forecast.calibrated_quantiles
    with_mean = forecast.mean and (mean or forecast.calibrated_quantiles)
    return {
        "grid": forecast.grid,
        **({"issue_time": forecast.issue_time.seconds} if issue_column else {}),
        "time": forecast.start_time.seconds + forecast.step.seconds * np.arange(len(forecast.values)),
        "forecast": wire.floats(forecast.values),
        **_bounds(forecast.interval),
        **wire.decode_columns(forecast.mix),
        **{f"q{quantile.level:g}": wire.floats(quantile.values) for quantile in quantiles},
        **({"mean": wire.floats(forecast.mean)} if with_mean else {}),
    }


def _provenance(
    grid: str, answer: pipeline_pb2.Forecast | pipeline_pb2.Imputation, basis: common_pb2.Basis
) -> dict[str, Any]:
    return {
        "grid": grid,
        "model": answer.model.id,
        "version": answer.model.version,
        "unit": answer.unit,
        "basis": str(wire.decode_basis(basis)),
        "accounting": wire.decode_basis(basis).accounting or "",
        "calibrated": answer.interval.calibrated,
        "notes": list(answer.notes),
    }


def _forecast_details(forecast: pipeline_pb2.Forecast) -> Columns:
    return _provenance(forecast.grid, forecast, forecast.basis) | {
        "issue_time": forecast.issue_time.seconds,
        "data_end_time": forecast.data_end_time.seconds,
        "imputed_count": forecast.imputed_count,
        "weights": {weight.model.id: wire.floats(weight.shares) for weight in forecast.weights},
        "emission_factors": dict(forecast.emission_factors),
        "coverage": forecast.interval.coverage or np.nan,
        "explanation": forecast.explanation,
    }
