"""Record what the reference implementations give on random weights, for `test_parity.py`.

They are no dependency. Run this from the repository's root with them in a scratch folder:

    pip install --no-deps --target SCRATCH sktime==1.3.0 scikit-base momentfm==0.1.4
    PYTHONPATH=SCRATCH:. python tests/services/tsfm/record_references.py
"""

import json
from pathlib import Path

import numpy as np
import torch
from momentfm import MOMENTPipeline
from sktime.libs.sundial.configuration_sundial import SundialConfig
from sktime.libs.sundial.modeling_sundial import SundialForPrediction
from sktime.libs.timemoe.timemoe import TimeMoeForPrediction
from sktime.libs.timemoe.timemoe_config import TimeMoeConfig

from tests.support.checkpoints import TINY, random_tensors

HOURS = np.arange(203)
CONTEXT = torch.tensor(300 + 60 * np.sin(HOURS * np.pi / 12) + 25 * np.sin(HOURS * 0.71), dtype=torch.float32)[None]
MEAN, SPREAD = CONTEXT.mean(), CONTEXT.std(correction=0)


def randomised(model):
    shapes = {name: list(value.shape) for name, value in model.state_dict().items()}
    model.load_state_dict(random_tensors(shapes))
    return model.eval(), shapes


def moment():
    model, shapes = randomised(MOMENTPipeline(TINY["moment"] | {"task_name": "reconstruction"}, model_kwargs={}))
    window = torch.nn.functional.pad(CONTEXT, (512 - len(HOURS), 0))[:, None]
    present = (torch.arange(512) >= 512 - len(HOURS)).long()[None]
    observed = torch.ones_like(present)
    observed[:, 400:419] = 0
    rebuilt = model(x_enc=window, input_mask=present, mask=observed).reconstruction[0, 0, 400:419]
    forecast = model.short_forecast(x_enc=window, input_mask=present.clone(), forecast_horizon=44).forecast[0, 0]
    return {"shapes": shapes, "rebuilt": rebuilt.tolist(), "forecast": forecast[:44].tolist()}


def sundial():
    model, shapes = randomised(SundialForPrediction(SundialConfig(**TINY["sundial"], attn_implementation="eager")))
    torch.manual_seed(3)
    known, rounds = (CONTEXT - MEAN) / (SPREAD + 1e-5), []
    for _ in range(2):
        rounds.append(model(input_ids=known, use_cache=False, num_samples=3, return_dict=True).logits)
        known = torch.cat([known, rounds[-1].median(1).values], 1)
    return {"shapes": shapes, "paths": (torch.cat(rounds, 2)[0, :, :80] * (SPREAD + 1e-5) + MEAN).tolist()}


def time_moe():
    model, shapes = randomised(TimeMoeForPrediction(TimeMoeConfig(**TINY["time-moe"], attn_implementation="eager")))
    known = (CONTEXT - MEAN) / SPREAD
    while (left := len(HOURS) + 106 - known.shape[1]) > 0:
        output = model(input_ids=known.clone(), use_cache=False, max_horizon_length=left, return_dict=True)
        known = torch.cat([known, output.logits[:, -1]], 1)
    return {"shapes": shapes, "forecast": (known[0, len(HOURS) :] * SPREAD + MEAN).tolist()}


if __name__ == "__main__":
    with torch.no_grad():
        recorded = {"context": CONTEXT[0].tolist(), "moment": moment(), "sundial": sundial(), "time-moe": time_moe()}
    Path(__file__).with_name("references.json").write_text(json.dumps(recorded) + "\n")
