"""Flow tracing: against gridemissions and Electricity Maps."""

import math
import tempfile
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path

import click
import numpy as np
import pandas as pd
from numpy.lib.stride_tricks import sliding_window_view

from benchmarks.common import data_argument, report
from lowtide import Basis, Client
from lowtide.data import times
from lowtide.data.factors import fuel_factors, typical_intensity
from lowtide.data.flow_tracing import Balance, trace
from lowtide.data.frames import to_seconds
from lowtide.data.mix import SOURCES, intensity, total_generation
from lowtide.data.series import Floats
from lowtide.data.times import HOUR, WEEK, parse_time
from lowtide.data.zones import zone_with_id
from lowtide_cli.main import run
from tests.support.hosting import hosted
from tests.support.providers import Providers, serving_providers

GRIDEMISSIONS_FACTORS = {"coal": 1000, "gas": 469, "oil": 840, "nuclear": 16, "hydro": 4, "wind": 12, "solar": 46}
GRIDEMISSIONS_FACTORS |= {"other": 439}
_JOB_HOURS = (4, 1, 12)
_SLACK_HOURS = 24
# The data's columns, and what the provider calls them.
_DANISH_KINDS = {
    "coal_mw": "Fossil hard coal",
    "gas_mw": "Fossil gas",
    "hydro_mw": "Hydro Run-of-River",
    "solar_mw": "Solar",
    "biomass_mw": "Biomass",
    "wind_onshore_mw": "Wind onshore",
    "wind_offshore_mw": "Wind offshore",
    "waste_mw": "Waste",
}
_DANISH_BORDERS = {"exchange_continent_mw": "DE", "exchange_nordic_mw": "NO"}  # The data tells no more apart.


class _RealDenmark(Providers):
    """Stand-ins for the providers, which serve Denmark's real mix and flows of 2024, `shift` seconds later."""

    def __init__(self, data: Path, shift: int) -> None:
        super().__init__()
        table = pd.read_parquet(data / "flows/denmark.parquet").drop(columns="grid").groupby("time").sum()
        self._hours = table.set_axis(to_seconds(table.index) + shift).astype(float).round(1).to_dict("index")

    def hourly_generation(self, zone: str, hour: int) -> dict[str, float | None]:
        return self._at(hour, _DANISH_KINDS)

    def generation(self, zone: str, instant: int) -> dict[str, float | None]:
        return self._at(instant - instant % HOUR, _DANISH_KINDS)

    def imports(self, zone: str, hour: int) -> dict[str, float | None]:
        return self._at(hour, _DANISH_BORDERS)

    def _at(self, hour: int, names: dict[str, str]) -> dict[str, float | None]:
        row = self._hours.get(hour, {})
        return {name: row.get(column) for column, name in names.items()}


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
    shift = math.ceil((times.now() - parse_time("2025-01-08")) / WEEK) * WEEK
    settings = {
        "offline": False,
        "grids": {"DK": {"scope": "direct"}},
        "refresh": {"backfill": "400d", "weather": False},
    }
    with serving_providers(_RealDenmark(data, shift)) as (_, stand_ins), tempfile.TemporaryDirectory() as scratch:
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
    "typical": typical_values,
}


@click.command()
@data_argument
@click.argument("parts", nargs=-1, type=click.Choice(list(_PARTS)))
def main(data: Path, parts: tuple[str, ...]) -> None:
    for part in parts or _PARTS:
        report(part, _PARTS[part](data), 3)


if __name__ == "__main__":
    main()
