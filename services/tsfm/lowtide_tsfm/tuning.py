"""What `lowtide finetune` may use of this service. Torch is imported only once tuning begins."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING

from lowtide.data.covariates import Covariates
from lowtide.data.series import Series
from lowtide.modelling.checkpoints import WEATHER, Checkpoint
from lowtide.settings import Compute
from lowtide.training.finetuning import Tuning
from lowtide_tsfm.service import BUNDLED, FAMILIES

if TYPE_CHECKING:
    from lowtide.training.loop import TrainingResult

__all__ = ["BUNDLED", "FAMILIES", "tune"]


def tune(
    checkpoint: Checkpoint,
    series: Sequence[Series],
    covariates: Mapping[str, Covariates],
    tuning: Tuning,
    compute: Compute,
    output: Path,
) -> "TrainingResult":
    """Tune a forecaster, and write its best weights into the folder `output`. `covariates` are by grid."""
    if checkpoint.family == WEATHER:
        from lowtide_tsfm.weather.finetune import finetune as finetune_weather

        return finetune_weather(checkpoint, series, covariates, tuning, output)
    from lowtide_tsfm.finetune import finetune

    return finetune(checkpoint, series, covariates, tuning, compute, output)
