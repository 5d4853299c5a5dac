"""lowtide-base's network.

Any number of covariates are pooled into a few roles, such as "what drives the wind here". A ridge regression on learned
features of those roles is solved on the context. A transformer over half days then reads the history beside that fit,
and weighs it against other simple forecasts, hour by hour. So its cost hardly grows with the number of covariates.
"""

import math

import torch
from torch import Tensor, nn
from torch.nn import functional

from lowtide_tsfm.base.features import TRAITS, Drivers, FirstFit, Mix, Target, weekends
from lowtide_tsfm.base.inputs import QUANTILE_LEVELS, SOURCE_GROUPS
from lowtide_tsfm.base.regression import (
    MEMORY_HOURS,
    change_products,
    recency,
    ridge,
    trailing_mean,
    usual_day,
    weighted_mean,
)

PATCH = 12  # Hours in a token.
_ROLES = 6
_LEARNED_FEATURES = 12
_MEMORIES = {3: 1200, 11: 200, 24: 1200}
_HEAD_WIDTH = 32
_HOURLY_WIDTH = 16
_GROUPS = len(SOURCE_GROUPS)
_CHANNELS = 11 + _ROLES + _GROUPS
_TOKEN_FEATURES = 15 + 1 + _GROUPS + 2 * _ROLES
# Of the simple forecasts that `BaseNetwork.forward` weighs, in its order.
_FIRST_WEIGHTS = (
    1.0,  # The usual day.
    *(0.1, 0.3, 0.3),  # The first fit, and the two learned ones.
    *(0.3, 0.0),  # The residuals' usual day, with a long memory and a short one.
    *(0.0, 0.0),  # Their mean over the last day, and over the last hour.
    *(0.2, 0.0),  # Similar days' residuals, and their anomalies.
)


def _mlp(inputs: int, hidden: int, outputs: int) -> nn.Sequential:
    return nn.Sequential(nn.Linear(inputs, hidden), nn.ReLU(), nn.Linear(hidden, outputs))


class RolePooling(nn.Module):
    """Gives each role its weights over the covariates, from their traits."""

    def __init__(self, width: int = 48) -> None:
        super().__init__()
        self.encode = _mlp(TRAITS, width, width)
        self.head = _mlp(2 * width, width, 2 * _ROLES)

    def forward(self, traits: Tensor, usable: Tensor) -> Tensor:
        """[series, role, covariate]. A role may also go to no covariate."""
        own = self.encode(traits)
        rivals = (own.relu() * usable).amax(1, keepdim=True).expand_as(own)
        claims, signs = self.head(torch.cat([own, rivals], -1)).mT.chunk(2, 1)
        claims = (4 * claims).clamp(max=20).exp() * usable.mT
        weights: Tensor = claims / (claims.sum(-1, keepdim=True) + 0.5) * (1 + 4 * signs).tanh()
        return weights


class LearnedFit(nn.Module):
    """Two ridge regressions of the intensity on the roles and on learned features of them, with learned penalties."""

    def __init__(self) -> None:
        super().__init__()
        self.expand = nn.Parameter(torch.randn(32, 2 * _ROLES + 8) / 4)
        self.reduce = nn.Parameter(torch.randn(_LEARNED_FEATURES, 32) / 6)
        self.lag_weights = nn.Parameter(torch.tensor([[0.0, -0.5, -0.5], [-0.5, 0.3, 0.0]]))
        self.penalties = nn.Parameter(torch.zeros(2, 1, _LEARNED_FEATURES + 3 * _ROLES + 4))

    def forward(self, target: Target, first: Tensor, usual: Tensor, anomalies: Tensor, weekend: Tensor) -> Tensor:
        """[series, 2, hour], the fitted anomalies. `usual` and `anomalies` are the roles', `first` the first fit's."""
        hourly = torch.cat(
            [usual + anomalies, anomalies, weekend, target.usual, first, torch.ones_like(target.usual)], 1
        )
        count = hourly.shape[0]
        learned = self.reduce.expand(count, -1, -1) @ (self.expand.expand(count, -1, -1) @ hourly).relu()
        learned = torch.cat([learned, weekend, weekend[:, -1:] * target.usual], 1)
        learned = learned - usual_day(learned, recency(target.seen, MEMORY_HOURS))
        # Slopes let the fit move a covariate by an hour or two, as when two clocks disagree.
        slopes = functional.pad(anomalies[..., 2:] - anomalies[..., :-2], (1, 1))
        rows = torch.cat([target.values - target.usual, learned, anomalies, slopes, trailing_mean(anomalies, 18)], 1)
        products = change_products(rows, target.seen, _MEMORIES)
        products = torch.unflatten((3 * self.lag_weights).exp() @ products.flatten(2), 2, products.shape[2:])
        coefficients = ridge(products, 1, 20 * (3 * self.penalties).exp())
        return coefficients[:, :, 0] @ rows[:, 1:]


class Block(nn.Module):
    def __init__(self, width: int) -> None:
        super().__init__()
        self.norm = nn.LayerNorm(width)
        self.project = nn.Linear(width, 3 * width, bias=False)
        self.merge = nn.Linear(width, width, bias=False)
        self.feed = nn.Sequential(nn.LayerNorm(width), _mlp(width, 3 * width, width))

    def forward(self, tokens: Tensor, bias: Tensor) -> Tensor:
        """The last tokens, as many as `bias` [1, head, query, key] has queries."""
        projected = self.project(self.norm(tokens)).unflatten(-1, (3, -1, _HEAD_WIDTH))
        queries, keys, values = projected.permute(2, 0, 3, 1, 4).contiguous()
        kept = bias.shape[2]
        # For so few tokens on a CPU, torch's fused attention trains several times slower.
        attended = (queries[:, :, -kept:] @ keys.mT * _HEAD_WIDTH**-0.5 + bias).softmax(-1) @ values
        tokens = tokens[:, -kept:] + self.merge(attended.transpose(1, 2).flatten(2))
        fed: Tensor = tokens + self.feed(tokens)
        return fed


class Analogues(nn.Module):
    """Copies hours from the past days that resemble each coming one, in finer detail than tokens could hold."""

    def __init__(self, width: int) -> None:
        super().__init__()
        self.project = nn.Sequential(nn.LayerNorm(width), nn.Linear(width, 4 * _HEAD_WIDTH))

    def forward(self, tokens: Tensor, rows: Tensor, places: Tensor, past: int) -> Tensor:
        """[series, 2, lead], from two `rows` of the past."""
        queries, keys = self.project(tokens).unflatten(-1, (2, 2, _HEAD_WIDTH)).permute(2, 0, 3, 1, 4)
        apart = places[past:, None] - places[:past]
        other_half_of_day = apart % 2
        scores = (queries[:, :, past:] @ keys[:, :, :past].mT).float() * _HEAD_WIDTH**-0.5
        weights = (scores - 0.04 * apart - 1e4 * other_half_of_day).softmax(-1)
        copied: Tensor = (weights @ torch.unflatten(rows, -1, (-1, PATCH))[:, :, :past]).flatten(2)
        return copied.float()


class BaseNetwork(nn.Module):
    def __init__(self, width: int = 128, layers: int = 5) -> None:
        super().__init__()
        self.roles = RolePooling()
        self.fit = LearnedFit()
        self.embed = _mlp(_CHANNELS * PATCH, 2 * width, width)
        self.embed_token = _mlp(_TOKEN_FEATURES, width, width)
        self.blocks = nn.ModuleList(Block(width) for _ in range(layers))
        self.analogues = Analogues(width)
        self.decode = nn.Sequential(nn.LayerNorm(width), _mlp(width, 2 * width, PATCH * _HOURLY_WIDTH))
        self.refine = nn.Sequential(nn.Linear(_HOURLY_WIDTH + len(_FIRST_WEIGHTS) + _ROLES, 64), nn.ReLU())
        self.head = nn.Linear(64 + _HOURLY_WIDTH, len(_FIRST_WEIGHTS) + 1 + len(QUANTILE_LEVELS))
        nn.init.zeros_(self.head.weight)
        nn.init.zeros_(self.head.bias)
        self.width = width
        self.precision = torch.float32  # Of the transformer. Scaling and regression need float32.

    def forward(self, history: Tensor, mix: Tensor, covariates: Tensor, week_hour: Tensor) -> tuple[Tensor, Tensor]:
        """The point forecast and then its quantiles, [series, 1 + level, lead], and each covariate's first-fit term.

        `history` is [series, hour] and `mix` [series, group, hour]. `covariates` [series, covariate, hour] run on to
        the end of the horizon, and so give its length. All are whole days, with NaN for gaps, and their hours may come
        as [day, hour]. `week_hour` is that of the first lead, counted from a Thursday 00:00 UTC.
        """
        history, mix, covariates = history.flatten(1), mix.flatten(2), covariates.flatten(2)
        back = history.shape[1]
        hours = covariates.shape[2]
        target = Target.of(history, hours - back)
        sources = Mix.of(mix, hours - back)
        drivers = Drivers.of(covariates, target.seen)
        weekend = weekends(week_hour, back, hours)
        first = FirstFit.of(target, sources, drivers, weekend)

        roles = self.roles(first.traits, drivers.usable)
        anomalies = roles @ drivers.anomalies
        usual = roles @ drivers.usual
        fits = self.fit(target, first.anomalies, usual, anomalies, weekend)
        seen = functional.pad(target.seen, (0, hours - back))
        residuals = (target.values - target.usual - fits.mean(1, keepdim=True)) * seen

        candidates = [
            target.usual,
            first.anomalies[:, :1],
            fits,
            *(usual_day(residuals, recency(target.seen, memory)) for memory in (120, 20)),
            *(weighted_mean(residuals, recency(target.seen, memory)).expand_as(seen) for memory in (24, 0.4)),
        ]
        role_shares = roles.abs().sum(1, keepdim=True)
        covered = (role_shares / (role_shares.sum(-1, keepdim=True) + 0.1)) @ drivers.present
        channels = [target.values, seen, target.usual, first.anomalies, fits, 2 * residuals, covered, weekend[:, -1:]]
        levels = anomalies + usual / 2
        patches = _patches(torch.cat([*channels, levels, sources.shares], 1))

        past = back // PATCH
        places = torch.arange(patches.shape[1], device=patches.device) - past
        role_cover = roles.abs() @ drivers.present[..., PATCH // 2 :: PATCH]
        role_signs = (roles @ first.traits[..., :1])[..., 0]
        of_series = torch.cat([target.spread[:, 0].log() / 2 + 1, 3 * sources.means, role_signs], 1)
        of_series = of_series[:, None].expand(-1, patches.shape[1], -1)
        features = torch.cat([_calendar(places, week_hour), of_series, role_cover.mT], -1)
        bias = _attention_bias(places, self.width // _HEAD_WIDTH).to(self.precision)
        with torch.autocast(patches.device.type, self.precision, enabled=self.precision != torch.float32):
            tokens = self.embed(patches) + self.embed_token(features)
            for block in self.blocks[:-1]:
                tokens = block(tokens, bias)
            copied = self.analogues(
                tokens, torch.cat([residuals, (target.values - target.usual) * seen], 1), places, past
            )
            decoded = self.decode(self.blocks[-1](tokens, bias[:, :, past:]))

        ahead = torch.cat([*(candidate[..., back:] for candidate in candidates), copied], 1)
        decoded = decoded.float().unflatten(-1, (PATCH, -1)).flatten(1, 2)
        refined = self.refine(torch.cat([decoded, ahead.mT, levels[..., back:].mT], -1))
        output = self.head(torch.cat([decoded, refined], -1)).mT
        weights, shift, steps = output.split([len(_FIRST_WEIGHTS), 1, len(QUANTILE_LEVELS)], 1)
        weights = weights + torch.tensor(_FIRST_WEIGHTS, device=output.device)[:, None]
        point = (weights * ahead).sum(1, keepdim=True) + shift
        curves = target.intensities(torch.cat([point, point.detach() + _rising(steps)], 1))
        effects = first.effects[..., back:] * target.spread * (curves[:, :1] + target.offset)
        return curves, effects


def _patches(rows: Tensor) -> Tensor:
    """From [series, row, hour] to [series, token, row and hour]."""
    return torch.unflatten(rows, -1, (-1, PATCH)).transpose(1, 2).flatten(2)


def _calendar(places: Tensor, week_hour: Tensor) -> Tensor:
    """[series, token, feature]: where each token lies from the first one ahead, and in the week."""
    turns = places * (2 * math.pi * PATCH / 168)
    relative = [
        (places >= 0).float(),
        *(torch.exp(-(places + 0.5).abs() / tokens) for tokens in (1, 3, 10, 40)),
        (7 * turns).cos(),
        (places / 14).clamp(-4, 4),
        turns.cos(),
        turns.sin(),
    ]
    in_week = turns + week_hour[:, None] * (2 * math.pi / 168)
    absolute = torch.stack([wave(in_week * k) for k in (1, 2, 3) for wave in (torch.sin, torch.cos)], -1)
    return torch.cat([torch.stack(relative, -1).expand(absolute.shape[0], -1, -1), absolute], -1)


def _attention_bias(places: Tensor, heads: int) -> Tensor:
    """Some heads prefer near tokens. None sees a later token ahead, so a longer horizon changes no earlier value."""
    slopes = 0.5 * 5.0 ** -torch.arange(heads, device=places.device)
    apart = places - places[:, None]
    hidden = (apart > 0) & (places >= 0)
    return (-slopes[:, None, None] * apart.abs() - 1e4 * hidden)[None]


def _rising(steps: Tensor) -> Tensor:
    """The quantiles' distances from the point, which cannot cross: the first is the median's, the rest are gaps."""
    edges = functional.pad(functional.softplus(2 * steps[:, 1:] - 1).cumsum(1), (0, 0, 1, 0))
    middle = len(QUANTILE_LEVELS) // 2
    return steps[:, :1] + edges - edges[:, middle : middle + 1]


def forecast_loss(curves: Tensor, history: Tensor, truth: Tensor) -> Tensor:
    """The point's percentage error, softened near zero, plus the quantiles' pinball loss. `truth` may have gaps.

    Calm grids and the first hours count for more than in a mean of percentages, so that they are learned too.
    """
    target = Target.of(history, 0)
    known = ~truth.isnan()[:, None] & (target.seen.sum(-1, keepdim=True) > 0)
    truth = truth.nan_to_num()[:, None].clamp(min=0)
    curves = curves[..., : truth.shape[-1]]
    percentage = (curves[:, :1] - truth).abs() / (truth + 0.25 * target.offset)
    misses = (truth + target.offset).log() - (curves[:, 1:] + target.offset).clamp(min=1e-6).log()
    levels = torch.tensor(QUANTILE_LEVELS, device=curves.device)[:, None]
    pinball = torch.maximum(levels * misses, (levels - 1) * misses).mean(1, keepdim=True)
    weights = known * (1 + 2 * torch.exp(-torch.arange(truth.shape[-1], device=truth.device) / 16))
    errors = ((percentage + pinball) * weights).sum(-1) / weights.sum(-1).clamp(min=1)
    # The logarithm keeps a jump that nothing foretold from drowning the rest of the batch.
    return torch.log1p(errors / (target.spread[..., 0] + 0.02).sqrt()).mean()
