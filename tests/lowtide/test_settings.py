from pathlib import Path

import pytest

from lowtide import InvalidInputError
from lowtide.settings import Settings, load_settings


def test_flags_beat_the_environment_which_beats_the_file(monkeypatch):
    Path("lowtide.toml").write_text('port = 1\nhttp_port = 1\nmodel = "ewma"\n[grids.US-CAL-CISO]\nprovider = "eia"')
    monkeypatch.setenv("LOWTIDE_PORT", "2")
    monkeypatch.setenv("LOWTIDE_HTTP_PORT", "2")
    monkeypatch.setenv("LOWTIDE_REFRESH__EVERY", "30min")
    monkeypatch.setenv("LOWTIDE_GRIDS__US_CAL_CISO__MODEL", "linear")
    monkeypatch.setenv("LOWTIDE_CHECKPOINTS__TIME_MOE", "weights")
    settings = load_settings(port=3, host=None)
    assert (settings.port, settings.http_port, settings.model, settings.host) == (3, 2, "ewma", "127.0.0.1")
    assert (settings.refresh.every, settings.checkpoints) == (1800, {"time-moe": "weights"})
    assert (settings.grids["US-CAL-CISO"].provider, settings.grids["US-CAL-CISO"].model) == ("eia", "linear")
    assert Settings.model_validate_json(settings.reveal()) == settings


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("prot = 1", "prot: unknown key"),
        ('[providers.eia]\nkee = "hunter2"', "providers.eia.kee: unknown key"),
        ("[grids.DE]\nlatitude = 51", "latitude and longitude go together"),
        ("[grids.DE.factors]\npeat = 9", "unknown source 'peat'"),
        ("version = 2", "version"),
        ("port = ", "lowtide.toml: "),
    ],
)
def test_mistakes_are_named_without_their_values(text, cause):
    Path("lowtide.toml").write_text(text)
    with pytest.raises(InvalidInputError, match=cause) as raised:
        load_settings()
    assert "hunter2" not in str(raised.value)


@pytest.mark.parametrize("name", ["my-basement", "my_basement", "My Basement", "my.basement", "MY-BASEMENT"])
def test_a_variable_sets_the_entry_of_the_file_that_it_names(name, monkeypatch):
    Path("lowtide.toml").write_text(f'regions."{name}" = "DE"\n[grids."{name}"]\nmodel = "ewma"')
    monkeypatch.setenv("LOWTIDE_GRIDS__MY_BASEMENT__SCREENING", "false")
    monkeypatch.setenv("LOWTIDE_REGIONS__MY_BASEMENT", "FR")
    settings = load_settings()
    assert [(grid, entry.model, entry.screening) for grid, entry in settings.grids.items()] == [(name, "ewma", False)]
    assert settings.regions == {name: "FR"}


def test_a_variable_that_fits_two_grids_is_refused(monkeypatch):
    Path("lowtide.toml").write_text("[grids.a-b]\n[grids.a_b]")
    monkeypatch.setenv("LOWTIDE_GRIDS__A_B__SCREENING", "false")
    with pytest.raises(InvalidInputError, match="could set 'a-b' or 'a_b'"):
        load_settings()
