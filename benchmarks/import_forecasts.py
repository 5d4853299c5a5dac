"""How best to forecast an intensity that counts imports: by itself, from its flows, or with its neighbours' inputs."""

from pathlib import Path

import click
import pandas as pd

from benchmarks.common import data_argument, report
from benchmarks.tracing import denmark
from lowtide import Basis, Client
from lowtide.data.mix import SOURCES
from lowtide_cli.report import fail_if_any
from lowtide_gateway.fetching.providers.entsoe_borders import neighbours_of
from tests.support.hosting import hosted

_DANISH_PERIOD = {"start": "2024-04-01", "end": "2024-12-27", "intervals": "none"}
_OPERATORS_PERIOD = {"start": "2023-04-01", "end": "2023-12-30", "intervals": "none", "horizon": 24}
_IMPORTERS = ("AT", "EE", "HR", "LT", "LV", "SI", "SK", "IT-NO", "NO-NO1")
_KEYS = ["issue_time", "time"]


def from_flows(client: Client, data: Path) -> pd.DataFrame:
    """96 h of Denmark, without weather, as the data has none."""
    traced = denmark(data, neighbours=True)["2024":"2024"]
    own = denmark(data, accounting="generation")["carbon_intensity"]
    mix = traced[[source for source in SOURCES if source in traced]]
    flows = pd.read_parquet(data / "flows/denmark.parquet").drop(columns="grid").groupby("time").sum()
    imports = flows[["exchange_continent_mw", "exchange_nordic_mw"]].clip(lower=0).set_axis(["DE", "NO"], axis=1)
    abroad = pd.read_parquet(data / "world/test.parquet").pivot(index="time", columns="grid", values="carbon_intensity")
    truth = traced["carbon_intensity"]

    def forecast(values: "pd.Series[float]", others: pd.DataFrame | None = None) -> "pd.Series[float]":
        table = values["2024":"2024"].to_frame("carbon_intensity")
        table = table if others is None else table.join(others)
        result = client.backtest(table.rename_axis("time").reset_index(), basis=Basis("direct"), **_DANISH_PERIOD)  # type: ignore[arg-type]
        fail_if_any(result.errors)
        return result.table.set_index(_KEYS)["forecast"]

    amounts = [forecast(part) for part in (mix.sum(axis=1), imports["DE"], imports["NO"])]
    intensities = [forecast(own, mix), forecast(abroad["DE"]), forecast(abroad["NO"])]
    forecasts = {
        "the series alone": forecast(truth),
        "with its own mix, as shipped": forecast(truth, mix),
        "with each import as a further source": forecast(truth, mix.assign(other=imports["DE"], nuclear=imports["NO"])),
        "each part, and then traced": sum(map(pd.Series.mul, amounts, intensities)) / sum(amounts),
    }
    return pd.DataFrame({name: _errors(values, truth) for name, values in forecasts.items()}).T


def from_neighbours(client: Client, data: Path) -> pd.DataFrame:
    """MAPE a day ahead, with the operators' wind, solar and load forecasts standing in for the weather."""
    operators = pd.read_parquet(data / "covariates/operators.parquet").astype({"grid": str})
    hours = pd.read_parquet(data / "world/pretrain.parquet", filters=[("grid", "in", _IMPORTERS)])
    rows = {}
    for zone, history in hours[hours["time"] >= "2023"].groupby("grid", observed=True):
        truth = history.set_index("time")["lifecycle"].rename("carbon_intensity")
        own = operators[operators["grid"] == zone].drop(columns="grid").dropna(axis=1, how="all")
        theirs = operators[operators["grid"].isin(neighbours_of(str(zone)))].drop(columns="grid").groupby(_KEYS).sum()
        scores = {}
        for name, covariates in {"own": own, "and neighbours'": own.join(theirs.add_prefix("near_"), on=_KEYS)}.items():
            result = client.backtest(truth.reset_index(), covariates, **_OPERATORS_PERIOD)  # type: ignore[arg-type]
            fail_if_any(result.errors)
            scores[name] = _errors(result.table.set_index(_KEYS)["forecast"], truth)["MAPE"]
        rows[zone] = scores
    table = pd.DataFrame(rows).T
    return pd.concat([table, table.mean().to_frame("mean").T])


def _errors(forecast: "pd.Series[float]", truth: "pd.Series[float]") -> dict[str, float]:
    actual = truth.reindex(forecast.index.get_level_values("time")).to_numpy()
    errors = (forecast - actual).abs()
    return {"MAPE": 100 * (errors / actual).mean(), "MAE": errors.mean()}


@click.command()
@data_argument
def main(data: Path) -> None:
    with hosted() as cluster:
        report("Denmark", from_flows(cluster.client, data))
        report("Nine importers", from_neighbours(cluster.client, data))


if __name__ == "__main__":
    main()
