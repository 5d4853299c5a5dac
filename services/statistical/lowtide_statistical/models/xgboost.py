"""Boosted trees on the shared features."""

from collections.abc import Callable

from lowtide.data.series import Floats
from lowtide.data.times import DAY
from lowtide.modelling.interfaces import ModelSpec
from lowtide_statistical.boosting import BoostedTrees

_BINS = 48
_ROWS_FOR_BINS = 1500  # Finding the bins from every row would take as long as growing the trees.
_ROUNDS = 100
_SETTINGS = {
    "objective": "reg:pseudohubererror",
    "huber_slope": 1.0,
    "base_score": 0.0,
    "max_delta_step": 3.0,
    "learning_rate": 0.1,
    "max_depth": 6,
    "colsample_bynode": 0.25,
    "reg_lambda": 30,
    "max_bin": _BINS,
    "nthread": 1,
    "verbosity": 0,
}


class Xgboost(BoostedTrees):
    spec = ModelSpec(
        version="3",
        min_history=7 * DAY,
        fit_window=730 * DAY,
        auto_history=120 * DAY,
        uses_mix=True,
        uses_covariates=True,
    )

    def train_trees(self, inputs: Floats, target: Floats, weights: Floats) -> bytes:
        import xgboost

        bins = xgboost.QuantileDMatrix(inputs[:: 1 + len(inputs) // _ROWS_FOR_BINS], max_bin=_BINS, nthread=1)
        rows = xgboost.QuantileDMatrix(inputs, target, weight=weights, ref=bins, max_bin=_BINS, nthread=1)
        settings = _SETTINGS | {"min_child_weight": min(20, len(target) / 50)}
        return bytes(xgboost.train(settings, rows, _ROUNDS).save_raw("ubj"))

    def load_trees(self, trees: bytes) -> Callable[[Floats], Floats]:
        import xgboost

        booster = xgboost.Booster({"nthread": 1}, model_file=bytearray(trees))
        return booster.inplace_predict
