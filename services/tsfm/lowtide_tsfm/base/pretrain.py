"""Train lowtide-base from scratch: `python -m lowtide_tsfm.base.pretrain --help`.

Of the 13 benchmark grids, the first stage learns from the weather alone, and the second from their intensities and
generation too. A model that leaves some grids out therefore needs only the second stage again.
"""

from collections.abc import Sequence
from contextlib import nullcontext
from dataclasses import dataclass, replace
from pathlib import Path

import click
import torch
from tqdm import tqdm

from lowtide.training.loop import TrainingPlan, descend, make_optimizers
from lowtide_tsfm.base.archives import Archive, Corpus, Origins
from lowtide_tsfm.base.checkpoints import save_network
from lowtide_tsfm.base.examples import Recipe, draw_batch
from lowtide_tsfm.base.network import BaseNetwork, forecast_loss

_WITHOUT_BENCHMARK = Recipe(simulated=36, benchmark=0, operators=10, reanalysis=2, world=16)
_WITH_BENCHMARK = Recipe(simulated=24, benchmark=20, operators=7, reanalysis=1, world=12, real_share=0.7)
_LEARNING_RATE = 4e-3
_WEIGHT_DECAY = 0.1
_WARM_UP_STEPS = 100
_SAVE_EVERY = 250


@dataclass(frozen=True)
class Run:
    first_stage: int  # Its steps, at the full learning rate.
    second_stage: int  # Its steps, over which the rate falls to nothing.
    seed: int
    left_out: Sequence[str]

    def up_to(self, step: int) -> dict[str, object]:
        """The options that have had a say in the steps up to this one."""
        shared: dict[str, object] = {"seed": self.seed, "first_stage": self.first_stage}
        if step <= self.first_stage:
            return shared
        return shared | {"second_stage": self.second_stage, "left_out": sorted(self.left_out)}


def train(network: BaseNetwork, corpus: Corpus, run: Run, progress: Path) -> None:
    """From the step that the file `progress` had got to, if there is one."""
    steps = run.first_stage + run.second_stage
    plan = TrainingPlan(steps, _LEARNING_RATE, _WEIGHT_DECAY, orthogonalize=True)
    optimizers = make_optimizers(dict(network.named_parameters()), plan)
    parts: list[BaseNetwork | torch.optim.Optimizer] = [network, *optimizers]
    done = 0
    progress.parent.mkdir(parents=True, exist_ok=True)
    if progress.exists():
        done, states, began_as = torch.load(progress, map_location="cpu", weights_only=True)
        if began_as != run.up_to(done):
            raise click.UsageError(f"{progress} is of a run with other options: {began_as}")
        for part, state in zip(parts, states, strict=True):
            part.load_state_dict(state)

    for step in tqdm(range(done + 1, steps + 1), "training", steps, initial=done, mininterval=10):
        torch.manual_seed(run.seed * 10_000_000 + step)  # So a run that is resumed draws what it would have drawn.
        in_first_stage = step <= run.first_stage
        batch = draw_batch(corpus, _WITHOUT_BENCHMARK if in_first_stage else _WITH_BENCHMARK, run.left_out)
        curves, _ = network(batch.history, batch.mix, batch.covariates, batch.week_hour)
        share = min(1, step / _WARM_UP_STEPS) if in_first_stage else (steps + 1 - step) / run.second_stage
        descend(network, forecast_loss(curves, batch.history, batch.truth), optimizers, share * plan.learning_rate)
        if step % _SAVE_EVERY == 0 or step == steps:
            unfinished = progress.with_suffix(".unfinished")
            torch.save((step, [part.state_dict() for part in parts], run.up_to(step)), unfinished)
            unfinished.replace(progress)


@torch.no_grad()
def day_one_mape(network: BaseNetwork, benchmark: Archive, grid: str) -> float:
    """From 28 days of intensity and weather, on every fifth day of the year before the test period."""
    last_day = benchmark.values.shape[1] // 24 - 5
    hours = 24 * torch.arange(last_day - 360, last_day, 5)
    rows = torch.full_like(hours, benchmark.grids.index(grid))
    windows = replace(benchmark, mix=None).cut(Origins(rows, hours, torch.zeros_like(hours), 28 * 24, 96))
    curves, _ = network(windows.history, windows.mix, windows.covariates, windows.week_hour)
    return 100 * float((curves[:, 0] / windows.truth - 1).abs().nanmean())


@click.command()
@click.argument("data", type=click.Path(exists=True, file_okay=False, path_type=Path))
@click.option("--output", type=click.Path(path_type=Path), required=True, help="Folder for the checkpoint.")
@click.option("--progress", type=click.Path(path_type=Path), required=True, help="File to save to, and resume from.")
@click.option("--first-stage", default=2_500, show_default=True, help="Its steps, of 64 examples each.")
@click.option("--second-stage", default=9_000, show_default=True, help="With 0, copies of --progress can go on apart.")
@click.option("--leave-out", "left_out", multiple=True, help="A benchmark grid not to train on. Repeat for each.")
@click.option("--width", default=128, show_default=True, help="A multiple of 32.")
@click.option("--layers", default=5, show_default=True)
@click.option("--device", default="cpu", show_default=True, help="Such as cuda.")
@click.option("--bfloat16/--float32", default=False, help="For the transformer. Only new processors gain by it.")
@click.option("--threads", default=1, show_default=True)
@click.option("--seed", default=0, show_default=True)
def main(
    data: Path,
    output: Path,
    progress: Path,
    first_stage: int,
    second_stage: int,
    left_out: tuple[str, ...],
    width: int,
    layers: int,
    device: str,
    bfloat16: bool,
    threads: int,
    seed: int,
) -> None:
    """Train on the folder of public data that docs/benchmarks.md describes."""
    torch.set_num_threads(threads)
    torch.set_flush_denormal(True)
    torch.manual_seed(seed)
    run = Run(first_stage, second_stage, seed, left_out)
    # Examples are drawn and simulated on the device too. The context costs time, and the CPU needs none.
    with nullcontext() if device == "cpu" else torch.device(device):
        corpus = Corpus.read(data)
        if unknown := set(left_out) - set(corpus.benchmark.grids):
            raise click.BadParameter(f"no benchmark grid: {', '.join(sorted(unknown))}", param_hint="--leave-out")
        network = BaseNetwork(width, layers)
        network.precision = torch.bfloat16 if bfloat16 else torch.float32
        train(network, corpus, run, progress)
        for grid in dict.fromkeys(corpus.benchmark.grids):
            seen = "left out" if not second_stage or grid in left_out else "trained on"
            click.echo(f"{grid}, {seen}: MAPE {day_one_mape(network, corpus.benchmark, grid):.2f}")
    if second_stage:
        output.mkdir(parents=True, exist_ok=True)
        save_network(network, output)


if __name__ == "__main__":
    main()
