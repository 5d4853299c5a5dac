"""Step 1: which models take part."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

from lowtide.data.times import HOUR
from lowtide.errors import LowtideError, NotReadyError, Reason
from lowtide.v1 import common_pb2
from lowtide_gateway.forecasting.catalog import AUTO, Listing, check_mode
from lowtide_gateway.forecasting.pipeline.task import ForecastTask, check_horizon, longest_horizon


@dataclass(frozen=True)
class Member:
    """A model that runs. The data suits it for the origins that start at `since` or later."""

    model: common_pb2.Model
    since: float = 0

    def takes(self, start: int) -> bool:
        """Whether it takes part in a forecast from this time."""
        return start >= self.since


@dataclass(frozen=True)
class ModelSelection:
    """`credited` is the model that the answer names: `auto`, or a named model, which is its own only member."""

    credited: common_pb2.Model
    members: Sequence[Member]
    outages: Sequence[LowtideError] = ()  # Of services whose models `auto` has to do without.

    @property
    def is_auto(self) -> bool:
        return self.credited.id == AUTO


def select_models(listing: Listing, task: ForecastTask) -> ModelSelection:
    """The models for a task, out of those that the services list. Raises if none can take it."""
    options = task.options
    series = task.series
    check_horizon(options.horizon.seconds, series.step)
    if options.model != AUTO:
        model = listing.resolve(options.model, options.mode, series.grid)
        check_horizon(options.horizon.seconds, series.step, model)
        return ModelSelection(model, [Member(model)])

    check_mode(options.model, options.mode)
    members = [_as_member(model, task) for model in listing.ensemble() if _suits(model, task)]
    if not members:
        raise (
            listing.outages[0]
            if listing.outages
            else NotReadyError("no member of auto is ready", reason=Reason.MODEL_NOT_READY)
        )
    return ModelSelection(listing.auto, members, listing.outages)


def _as_member(model: common_pb2.Model, task: ForecastTask) -> Member:
    has_history = task.series.start + task.span(model.auto_history.seconds)
    if not model.auto_needs_covariates:  # Only an older tsfm service sets that, for lowtide-weather.
        return Member(model, has_history)
    return Member(model, max(has_history, int(task.runs.issue_times[0])) if task.runs else math.inf)


def _suits(model: common_pb2.Model, task: ForecastTask) -> bool:
    series = task.series
    if model.needs_mix and not series.mix:
        return False
    if model.needs_hourly and series.step > HOUR:
        return False
    if model.auto_coarse_only and series.step <= HOUR:
        return False
    return task.options.horizon.seconds <= longest_horizon(series.step, model)
