"""LightGBM on the shared features. Needs the `lightgbm` extra."""

from collections.abc import Callable

import numpy as np

from lowtide.data.series import Floats
from lowtide.data.times import DAY
from lowtide.modelling.interfaces import ModelSpec
from lowtide_statistical.boosting import BoostedTrees

_ROUNDS = 200
_SETTINGS = {
    "objective": "huber",
    "alpha": 1.5,
    "learning_rate": 0.08,
    "num_leaves": 24,
    "feature_fraction": 0.4,
    "max_bin": 48,
    "feature_pre_filter": False,
    "force_col_wise": True,
    "num_threads": 1,
    "verbosity": -1,
}


class Lightgbm(BoostedTrees):
    spec = ModelSpec(version="3", min_history=7 * DAY, fit_window=730 * DAY, uses_mix=True, uses_covariates=True)

    def train_trees(self, inputs: Floats, target: Floats, weights: Floats) -> bytes:
        import lightgbm

        settings = _SETTINGS | {"min_data_in_leaf": min(100, len(target) // 20 + 1)}
        booster = lightgbm.train(settings, lightgbm.Dataset(inputs, target, weight=weights), _ROUNDS)
        return booster.model_to_string().encode()

    def load_trees(self, trees: bytes) -> Callable[[Floats], Floats]:
        import lightgbm

        booster = lightgbm.Booster(model_str=trees.decode())
        return lambda inputs: np.asarray(booster.predict(inputs, num_threads=1))
