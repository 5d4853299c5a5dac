"""Learns the priors for interval widths: `python -m scripts.interval_priors world/pretrain.parquet`.

lowtide-mini forecasts random windows of the training zones, and a gamma regression at each lead explains the size of
its errors by the features of the history that it saw.
"""

import json
from pathlib import Path

import click
import numpy as np
from sklearn.linear_model import GammaRegressor

from lowtide.data.series import Floats, Series
from lowtide.data.times import HOUR
from lowtide.modelling.checkpoints import Checkpoint
from lowtide.modelling.past import Past
from lowtide.training.corpus import read_zones
from lowtide_conformal.interval_priors import TABLE, history_features
from lowtide_conformal.intervals import log_offset
from lowtide_tsfm.mini.model import BUNDLED, MiniForecaster

_LEAD_HOURS = np.array([1, 2, 4, 8, 16, 32, 64, 128, 256, 504])
_COVERAGES = np.array([0, 0.2, 0.5, 0.8, 0.9, 0.95, 0.99, 0.999])
_MIN_DAYS = 1.75
_MAX_DAYS = 56
_HORIZON = 504


def _examples(zones: list[Series], count: int, seed: int) -> tuple[Floats, Floats]:
    """[window, feature] and the absolute log residuals [window, lead], from windows without gaps."""
    rng = np.random.default_rng(seed)
    mini = MiniForecaster(Checkpoint.open(BUNDLED))
    features = []
    errors = []
    while len(features) < count:
        zone = zones[rng.integers(len(zones))]
        back = int(24 * _MIN_DAYS * (_MAX_DAYS / _MIN_DAYS) ** rng.random())
        origin = int(rng.integers(back, len(zone.values) - _HORIZON))
        history = zone.values[origin - back : origin]
        truth = zone.values[origin : origin + _HORIZON]
        if np.isnan(history).any() or np.isnan(truth).any() or not history.any():
            continue
        end = zone.start + origin * HOUR
        [prediction] = mini.forecast_batch([Past(history, history, end, HOUR, end)], _HORIZON)
        offset = log_offset(history).item()
        features.append(history_features(history, HOUR, offset))
        errors.append(np.abs(np.log((truth + offset) / (prediction.values.clip(0) + offset)))[_LEAD_HOURS - 1])
    return np.array(features), np.array(errors)


@click.command()
@click.argument("zones_table", type=click.Path(exists=True, path_type=Path))
@click.option("--output", type=click.Path(path_type=Path), default=TABLE)
@click.option("--windows", default=20_000, show_default=True)
@click.option("--seed", default=0, show_default=True)
def main(zones_table: Path, output: Path, windows: int, seed: int) -> None:
    """Learn from a Parquet table of `grid, time, direct, lifecycle, estimated`."""
    features, errors = _examples(read_zones(zones_table), windows, seed)
    # A flat history that is followed by a jump says nothing about the rest, and would decide the fit alone.
    sizes = errors.clip(1e-5, 20 * np.exp(features[:, 3:4]))
    fits = [GammaRegressor(alpha=1e-4, max_iter=500).fit(features[:, 1:], column) for column in sizes.T]
    coefficients = np.array([[fit.intercept_, *fit.coef_] for fit in fits])
    multiples = np.quantile(sizes / np.exp(features @ coefficients.T), _COVERAGES)
    table = {"lead_hours": _LEAD_HOURS, "coefficients": coefficients, "coverages": _COVERAGES, "multiples": multiples}
    lines = [f'  "{name}": {json.dumps(values.round(3).tolist())}' for name, values in table.items()]
    output.write_text("{\n" + ",\n".join(lines) + "\n}\n", "utf-8")


if __name__ == "__main__":
    main()
