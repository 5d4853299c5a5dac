"""Our own modules against outputs recorded from the reference implementations (see record_references.py)."""

import json
from pathlib import Path

import numpy as np
import pytest
import torch

from lowtide.modelling.checkpoints import Checkpoint
from lowtide.modelling.moment import Moment
from lowtide.modelling.torch_runtime import load_strictly
from lowtide.settings import Compute
from lowtide_tsfm.service import load_family
from tests.support.checkpoints import TINY, write_tensors

RECORDED = json.loads(Path(__file__).with_name("references.json").read_text())
CONTEXT = torch.tensor([RECORDED["context"]])


@pytest.fixture
def checkpoint(tmp_path):
    """With the reference's own tensor names and shapes, so a strict load checks ours against them."""
    with torch.no_grad():
        yield lambda family: Checkpoint.open(write_tensors(tmp_path / family, TINY[family], RECORDED[family]["shapes"]))


def assert_matches(ours, theirs):
    assert np.std(theirs) > 5, "a flat reference would match anything"
    np.testing.assert_allclose(ours, theirs, rtol=1e-5)


def test_moment_rebuilds_as_the_reference_does(checkpoint):
    window = torch.nn.functional.pad(CONTEXT, (512 - CONTEXT.shape[1], 0))
    present, observed = window > 0, torch.ones_like(window, dtype=torch.bool)
    observed[:, 400:419] = False
    assert_matches(
        load_strictly(Moment, checkpoint("moment"))(window, present, observed)[0, 400:419],
        RECORDED["moment"]["rebuilt"],
    )


@pytest.mark.parametrize("family", ["moment", "time-moe"])
def test_point_forecasts_match(checkpoint, family):
    theirs = RECORDED[family]["forecast"]
    assert_matches(load_family(Compute(), checkpoint(family)).predict(CONTEXT, len(theirs), seed=0)[0][0], theirs)


def test_sundial_samples_the_same_paths_past_its_native_horizon(checkpoint):
    network = load_family(Compute(), checkpoint("sundial")).module
    assert_matches(network(CONTEXT, 80, samples=3, seed=3)[0], RECORDED["sundial"]["paths"])
