"""What the benchmarks share."""

import threading
import time
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import TypeVar

import click
import numpy as np
import pandas as pd
import psutil

from lowtide.data.frames import to_seconds
from lowtide.data.scores import DistributionScores, score
from lowtide.data.series import Series
from lowtide.sdk.files.hints import Hints
from lowtide.sdk.files.reading import read_series

T = TypeVar("T")

data_argument = click.argument("data", type=click.Path(exists=True, file_okay=False, path_type=Path))
environments_argument = click.argument("environments", type=click.Path(file_okay=False, path_type=Path))


def series_in(path: Path) -> list[Series]:
    return read_series(path, Hints())


def score_table(table: pd.DataFrame, truth: Series, horizon: int = 96) -> dict[str, float]:
    """Score one grid's forecasts, which the table holds one after another."""
    table = table.assign(actual=truth.at(to_seconds(table["time"])))
    scores = score(*(table[name].to_numpy().reshape(-1, horizon) for name in ("forecast", "actual", "lower", "upper")))
    if "mean" in table:
        quantiles = {float(name[1:]): table[name].to_numpy() for name in table.filter(regex=r"^q0\.")}
        totals = DistributionScores()
        totals.add(table["actual"].to_numpy(), table["forecast"].to_numpy(), table["mean"].to_numpy(), quantiles)
        scores |= totals.percentages()
    return scores


def report(title: str, table: pd.DataFrame, decimals: int = 2) -> None:
    click.echo(f"\n## {title}\n\n{table.round(decimals).to_string()}")


def in_turn(names: Iterable[T], number: int) -> list[T]:
    """Reverse the order in every other round, so that no one gains from going first."""
    return list(names)[:: -1 if number % 2 else 1]


def seconds(work: Callable[[], object], repeats: int) -> np.ndarray:
    spent = []
    for _ in range(repeats):
        began = time.perf_counter()
        work()
        spent.append(time.perf_counter() - began)
    return np.array(spent)


@contextmanager
def peak_memory(*, own: bool = True) -> Iterator[list[float]]:
    """The highest summed resident memory, in GB, of this process's children and, with `own`, of itself."""
    peak = [0.0]
    done = threading.Event()
    process = psutil.Process()

    def sample() -> None:
        while not done.wait(0.1):
            with suppress(psutil.Error):
                members = [process] * own + process.children(recursive=True)
                peak[0] = max(peak[0], sum(member.memory_info().rss for member in members) / 1e9)

    sampler = threading.Thread(target=sample)
    sampler.start()
    try:
        yield peak
    finally:
        done.set()
        sampler.join()
