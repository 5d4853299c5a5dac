"""Screening: the error from inside real marks, true changes and planted faults."""

from collections import Counter, defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import click
import numpy as np
import pandas as pd

from benchmarks.common import data_argument, report, series_in
from benchmarks.faults import CHANGES, FAULTS, Change, Planter
from lowtide.data.frames import runs_from_table, series_from_table, to_seconds
from lowtide.data.scores import score
from lowtide.data.screening import screen
from lowtide.data.screening.covariates import bad_runs
from lowtide.data.screening.findings import INTENSITY, Fault
from lowtide.data.series import Floats, Series
from lowtide.data.times import DAY, HOUR, format_time, parse_time
from lowtide.sdk.client.blocking import Client
from lowtide_cli.connection import Connection
from lowtide_cli.report import fail_if_any

_FIRST_ISSUE = parse_time("2024-01-15")
_HISTORY = 35 * DAY
_HORIZON = 96
_INSIDE_HORIZON = 24
_CHANGE_HOURS = 96
_PARTS = ("marks", "changes", "faults", "covariates")


@dataclass(frozen=True)
class _Case:
    history: Series  # Up to the forecast.
    truth: Floats
    trusted: Floats  # The truth without what is marked in it.


@click.command()
@data_argument
@click.argument("parts", nargs=-1, type=click.Choice(_PARTS))
@click.option("--model", default="lowtide-mini")
@click.option("--origins", default=6, help="Forecasts of each zone for each fault, spread over 2024.")
def main(data: Path, parts: tuple[str, ...], model: str, origins: int) -> None:
    parts = parts or _PARTS
    zones = series_in(data / "world/test.parquet")
    grids = series_in(data / "benchmark/lifecycle.parquet")
    with Connection().open() as client:
        if "marks" in parts:
            real = {"13 grids": grids, "world, test": zones, "world, training": _training_zones(data)}
            report("Marked", pd.DataFrame({name: _marked(own) for name, own in real.items()}).fillna(0), 3)
            marks = _inside_marks([series for own in real.values() for series in own])
            rows = {kind: _both_ways(client, model, cases) for kind, cases in marks.items()}
            report(f"{model} from inside real marks", pd.DataFrame(rows).T, 3)
        if "changes" in parts:
            rows = {name: _both_ways(client, model, list(_inside(change, grids))) for name, change in CHANGES.items()}
            report(f"{model} from inside planted true changes", pd.DataFrame(rows).T, 3)
        if "faults" in parts:
            issue_times = [_FIRST_ISSUE + number * (348 // origins) * DAY for number in range(origins)]
            rows = {name: _with_fault(client, model, zones, issue_times, plant) for name, plant in FAULTS.items()}
            report(f"{model}: the error over that with a gap in the fault's place", pd.DataFrame(rows).T, 3)
    if "covariates" in parts:
        report("The benchmark's weather runs", _runs_marked(data), 3)


def _training_zones(data: Path) -> list[Series]:
    table = pd.read_parquet(data / "world/pretrain.parquet")
    return [
        series
        for scope in ("direct", "lifecycle")
        for series in series_from_table(table[["grid", "time"]].assign(carbon_intensity=table[scope]), None)
        if not np.isnan(series.values).all()
    ]


def _marked(all_series: list[Series]) -> dict[str, float]:
    """Percent of the observed values, and the steps of the findings by kind, sources' included."""
    results = [screen(series) for series in all_series]
    shares = [100 * one.suspect.sum() / (~np.isnan(s.values)).sum() for one, s in zip(results, all_series, strict=True)]
    steps: Counter[str] = Counter()
    for result in results:
        for finding in result.findings:
            steps[finding.fault] += (finding.end - finding.marked_from) // result.trusted.step
    return {"mean percent": float(np.mean(shares)), "highest percent": max(shares), **steps}


def _inside_marks(all_series: list[Series]) -> dict[str, list[_Case]]:
    """By kind, forecasts from the first, the middle and the last hour of each stretch."""
    cases = defaultdict(list)
    for series in all_series:
        screened = screen(series)
        truth = series.values.copy()
        origins = set()
        for one in screened.findings:
            start, first, stop = ((time - series.start) // HOUR for time in (one.start, one.marked_from, one.end))
            origins |= {(one.fault, seen) for seen in (first + 1, (first + stop + 1) // 2, stop)}
            if one.fault is Fault.FROZEN and one.column == INTENSITY:
                truth[start:stop] = np.nan  # Nothing was measured.
        for fault, seen in sorted(origins):
            ahead = truth[seen : seen + _INSIDE_HORIZON]
            has_past = np.count_nonzero(~np.isnan(screened.trusted.values[:seen][-14 * 24 :])) > 7 * 24
            if has_past and len(ahead) == _INSIDE_HORIZON and not np.isnan(ahead).all():
                history = series.cut(max(0, seen - _HISTORY // HOUR), seen)
                cases[fault].append(_Case(history, ahead, screened.trusted.values[seen : seen + _INSIDE_HORIZON]))
    return dict(cases)


def _inside(change: Change, grids: list[Series]) -> Iterator[_Case]:
    """Forecasts from the first four days of a change, which begins at another time for each."""
    rng = np.random.default_rng(0)
    first = _HISTORY // HOUR
    for number, grid in enumerate(grids):
        for hours in range(1 + number % 4, _CHANGE_HOURS + 1, 4):  # Between them, the grids take every hour.
            start = int(rng.integers(len(grid.values) - 2 * first))
            if changed := change(grid.cut(start, start + first + hours + _INSIDE_HORIZON), first):
                ahead = changed.values[first + hours :]
                yield _Case(changed.cut(0, first + hours), ahead, ahead)


def _both_ways(client: Client, model: str, cases: Sequence[_Case]) -> dict[str, float]:
    histories = [  # All are moved to end at one time, so that one call forecasts them.
        replace(case.history, grid=f"{number:05}", start=_FIRST_ISSUE - len(case.history.values) * HOUR)
        for number, case in enumerate(cases)
    ]
    truth = np.array([case.truth for case in cases])
    trusted = np.array([case.trusted for case in cases])
    row: dict[str, float] = {"forecasts": len(cases)}
    on_trusted = {}
    for name, screening in (("screened", True), ("unscreened", False)):
        result = client.forecast(
            histories,
            model=model,
            horizon=_INSIDE_HORIZON,
            issue_time=format_time(_FIRST_ISSUE),
            stateless=True,
            screening=screening,
        )
        fail_if_any(result.errors)
        table = result.table.sort_values(["grid", "time"])
        forecast, lower, upper = (table[one].to_numpy().reshape(truth.shape) for one in ("forecast", "lower", "upper"))
        row[f"MAE, {name}"] = float(np.nanmean(np.abs(forecast - truth)))
        on_trusted[screening] = float(np.nanmean(np.abs(forecast - trusted)))
        row[f"coverage, {name}"] = float(((lower <= truth) & (truth <= upper))[~np.isnan(truth)].mean())
    row["ratio"] = row["MAE, screened"] / row["MAE, unscreened"]
    row["ratio, unmarked hours"] = on_trusted[True] / on_trusted[False]
    return row


def _runs_marked(data: Path) -> pd.DataFrame:
    by_grid = runs_from_table(pd.read_parquet(data / "benchmark/weather.parquet")).values()
    count = sum(map(len, by_grid))
    marked = sum(len({bad.number for bad in bad_runs(runs)}) for runs in by_grid)
    return pd.DataFrame({"runs": [count], "marked": [marked], "percent": [100 * marked / count]})


def _with_fault(
    client: Client, model: str, zones: list[Series], issue_times: list[int], plant: Planter
) -> dict[str, float]:
    rng = np.random.default_rng(0)
    tables: dict[str, list[pd.DataFrame]] = {"screened": [], "unscreened": [], "gap": []}
    for issued in issue_times:
        clean = [zone.between(issued - _HISTORY, issued) for zone in zones]
        clean = [one for one in clean if len(one.values) and not np.isnan(one.values[-168:]).any()]
        spoiled = [replace(one, values=plant(one.values, rng).clip(max=1e6)) for one in clean]
        gappy = [
            replace(one, values=np.where(one.values == other.values, one.values, np.nan))
            for one, other in zip(clean, spoiled, strict=True)
        ]
        for name, histories in (("screened", spoiled), ("unscreened", spoiled), ("gap", gappy)):
            result = client.forecast(
                histories,
                model=model,
                issue_time=format_time(issued),
                intervals="none",
                stateless=True,
                screening=name != "unscreened",
            )
            fail_if_any(result.errors)
            tables[name].append(result.table)
    errors = {name: _errors(pd.concat(parts), zones) for name, parts in tables.items()}
    gap = errors["gap"]
    return {
        "MAPE": errors["screened"]["mape"].mean() / gap["mape"].mean(),
        "MAE": errors["screened"]["mae"].mean() / gap["mae"].mean(),
        "worst zone's MAE": (errors["screened"]["mae"] / gap["mae"]).max(),
        "unscreened MAE": errors["unscreened"]["mae"].mean() / gap["mae"].mean(),
    }


def _errors(table: pd.DataFrame, zones: list[Series]) -> pd.DataFrame:
    truth = {zone.grid: zone for zone in zones}
    scores = {}
    for grid, rows in table.groupby("grid"):
        forecast = rows["forecast"].to_numpy().reshape(-1, _HORIZON)
        actual = truth[str(grid)].at(to_seconds(rows["time"])).reshape(-1, _HORIZON)
        scores[grid] = score(forecast, actual, forecast, forecast)
    return pd.DataFrame(scores).T


if __name__ == "__main__":
    main()
