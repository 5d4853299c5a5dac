"""CalibrateFills."""

import numpy as np

from lowtide import wire
from lowtide.errors import InvalidInputError, LowtideError
from lowtide.v1 import conformal_pb2 as pb
from lowtide_conformal.fills import fill_bounds
from lowtide_conformal.handlers.messages import decode_intensities, decode_observed, encode_bounds


def calibrate_fills(request: pb.CalibrateFillsRequest) -> pb.CalibrateFillsResponse:
    """Each task gets its interval, or its own error."""
    return pb.CalibrateFillsResponse(results=map(_calibrate_one, request.tasks))


def _calibrate_one(task: pb.CalibrateFillsTask) -> pb.CalibrateFillsResult:
    try:
        observed = decode_observed(task.observed)
        wire.check_coverage(task.coverage)
        known = np.flatnonzero(~np.isnan(observed.values))
        trials = [(np.asarray(trial.hidden_indices, int), decode_intensities(trial.fills)) for trial in task.trials]
        sound = all(len(hidden) == len(fills) and np.isin(hidden, known).all() for hidden, fills in trials)
        if not sound or len(task.fills) != len(observed.values) - len(known):
            raise InvalidInputError("each gap needs one fill, and each trial one fill per observed value that it hid")
        bounds = fill_bounds(observed.values, decode_intensities(task.fills), trials, task.coverage)
    except LowtideError as error:
        return pb.CalibrateFillsResult(error=wire.encode_error(error))
    return pb.CalibrateFillsResult(interval=encode_bounds(bounds, task.coverage))
