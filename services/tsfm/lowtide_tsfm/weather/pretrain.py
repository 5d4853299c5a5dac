"""Train lowtide-weather from scratch: `python -m lowtide_tsfm.weather.pretrain --help`."""

from pathlib import Path

import click
import numpy as np
import torch

from lowtide.data.series import Floats
from lowtide.data.times import DAY
from lowtide.modelling.checkpoints import Checkpoint
from lowtide.training.loop import TrainingPlan, train
from lowtide_tsfm.mini.model import BUNDLED as BUNDLED_MINI
from lowtide_tsfm.mini.model import MiniForecaster
from lowtide_tsfm.weather.corpus import BENCHMARK_UNTIL, training_mix
from lowtide_tsfm.weather.examples import Example, GridDataset, WindowSampler, cut_window, make_example
from lowtide_tsfm.weather.features import TRAINED_HOURS
from lowtide_tsfm.weather.network import initial_weights, join_ensembles
from lowtide_tsfm.weather.training import TrainableWeather

_BATCH = 8
_LEARNING_RATE = 0.012
_VALIDATION_ORIGINS = range(BENCHMARK_UNTIL - 365 * DAY, BENCHMARK_UNTIL - 4 * DAY, 12 * DAY)


def _validation_examples(datasets: list[GridDataset], mini: MiniForecaster) -> list[Example]:
    windows = [
        cut_window(dataset, origin, days * 24, TRAINED_HOURS)
        for dataset in datasets
        for origin in _VALIDATION_ORIGINS
        for days in (7, 28)
    ]
    return [example for window in windows if (example := make_example(window, mini))]


@click.command()
@click.argument("data", type=click.Path(exists=True, file_okay=False, path_type=Path))
@click.option("--output", type=click.Path(path_type=Path), required=True, help="Folder for the checkpoint.")
@click.option(
    "--leave-out", "left_out", multiple=True, help="A benchmark grid to validate on instead. Repeat for each."
)
@click.option("--members", default=2, show_default=True, help="Networks to train apart, and average.")
@click.option("--steps", default=6_000, show_default=True, help="For each member.")
@click.option("--seed", default=0, show_default=True, help="That of the first member. The others count on from it.")
def main(data: Path, output: Path, left_out: tuple[str, ...], members: int, steps: int, seed: int) -> None:
    """Train on the folder of public data that docs/benchmarks.md describes."""
    torch.set_num_threads(1)
    torch.set_flush_denormal(True)
    output.mkdir(parents=True, exist_ok=True)
    mini = MiniForecaster(Checkpoint.open(BUNDLED_MINI))
    mix = training_mix(data, left_out)
    validation = _validation_examples(mix.validation, mini)

    def mape(network: TrainableWeather) -> float:
        with torch.no_grad():
            errors = [np.nanmean(np.abs(network(example).numpy() / example.truth - 1)) for example in validation]
        return 100 * float(np.mean(errors))

    def trained(member_seed: int) -> dict[str, Floats]:
        sampler = WindowSampler(mix.datasets, mix.shares, TRAINED_HOURS, member_seed)
        network = TrainableWeather(initial_weights(member_seed))
        # The last step's weights are kept unless they are worse than the first's, so validation chooses no checkpoint.
        plan = TrainingPlan(steps, _LEARNING_RATE, validations=1)
        train(network, lambda: network.loss(sampler.examples(_BATCH, mini)), lambda: mape(network), plan)
        return network.arrays()

    ensemble = TrainableWeather(join_ensembles([trained(seed + number) for number in range(members)]))
    click.echo(f"MAPE from 7 and 28 days on the {'left-out' if left_out else 'training'} grids: {mape(ensemble):.3f}")
    ensemble.save(output)


if __name__ == "__main__":
    main()
