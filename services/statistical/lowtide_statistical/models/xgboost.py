"""Boosted trees on the shared features."""

from collections.abc import Callable

from lowtide.data.series import Floats
from lowtide.data.times import DAY
from lowtide.modelling.interfaces import Card
from lowtide_statistical.boosting import BoostedTrees

_BINS = 48
ROUNDS = 80
SETTINGS = {
    "objective": "reg:pseudohubererror",
    "huber_slope": 1.0,
    "base_score": 0.0,
    "max_delta_step": 3.0,
    "learning_rate": 0.14,
    "max_depth": 5,
    "subsample": 0.6,
    "colsample_bytree": 0.4,
    "max_bin": _BINS,
    "nthread": 1,
    "verbosity": 0,
}


class Xgboost(BoostedTrees):
    card = Card(
        version="2",
        min_history=7 * DAY,
        fit_window=730 * DAY,
        auto_history=120 * DAY,
        uses_mix=True,
        uses_covariates=True,
    )

    def grow(self, inputs: Floats, target: Floats, weights: Floats) -> bytes:
        import xgboost

        rows = xgboost.QuantileDMatrix(inputs, target, max_bin=_BINS, nthread=1)
        rows.set_weight(weights)  # Afterwards, because weighted binning is slow and gains nothing.
        settings = SETTINGS | {"min_child_weight": min(20, len(target) / 50)}
        return bytes(xgboost.train(settings, rows, ROUNDS).save_raw("ubj"))

    def restore(self, trees: bytes) -> Callable[[Floats], Floats]:
        import xgboost

        booster = xgboost.Booster({"nthread": 1}, model_file=bytearray(trees))
        return booster.inplace_predict
