"""What the client needs for deleting, exporting covariates and backups."""

import os
import tempfile
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from itertools import groupby
from pathlib import Path
from typing import IO

import numpy as np
import pandas as pd

from lowtide import wire
from lowtide.data.covariates import Run
from lowtide.data.frames import RUN_NUMBER, RUN_STEP
from lowtide.data.times import HOUR
from lowtide.errors import InvalidInputError
from lowtide.sdk.client.results import stack
from lowtide.serving.backups.framing import SIGNATURE
from lowtide.serving.backups.uploads import pieces_of
from lowtide.v1 import upkeep_pb2


@dataclass(frozen=True)
class Deleted:
    """How much of each kind a deletion took, or would take. `lowtide.v1.DeleteGridResponse` documents the fields."""

    observations: int
    forecasts: int
    covariate_runs: int
    fits: int
    replays: int
    sent_series: int
    notes: tuple[str, ...]


def deletion_of(response: upkeep_pb2.DeleteGridResponse) -> Deleted:
    return Deleted(
        observations=response.observation_count,
        forecasts=response.forecast_count,
        covariate_runs=response.covariate_run_count,
        fits=response.fit_count,
        replays=response.replay_count,
        sent_series=response.sent_series_count,
        notes=tuple(response.notes),
    )


def covariate_table(parts: Sequence[upkeep_pb2.ExportCovariatesResponse]) -> pd.DataFrame:
    """`grid, issue_time, time` and a column for each variable.

    Runs of one issue time share their rows, unless that would change them. Then two more columns tell them apart.
    """
    runs = [run for part in parts for message in part.runs for run in wire.decode_runs([message]).runs]
    # Variables are numbered here, because `stack` would take a name such as `lead_time` for times.
    names = sorted({name for run in runs for name in run.variables})
    numbers = {name: str(number) for number, name in enumerate(names)}
    issues = [list(own) for _, own in groupby(runs, key=lambda run: run.issued)]
    blocks = [
        {
            "grid": parts[0].grid,
            "issue_time": run.issued,
            "time": np.arange(run.start, run.end, run.step),
            RUN_NUMBER: place,
            RUN_STEP: run.step,
            **{numbers[name]: values for name, values in run.variables.items()},
        }
        for own in issues
        for place, run in enumerate(own, 1)
    ]
    keys = ["grid", "issue_time", "time"]
    table = stack(blocks)
    if all(map(_can_share_rows, issues)):
        table = table.groupby(keys, as_index=False).last()
    else:
        keys += [RUN_NUMBER, RUN_STEP]
    return table[[*keys, *numbers.values()]].set_axis([*keys, *names], axis="columns")


def _can_share_rows(runs: Sequence[Run]) -> bool:
    """Whether models see the same in runs of one issue time as in the one run that their rows read back as."""
    if len(runs) == 1:  # A single row shows no step, and is taken for an hour.
        return runs[0].step == HOUR or runs[0].end - runs[0].start > runs[0].step
    return all(run.step == HOUR and run.start % HOUR == 0 and run.end - run.start > HOUR for run in runs)


@contextmanager
def new_backup(path: Path) -> Iterator[IO[bytes]]:
    """A scratch file that takes the place of `path` once it is whole and on disk. Only its owner may read it."""
    path = path.resolve()
    _check_replaceable(path)
    descriptor, name = tempfile.mkstemp(prefix=f".{path.name}.", dir=path.parent)
    scratch = Path(name)
    try:
        with os.fdopen(descriptor, "wb") as file:
            yield file
            file.flush()
            os.fsync(descriptor)
        scratch.replace(path)
    finally:
        scratch.unlink(missing_ok=True)


@contextmanager
def restore_requests(path: Path, replace: bool) -> Iterator[Iterator[upkeep_pb2.RestoreBackupRequest]]:
    """A backup as the messages of RestoreBackup, read as they are sent."""
    with path.open("rb") as file:
        yield (upkeep_pb2.RestoreBackupRequest(data=piece, replace=replace) for piece in pieces_of(file))


def _check_replaceable(path: Path) -> None:
    """A slip of the hand could name the database itself."""
    if not path.parent.is_dir() or (path.exists() and not path.is_file()):
        raise InvalidInputError(f"{path} cannot be written: it is no plain file, or its folder does not exist")
    if path.exists():
        with path.open("rb") as file:
            if not SIGNATURE.startswith(file.read(len(SIGNATURE))):
                raise InvalidInputError(f"{path} exists and is not a Lowtide backup; remove it, or choose another name")
