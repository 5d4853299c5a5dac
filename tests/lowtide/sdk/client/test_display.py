"""Results as pictures, text and HTML."""

import dataclasses
import pickle
from pathlib import Path

import pandas as pd
import pytest

from lowtide import InvalidInputError, Result
from tests.support.tables import plain, windy, with_gaps

MARKUP = "<img src=x>$a_$"


def legends(figure):
    return [[text.get_text().split(" (")[0] for text in axes.get_legend().get_texts()] for axes in figure.axes]


def test_a_forecast_is_drawn_after_its_history(client):
    generation = windy(10)[0].drop(columns="carbon_intensity")
    result = client.forecast(generation, model="ewma", stateless=True)
    figure = pickle.loads(pickle.dumps(result)).plot("forecast.svg")
    assert legends(figure) == [["observed", "forecast", "95% interval"]]
    assert [len(line.get_ydata()) for line in figure.axes[0].lines] == [7 * 24, 96]
    assert "<svg" in Path("forecast.svg").read_text()
    assert [field.name for field in dataclasses.fields(result)] == ["table", "details", "errors"]
    assert legends(dataclasses.replace(result).plot()) == [["forecast", "95% interval"]]


def test_the_interval_is_named_by_its_own_coverage(client):
    result = client.forecast(plain(10), model="ewma", coverage=0.805, stateless=True)
    assert legends(result.plot())[0][-1] == "80.5% interval"
    built = dataclasses.replace(result, details=result.details.drop(columns="coverage"))
    assert legends(built.plot())[0][-1] == "interval"


def test_imputations_and_backtests_have_their_own_pictures(client):
    filled = client.impute(with_gaps(plain(5), (50, 55)))
    assert legends(filled.plot()) == [["observed", "imputed", "95% interval"]]
    assert "5 of 120 steps filled" in repr(filled)
    scored = client.backtest(plain(10), model="ewma", horizon=6, intervals="none")
    figure = scored.plot()
    assert legends(figure) == [["observed", "latest forecast"]]
    assert pd.notna(figure.axes[0].lines[1].get_ydata()).sum() == len(scored.table)
    assert "mape" in scored._repr_html_()


def test_a_users_text_stays_text(client):
    table = pd.concat([plain(3, MARKUP), plain(0.1, f"short {MARKUP}"), plain(3, "B")])
    result = client.forecast(table, model="ewma", stateless=True)
    html = result._repr_html_()
    assert "<img" not in html
    assert "error: series &#x27;short &lt;img" in html
    figure = result.plot(grids=MARKUP)
    assert len(figure.axes) == 1
    assert figure._repr_png_().startswith(b"\x89PNG")
    with pytest.raises(InvalidInputError, match="no grid 'C'"):
        result.plot(grids=["B", "C"])


def test_a_result_that_a_caller_built_can_be_shown():
    assert "Forecast: 24 steps" in repr(Result(plain(1), pd.DataFrame({"grid": ["A"]}), {}))
