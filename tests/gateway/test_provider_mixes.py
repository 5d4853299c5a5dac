"""The clock and storage, on replies that are written here."""

import numpy as np
import pytest

from lowtide.data.mix import with_intensity
from lowtide.data.times import HOUR, format_time, parse_time
from lowtide.settings import GridSettings, ProviderSettings
from lowtide_gateway.fetching.downloads import IntensityMethod, download
from lowtide_gateway.fetching.providers.base import Place
from lowtide_gateway.fetching.providers.eia import Eia
from lowtide_gateway.fetching.providers.energycharts import EnergyCharts
from lowtide_gateway.fetching.providers.rate_limiting import InMemoryBucketStore
from tests.support.files import assert_values, read


def fetched(monkeypatch, kind, reply, grid, start, hours):
    provider = kind(ProviderSettings(key="key"), InMemoryBucketStore(), offline=True)
    monkeypatch.setattr(provider.http, "json", lambda *_, **__: reply)
    found = download(provider, Place(grid, GridSettings()), IntensityMethod(), start, start + hours * HOUR)
    return with_intensity(found.series, {})


def eia_reply(first, fuels):
    rows = [
        {"period": format_time(first + n * HOUR)[:13], "fueltype": code, "type-name": name, "value": amount}
        for (code, name), amounts in fuels.items()
        for n, amount in enumerate(amounts)
    ]
    return {"response": {"total": len(rows), "data": rows}}


@pytest.mark.parametrize("authority", ["CISO", "PJM", "ERCO"])
@pytest.mark.parametrize("first", [parse_time(day) for day in ["2021-07-15", "2022-06-15T22:00", "2024-07-15"]])
def test_eias_file_and_its_api_agree(monkeypatch, authority, first):
    gas = [1, 2, 3, 4]
    table = "Balancing Authority,UTC Time at End of Hour,Natural Gas,Wind\n"
    table += "".join(f"{authority},{format_time(first + n * HOUR)},{amount},1\n" for n, amount in enumerate(gas))
    [from_file] = read(table)
    reply = eia_reply(first, {("NG", "Natural gas"): gas, ("WND", "Wind"): [1] * 4})
    from_api = fetched(monkeypatch, Eia, reply, f"US-X-{authority}", first - 2 * HOUR, 8).trimmed()
    assert from_api.start == from_file.start
    np.testing.assert_array_equal(from_api.values, from_file.values)


def test_storage_costs_no_hour_and_is_no_fossil_plant(monkeypatch):
    start = parse_time("2025-01-01")
    fuels = {("WND", "Wind"): [9, 9], ("PS", "Pumped"): [9, None], ("SNB", "Solar"): [0, -5]}
    fuels |= {("BAT", "Battery"): [9, -9], ("NEW", "Flywheel energy storage"): [9, -9]}
    assert_values(fetched(monkeypatch, Eia, eia_reply(start + HOUR, fuels), "ERCO", start, 2), [17.5, 11])
    kinds = {"Wind onshore": [9, 9], "Hydro pumped storage": [9, None], "Other storage": [9, -9]}
    reply = {
        "unix_seconds": [start, start + HOUR],
        "production_types": [{"name": name, "data": data} for name, data in kinds.items()],
    }
    assert_values(fetched(monkeypatch, EnergyCharts, reply, "DE", start, 2), [17.5, 11])


def test_eias_rows_that_differ_only_in_case_are_summed(monkeypatch):
    start = parse_time("2025-01-01")
    fuels = {("SNB", "Solar with battery"): [1, 1], ("SNB", "Solar With Battery"): [2, None], ("snb", "Solar"): [4, 4]}
    series = fetched(monkeypatch, Eia, eia_reply(start + HOUR, fuels), "ERCO", start, 2)
    assert series.mix["solar"].tolist() == [7, 5]
