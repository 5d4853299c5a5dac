import inspect

import pandas as pd
import pytest

import lowtide
from lowtide import AsyncClient, Basis, Client, InvalidInputError, UnavailableError
from lowtide.sdk.client import requests
from lowtide_cli.hosting.host import on_service_loop
from tests.support.hosting import hosted
from tests.support.tables import plain


def test_the_public_names_exist_and_both_clients_have_the_same_methods():
    functions = {name for name in lowtide.__all__ if inspect.isfunction(getattr(lowtide, name))}
    assert functions >= {"backtest", "forecast", "impute", "read", "schedule"}
    assert all(inspect.isclass(getattr(lowtide, name)) for name in set(lowtide.__all__) - functions)
    blocking, asynchronous = (
        {name for name in dir(kind) if not name.startswith("_")} for kind in (Client, AsyncClient)
    )
    assert blocking == asynchronous


def test_the_asynchronous_client_agrees_and_names_a_gateway_that_is_down():
    async def forecast(address):
        async with AsyncClient(address) as client:
            return await client.forecast(plain(), model="ewma", stateless=True)

    with hosted() as cluster:
        expected = cluster.client.forecast(plain(), model="ewma", stateless=True).table
        pd.testing.assert_frame_equal(on_service_loop(forecast(cluster.address())).table, expected)
        cluster.stop("gateway")
        with pytest.raises(UnavailableError, match=f"the gateway at {cluster.address()} is unavailable"):
            on_service_loop(forecast(cluster.address()))


def test_any_form_of_the_same_data_gives_the_same_forecast(client):
    table = plain(10)
    forms = [
        table.sample(frac=1, random_state=0),
        pd.concat([table, table[5:9]]),
        table.set_index("time"),
        table.assign(time=table["time"].dt.tz_convert("Asia/Kolkata")),
        table.assign(time=table["time"].dt.tz_localize(None).astype(str)),
        table.set_index("time")["carbon_intensity"].rename("A"),
    ]
    expected = client.forecast(table, model="ewma", stateless=True).table
    for form in forms:
        pd.testing.assert_frame_equal(client.forecast(form, model="ewma", stateless=True).table, expected)


def test_the_answer_names_its_model_unit_and_basis(client):
    about = client.forecast(plain(), model="ewma", basis=Basis("direct", "marginal"), stateless=True).details.iloc[0]
    assert about[["model", "version", "unit", "basis"]].tolist() == ["ewma", "2", "gCO2eq/kWh", "direct marginal"]


def test_a_large_request_is_split_and_a_failed_part_fails_alone(client, monkeypatch):
    monkeypatch.setattr(requests, "_REQUEST_SERIES", 1)
    result = client.forecast(pd.concat([plain(0.2, "short"), plain(3, "B")]), model="ewma", stateless=True)
    assert (list(result.details["grid"]), list(result.errors)) == (["B"], ["short"])


def test_mistakes_are_caught_before_sending(client):
    table = plain(3)
    with pytest.raises(InvalidInputError, match="two different values"):
        client.forecast(pd.concat([table, table[:1].assign(carbon_intensity=1.0)]))
    with pytest.raises(InvalidInputError, match="2023-01-02T00:07:00Z is off the 1 h spacing"):
        client.forecast(pd.concat([table, table[:1].assign(time=table["time"][0] + pd.Timedelta("7min"))]))
    with pytest.raises(TypeError, match="horizn"):
        client.forecast(table, horizn=5)
