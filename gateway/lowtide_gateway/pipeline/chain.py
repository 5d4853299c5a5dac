"""The pipeline for issue times that share a time of day, and with it their replays."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np

from lowtide import wire
from lowtide.data.series import Floats, take
from lowtide.errors import LowtideError, NotReadyError
from lowtide.modelling.past import Origin, period_of
from lowtide.modelling.replays import replay_starts, slot_of
from lowtide.serving.calls import keeping_time_back
from lowtide.v1 import common_pb2, conformal_pb2, forecasting_pb2
from lowtide_gateway.backends.fanout import Fanout, together
from lowtide_gateway.pipeline.blending import member_weights
from lowtide_gateway.pipeline.fitting import Fits
from lowtide_gateway.pipeline.order import Order
from lowtide_gateway.pipeline.predicting import Predictions, fills_at, impute_before, predict, too_short


@dataclass(frozen=True)
class Lineup:
    """The model that answers, and for `auto` those that it blends."""

    model: common_pb2.Model
    members: Sequence[common_pb2.Model] = ()
    outages: Sequence[LowtideError] = ()


@dataclass
class Answer:
    """A forecast from its origin's start, which for stale data lies before the issue time."""

    prediction: forecasting_pb2.Prediction
    imputed_count: int = 0
    weights: Sequence[tuple[common_pb2.Model, Floats]] = ()
    interval: common_pb2.Interval | None = None


@dataclass
class _Track:
    """One model's forecasts along the chain."""

    model: common_pb2.Model
    held: Mapping[int, Floats | None] = field(default_factory=dict)  # By slot: what the conformal service has.
    wanted: set[Origin] = field(default_factory=set)
    made: Predictions = field(default_factory=dict)

    def values(self, origin: Origin) -> Floats | None:
        made = self.made.get(origin)
        if isinstance(made, forecasting_pb2.Prediction):
            return wire.floats(made.values)
        return self.held.get(slot_of(origin.start)) if origin not in self.wanted else None


class Chain:
    """Replays are forecasts from the same time on earlier days. They weigh the members and calibrate the interval.

    Those that the conformal service holds are not made again, so a series pays for them once.
    """

    def __init__(self, fanout: Fanout, order: Order, fits: Fits, lineup: Lineup, targets: Sequence[Origin]) -> None:
        self._fanout = fanout
        self._order = order
        self._fits = fits
        self._lineup = lineup
        self._targets = targets
        self._steps = targets[0].steps
        self._step = order.series.step
        self._replay_starts: list[int] = []
        if order.wants_interval or lineup.members:
            self._replay_starts = sorted({s for t in targets for s in replay_starts(t.start, self._step).tolist()})

    async def run(self) -> dict[Origin, Answer | LowtideError]:
        order = self._order
        lineup = self._lineup
        final = _Track(lineup.model)
        members = [_Track(model) for model in lineup.members if self._is_old_enough(model, self._targets[-1].start)]
        running = members if lineup.members else [final]
        if order.record and self._replay_starts:
            await together(*(self._recall(track, track is not final) for track in running))
        for track in running:
            self._plan(track)
        starts = {origin.start for track in running for origin in track.wanted}
        context = max(map(order.context, lineup.members or [lineup.model]))
        fills = await impute_before(self._fanout, order, starts, context)
        with keeping_time_back(0.2 if lineup.members else 0):  # To blend without a member that hangs.
            made = await together(
                *(predict(self._fanout, order, self._fits, t.model, t.wanted, fills) for t in running)
            )
        for track, predictions in zip(running, made, strict=True):
            track.made = predictions

        weights = self._blend(final, members) if lineup.members else {}
        results: dict[Origin, Answer | LowtideError] = {}
        for target in self._targets:
            outcome = final.made[target]
            imputed = len(fills_at(fills, target))
            results[target] = (
                outcome if isinstance(outcome, LowtideError) else Answer(outcome, imputed, weights.get(target, ()))
            )
        answers = {target: answer for target, answer in results.items() if isinstance(answer, Answer)}
        if answers and (order.wants_interval or (order.record and members)):
            await self._calibrate(final, members, answers)
        return results

    def _earliest_start(self, model: common_pb2.Model) -> int:
        need = model.auto_history if self._lineup.members and model is not self._lineup.model else model.min_history
        return self._order.series.start + self._order.span(need.seconds)

    def _is_old_enough(self, model: common_pb2.Model, start: int) -> bool:
        return start >= self._earliest_start(model)

    async def _recall(self, track: _Track, with_values: bool) -> None:
        [target] = self._targets
        order = self._order
        query = conformal_pb2.TrackRecordQuery(
            record=order.record, model=order.key_of(track.model), step_count=self._steps, include_values=with_values
        )
        query.start_time.seconds = target.start
        query.step.seconds = self._step
        found = await self._fanout.track_record(query)
        slots = map(slot_of, found.start_unix_seconds)
        rows = wire.floats(found.values).reshape(-1, self._steps)
        track.held = dict(zip(slots, rows, strict=True)) if with_values else dict.fromkeys(slots)

    def _plan(self, track: _Track) -> None:
        earliest = self._earliest_start(track.model)
        model = track.model
        trained_on = model.tuned_until_time.seconds if self._order.series.grid in model.tuned_grids else 0
        starts = (
            start
            for start in self._replay_starts
            if start >= max(earliest, trained_on) and slot_of(start) not in track.held
        )
        track.wanted = {Origin(start, start, self._steps) for start in starts}
        track.wanted |= {target for target in self._targets if not self._lineup.members or target.start >= earliest}

    def _blend(self, final: _Track, members: list[_Track]) -> dict[Origin, list[tuple[common_pb2.Model, Floats]]]:
        """Fill in `final`, and return the members' weights at each target."""
        series = self._order.series
        period = period_of(self._step)
        replays = [Origin(start, start, self._steps) for start in self._replay_starts]
        self._plan(final)
        wanted = sorted(final.wanted | set(self._targets))
        forecasts = self._stack(members, wanted)
        past = self._stack(members, replays)
        # The replays are blended anew each time, without members that failed, so the interval fits what answered.
        for column, track in enumerate(members):
            if not any(isinstance(track.made.get(target), forecasting_pb2.Prediction) for target in self._targets):
                forecasts[:, column] = np.nan
        present = ~np.isnan(forecasts[:, :, 0])
        positions = (np.array(self._replay_starts) - series.start) // self._step
        actual = take(series.values, positions[:, None] + np.arange(self._steps))
        days = np.array([(origin.start - series.start) // self._step // period for origin in wanted])
        weights = member_weights(past, actual, positions // period, days, present, period) if members else forecasts
        blended = (weights * np.nan_to_num(forecasts)).sum(1)

        shares = {}
        targets = set(self._targets)
        for row, origin in enumerate(wanted):
            failures = {t.model.id: e for t in members if isinstance(e := t.made.get(origin), LowtideError)}
            if not present[row].any():
                final.made[origin] = self._why_none(origin, [*failures.values(), *self._lineup.outages])
                continue
            prediction = final.made[origin] = forecasting_pb2.Prediction(values=wire.listed(blended[row]))
            if origin in targets:
                prediction.notes.extend(self._notes(members, origin, failures))
                shares[origin] = [(t.model, weights[row, i]) for i, t in enumerate(members) if present[row, i]]
        return shares

    def _stack(self, members: list[_Track], origins: list[Origin]) -> Floats:
        stacked = np.full((len(origins), len(members), self._steps), np.nan, np.float32)
        for column, track in enumerate(members):
            for row, origin in enumerate(origins):
                if (values := track.values(origin)) is not None:
                    stacked[row, column] = values
        return stacked

    def _why_none(self, origin: Origin, errors: list[LowtideError]) -> LowtideError:
        model = self._lineup.model
        shortfall = too_short(self._order, model.id, model.min_history.seconds, origin)
        return shortfall or next(iter(errors), NotReadyError(f"no member of {model.id} could answer"))

    def _notes(self, members: list[_Track], origin: Origin, failures: Mapping[str, LowtideError]) -> list[str]:
        notes = [f"fallback, without its models: {outage}" for outage in self._lineup.outages]
        notes += [f"fallback, without {model_id}: {error}" for model_id, error in failures.items()]
        answered = [(t.model, p) for t in members if isinstance(p := t.made.get(origin), forecasting_pb2.Prediction)]
        notes += [note for _, prediction in answered for note in prediction.notes]
        known = self._order.covariates.runs and self._order.covariates.runs[0].issued <= origin.issued
        if known and not any(model.uses_covariates for model, _ in answered):
            notes.append("covariates not used: the history is too short to learn their effect")
        return list(dict.fromkeys(notes))

    async def _calibrate(self, final: _Track, members: list[_Track], answers: Mapping[Origin, Answer]) -> None:
        order = self._order
        observed = order.series.between(self._replay_starts[0], self._targets[-1].start)
        task = conformal_pb2.CalibrateTask(
            record=order.record,
            observed=wire.encode_series(observed, mix=False),
            coverage=order.options.coverage,
            method=order.options.interval_method,
        )
        for track in (final, *members) if order.record else (final,):
            entry = task.models.add(model=order.key_of(track.model))
            for origin, made in track.made.items():
                is_replay = origin.issued == origin.start or order.record
                if is_replay and isinstance(made, forecasting_pb2.Prediction):
                    entry.replays.add(values=made.values).start_time.seconds = origin.start
        if order.wants_interval:
            for target, answer in answers.items():
                task.models[0].targets.add(values=answer.prediction.values).start_time.seconds = target.start
        result = await self._fanout.calibrate(task)
        for answer, interval in zip(answers.values(), result.intervals, strict=False):
            answer.interval = interval
