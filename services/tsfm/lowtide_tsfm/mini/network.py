"""A mixer whose 24 tokens are the hours of the day.

Each token holds its own hour on each of the past days and predicts it on each of the coming days,
so what is learned about one hour serves all of them. Scaling is part of the graph: the exported
model takes raw intensities, gaps included.
"""

import math
from collections.abc import Iterable

import torch
from torch import Tensor, nn

from lowtide_tsfm.mini.model import CONTEXT_DAYS, HORIZON, HORIZON_DAYS, QUANTILE_LEVELS, WEEK_HOURS

MEMBERS = 3

_HALF_LIVES_DAYS = (6.0, 2.0, 30.0)  # The first gives the profile that the network corrects.
_LEVEL_HALF_LIFE_HOURS = 24 * 14
_CYCLES_PER_WEEK = (1, 2, 3, 7)
_RECENT_HOURS = 48
_RECENT_DAYS = 8
_WEEKS = CONTEXT_DAYS // 7
_OUTPUTS = 1 + len(QUANTILE_LEVELS)
_NEAR_HOURS = 96
_FAR_WEIGHT = 0.12


def level_and_spread(history: Tensor) -> tuple[Tensor, Tensor]:
    """The recency-weighted mean and standard deviation of each row, skipping gaps. Each is [batch, 1]."""
    observed = ~torch.isnan(history)
    values = torch.where(observed, history, 0.0)
    age = torch.arange(history.shape[1] - 1, -1, -1, dtype=history.dtype, device=history.device)
    weights = observed * 0.5 ** (age / _LEVEL_HALF_LIFE_HOURS)
    weights = weights / weights.sum(1, keepdim=True).clamp(min=1e-9)
    level = (weights * values).sum(1, keepdim=True)
    spread = (weights * (values - level) ** 2).sum(1, keepdim=True).sqrt()
    return level, spread + 1e-4 * level.abs() + 1e-6


class _Block(nn.Module):
    """Mixes across the hours of the day, then across each hour's channels."""

    def __init__(self, width: int) -> None:
        super().__init__()
        self.hour_norm = nn.LayerNorm(width)
        self.hour_mix = nn.Parameter(torch.randn(48, 24) * 0.2)
        self.hour_out = nn.Parameter(torch.randn(24, 48) * 0.05)
        self.channel_mix = nn.Sequential(
            nn.LayerNorm(width), nn.Linear(width, 2 * width), nn.ReLU(), nn.Linear(2 * width, width)
        )

    def forward(self, tokens: Tensor) -> Tensor:
        # Tokens are [hour, batch, width], which makes mixing the hours one plain matrix product.
        across = self.hour_out @ torch.relu(self.hour_mix @ self.hour_norm(tokens).flatten(1))
        tokens = tokens + across.view_as(tokens)
        # As one matrix, each product exports together with its bias and activation.
        mixed: Tensor = tokens + self.channel_mix(tokens.flatten(0, 1)).view_as(tokens)
        return mixed


class Mixer(nn.Module):
    """One member of the ensemble. It predicts how the coming days depart from the usual daily profile."""

    def __init__(self, width: int = 64, depth: int = 3, dropout: float = 0.1) -> None:
        super().__init__()
        calendar = 2 * len(_CYCLES_PER_WEEK)
        summary = _RECENT_DAYS + 7 + _WEEKS
        self.embed_hour = nn.Linear(summary + _RECENT_DAYS + len(_HALF_LIVES_DAYS) + calendar + 9, width)
        self.embed_series = nn.Sequential(
            nn.Linear(_RECENT_HOURS + summary + 2 * (_RECENT_DAYS + _WEEKS) + 24 + calendar + 2, 2 * width),
            nn.ReLU(),
            nn.Dropout(dropout),
            nn.Linear(2 * width, width),
        )
        self.position = nn.Parameter(torch.randn(24, 1, width) * 0.1)
        self.blocks = nn.Sequential(*(_Block(width) for _ in range(depth)))
        self.head = nn.Linear(width, HORIZON_DAYS * _OUTPUTS)
        nn.init.zeros_(self.head.weight)
        nn.init.zeros_(self.head.bias)

    def forward(self, by_hour: Tensor, by_series: Tensor) -> Tensor:
        """From [hour, batch, input] and [batch, input], the departures as [hour * batch, output * day]."""
        tokens = self.embed_hour(by_hour) + self.embed_series(by_series) + self.position
        change: Tensor = self.head(self.blocks(tokens).flatten(0, 1)).float()
        return change


class MiniEnsemble(nn.Module):
    """The mean of a few mixers that were trained apart."""

    def __init__(self, members: Iterable[Mixer] | None = None) -> None:
        super().__init__()
        self.members = nn.ModuleList(members or (Mixer() for _ in range(MEMBERS)))

    def forward(self, history: Tensor, week_hour: Tensor) -> Tensor:
        """Forecast from `history` [batch, CONTEXT], NaN for gaps and left padding.

        `week_hour` [batch] is the first forecast hour, counted from a Thursday 00:00 UTC. The
        result is [batch, 1 + quantiles, HORIZON]: the point forecast, then the unsorted quantiles.
        """
        level, spread = level_and_spread(history)
        with torch.autocast(history.device.type, enabled=False):
            by_hour, by_series, profile = _features((history - level) / spread, level / spread, week_hour)
        changes = [member(by_hour, by_series) for member in self.members]
        change = sum(changes[1:], changes[0]).view(24, -1, _OUTPUTS, HORIZON_DAYS) / len(changes)
        scaled = change.permute(1, 2, 3, 0) + profile[:, None, None, :]
        forecast: Tensor = scaled.reshape(-1, _OUTPUTS, HORIZON) * spread[:, None] + level[:, None]
        return forecast


def _features(scaled: Tensor, headroom: Tensor, week_hour: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """Inputs per hour of the day, inputs per series, and the daily profile that both refer to."""
    days = scaled.view(-1, CONTEXT_DAYS, 24)
    observed = (~torch.isnan(days)).float()
    days = torch.where(torch.isnan(days), 0.0, days)
    age = torch.arange(CONTEXT_DAYS - 1, -1, -1, device=days.device)
    decay = 0.5 ** (age / torch.tensor(_HALF_LIVES_DAYS, device=days.device)[:, None])
    profiles = (decay @ days) / (decay @ observed + 1e-9)
    profile = profiles[:, 0]
    deviation = ((days - profile[:, None]) * observed).clamp(-5, 5)
    recent = deviation.flatten(1)[:, -_RECENT_HOURS:]
    # Older days enter only as means by weekday and by week. In full they identify the date, and the
    # network would learn that date's weather by heart.
    weeks = deviation.view(-1, _WEEKS, 7, 24)
    counts = observed.view(-1, _WEEKS, 7, 24)
    by_week = weeks.sum(2) / counts.sum(2).clamp(min=1)
    by_weekday = ((weeks - by_week[:, :, None]) * counts).sum(1) / (counts.sum(1) + 1)
    summary = torch.cat([deviation[:, -_RECENT_DAYS:], by_weekday, by_week], 1)
    size = torch.cat([deviation[:, -_RECENT_DAYS:].abs().mean(2), weeks.abs().mean((2, 3))], 1)
    missing = 1 - torch.cat([observed[:, -_RECENT_DAYS:].mean(2), counts.mean((2, 3))], 1)
    month = deviation[:, -28:]
    moments = [month.abs(), month.sign(), month.clamp(-1, 1), month.clamp(-0.3, 0.3) * 3]
    day_to_day = (month[:, 1:] * month[:, :-1]).mean(1) / (month.square().mean(1) + 1e-3)

    hours = week_hour[:, None, None] + torch.arange(24, device=days.device)
    angles = hours * torch.tensor(_CYCLES_PER_WEEK, device=days.device)[:, None] * (2 * math.pi / WEEK_HOURS)
    calendar = torch.cat([angles.sin(), angles.cos()], 1)
    # How far away zero is, and on which side: it bounds the series and skews its errors.
    floor = torch.cat([headroom.sign(), (headroom.abs() + 0.5).log().clamp(max=4) / 2], 1)

    by_hour = torch.cat(
        [
            summary,
            1 - observed[:, -_RECENT_DAYS:],
            profiles,
            calendar,
            torch.stack([*(moment.mean(1) for moment in moments), day_to_day, month.amax(1), month.amin(1)], 1),
            recent[:, -2:, None].expand(-1, -1, 24),
        ],
        1,
    )
    by_series = torch.cat([recent, summary.mean(2), size, missing, profile, calendar[:, :, 0], floor], 1)
    return by_hour.permute(2, 0, 1), by_series, profile


def forecast_loss(forecast: Tensor, history: Tensor, truth: Tensor) -> Tensor:
    """Absolute error of the point forecast plus pinball loss of the quantiles, in units of spread.

    `forecast` is what `MiniEnsemble` gave for `history`, and `truth` is [batch, hour] with NaN for gaps. Errors in
    clean hours weigh more, as they do in MAPE and in choosing when to run a job. Hours past the fourth day weigh
    less: there are many of them and little can be known.
    """
    level, spread = level_and_spread(history)
    known = ~torch.isnan(truth)
    truth = torch.where(known, truth, level)
    error = (truth[:, None] - forecast[:, :, : truth.shape[1]]) / spread[:, None]
    near = torch.where(torch.arange(truth.shape[1], device=truth.device) < _NEAR_HOURS, 1.0, _FAR_WEIGHT)
    # A flat history followed by a jump would otherwise drown the rest of the batch.
    jump = ((truth - level).abs() * known).mean(1, keepdim=True) / spread
    weight = known * near / (jump / 3).clamp(min=1)
    cleanness = ((level.abs() + 1e-3) / (truth.abs() + 0.05 * level.abs() + 1e-3)).clamp(max=5) ** 0.9
    levels = torch.tensor(QUANTILE_LEVELS, device=truth.device)[:, None]
    pinball = (error[:, 1:] * (levels - (error[:, 1:] < 0).float())).mean(1)
    return ((error[:, 0].abs() * cleanness + pinball) * weight).sum() / (known * near).sum()
