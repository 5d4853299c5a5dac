"""lowtide-base's training batches: real and simulated windows, spoiled in the ways that users' data is."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import torch
from torch import Tensor
from torch.nn import functional

from lowtide_tsfm.base.archives import Archive, Corpus, Origins, Windows
from lowtide_tsfm.base.inputs import CONTEXT_DAYS, HORIZON_DAYS, MIN_CONTEXT_DAYS, MIN_HORIZON_DAYS
from lowtide_tsfm.base.simulation import Dice, simulate

_COVARIATES = 8
# Few lengths, because a CPU compiles its kernels anew for each.
_HISTORY_DAYS = (MIN_CONTEXT_DAYS, 4, 7, 7, 11, 16, 22, 28, 28, 28, 39, CONTEXT_DAYS)


@dataclass(frozen=True)
class Recipe:
    """How many windows of a batch come from each source."""

    simulated: int
    benchmark: int
    operators: int
    reanalysis: int
    world: int
    real_share: float = 0  # Of the simulated ones, those that scale a benchmark grid's own wind, sun and demand.


def draw_batch(corpus: Corpus, recipe: Recipe, left_out: Sequence[str] = ()) -> Windows:
    """From torch's global generator. The intensities of the benchmark grids `left_out` are not read."""
    back, ahead = _lengths()
    parts = [
        _simulated(
            corpus,
            corpus.benchmark.draw(recipe.simulated, back, ahead, left_out if recipe.real_share else ()),
            recipe.real_share,
        ),
        _day_ahead(corpus.operators, corpus.operators.draw(recipe.operators, back, ahead)),
        _day_ahead(corpus.reanalysis, corpus.reanalysis.draw(recipe.reanalysis, back, ahead)),
        _history_alone(corpus, corpus.world.draw(recipe.world, back, ahead)),
    ]
    if recipe.benchmark:
        parts.append(_benchmark(corpus.benchmark, corpus.benchmark.draw(recipe.benchmark, back, ahead, left_out)))
    covariates = [
        functional.pad(part.covariates, (0, 0, 0, _COVARIATES - part.covariates.shape[1]), value=torch.nan)
        for part in parts
    ]
    batch = Windows(
        torch.cat([part.values for part in parts]),
        torch.cat([part.mix for part in parts]),
        torch.cat(covariates),
        torch.cat([part.week_hour for part in parts]),
    )
    return _spoiled(batch)


def _lengths() -> tuple[int, int]:
    """Hours of history and of horizon. Long horizons cost more, and are drawn less."""
    back = _HISTORY_DAYS[int(torch.randint(len(_HISTORY_DAYS), ()))]
    reach = torch.rand(())
    ahead = HORIZON_DAYS if reach < 0.07 else 9 if reach < 0.17 else MIN_HORIZON_DAYS
    return 24 * back, 24 * ahead


def _simulated(corpus: Corpus, origins: Origins, real_share: float) -> Windows:
    windows, elsewhere, operator = simulate(corpus, origins, real_share)
    kind = torch.rand(len(origins.rows), 1, 1)
    weather = _kept(_ended(windows.covariates, origins), kind < 0.76)
    more = torch.where(kind < 0.15, _ended(elsewhere, origins), _ended(operator, origins, day_ahead_share=0.6))
    more = _kept(more, (kind < 0.15) | ((kind > 0.66) & (kind < 0.94)))
    return replace(windows, covariates=torch.cat([weather, more], 1))


def _benchmark(archive: Archive, origins: Origins) -> Windows:
    assert archive.operators
    later = archive.weeks_away(origins, 8)
    share = _merged_share(origins, 0.7)
    windows = _merged(archive.cut(origins), archive.cut(later), share)
    operator = torch.lerp(archive.operators.as_issued(origins), archive.operators.as_issued(later), share[..., None])
    kind = torch.rand(len(origins.rows), 1, 1)
    operator = _kept(_ended(operator, origins, day_ahead_share=0.9), kind < 0.25)
    weather = _kept(_ended(windows.covariates, origins), (kind > 0.05) & (kind < 0.88))
    return replace(windows, covariates=torch.cat([weather, operator], 1))


def _day_ahead(archive: Archive, origins: Origins) -> Windows:
    later = archive.weeks_away(origins, 8)
    windows = _merged(archive.cut(origins), archive.cut(later), _merged_share(origins, 0.5))
    return replace(windows, covariates=_ended(windows.covariates, origins, day_ahead_share=0.4))


def _history_alone(corpus: Corpus, origins: Origins) -> Windows:
    """Some get another place's weather, to learn that covariates can be useless."""
    assert corpus.benchmark.runs
    world = corpus.world
    windows = _merged(world.cut(origins), world.cut(world.weeks_away(origins, 8)), _merged_share(origins, 0.3))
    count = len(origins.rows)
    elsewhere = corpus.benchmark.draw(count, origins.back, origins.ahead)
    useless = _ended(corpus.benchmark.runs.as_issued(elsewhere), elsewhere)
    return replace(windows, covariates=_kept(useless, torch.rand(count, 1, 1) < 0.15))


def _merged_share(origins: Origins, chance: float) -> Tensor:
    dice = Dice(len(origins.rows), 0)
    return dice.uniform(0, 0.5) * dice.chance(chance)


def _merged(one: Windows, other: Windows, share: Tensor) -> Windows:
    """Weighted means of two windows of a grid, so that the few real grids cannot be learned by heart."""

    def mean(own: Tensor, others: Tensor, weight: Tensor) -> Tensor:
        return torch.where(weight > 0, torch.lerp(own, others, weight), own)

    return Windows(
        mean(one.values, other.values, share),
        mean(one.mix, other.mix, share[..., None]),
        mean(one.covariates, other.covariates, share[..., None]),
        one.week_hour,
    )


def _ended(covariates: Tensor, origins: Origins, day_ahead_share: float = 0.05) -> Tensor:
    """With runs that end: after a day for this share of the series, after four for most others, or at any time."""
    dice = Dice(len(covariates), 0)
    reach = torch.where(dice.chance(0.65), 96, dice.uniform(24, 384))
    reach = torch.where(dice.chance(day_ahead_share), torch.where(dice.chance(0.7), 24, 48), reach)
    return _kept(covariates, (origins.leads < reach)[:, None])


def _kept(values: Tensor, kept: Tensor) -> Tensor:
    return torch.where(kept, values, torch.nan)


def _spoiled(batch: Windows) -> Windows:
    """With gaps, late starts, and covariates that are missing, upside down or someone else's. Most have no mix."""
    count, variables, hours = batch.covariates.shape
    back = batch.mix.shape[2]
    dice = Dice(count, hours)
    hour = torch.arange(hours)

    def gap(chance: float) -> Tensor:
        first = dice.uniform(0, back)
        return dice.chance(chance) & (hour >= first) & (hour < first + dice.log_uniform(1, 120)) & (hour < back - 1)

    scattered = dice.chance(0.03) & (torch.rand(count, hours) < dice.uniform(0, 0.6)) & (hour < back - 1)
    seen = ~(gap(0.12) | scattered | (dice.chance(0.3) & (hour < dice.uniform(0, 24))))
    has_mix = dice.chance(0.45) & seen & ~gap(0.1) & ~(dice.chance(0.1) & (hour > back - dice.uniform(1, 48)))

    covariates = batch.covariates
    covariates = torch.where(dice.chance(0.03)[..., None], covariates.roll(1, 0), covariates)
    if torch.rand(()) < 0.06:
        covariates = torch.cat([covariates, covariates.roll(1, 0)], 1)
        variables *= 2
    covariates = covariates * torch.where(torch.rand(count, variables, 1) < 0.06, -1, 1)
    begun = ~(dice.chance(0.08) & (hour < dice.uniform(0, back - 24))) & ~gap(0.05)
    covariates = _kept(covariates, begun[:, None] & (torch.rand(count, variables, 1) > 0.05))
    return Windows(_kept(batch.values, seen), _kept(batch.mix, has_mix[:, None, :back]), covariates, batch.week_hour)
