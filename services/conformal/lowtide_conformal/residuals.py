"""Hindcasts and what then happened, lined up lead by lead with a new forecast."""

from bisect import bisect_left
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple, TypeAlias

import numpy as np

from lowtide.data.series import Floats
from lowtide.modelling.hindcasts import hindcast_starts

Hindcasts: TypeAlias = Mapping[int, Floats]  # One model's, by their start.

_FIRST_LEADS_PER_CYCLE = 8  # An eighth of a day shows how closely a model follows the newest observation.
_NO_HINDCAST = np.zeros(0, np.float32)


@dataclass(frozen=True)
class Residuals:
    """Oldest day first, with NaN where a member has no hindcast, or a step is a gap or still to come."""

    hindcasts: Floats  # [case, day, member, lead]
    actual: Floats  # [case, day, lead]


def days_with_hindcasts(members: Sequence[Hindcasts], start: int, step: int) -> range:
    """The starts of the hindcasts that count for a forecast from `start`, less the days before anybody's first."""
    starts = hindcast_starts(start, step)
    earliest = min((min(member) for member in members if member), default=start)
    return starts[min(bisect_left(starts, earliest), len(starts) - 1) :]


class MemberHindcasts(NamedTuple):
    members: Sequence[Hindcasts]
    midnights: range  # The days that count: see `days_with_hindcasts`.


def residuals_of(
    cases: Sequence[MemberHindcasts],
    history: Floats,
    cut: int,
    steps: int,
    period: int,
    offset: Floats,
) -> Residuals:
    """For forecasts of `steps` from `cut` steps after midnight: each member's hindcasts as if made at that time of day.

    All cases have as many members, and as many midnights. Each row of `history` ends where its forecast starts.
    `offset` is added to intensities before their logarithm is taken.

    Hindcasts start at midnight. For a forecast from 14:00 their first 14 hours are cut off, so each lead falls on the
    forecast's own time of day, and lies as far into the day's weather run. What is left is then brought up to date.
    """
    member_count, days = len(cases[0].members), len(cases[0].midnights)
    length = max(cut + steps, period + _first_leads(period)) if cut else steps
    hindcasts = np.full((len(cases), days, member_count, length), np.nan, np.float32)
    for own, (members, midnights) in zip(hindcasts, cases, strict=True):
        for column, member in enumerate(members):
            _lay_out([member.get(midnight, _NO_HINDCAST)[:length] for midnight in midnights], own[:, column])

    truth = np.full((len(cases), days * period + max(cut, length)), np.nan, np.float32)
    known = history[:, -(days * period + cut) :]
    truth[:, days * period + cut - known.shape[1] : days * period + cut] = known
    actual = np.lib.stride_tricks.sliding_window_view(truth, length, axis=1)[:, : days * period : period]
    if cut:
        hindcasts = _updated_to_origin(hindcasts, actual, cut, period, offset[:, None, None])
    return Residuals(hindcasts[..., :steps], actual[..., cut : cut + steps])


def _lay_out(hindcasts: Sequence[Floats], rows: Floats) -> None:
    joined = np.concatenate(hindcasts)
    if len(joined) == rows.size:
        rows[:] = joined.reshape(rows.shape)
        return
    for row, values in zip(rows, hindcasts, strict=True):
        row[: len(values)] = values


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
    """By member, from 0 to 1: how much each revises its forecast at midnight, over how much it should have."""
    next_hours = slice(period, period + _first_leads(period))
    yesterdays = logs[:, :-1, :, next_hours]
    last_error = errors[:, :-1, :, period - 1 : period]
    revised_by = _slopes(last_error, logs[:, 1:, :, : yesterdays.shape[-1]] - yesterdays).sum(-1, keepdims=True)
    should_have = _slopes(last_error, errors[:, :-1, :, next_hours]).sum(-1, keepdims=True)
    responsiveness: Floats = (revised_by / np.maximum(should_have, 1e-3)).clip(0, 1)
    return responsiveness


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
