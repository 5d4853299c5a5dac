"""A series' covariate runs, as the messages that they came in.

The gateway only chooses runs and passes them on, so it never turns their values into arrays and back.
"""

from collections.abc import Iterable
from functools import cached_property

import numpy as np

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
