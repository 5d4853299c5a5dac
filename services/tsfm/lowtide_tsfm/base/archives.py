"""The public data that lowtide-base learns from, as tensors that windows are cut from."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from lowtide.data.frames import series_from_table, to_seconds
from lowtide.data.series import Series, take
from lowtide.data.times import DAY, HOUR, parse_time
from lowtide.training.corpus import read_zones
from lowtide_tsfm.base.inputs import SOURCE_GROUPS, grouped_mix

# The benchmark grids' test period begins where their span ends, and is never read.
_BENCHMARK_SPAN = ("2020-01-01", "2021-07-01")
_WORLD_SPAN = ("2021-01-01", "2024-01-01")
_OPERATORS_SPAN = ("2022-01-01", "2024-01-01")
WEATHER_VARIABLES = ("wind_speed_ms", "radiation_wm2", "temperature_c", "dew_point_c", "precipitation_mm")
_SKILL_LASTS_HOURS = 200


@dataclass(frozen=True)
class Windows:
    """The hours around some origins, with NaN for gaps. The intensities and covariates run on past the origin."""

    values: Tensor  # [series, hour]
    mix: Tensor  # [series, group, hour of the past]
    covariates: Tensor  # [series, covariate, hour], as known at the origin.
    week_hour: Tensor  # [series], counted from a Thursday 00:00 UTC.

    @property
    def history(self) -> Tensor:
        return self.values[:, : self.mix.shape[2]]

    @property
    def truth(self) -> Tensor:
        return self.values[:, self.mix.shape[2] :]


@dataclass(frozen=True)
class Origins:
    """Where to cut windows: each is a row of an archive, and an hour on its calendar."""

    rows: Tensor
    hours: Tensor
    delays: Tensor  # Hours after midnight at which the day's run becomes known.
    back: int
    ahead: int

    @property
    def window(self) -> Tensor:
        """[series, hour]"""
        return self.hours[:, None] + torch.arange(-self.back, self.ahead)

    @property
    def leads(self) -> Tensor:
        """[series, hour], from the start of the newest run. They are negative before it."""
        return self.window - ((self.hours - self.delays) // 24 * 24)[:, None]


@dataclass(frozen=True)
class Runs:
    """Daily forecasts, as [row, hour, days before that hour's own that it was issued, variable]."""

    table: Tensor

    def as_issued(self, origins: Origins) -> Tensor:
        """[series, variable, hour]. Past the end of a run it is simulated: the last lead, ever more a week old."""
        stored_days = self.table.shape[2]
        leads = origins.leads
        lead_days = (leads // 24).clamp(0, stored_days - 1)
        values = self._at(origins.rows, origins.window, lead_days)
        ahead = slice(origins.back, None)
        stale = self._at(origins.rows, (origins.window[:, ahead] - 168).clamp(min=0), lead_days[:, ahead])
        skill = torch.exp(-(leads[:, None, ahead] - 24 * stored_days).clamp(min=0) / _SKILL_LASTS_HOURS)
        values[..., ahead] = torch.where(skill < 1, torch.lerp(stale, values[..., ahead], skill), values[..., ahead])
        return values

    def latest(self, origins: Origins) -> Tensor:
        """Each hour from its own day's run, which is as near as the data comes to what happened."""
        return self._at(origins.rows, origins.window, 0)

    def _at(self, rows: Tensor, hours: Tensor, lead_days: Tensor | int) -> Tensor:
        _, length, stored_days, variables = self.table.shape
        cells = (rows[:, None] * length + hours) * stored_days + lead_days
        found = self.table.view(-1, variables).index_select(0, cells.flatten())
        return found.view(*cells.shape, variables).mT.contiguous()


@dataclass(frozen=True)
class Archive:
    """Series on one hourly calendar, which starts at a midnight."""

    grids: list[str]  # Of each row. A grid has one for each basis.
    start: int
    values: Tensor  # [row, hour]
    mix: Tensor | None = None  # [row, group, hour]
    runs: Runs | None = None
    operators: Runs | None = None  # Their day-ahead forecasts, where `runs` is the weather.

    def draw(self, count: int, back: int, ahead: int, without: Sequence[str] = ()) -> Origins:
        """Random origins, of any grid but those named. Many are at midnight, as hindcasts are."""
        allowed = torch.tensor([row for row, grid in enumerate(self.grids) if grid not in without])
        hours = torch.randint(back + 24, self.values.shape[1] - ahead, (count,))
        hours = torch.where(torch.rand(count) < 0.45, hours // 24 * 24, hours)
        delays = torch.where(torch.rand(count) < 0.2, torch.randint(12, (count,)), 0)
        return Origins(allowed[torch.randint(len(allowed), (count,))], hours, delays, back, ahead)

    def weeks_away(self, origins: Origins, most: int) -> Origins:
        """The same rows and time of the week, in the same season."""
        hours = origins.hours + 168 * torch.randint(-most, most + 1, origins.hours.shape)
        inside = (hours >= origins.back) & (hours < self.values.shape[1] - origins.ahead)
        return replace(origins, hours=torch.where(inside, hours, origins.hours))

    def cut(self, origins: Origins) -> Windows:
        length = origins.back + origins.ahead
        firsts = origins.hours - origins.back
        count = len(firsts)
        values = self.values.unfold(1, length, 1)[origins.rows, firsts]
        mix = (
            torch.full((count, len(SOURCE_GROUPS), length), torch.nan) if self.mix is None else self.generation(origins)
        )
        covariates = self.runs.as_issued(origins) if self.runs else torch.full((count, 1, length), torch.nan)
        return Windows(values, mix[..., : origins.back], covariates, self.week_hour(origins))

    def generation(self, origins: Origins) -> Tensor:
        """[series, group, hour], past the origins too."""
        assert self.mix is not None
        return self.mix.unfold(2, origins.back + origins.ahead, 1)[origins.rows, :, origins.hours - origins.back]

    def week_hour(self, origins: Origins) -> Tensor:
        return ((self.start // HOUR + origins.hours) % 168).float()


@dataclass(frozen=True)
class Corpus:
    benchmark: Archive  # The 13 grids, lifecycle and then direct, with GFS forecasts.
    operators: Archive  # European zones, with forecasts of wind, sun and load.
    reanalysis: Archive  # Zones with one city's past weather.
    world: Archive  # History alone.

    @classmethod
    def read(cls, data: Path) -> "Corpus":
        """From the folder of public data that docs/benchmarks.md describes."""

        def table(name: str) -> pd.DataFrame:
            return pd.read_parquet(data / f"{name}.parquet").astype({"grid": str})

        grids = [
            one for basis in ("lifecycle", "direct") for one in series_from_table(table(f"benchmark/{basis}"), None)
        ]
        weather = table("benchmark/weather")[["grid", "issue_time", "time", *WEATHER_VARIABLES]]
        benchmark = _archive(grids, _BENCHMARK_SPAN, weather)
        zones = read_zones(data / "world/pretrain.parquet")
        return cls(
            replace(benchmark, operators=_runs(table("benchmark/operator"), benchmark)),
            _archive(zones, _OPERATORS_SPAN, table("covariates/operators")),
            _archive(zones, _OPERATORS_SPAN, table("covariates/reanalysis")),
            _archive(zones, _WORLD_SPAN),
        )


def _archive(series: Sequence[Series], span: tuple[str, str], covariates: pd.DataFrame | None = None) -> Archive:
    """Of the series that have covariates, if any are given."""
    if covariates is not None:
        covered = set(covariates["grid"])
        series = [one for one in series if one.grid in covered]
    start, end = map(parse_time, span)
    positions = [np.arange(start - one.start, end - one.start, HOUR) // HOUR for one in series]
    values = np.array([take(one.values, at) for one, at in zip(series, positions, strict=True)], np.float32)
    archive = Archive([one.grid for one in series], start, torch.tensor(values))
    if all(one.mix for one in series):
        mixes = [
            grouped_mix({source: take(amounts, at) for source, amounts in one.mix.items()}, len(at))
            for one, at in zip(series, positions, strict=True)
        ]
        archive = replace(archive, mix=torch.tensor(np.array(mixes)))
    return archive if covariates is None else replace(archive, runs=_runs(covariates, archive))


def _runs(table: pd.DataFrame, archive: Archive) -> Runs:
    """A table without issue times counts as issued on each hour's own day."""
    times = to_seconds(table["time"])
    issued = to_seconds(table["issue_time"]) if "issue_time" in table else times
    hours = (times - archive.start) // HOUR
    lead_days = times // DAY - issued // DAY
    values = table.drop(columns=["grid", "time", "issue_time"], errors="ignore").to_numpy(np.float32)
    runs = np.full((*archive.values.shape, lead_days.max() + 1, values.shape[1]), np.nan, np.float32)
    inside = (hours >= 0) & (hours < runs.shape[1])
    for grid, rows in table.groupby("grid").indices.items():
        rows = rows[inside[rows]]
        for row in np.flatnonzero(np.array(archive.grids) == grid):
            runs[row, hours[rows], lead_days[rows]] = values[rows]
    return Runs(torch.tensor(runs))
