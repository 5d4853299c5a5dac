"""A caller who sends the last 30 days each time gains the days before them, as earlier calls sent them.

The id only says where to look. The held past is used only if the data shows it to be the same series.
"""

from contextlib import suppress
from dataclasses import replace

import numpy as np

from lowtide import wire
from lowtide.data.covariates import Covariates
from lowtide.data.series import MAX_STEPS, Series
from lowtide.data.times import DAY
from lowtide.errors import UnavailableError
from lowtide.modelling.past import period_of
from lowtide.v1.pipeline_pb2 import ForecastInput
from lowtide_gateway.backends.fanout import Fanout
from lowtide_gateway.handlers.inputs import LONGEST_RUN, GridData, useful_history
from lowtide_gateway.store import sent_series

_LEAST_SHARED_STEPS = 12
_ORDINARY_REVISIONS = 0.05  # Of the level, on average over the steps that both have.


async def with_longer_past(fanout: Fanout, record: str, sent: GridData) -> GridData:
    """The sent data, led by what the record holds of the same series from before it. The record then holds that."""
    data = sent
    with suppress(UnavailableError):  # What was sent is enough for an answer.
        message = await fanout.read(sent_series.starting_before, (record, sent.series.start))
        if message:
            held = GridData(wire.decode_series(message.series), wire.decode_runs(message.covariates))
            if _is_continued_by(held.series, sent.series):
                data = _joined(held, sent)
        await fanout.write(sent_series.save, (record, _encode_useful_part(data)))
    return data


def _is_continued_by(held: Series, sent: Series) -> bool:
    """Whether they agree to the digit on the first day that they share, and differ after it only by revisions.

    A correction that reaches back to the first sent day, such as of the unit, probably reaches further.
    """
    if (sent.start - held.start) % sent.step or held.mix.keys() != sent.mix.keys():
        return False
    before = held.at(sent.times)
    shared = np.flatnonzero(~np.isnan(before + sent.values))
    first_day = shared[: max(period_of(sent.step), _LEAST_SHARED_STEPS)]
    if len(first_day) < max(period_of(sent.step), _LEAST_SHARED_STEPS):
        return False
    mix_before = held.between(sent.start, sent.end).mix
    pairs = [(before, sent.values), *((mix_before[source], sent.mix[source]) for source in sent.mix)]
    if not all(np.array_equal(old[first_day], new[first_day], equal_nan=True) for old, new in pairs):
        return False
    return bool(np.abs(before - sent.values)[shared].mean() <= _ORDINARY_REVISIONS * sent.values[shared].mean())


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

    runs = sent.covariates.runs
    if runs and held.covariates.names == sent.covariates.names:
        # Callers cut their runs about where they cut their history.
        until = min(runs[0].issued, later.start + DAY)
        runs = [run for run in held.covariates.runs if run.issued < until] + runs
    return GridData(series, Covariates(runs))


def _encode_useful_part(data: GridData) -> ForecastInput:
    series = data.series.between(data.series.end - useful_history(data.series.step), data.series.end)
    runs = [run for run in data.covariates.runs if run.issued >= series.start - LONGEST_RUN]
    return ForecastInput(series=wire.encode_series(series), covariates=wire.encode_runs(runs))
