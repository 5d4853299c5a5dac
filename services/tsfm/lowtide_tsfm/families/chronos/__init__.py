"""Chronos: T5, Bolt, 2 and later."""

import inspect
import logging
import warnings

from chronos import BaseChronosPipeline, Chronos2Pipeline, ChronosBoltPipeline, ChronosPipeline

from lowtide.modelling.checkpoints import Checkpoint
from lowtide.modelling.torch_runtime import missing_tensors, refuse_missing
from lowtide.settings import Compute
from lowtide_tsfm.families.base import TunableFoundation, from_local_folder
from lowtide_tsfm.families.chronos.chronos2 import Chronos2
from lowtide_tsfm.families.chronos.pipelines import Bolt, Multivariate, Sampling


def load(checkpoint: Checkpoint, compute: Compute) -> TunableFoundation:
    """The forecaster for the checkpoint's generation of Chronos. Raises NotReadyError if a tensor is missing."""
    pipeline = from_local_folder(BaseChronosPipeline, checkpoint)
    # It warns of every forecast that rolls past the native horizon. Its older modules log under their file's path.
    for name in ("chronos", inspect.getfile(type(pipeline))):
        logging.getLogger(name).setLevel(logging.ERROR)
    warnings.filterwarnings("ignore", "We recommend keeping prediction length")
    refuse_missing(missing_tensors(pipeline.inner_model, checkpoint.folder))
    if isinstance(pipeline, ChronosPipeline):
        return Sampling(checkpoint, compute, pipeline)
    if isinstance(pipeline, ChronosBoltPipeline):
        return Bolt(checkpoint, compute, pipeline)
    config = pipeline.model.chronos_config
    is_as_published = config.use_reg_token and config.input_patch_stride == config.input_patch_size
    if type(pipeline) is Chronos2Pipeline and is_as_published:
        return Chronos2(checkpoint, compute, pipeline)
    return Multivariate(checkpoint, compute, pipeline)
