from itertools import combinations
from pathlib import Path

import pandas as pd
import pytest

from lowtide.sdk.client.drawing import Picture
from lowtide_cli.plots import plot_comparison, plot_simulation


@pytest.fixture
def saved(monkeypatch):
    figures, save = [], Picture.savefig

    def keeping(figure, *arguments, **options):
        figures.append(figure)
        save(figure, *arguments, **options)

    monkeypatch.setattr(Picture, "savefig", keeping)
    return figures


def compare(*models):
    """All at much the same place, but for the last."""
    errors = [5 + 0.01 * number for number in range(len(models) - 1)] + [9]
    board = pd.DataFrame({"model": models, "energy_wh": 0.01, "mape": errors})
    plot_comparison(board, pd.DataFrame({0.1: 0.9, 1.0: 0.5}, index=models), Path("compare.png"))


def colours(axes):
    return {line.get_label(): line.get_color() for line in axes.lines}


def test_compare_labels_each_point_clear_of_the_others(saved):
    compare("ewma", "linear", "$mine$", "auto")
    labels = saved[0].axes[0].texts
    assert {label.get_text() for label in labels} == {"ewma", "linear", "$mine$", "auto"}
    assert all(abs(one.get_position()[1] - other.get_position()[1]) > 0.05 for one, other in combinations(labels, 2))


def test_a_model_keeps_its_colour_whatever_its_rank_and_company(saved):
    compare("ewma", "linear", "auto")
    compare("auto", "dacf", "ewma")
    first, second = (colours(figure.axes[0]) for figure in saved)
    assert first == colours(saved[0].axes[1])
    assert (first["auto"], first["ewma"]) == (second["auto"], second["ewma"])
    assert len({*first.values(), *second.values()}) == 4


def test_simulate_has_round_percentages_on_its_axis(saved):
    extra = {"run now": 35.0, "auto": 1.6, "auto, re-planned": 0.4}
    rows = [{"shift": "time", "slack": "24 h", "policy": name, "extra_percent": value} for name, value in extra.items()]
    plot_simulation(pd.DataFrame(rows), Path("simulate.png"))
    [axes] = saved[0].axes
    assert [label.get_text() for label in axes.get_yticklabels()] == ["0%", "1%", "2%", "5%", "10%", "20%", "50%"]
    assert colours(axes)["auto"] == colours(axes)["auto, re-planned"] != colours(axes)["run now"]
