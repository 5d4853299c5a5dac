"""What `lowtide finetune` may use of this service. Torch is imported only once tuning begins."""

from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING

from lowtide.data.series import Series
from lowtide.modelling.checkpoints import MINI, Checkpoint
from lowtide.settings import Compute
from lowtide.training.finetuning import Tuning
from lowtide_imputation.mini import model as mini

if TYPE_CHECKING:
    from lowtide.training.loop import TrainingResult

BUNDLED = {MINI: mini.BUNDLED}


def tune(
    checkpoint: Checkpoint, series: Sequence[Series], tuning: Tuning, compute: Compute, output: Path
) -> "TrainingResult":
    """Tune an imputer, and write its best weights into the folder `output`."""
    from lowtide_imputation.finetune import finetune

    return finetune(checkpoint, series, tuning, compute, output)
