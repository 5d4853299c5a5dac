import itertools
import json
import signal
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from safetensors.torch import load_file

from lowtide import InvalidInputError, NotReadyError
from lowtide.settings import Settings
from lowtide_imputation.service import load_models as load_imputers
from lowtide_tsfm.families.time_moe import TimeMoe
from tests.support.checkpoints import TINY
from tests.support.hosting import hosted
from tests.support.tables import day, plain, with_gaps

RATES = {"head": 0.01, "full": 0.003}
FORECASTERS = [kind for kind in TINY if kind != "sundial"]


@pytest.fixture(autouse=True)
def history(monkeypatch):
    """With a spike each evening and a weekly dip that no pretrained model expects."""
    monkeypatch.setenv("LOWTIDE_COMPUTE__THREADS", "1")
    table = pd.concat([plain(60, "A"), with_gaps(plain(60, "B", seed=1), (200, 230))])
    table["carbon_intensity"] += 150 * (table["time"].dt.hour == 19) - 90 * (table["time"].dt.day_of_week == 2)
    table.to_csv("history.csv", index=False)


def manifest_of(lowtide, *arguments, output):
    code, _, errors = lowtide(
        "finetune", "history.csv", "--output", output, "--horizon", 24, "--batch-size", 8, *arguments
    )
    assert code == 0, errors
    return json.loads(Path(output, "lowtide.json").read_text())


def tune(lowtide, *arguments, output="tuned"):
    manifest = manifest_of(lowtide, *arguments, output=output)
    assert manifest["error_after"] < manifest["error_before"]
    return manifest


def from_scratch(checkpoints, kind, mode):
    # Chronos T5 first has to learn its tokens, and MOMENT's head is very wide.
    steps, rate = {"chronos-t5": (60, 0.03), "moment": (24, 0.001)}.get(kind, (24, RATES[mode]))
    return "--checkpoint", checkpoints[kind], "--mode", mode, "--steps", steps, "--learning-rate", rate


def answer(client, model, **options):
    return client.forecast(plain(start=day(60)), model=model, horizon=30, intervals="none", stateless=True, **options)


@pytest.mark.parametrize("mode", ["head", "full"])
@pytest.mark.parametrize("kind", FORECASTERS)
def test_tuning_lowers_the_error_and_is_served_the_same_after_a_restart(lowtide, checkpoints, kind, mode):
    tune(lowtide, *from_scratch(checkpoints, kind, mode))
    before, after = (load_file(Path(folder, "model.safetensors")) for folder in (checkpoints[kind], "tuned"))
    changed = np.mean([not before[name].equal(after[name]) for name in before])
    assert changed > 0.6 if mode == "full" else changed < 0.45
    answers = []
    for _ in range(2):
        with hosted(checkpoints={"tuned": "tuned", "base": checkpoints[kind]}) as cluster:
            answers += [answer(cluster.client, model).table["forecast"] for model in ("tuned", "base")]
    assert answers[0].equals(answers[2])
    assert not answers[0].equals(answers[1])


@pytest.mark.long
@pytest.mark.parametrize(
    ("task", "kind"),
    [("forecast", kind) for kind in (*FORECASTERS, "lowtide-mini")]
    + [("impute", "moment"), ("impute", "lowtide-mini")],
)
def test_on_real_data_the_error_falls_and_the_saved_weights_are_those_that_scored_it(
    lowtide, real_data, checkpoints, task, kind
):
    table = pd.read_parquet(real_data / "data/benchmark/lifecycle.parquet", filters=[("grid", "==", "US-CAL-CISO")])
    table[table["time"] < "2021-07-01"].to_csv("history.csv", index=False)
    start = ("--mode", "full", "--steps", 60) if kind == "lowtide-mini" else from_scratch(checkpoints, kind, "full")
    tuned = tune(lowtide, "--task", task, *start)
    again = manifest_of(lowtide, "--task", task, "--checkpoint", "tuned", "--steps", 1, output="again")
    assert again["error_before"] == pytest.approx(tuned["error_after"], rel=1e-6)


def test_a_checkpoint_does_not_forecast_what_it_was_trained_on(lowtide, checkpoints):
    manifest_of(lowtide, "--grid", "A", "--checkpoint", checkpoints["time-moe"], "--steps", 1, output="tuned")
    with hosted(checkpoints={"tuned": "tuned"}) as cluster:
        with pytest.raises(InvalidInputError, match="tuned on this grid until 2023-02-19T00:00:00Z"):
            cluster.client.forecast(plain(47), model="tuned")
        for table in (plain(48), plain(47, "B")):
            assert len(cluster.client.forecast(table, model="tuned", stateless=True).table) == 96


def test_a_tuned_imputer_does_not_fill_for_a_forecast_of_what_it_was_trained_on(lowtide):
    manifest_of(lowtide, "--grid", "A", "--task", "impute", "--steps", 1, output="tuned")
    early, late, other = (with_gaps(table, (900, 905)) for table in (plain(47), plain(48), plain(47, "B")))
    options = {"model": "ewma", "imputer": "tuned", "stateless": True}
    with hosted(checkpoints={"tuned": "tuned"}) as cluster:
        with pytest.raises(
            InvalidInputError, match="the imputer tuned was tuned on this grid until 2023-02-19T00:00:00Z"
        ):
            cluster.client.forecast(early, **options)
        assert cluster.client.forecast(pd.concat([late, other]), **options).details["imputed_count"].tolist() == [5, 5]
        assert cluster.client.impute(early, model="tuned").table["imputed"].sum() == 5
        backtest = cluster.client.backtest(
            with_gaps(plain(60), (1090, 1095)), start=day(44), end=day(49), model="ewma", imputer="tuned", horizon=24
        )
        assert sorted(set(backtest.table["issue_time"])) == [day(number) for number in (44, 45, 48, 49)]
        holed = with_gaps(plain(48), *((hour, hour + 2) for hour in range(5, 1100, 240)))
        calibrated = [
            cluster.client.forecast(holed, **options | {"imputer": name}).details["calibrated"][0]
            for name in ("tuned", "linear")
        ]
        assert calibrated == [False, True], "replays from inside the training period do not count"


def test_a_tuned_forecaster_under_its_familys_name_is_no_imputer(lowtide, checkpoints):
    manifest_of(lowtide, "--steps", 1, output="mini")
    manifest_of(lowtide, "--steps", 1, "--checkpoint", checkpoints["moment"], output="moment")
    imputers = load_imputers(Settings().with_changes(checkpoints={"lowtide-mini": "mini", "moment": "moment"}))
    assert imputers["lowtide-mini"].spec == load_imputers(Settings())["lowtide-mini"].spec
    assert "cannot impute" in imputers["moment"].reason


@pytest.mark.parametrize("mode", ["head", "full"])
@pytest.mark.parametrize("model", ["moment", "lowtide-mini"])
def test_imputers_are_tuned_and_served_under_their_own_name(lowtide, checkpoints, model, mode):
    source = ["--checkpoint", checkpoints["moment"], "--learning-rate", RATES[mode]] if model == "moment" else []
    tune(lowtide, "--task", "impute", "--model", model, "--mode", mode, "--steps", 30, *source)
    with hosted(checkpoints={"tuned": "tuned", "moment": checkpoints["moment"]}) as cluster:
        assert cluster.client.models().query("id == 'tuned'")["service"].tolist() == ["imputation"]
        gappy = with_gaps(plain(), (50, 61))
        tuned, base = (cluster.client.impute(gappy, model=name).table["carbon_intensity"] for name in ("tuned", model))
    assert np.flatnonzero(tuned != base).tolist() == list(range(50, 61))


def test_the_mode_picks_the_checkpoint_for_the_grid_and_the_choice_survives_a_restart(lowtide):
    assert tune(lowtide, "--grid", "A", "--steps", 12, output="for-a")["grids"] == ["A"]
    tune(lowtide, "--mode", "full", "--steps", 12, output="for-all")
    served = {"checkpoints": {"for-all": "for-all", "for-a": "for-a"}, "db": "store.db"}
    with hosted(**served) as cluster:
        assert answer(cluster.client, "for-a", mode="zero-shot").details["model"][0] == "lowtide-mini"
        with pytest.raises(NotReadyError, match="no fine-tuned checkpoint of ewma"):
            cluster.client.set_model("ewma", mode="fine-tuned")
        cluster.client.set_model("lowtide-mini", mode="fine-tuned")
        cluster.client.set_model("ewma", grid="C")
    with hosted(**served) as cluster:
        result = cluster.client.forecast(pd.concat([plain(9, grid, start=day(60)) for grid in "ABC"]), intervals="none")
        assert result.details["model"].tolist() == ["for-a", "for-all", "ewma"]
        cluster.client.set_model(None)
        assert answer(cluster.client, None).details["model"][0] == "auto"


def test_what_cannot_be_tuned_is_refused_and_leaves_nothing(lowtide, checkpoints):
    plain(3).to_csv("short.csv", index=False)
    for arguments, cause in (
        (["history.csv", "--checkpoint", checkpoints["sundial"]], "zero-shot only"),
        (["history.csv", "--checkpoint", checkpoints["time-moe"], "--task", "impute"], "cannot impute"),
        (["history.csv", "--model", "chronos"], "no weights"),
        (["history.csv", "--model", "moment", "--checkpoint", checkpoints["chronos-2"]], "of chronos, not moment"),
        (["history.csv", "--learning-rate", "nan"], "not a number"),
        (["history.csv", "--horizon", "22d"], "from 1 to 504"),
        (["short.csv"], "too short"),
    ):
        code, _, errors = lowtide("finetune", *arguments, "--output", "out")
        assert (code > 0, cause in errors, Path("out").exists()) == (True, True, False), errors


def test_a_second_tuning_remembers_the_first_and_names_only_grids_that_it_learned_from(lowtide, checkpoints):
    first = manifest_of(lowtide, "--model", "mine", "--checkpoint", checkpoints["moment"], "--steps", 1, output="first")
    pd.concat([plain(40, "early", start=day(-100)), plain(8, "late", start=day(-60))]).to_csv(
        "history.csv", index=False
    )
    second = manifest_of(lowtide, "--checkpoint", "first", "--steps", 1, output="second")
    assert second["grids"] == ["A", "B", "early"]
    assert (second["base_model"], second["trained_until"]) == ("mine", first["trained_until"])


def test_a_run_that_does_not_help_saves_the_model_as_it_came(lowtide, checkpoints):
    manifest = manifest_of(
        lowtide, "--checkpoint", checkpoints["moment"], "--learning-rate", 1, "--steps", 2, output="x"
    )
    assert manifest["error_after"] == manifest["error_before"]
    with hosted(checkpoints={"tuned": "x", "moment": checkpoints["moment"]}) as cluster:
        assert answer(cluster.client, "tuned").table.equals(answer(cluster.client, "moment").table)


def test_moments_head_grows_with_the_horizon(lowtide, checkpoints):
    tune(lowtide, *from_scratch(checkpoints, "moment", "head"), "--horizon", 2, output="short")
    tune(lowtide, "--checkpoint", "short", "--horizon", "2d", "--steps", 120, "--learning-rate", 0.001)
    assert len(load_file("tuned/forecast_head.safetensors")["bias"]) == 48


def test_the_output_may_be_a_link_and_is_as_readable_as_any_new_file(lowtide, checkpoints):
    Path("volume").mkdir()
    Path("link").symlink_to("volume")
    tune(lowtide, *from_scratch(checkpoints, "moment", "head"), output="link")
    assert {file.stat().st_mode for file in Path("volume").iterdir()} == {Path("history.csv").stat().st_mode}


@pytest.mark.parametrize("step", [2, 51])
def test_an_interrupted_run_keeps_its_best_weights_if_it_has_any(lowtide, checkpoints, monkeypatch, step):
    steps, loss = itertools.count(1), TimeMoe.loss

    def interrupted(model, windows):
        if next(steps) == step:
            signal.raise_signal(signal.SIGTERM)
        return loss(model, windows)

    monkeypatch.setattr(TimeMoe, "loss", interrupted)
    tuning = *from_scratch(checkpoints, "time-moe", "head"), "--steps", 100, "--batch-size", 4, "--horizon", 24
    code, _, _ = lowtide("finetune", "history.csv", *tuning, "--output", "out")
    assert (code, Path("out").exists(), Path("out/model.safetensors").exists()) == (130, step > 2, step > 2)


def test_modes_never_pick_stale_or_tuned_weights_by_mistake_and_the_list_shows_them(lowtide, checkpoints, monkeypatch):
    for name, share in (("old", 0.5), ("new", 0.1)):
        arguments = ("--checkpoint", checkpoints["time-moe"], "--steps", 1, "--validation-share", share)
        manifest_of(lowtide, *arguments, output=name)
        monkeypatch.setenv(f"LOWTIDE_CHECKPOINTS__{name.upper()}", name)
    assert lowtide("set-model", "time-moe", "--mode", "fine-tuned")[0] == 0
    listed = lowtide("models")[1]
    assert "the default, fine-tuned" in listed
    assert "tuned from time-moe on A, B until 2023-02-25" in listed
    with hosted(checkpoints={"old": "old", "new": "new"}) as cluster:
        assert answer(cluster.client, "time-moe", mode="fine-tuned").details["model"][0] == "new"
    with hosted(checkpoints={"time-moe": "old", "new": "new"}) as cluster:
        for model in ("time-moe", "new"):
            with pytest.raises(NotReadyError, match="served only fine-tuned"):
                answer(cluster.client, model, mode="zero-shot")
