"""Flow tracing: against gridemissions and Electricity Maps, and its speed."""

import tempfile
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import get_args

import click
import numpy as np
import pandas as pd
from numpy.lib.stride_tricks import sliding_window_view

from benchmarks.common import data_argument, report
from benchmarks.real_zones import RealZones, weeks_since
from lowtide import Basis, Client
from lowtide.data.factors import fuel_factors, typical_intensity
from lowtide.data.flow_tracing import Balance, trace
from lowtide.data.mix import SOURCES, FactorTable, intensity, total_generation
from lowtide.data.series import Floats
from lowtide.data.times import HOUR
from lowtide.data.zones import zone_with_id
from lowtide_cli.main import run
from tests.support.hosting import hosted
from tests.support.providers import serving_providers

GRIDEMISSIONS_FACTORS = {"coal": 1000, "gas": 469, "oil": 840, "nuclear": 16, "hydro": 4, "wind": 12, "solar": 46}
GRIDEMISSIONS_FACTORS |= {"other": 439}
_JOB_HOURS = (4, 1, 12)
_SLACK_HOURS = 24
_YEAR = 8760


def against_gridemissions(data: Path) -> pd.DataFrame:
    """`lowtide intensity` on its inputs and under its factors. Its result has three digits."""
    reference = pd.read_parquet(data / "flows/us_zones.parquet")
    with tempfile.TemporaryDirectory() as scratch:
        reference[["grid", "time", *SOURCES]].to_parquet(f"{scratch}/generation.parquet")
        factors = [f"--factor={source}={value}" for source, value in GRIDEMISSIONS_FACTORS.items()]
        files = [f"{scratch}/generation.parquet", f"--flows={data}/flows/us_flows.parquet"]
        if run(["intensity", *files, *factors, f"--output={scratch}/traced.parquet"]):
            raise click.Abort
        traced = pd.read_parquet(f"{scratch}/traced.parquet")
    both = reference.astype({"grid": str}).merge(traced, "left", ["grid", "time"], suffixes=("", " traced"))
    errors = 100 * (both["carbon_intensity traced"] / both["carbon_intensity"] - 1).abs()
    figures = {"values": len(errors), "gaps": errors.isna().sum(), "median error %": errors.median()}
    return pd.DataFrame([figures | {"90th percentile": errors.quantile(0.9), "99th": errors.quantile(0.99)}])


@contextmanager
def fetching_denmark(data: Path) -> Iterator[tuple[Client, pd.Timedelta]]:
    """A gateway whose `DK` is the real one, direct, moved by the given time so that 2024 has just ended."""
    shift = weeks_since("2025-01-08")
    settings = {
        "offline": False,
        "grids": {"DK": {"scope": "direct"}},
        "refresh": {"backfill": "400d", "weather": False},
    }
    with serving_providers(RealZones(data, shift, shift)) as (_, stand_ins), tempfile.TemporaryDirectory() as scratch:
        del stand_ins["entsoe"]["key"]
        with hosted(db=f"{scratch}/store.db", providers=stand_ins, **settings) as cluster:
            yield cluster.client, pd.Timedelta(seconds=shift)


def denmark(data: Path, *, neighbours: bool = False, **method: str) -> pd.DataFrame:
    """Its history of 2024 as it is fetched by name, by time. `neighbours` stores Electricity Maps' DE and NO first."""
    with fetching_denmark(data) as (client, shift):
        if neighbours:
            others = pd.read_parquet(data / "world/test.parquet", filters=[("grid", "in", ["DE", "NO"])])
            client.push(others.assign(time=others["time"] + shift), basis=Basis("direct", accounting="consumption"))
        [error] = client.fetch("DK", **method)["error"]  # type: ignore[arg-type]
        if error:
            raise error
        history = client.history("DK")
    return history.set_index(history["time"] - shift)


def against_denmark(data: Path) -> pd.DataFrame:
    truth = _published(data, "DK")["2024":]
    series = {
        "generation alone, worldwide factors": denmark(data, accounting="generation", factor_table="worldwide"),
        "generation alone": denmark(data, accounting="generation"),
        "typical neighbours": denmark(data),
        "hourly neighbours": denmark(data, neighbours=True),
        "hourly neighbours, worldwide factors": denmark(data, neighbours=True, factor_table="worldwide"),
    }
    return pd.DataFrame({name: _beside(own["carbon_intensity"], truth) for name, own in series.items()}).T


def against_britain(data: Path) -> pd.DataFrame:
    """NESO's own figure, which is what `GB` fetches."""
    neso = pd.read_parquet(data / "uk/hourly.parquet").set_index("time")["carbon_intensity"]
    return pd.DataFrame({"GB": _beside(neso, _published(data, "GB")["2024":])}).T


def against_america(data: Path) -> pd.DataFrame:
    """The hours of June 2023 for which there are both flows and Electricity Maps' lifecycle figures."""
    since = [("time", ">=", pd.Timestamp("2023", tz="UTC"))]
    flows = pd.read_parquet(data / "flows/us_flows.parquet", filters=since).sort_values("time")
    balances, plain = {}, {}
    for zone, rows in pd.read_parquet(data / "flows/us_zones.parquet", filters=since).groupby("grid", observed=True):
        mix = {source: rows[source].to_numpy() for source in SOURCES if rows[source].notna().any()}
        own = flows[flows["grid"] == zone].groupby("to_grid", observed=True)["export_mw"]
        imports = {str(other): -exports.to_numpy() for other, exports in own}
        if str(zone).startswith("US-"):  # The data has no real mix for the others.
            factors = fuel_factors(str(zone), "lifecycle", "zone", {})
            balances[str(zone)] = Balance(total_generation(mix, HOUR), intensity(mix, factors), imports)
            plain[zone] = intensity(mix, fuel_factors(str(zone), "lifecycle", "worldwide", {})).mean()
    abroad = {"AESO": "CA-AB", "BCHA": "CA-BC", "CEN": "MX", "HQT": "CA-QC", "IESO": "CA-ON", "MHEB": "CA-MB"}
    abroad |= {"NBSO": "CA-NB", "SPC": "CA-SK"}
    traced = trace(balances, {}, lambda name: typical_intensity(abroad.get(name, name), "lifecycle"), HOUR)
    published = pd.read_parquet(data / "world/pretrain.parquet", filters=since)
    theirs = published[published["time"].isin(flows["time"])].groupby("grid", observed=True)["lifecycle"].mean()
    ours = {zone: own.intensity.mean() for zone, own in traced.items() if zone_with_id(zone)}
    table = pd.DataFrame({"theirs": theirs, "Lowtide": ours, "generation, worldwide": plain}).dropna()
    errors = 100 * table.drop(columns="theirs").div(table["theirs"], axis=0).sub(1).abs()
    return pd.concat([table, errors.median().to_frame("median error %").T])


def against_sweden(data: Path) -> pd.DataFrame:
    """The lifecycle mean of its generation, beside CarbonCast's, which knows that its "other" is mostly biomass."""
    rows = pd.read_parquet(data / "benchmark/lifecycle.parquet", filters=[("grid", "==", "SE")])
    mix = {source: rows[source].to_numpy() for source in SOURCES if rows[source].notna().any()}
    means = {
        table: intensity(mix, fuel_factors("SE", "lifecycle", table, {})).mean() for table in get_args(FactorTable)
    }
    return pd.DataFrame([means | {"CarbonCast": rows["carbon_intensity"].mean()}])


def typical_values(data: Path) -> pd.DataFrame:
    """Against Electricity Maps' direct means of 2024, for countries and US zones: the others come from its data."""
    hours = pd.read_parquet(data / "world/test.parquet", filters=[("time", ">=", pd.Timestamp("2024", tz="UTC"))])
    theirs = hours.groupby("grid", observed=True)["carbon_intensity"].mean()
    zones = [zone for zone in theirs.index if "-" not in zone or zone.startswith("US-")]
    table = pd.DataFrame(
        {"theirs": theirs[zones], "typical": {zone: typical_intensity(zone, "direct") for zone in zones}}
    )
    errors = 100 * (table["typical"] / table["theirs"] - 1).abs()
    groups = errors.groupby(np.where(errors.index.str.startswith("US-"), "US zones", "countries"))
    return groups.describe(percentiles=[0.5, 0.9])[["count", "50%", "90%"]]


def speed(_data: Path) -> pd.DataFrame:
    """A simulated network of 215 zones, all in one piece, with six borders each and flows that go round in loops."""
    rows = {}
    for hours in (_YEAR // 4, _YEAR, 4 * _YEAR):
        random = np.random.default_rng(0)
        imports: list[dict[str, Floats]] = [{} for _ in range(215)]
        for zone in range(215):
            for other in {(zone + 1) % 215, (zone + 15) % 215, (zone + 14) % 215}:
                flow = random.normal(0, 300, hours).astype(np.float32)
                flow[random.random(hours) < 0.01] = np.nan
                imports[zone][str(other)], imports[other][str(zone)] = flow, -flow
        uniform = partial(random.uniform, size=hours)
        balances = {str(zone): Balance(uniform(2000, 9000), uniform(0, 900), own) for zone, own in enumerate(imports)}
        began = time.process_time()
        trace(balances, {}, lambda _: None, HOUR)
        spent = time.process_time() - began
        rows[f"{hours:,} h"] = {"CPU seconds": spent, "for a year": spent * _YEAR / hours}
    return pd.DataFrame(rows).T


def _published(data: Path, zone: str) -> "pd.Series[float]":
    hours = pd.read_parquet(data / "world/test.parquet", filters=[("grid", "==", zone)])
    return hours.set_index("time")["carbon_intensity"]


def _beside(ours: "pd.Series[float]", theirs: "pd.Series[float]") -> dict[str, float]:
    ours = ours.reindex(theirs.index)
    filled = ours.interpolate(limit_direction="both").to_numpy()
    return {
        "their mean": theirs.mean(),
        "mean": ours.mean(),
        "level %": 100 * (ours.mean() / theirs.mean() - 1),
        "correlation": ours.corr(theirs),
        "gaps": ours.isna().sum(),
        **{f"{hours} h over the best %": over_the_best(filled, theirs.to_numpy(), hours) for hours in _JOB_HOURS},
    }


def over_the_best(believed: Floats, true: Floats, hours: int) -> float:
    """The percentage that a daily job of these hours emits over the best plan, if it is planned on `believed`."""
    guess, cost = (
        sliding_window_view(sliding_window_view(row, hours + _SLACK_HOURS)[::24], hours, axis=1).sum(2)
        for row in (believed, true)
    )
    return float(100 * (np.take_along_axis(cost, guess.argmin(1)[:, None], 1).sum() / cost.min(1).sum() - 1))


_PARTS: dict[str, Callable[[Path], pd.DataFrame]] = {
    "gridemissions": against_gridemissions,
    "denmark": against_denmark,
    "britain": against_britain,
    "america": against_america,
    "sweden": against_sweden,
    "typical": typical_values,
    "speed": speed,
}


@click.command()
@data_argument
@click.argument("parts", nargs=-1, type=click.Choice(list(_PARTS)))
def main(data: Path, parts: tuple[str, ...]) -> None:
    for part in parts or _PARTS:
        report(part, _PARTS[part](data), 3)


if __name__ == "__main__":
    main()
