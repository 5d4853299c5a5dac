"""The imputation service's models."""

from collections.abc import Callable

from lowtide.modelling.checkpoints import MINI, Checkpoint, displaced, load_checkpoints
from lowtide.modelling.interfaces import UnavailableModel
from lowtide.settings import Settings
from lowtide_imputation.imputer import Imputer
from lowtide_imputation.interpolation import CubicSpline, LinearInterpolation, NearestDay
from lowtide_imputation.mini.model import BUNDLED, MiniImputer

DEFAULT = MINI


def load_models(settings: Settings) -> dict[str, Imputer | UnavailableModel]:
    """Every imputer by name. One that cannot run is unavailable, with the reason."""
    required = settings.require_checkpoints

    def moment(checkpoint: Checkpoint) -> Imputer:
        from lowtide_imputation.moment import MomentImputer

        imputer = MomentImputer(checkpoint, settings.compute)
        if required:
            imputer.self_test()
        return imputer

    families: dict[str, Callable[[Checkpoint], Imputer]] = {MINI: MiniImputer, "moment": moment}
    loaded = load_checkpoints(settings.checkpoints, "impute", families, {MINI: BUNDLED}, required=required)
    built_in = {"linear": LinearInterpolation(), "cubic-spline": CubicSpline(), "nearest-day": NearestDay()}
    return {**loaded, **built_in, **dict(displaced(name) for name in loaded if name in built_in)}
