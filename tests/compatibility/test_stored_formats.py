"""What a release stored must open in every later one. The files beside this one are never regenerated."""

import json
import shutil
import sqlite3
from contextlib import closing
from pathlib import Path

import numpy as np
import pytest

from lowtide.modelling.artefacts import Artefact
from lowtide.modelling.checkpoints import Checkpoint
from lowtide.settings import load_settings
from lowtide_conformal import store
from lowtide_conformal.store import Track
from lowtide_tsfm.mini.model import BUNDLED
from tests.support.hosting import hosted
from tests.support.tables import day, plain

HERE = Path(__file__).parent


@pytest.fixture
def first_store():
    """Gateway schema 0003 and conformal schema 0001, made from `plain(9)`."""
    with closing(sqlite3.connect("store.db")) as connection:
        connection.executescript((HERE / "store-0003.sql").read_text())
        yield connection


def test_the_first_store_opens_whole(first_store):
    with hosted(db="store.db") as cluster:
        client = cluster.client
        np.testing.assert_allclose(client.history("A")["carbon_intensity"], plain(9)["carbon_intensity"], rtol=1e-6)
        current = client.stored_forecast("A")
        assert (current.details["model"][0], current.table["time"][0]) == ("linear", day(9))
        assert client.models().query("id == 'linear' and service == 'statistical'")["default_for"].item() == ["A"]
        assert client.job("nightly").schedule.plan.grid == "A"
        assert "wind" in client.forecast("A", model="sarimax", issue_time=day(9)).details["notes"][0][0]
        assert client.push(plain(10)[-24:]).added == 24
    record, model = first_store.execute(
        "SELECT record, model FROM conformal_forecasts WHERE model LIKE 'linear%'"
    ).fetchone()
    track = Track(record, model, int(day(10).timestamp()), 3600)
    assert len(store.open_database("store.db").run(lambda c: store.read_tracks(c, [track]), False)[track]) == 3


def test_the_first_artefact_format_is_read(first_store):
    artefact = Artefact.load(first_store.execute("SELECT artefact FROM artefacts").fetchone()[0])
    assert (artefact.model, artefact.step, artefact.cutoff) == ("linear", 3600, day(9).timestamp())
    assert "coefficients.0" in artefact.parameters


def test_the_first_checkpoint_manifest_and_configuration_are_read(tmp_path):
    folder = shutil.copytree(BUNDLED, tmp_path / "tuned")
    shutil.copy(HERE / "manifest-1.json", folder / "lowtide.json")
    assert Checkpoint.open(folder).manifest.grids == json.loads((HERE / "manifest-1.json").read_text())["grids"]
    assert load_settings(HERE / "configuration-1.toml").grids["DE"].factors == {"other": 300}
