"""The feature encoder of one grid, which a fit fixes, and the training set that it makes."""

import json
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from lowtide.data.arrays import mean_known
from lowtide.data.covariates import shortfalls
from lowtide.data.series import Floats, Ints, Mask, take
from lowtide.modelling.artefacts import pack_text, unpack_text
from lowtide.modelling.interfaces import Parameters, Prediction
from lowtide.modelling.past import Past
from lowtide_statistical import covariate_response
from lowtide_statistical.features import OWN_SOURCE_INPUTS, FeatureBuilder, FeatureTable
from lowtide_statistical.smoothing import LOOKAHEAD, smooth_forecast
from lowtide_statistical.windows import (
    Windows,
    concatenate_windows,
    covariate_reach,
    cut_windows,
    mean_cycle,
    training_origins,
)

_ORIGINS = 700
# Neighbouring leads say much the same, the more so the later they are. These strides reach every time of day.
_TRAINING_LEADS = np.r_[0:4, 4:24:2, 25:96:5, 96:192:19, 192:504:53]
_RESPONSE_HOURS = 24
_HALF_LIFE_CYCLES = 365
_MINOR_SHARE = 0.005
_COVARIATE_DROPOUT = 0.05  # The share of origins.


@dataclass(frozen=True)
class TrainingSet:
    table: FeatureTable
    target: Floats  # [lead, origin], NaN where the truth is missing or imputed.
    source_targets: Floats  # [source, lead, origin]
    weights: Floats  # Per origin: recent ones count for more.

    @property
    def known(self) -> Mask:
        return ~np.isnan(self.target)


@dataclass(frozen=True)
class FeatureEncoder:
    """Which inputs there are, their scales, and the grid's response to them."""

    offset: float  # Keeps the logarithm finite at zero.
    generation: float
    sources: list[str]
    reach: dict[str, int]
    centre: Floats
    spread: Floats
    factors: Floats
    responses: tuple[Floats, ...] = ()

    @classmethod
    def fit(cls, past: Past) -> tuple["FeatureEncoder", TrainingSet]:
        """An encoder for this grid, and the examples that its past gives a model to learn from."""
        reach = covariate_reach(past)
        means = {source: float(np.nanmean(amounts.clip(0))) for source, amounts in past.mix.items()}
        total = sum(means.values())
        sources = [source for source, mean in means.items() if mean > _MINOR_SHARE * total]
        origins = training_origins(past, _ORIGINS)
        windows = cut_windows(past, origins, sources, list(reach), cls._ahead(reach))
        issued = windows.covariates[:, windows.back :].reshape(len(reach), cls._ahead(reach) * len(origins))
        centre = np.nan_to_num(mean_known(issued, 1))
        spread = np.sqrt(np.nan_to_num(mean_known((issued - centre[:, None]) ** 2, 1))) + np.float32(1e-9)
        encoder = cls(
            0.02 * float(past.values.mean()) + 1e-3,
            total or 1.0,
            sources,
            reach,
            centre,
            spread,
            np.array([past.options.factors[s] for s in sources], np.float32),
        )

        weights = 0.5 ** ((len(past.values) - origins) / (_HALF_LIFE_CYCLES * past.period))
        history = encoder._history(windows)
        covariates = encoder._standardised(windows)
        if reach:
            near = encoder._targets(past, history, origins, np.arange(_RESPONSE_HOURS))
            responses = [
                covariate_response.fit_response(windows, tier, near, weights) for tier in encoder._tiers(covariates)
            ]
            encoder = replace(encoder, responses=tuple(responses))
        leads = _TRAINING_LEADS[len(past.values) - origins[0] > _TRAINING_LEADS]
        targets = encoder._targets(past, history, origins, leads)
        table = encoder._build_table(windows, history, covariates, leads)
        return encoder, TrainingSet(table, targets[0], targets[1:], weights)

    def encode(self, pasts: Sequence[Past], steps: int) -> tuple[FeatureTable, list[list[str]]]:
        """The inputs of a forecast from each past, for `LOOKAHEAD` more than `steps`, and notes on what each lacks."""
        names = list(self.reach)
        ahead = self._ahead(self.reach)
        each = [cut_windows(past, np.array([len(past.values)]), self.sources, names, ahead) for past in pasts]
        windows = concatenate_windows(each)
        leads = np.arange(steps + LOOKAHEAD)
        table = self._build_table(windows, self._history(windows), self._standardised(windows), leads)
        return table, [self._notes(past, own, steps) for past, own in zip(pasts, each, strict=True)]

    def decode(
        self, pasts: Sequence[Past], table: FeatureTable, anomalies: Floats, notes: Sequence[list[str]]
    ) -> list[Prediction]:
        """The predictions for what `encode` gave, from a model's forecast of its target as [lead, origin]."""
        predictions = []
        for origin, past in enumerate(pasts):
            usual = table.base[:, origin].astype(np.float64)
            change = anomalies[:, origin].clip(-5, 5)
            logs = smooth_forecast(usual, change, np.log(past.values + self.offset), table, origin)
            predictions.append(Prediction(np.exp(logs) - self.offset, notes=notes[origin]))
        return predictions

    def dump(self) -> Parameters:
        """The arrays that `load` restores it from."""
        header = json.dumps([self.offset, self.generation, self.sources, self.reach, len(self.responses)])
        responses = {f"response.{tier}": coefficients for tier, coefficients in enumerate(self.responses)}
        return {
            "encoder": pack_text(header),
            "centre": self.centre,
            "spread": self.spread,
            "factors": self.factors,
            **responses,
        }

    @classmethod
    def load(cls, parameters: Parameters) -> "FeatureEncoder":
        offset, generation, sources, reach, tiers = json.loads(unpack_text(parameters["encoder"]))
        responses = tuple(parameters[f"response.{tier}"] for tier in range(tiers))
        return cls(
            offset,
            generation,
            sources,
            reach,
            parameters["centre"],
            parameters["spread"],
            parameters["factors"],
            responses,
        )

    @staticmethod
    def _ahead(reach: dict[str, int]) -> int:
        return max([_RESPONSE_HOURS, *reach.values()]) if reach else 0

    def _notes(self, past: Past, windows: Windows, steps: int) -> list[str]:
        names = list(self.reach)
        covered = np.full((steps, len(names)), np.nan)
        covered[: self._ahead(self.reach)] = windows.covariates[:, windows.back :, 0].T[:steps]
        notes = shortfalls(names, covered)
        unused = [name for name in past.covariates.names if name not in names]
        if unused:
            notes.append(f"covariates not used, for want of enough past runs to learn from: {', '.join(unused)}")
        recent = {source for source, amounts in past.mix.items() if not np.isnan(amounts[-past.period :]).all()}
        lacking = [source for source in self.sources if source not in recent]
        if lacking:
            notes.append(f"no recent generation for {', '.join(lacking)}")
        return notes

    def _standardised(self, windows: Windows) -> Floats:
        return ((windows.covariates - self.centre[:, None, None]) / self.spread[:, None, None]).clip(-6, 6)

    def _tiers(self, covariates: Floats) -> list[Floats]:
        """The far-reaching variables alone, then all: a response to all would end with the shortest."""
        reach = np.array(list(self.reach.values()))
        far = reach >= 0.75 * reach.max()
        if far.all():
            return [covariates]
        ended = np.isnan(covariates[~far]).all(0)
        return [covariates[far], np.where(ended, np.float32(np.nan), covariates)]

    def _history(self, windows: Windows) -> Floats:
        """[output, step, origin] over the last week: the log intensity, then each source."""
        logs = np.log(windows.values[None, -windows.back :] + np.float32(self.offset))
        return np.concatenate([logs, windows.mix / np.float32(self.generation)])

    def _targets(self, past: Past, history: Floats, origins: Ints, leads: Ints) -> Floats:
        """[output, lead, origin]: how far the truth lay from the usual day of `history`."""
        ahead = origins + leads[:, None]
        truth = [np.log(take(past.observed, ahead) + self.offset)]
        truth += [take(past.mix[source], ahead).clip(0) / self.generation for source in self.sources]
        targets: Floats = np.array(truth, np.float32) - mean_cycle(history, past.period)[:, leads % past.period]
        return targets

    def _build_table(self, windows: Windows, history: Floats, covariates: Floats, leads: Ints) -> FeatureTable:
        tiers = zip(self._tiers(covariates) if self.responses else [], self.responses, strict=True)
        responses = [covariate_response.expected(windows, tier, coefficients) for tier, coefficients in tiers]
        return FeatureBuilder(windows, leads, history, self.offset, self.factors).table(covariates, responses)


def sample_cells(examples: TrainingSet, count: int) -> tuple[FeatureTable, Ints, Ints]:
    """The table, up to `count` of its cells that have a known target, and the origin of each.

    A sample will do, as neighbouring hours say much the same. Some origins lose their covariates in the table that
    is returned, which teaches the model what to do when a run is missing.
    """
    rng = np.random.default_rng(0)
    table = examples.table
    origin_count = len(examples.weights)
    # Adding this blanks those origins' values, and leaves the others as they are.
    hidden = np.where(rng.random(origin_count) < _COVARIATE_DROPOUT, np.float32(np.nan), np.float32(0))
    by_source = np.concatenate([table.by_source[:OWN_SOURCE_INPUTS], table.by_source[OWN_SOURCE_INPUTS:] + hidden])
    table = replace(
        table, expected=[tier + hidden for tier in table.expected], weather=table.weather + hidden, by_source=by_source
    )
    cells = np.sort(rng.permutation(np.flatnonzero(examples.known))[:count])
    return table, cells, cells % origin_count
