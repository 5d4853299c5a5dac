"""A caller who sends the last 30 days each time gains the days before them, as earlier calls sent them.

The id only says where to look. The held past is used only while the caller's window slides along one and the same
series. A window that is cut shorter has had data removed, and starts afresh.
"""

from contextlib import suppress
from dataclasses import replace

import numpy as np

from lowtide import wire
from lowtide.data.covariates import Run
from lowtide.data.series import MAX_STEPS, Floats, Series
from lowtide.data.times import DAY, period_of
from lowtide.errors import UnavailableError
from lowtide.modelling.past import scaled
from lowtide.v1.pipeline_pb2 import ForecastInput
from lowtide_gateway.forecasting.batching_client import BatchingClient
from lowtide_gateway.forecasting.inputs import LONGEST_RUN, GridData, useful_history
from lowtide_gateway.forecasting.pipeline.covariate_runs import Runs
from lowtide_gateway.store import sent_series
from lowtide_gateway.store.sent_series import SentQuery, SentRow

_LEAST_DISTINCT_VALUES = 6  # A flat stretch, such as a day of zeros, could be any grid's.
_MOSTLY = 0.75
_ORDINARY_REVISIONS = 0.05  # Of the level, on average over the steps that both have.


async def with_sent_history(client: BatchingClient, key: str, sent: GridData) -> GridData:
    """The sent data, led by what is cached of the same series from before it. The cache then holds both."""
    data = sent
    window = sent.series.end - sent.series.start
    # Callers often move the start of their window by whole days, and its end by the hour.
    longest_earlier_window = window + scaled(DAY, sent.series.step)
    query = SentQuery(key, sent.series.start, longest_earlier_window)
    with suppress(UnavailableError):  # What was sent is enough for an answer.
        message = await client.read_together(sent_series.find, query)
        data, useful = await client.compute(_extend, sent, message)
        await client.write(sent_series.save, SentRow(key, window, useful))
    return data


def _extend(sent: GridData, earlier: ForecastInput | None) -> tuple[GridData, ForecastInput]:
    """The sent data with whatever it continues, and the part of that which is worth keeping."""
    data = sent
    if earlier:
        held = GridData(wire.decode_series(earlier.series), Runs(earlier.covariates))
        if _is_continued_by(held.series, sent.series):
            data = _joined(held, sent)
    return data, _encode_useful_part(data)


def _is_continued_by(held: Series, sent: Series) -> bool:
    """Whether they mostly agree to the digit on the first day that they share, and differ after it only by revisions.

    A correction that reaches back to the first sent day, such as of the unit, probably reaches further.
    """
    if (sent.start - held.start) % sent.step or held.mix.keys() != sent.mix.keys():
        return False
    since = max(held.start, sent.start)
    until = min(held.end, sent.end)
    held, sent = held.between(since, until), sent.between(since, until)
    agreed = np.sort(held.values[held.values == sent.values])
    if 1 + np.count_nonzero(agreed[1:] != agreed[:-1]) < _LEAST_DISTINCT_VALUES:
        return False
    shared = np.flatnonzero(~np.isnan(held.values + sent.values))
    first_day = shared[: max(period_of(sent.step), _LEAST_DISTINCT_VALUES)]
    columns = [(held.values, sent.values), *((held.mix[source], sent.mix[source]) for source in sent.mix)]
    if not all(_mostly_agree(old[first_day], new[first_day]) for old, new in columns):
        return False
    now = sent.values[shared]
    return bool(np.abs(held.values[shared] - now).sum() <= _ORDINARY_REVISIONS * now.sum())


def _mostly_agree(old: Floats, new: Floats) -> bool:
    return bool(np.count_nonzero((old == new) | (np.isnan(old) & np.isnan(new))) >= _MOSTLY * len(old))


def _runs_are_continued_by(held: Runs, sent: Runs) -> bool:
    """Whether they have the same variables, and the first sent run is held just as it is."""
    if not sent or held.names != sent.names:
        return False
    [first] = wire.decode_runs(sent.messages[:1]).runs
    issued_with_it = wire.decode_runs(run for run in held.messages if run.issue_time.seconds == first.issued)
    return any(_are_equal(run, first) for run in issued_with_it.runs)


def _are_equal(one: Run, other: Run) -> bool:
    if (one.start, one.step, one.variables.keys()) != (other.start, other.step, other.variables.keys()):
        return False
    return all(np.array_equal(values, other.variables[name], equal_nan=True) for name, values in one.variables.items())


def _joined(held: GridData, sent: GridData) -> GridData:
    """From its start on, the sent data stands alone: what it leaves out stays out."""
    later = sent.series
    earliest = later.end - min(useful_history(later.step), MAX_STEPS * later.step)
    earlier = held.series.between(earliest, later.start)
    if not len(earlier.values):
        return sent
    mix = {source: np.concatenate([earlier.mix[source], amounts]) for source, amounts in later.mix.items()}
    values = np.concatenate([earlier.values, later.values])
    series = replace(later, start=earlier.start, values=values, mix=mix, estimated=None)

    runs = sent.runs.messages
    if _runs_are_continued_by(held.runs, sent.runs):
        # Callers cut their runs about where they cut their history.
        until = min(runs[0].issue_time.seconds, later.start + DAY)
        runs = [run for run in held.runs.messages if run.issue_time.seconds < until] + runs
    return GridData(series, Runs(runs))


def _encode_useful_part(data: GridData) -> ForecastInput:
    series = data.series.between(data.series.end - useful_history(data.series.step), data.series.end)
    runs = [run for run in data.runs.messages if run.issue_time.seconds >= series.start - LONGEST_RUN]
    return ForecastInput(series=wire.encode_series(series), covariates=runs)
