"""Fine-tuning lowtide-weather, which needs the grids' covariates as well as their history."""

from collections.abc import Mapping, Sequence
from pathlib import Path

import numpy as np
import torch

from lowtide.data.covariates import Covariates
from lowtide.data.series import Series
from lowtide.data.times import HOUR
from lowtide.errors import InvalidInputError
from lowtide.modelling.checkpoints import Checkpoint
from lowtide.training.finetuning import Tuning, too_short_error
from lowtide.training.loop import TrainingResult, tune
from lowtide_tsfm.finetune import as_hourly
from lowtide_tsfm.weather.examples import Example, GridDataset, cut_window, make_example
from lowtide_tsfm.weather.features import CONTEXT_HOURS, MIN_HISTORY_HOURS, REACH_HOURS
from lowtide_tsfm.weather.model import WeatherForecaster
from lowtide_tsfm.weather.training import TrainableWeather

_LEARNING_RATES = {"head": 2e-3, "full": 1e-3}
_TRAINING_EXAMPLES = 600
_VALIDATION_EXAMPLES = 96


def finetune(
    checkpoint: Checkpoint, series: Sequence[Series], covariates: Mapping[str, Covariates], tuning: Tuning, output: Path
) -> TrainingResult:
    """Tune on `series` with each grid's `covariates`, and write the best weights into the folder `output`.

    The result's errors are mean absolute errors on the validation period, in percent of the true values' mean.
    """
    lacking = [one.grid for one in series if not covariates[one.grid].runs]
    if lacking:
        raise InvalidInputError(f"lowtide-weather learns from covariates; pass --covariates for {', '.join(lacking)}")
    model = WeatherForecaster(checkpoint)
    datasets = [GridDataset(as_hourly(one), covariates[one.grid]) for one in series]
    cutoff = tuning.cutoff([dataset.series for dataset in datasets])
    horizon = min(tuning.horizon, REACH_HOURS)
    rng = np.random.default_rng(tuning.seed)

    def examples(period: str, earliest: float, latest: float, count: int) -> list[Example]:
        """From up to `count` origins whose whole horizon lies between the two times."""
        origins = [
            (dataset, origin)
            for dataset in datasets
            for origin in range(
                dataset.series.start + MIN_HISTORY_HOURS * HOUR, dataset.series.end - horizon * HOUR + 1, HOUR
            )
            if earliest <= origin <= latest - horizon * HOUR
        ]
        found = []
        for index in rng.permutation(len(origins))[:count]:
            dataset, origin = origins[index]
            back = min(CONTEXT_HOURS, (origin - dataset.series.start) // HOUR)
            if example := make_example(cut_window(dataset, origin, back, horizon), model.mini):
                found.append(example)
        if not found:
            raise too_short_error(f"the {period} period holds no forecast of {horizon} h with covariates")
        return found

    training = examples("training", 0, cutoff, min(_TRAINING_EXAMPLES, tuning.steps * tuning.batch_size))
    validation = examples("validation", cutoff, np.inf, _VALIDATION_EXAMPLES)
    network = TrainableWeather(model.weights)
    head = [weights for name, weights in network.named().items() if ".head" in name]

    def validation_error() -> float:
        errors = [
            np.nanmean(np.abs(network(one).numpy() - one.truth)) / max(np.nanmean(one.truth), 1) for one in validation
        ]
        return 100 * float(np.mean(errors))

    def next_batch() -> list[Example]:
        return [training[index] for index in rng.integers(len(training), size=tuning.batch_size)]

    threads = torch.get_num_threads()
    torch.set_num_threads(1)  # On matrices this small, threads gain nothing, and on a busy machine wait for each other.
    try:
        result = tune(network, head, lambda: network.loss(next_batch()), validation_error, tuning, _LEARNING_RATES)
    finally:
        torch.set_num_threads(threads)
    network.save(output)
    return result
