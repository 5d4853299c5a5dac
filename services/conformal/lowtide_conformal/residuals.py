"""Hindcasts and what then happened, lined up lead by lead with a new forecast."""

from collections.abc import Mapping, Sequence
from typing import TypeAlias

import numpy as np

from lowtide.data.series import Floats

Hindcasts: TypeAlias = Mapping[int, Floats]  # One model's, by their start.

_FIRST_LEADS_PER_CYCLE = 8  # An eighth of a day shows how closely a model follows the newest observation.


def lay_out(members: Sequence[Hindcasts], midnights: range, cut: int, steps: int, period: int) -> Floats:
    """The hindcasts from `midnights` as [day, member, lead], as long as `align` needs them, with NaN for none."""
    length = max(cut + steps, period + _first_leads(period)) if cut else steps
    table = np.full((len(midnights), len(members), length), np.nan, np.float32)
    for column, member in enumerate(members):
        for row, midnight in enumerate(midnights):
            if midnight in member:
                values = member[midnight][:length]
                table[row, column, : len(values)] = values
    return table


def align(
    hindcasts: Floats, history: Floats, cut: int, steps: int, period: int, offset: Floats
) -> tuple[Floats, Floats]:
    """For forecasts of `steps` from `cut` steps after midnight: each member's hindcasts as if made at that time of day.

    `hindcasts` holds what `lay_out` gave for each case, and each row of `history` ends where its forecast starts.
    `offset` is added to intensities before their logarithm is taken. The result is the hindcasts, [case, day, member,
    lead], and their truth, [case, day, lead], which is NaN where a step is a gap or still to come.

    Hindcasts start at midnight. For a forecast from 14:00 their first 14 hours are cut off, so each lead falls on the
    forecast's own time of day, and lies as far into the day's weather run. What is left is then brought up to date.
    """
    cases, days, _, length = hindcasts.shape
    truth = np.full((cases, days * period + max(cut, length)), np.nan, np.float32)
    known = history[:, -(days * period + cut) :]
    truth[:, days * period + cut - known.shape[1] : days * period + cut] = known
    actual = np.lib.stride_tricks.sliding_window_view(truth, length, axis=1)[:, : days * period : period]
    if cut:
        hindcasts = _updated_to_origin(hindcasts, actual, cut, period, offset[:, None, None])
    return hindcasts[..., :steps], actual[..., cut : cut + steps]


def _first_leads(period: int) -> int:
    return max(1, period // _FIRST_LEADS_PER_CYCLE)


def _updated_to_origin(hindcasts: Floats, actual: Floats, cut: int, period: int, offset: Floats) -> Floats:
    """The hindcasts from step `cut` on, as each member would have revised them on seeing the steps before.

    Errors persist, so the error of the last step before the cut predicts a part of each later one. A member is
    credited with that part only as far as it really responds to its newest observation, which `ewma` hardly does.
    """
    logs = np.log(hindcasts + offset)
    errors = np.log(actual[:, :, None] + offset) - logs
    last_error = errors[..., cut - 1 : cut]
    # The square errs on the side of less credit, and so of a wider interval.
    credited = _responsiveness(logs, errors, period) ** 2 * np.nan_to_num(last_error)
    predicted = credited.astype(np.float32) * _leave_one_out_slopes(last_error, errors[..., cut:])
    revised: Floats = np.maximum(np.exp(logs[..., cut:] + predicted) - offset, 0)
    return revised


def _responsiveness(logs: Floats, errors: Floats, period: int) -> Floats:
    """By member, from 0 to 1: how much each revises its forecast at midnight, over how much it should have.

    One without hindcasts on neighbouring days is a slow foundation model, and those do follow the newest values.
    """
    next_hours = slice(period, period + _first_leads(period))
    yesterdays = logs[:, :-1, :, next_hours]
    last_error = errors[:, :-1, :, period - 1 : period]
    revised_by = _slopes(last_error, logs[:, 1:, :, : yesterdays.shape[-1]] - yesterdays).sum(-1, keepdims=True)
    should_have = _slopes(last_error, errors[:, :-1, :, next_hours]).sum(-1, keepdims=True)
    has_pairs = ~np.isnan(logs[:, :-1, :, :1] + logs[:, 1:, :, :1]).all(1, keepdims=True)
    return np.where(has_pairs, (revised_by / np.maximum(should_have, 1e-3)).clip(0, 1), np.float32(1))


def _slopes(predictors: Floats, responses: Floats) -> Floats:
    """[case, 1, member, lead]: the least-squares slope of effects on causes, over the days."""
    products, squares = _moments(predictors, responses)
    slopes: Floats = products.sum(1, keepdims=True) / (squares.sum(1, keepdims=True) + 1e-9)
    return slopes


def _leave_one_out_slopes(predictors: Floats, responses: Floats) -> Floats:
    """[case, day, member, lead]: the same over all other days. A slope that had seen the day would leak it."""
    other_days = 1 - np.eye(predictors.shape[1], dtype=np.float32)
    # Summing the others is exact where taking one day off the total would cancel.
    products, squares = (
        other_days @ moment.reshape(*moment.shape[:2], -1) for moment in _moments(predictors, responses)
    )
    slopes: Floats = (products / (squares + 1e-9)).clip(-1, 2).reshape(responses.shape)
    return slopes


def _moments(predictors: Floats, responses: Floats) -> tuple[Floats, Floats]:
    products = predictors * responses
    unknown = np.isnan(products)
    products[unknown] = 0
    return products, np.fmax(predictors**2, 0) * ~unknown
