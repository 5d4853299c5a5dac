"""Step 2: where each forecast sets out from."""

from lowtide.data.arrays import round_up
from lowtide.data.times import format_step_start, steps_in
from lowtide.errors import InvalidInputError, Reason
from lowtide.modelling.past import Origin, visible
from lowtide_gateway.forecasting.pipeline.task import ForecastTask

_MOST_STALE_WEEKS = 2


def origin_for(task: ForecastTask, issued: int) -> Origin | None:
    """The origin of the forecast for one issue time, or None if nothing was observed before it.

    It starts where the data ends, even if that is hours before the issue time. So stale data gets the wider interval
    of its true lead time.
    """
    step = task.series.step
    known = visible(task.series, issued, step)
    if not len(known.values):
        return None
    # Weeks on, only the weekly pattern is left. The issue time is moved back by whole weeks, and the answer forward.
    week = 7 * task.period * step
    skipped_weeks = max(0, (issued - known.end) // week - _MOST_STALE_WEEKS)
    issued -= skipped_weeks * week
    steps = steps_in(issued + task.options.horizon.seconds - known.end, step)
    # In whole days, so that the last leads have neighbours to pool their residuals with.
    return Origin(known.end, issued, round_up(steps, task.period))


def no_history(issued: int, step: int) -> InvalidInputError:
    """The error for an issue time that has no origin."""
    return InvalidInputError(
        f"it has no observation before {format_step_start(issued, step)}", reason=Reason.HISTORY_TOO_SHORT
    )
