"""A series' covariate runs, as the messages that they came in.

The gateway chooses runs and passes them on, so it turns their values into arrays only to look at them.
"""

import copy
import hashlib
from collections.abc import Iterable
from functools import cached_property

import numpy as np

from lowtide import wire
from lowtide.data.covariates import Run
from lowtide.data.series import Ints
from lowtide.v1.common_pb2 import CovariateRun


class Runs:
    """Checked runs, oldest first. Of two with one issue time, the one that was given later stays the later."""

    def __init__(self, messages: Iterable[CovariateRun] = ()) -> None:
        self.messages = sorted(messages, key=lambda run: run.issue_time.seconds)

    def __len__(self) -> int:
        return len(self.messages)

    @cached_property
    def issue_times(self) -> Ints:
        return np.array([run.issue_time.seconds for run in self.messages], np.int64)

    @cached_property
    def ends(self) -> Ints:
        """When each one's last step ends."""
        ends = [run.start_time.seconds + run.step.seconds * len(run.variables[0].values) for run in self.messages]
        return np.array(ends, np.int64)

    @cached_property
    def names(self) -> set[str]:
        """The variables of all the runs."""
        return {variable.name for run in self.messages for variable in run.variables}

    def known_at(self, issued: int, since: int) -> list[CovariateRun]:
        """The runs issued at or before `issued` that reach past `since`."""
        chosen = np.flatnonzero((self.issue_times <= issued) & (self.ends > since))
        return [self.messages[number] for number in chosen.tolist()]

    def digest(self) -> bytes:
        """Of all that they hold."""
        each = [hashlib.sha256(run.SerializeToString()).digest() for run in self.messages]
        return hashlib.sha256(b"".join(each)).digest()

    def decoded(self) -> list[Run]:
        """As arrays, without checking them again."""
        return [
            Run(run.issue_time.seconds, run.start_time.seconds, run.step.seconds, wire.decode_columns(run.variables))
            for run in self.messages
        ]

    def without(self, variables: Iterable[tuple[int, str]]) -> "Runs":
        """Less some variables, each named with its run's place. Older runs show through them."""
        messages = list(self.messages)
        for number, name in variables:
            kept = [column for column in messages[number].variables if column.name != name]
            messages[number] = copy.deepcopy(messages[number])
            messages[number].ClearField("variables")
            messages[number].variables.extend(kept)
        return Runs(run for run in messages if run.variables)
