"""From an order to finished forecasts."""

from collections.abc import Sequence

from lowtide import wire
from lowtide.data.arrays import round_up
from lowtide.data.series import UNIT
from lowtide.data.times import HOUR, format_age, steps_in
from lowtide.errors import LowtideError, NotReadyError, about
from lowtide.modelling.past import Origin, period_of, visible
from lowtide.serving.background import Background
from lowtide.serving.database import Database
from lowtide.v1 import common_pb2, pipeline_pb2
from lowtide_gateway.backends.catalog import AUTO, Catalog, Listing, check_mode
from lowtide_gateway.backends.channels import Backends
from lowtide_gateway.backends.fanout import Fanout, together
from lowtide_gateway.pipeline.chain import Answer, Chain, Lineup
from lowtide_gateway.pipeline.fitting import Fits, Refitter
from lowtide_gateway.pipeline.order import Order, check_horizon, longest_horizon, no_history

_MOST_STALE_WEEKS = 2


class Pipeline:
    def __init__(self, backends: Backends, catalog: Catalog, database: Database, background: Background) -> None:
        self._backends = backends
        self._catalog = catalog
        self._database = database
        self._refitter = Refitter(backends, database, background)

    def fanout(self) -> Fanout:
        """Orders that run at once on one fanout share their calls."""
        return Fanout(self._backends, self._database)

    async def run(self, fanout: Fanout, order: Order) -> list[pipeline_pb2.ForecastResult]:
        """One result per issue time. Raises only what is wrong with all of them."""
        check_horizon(order.options.horizon.seconds, order.series.step)
        lineup = _line_up(await self._catalog.forecasters(naming=order.options.model), order)
        origins = [_origin(order, issued) for issued in order.issue_times]
        cycle = period_of(order.series.step) * order.series.step
        chains: dict[tuple[int, int], list[Origin]] = {}
        for origin in origins:
            if isinstance(origin, Origin):
                chains.setdefault((origin.start % cycle, origin.steps), []).append(origin)
        fits = Fits(order, fanout, self._refitter)
        parts = await together(*(Chain(fanout, order, fits, lineup, targets).run() for targets in chains.values()))
        answers = {origin: answer for part in parts for origin, answer in part.items()}
        results = []
        for issued, origin in zip(order.issue_times, origins, strict=True):
            answer = answers[origin] if isinstance(origin, Origin) else origin
            if isinstance(origin, Origin) and isinstance(answer, Answer):
                results.append(pipeline_pb2.ForecastResult(grid=order.series.grid))
                _present(results[-1].forecast, order, lineup.model, origin, issued, answer)
            elif isinstance(answer, LowtideError):
                results.append(failure(order.series.grid, answer))
        return results


def failure(grid: str, error: LowtideError) -> pipeline_pb2.ForecastResult:
    return pipeline_pb2.ForecastResult(grid=grid, error=wire.encode_error(about(grid, error)))


def _line_up(listing: Listing, order: Order) -> Lineup:
    options = order.options
    series = order.series
    if options.model != AUTO:
        model = listing.resolve(options.model, options.mode, series.grid)
        check_horizon(options.horizon.seconds, series.step, model)
        return Lineup(model)
    check_mode(options.model, options.mode)
    members = [
        model
        for model in listing.ensemble()
        if (series.mix or not model.needs_mix)
        and not (model.needs_hourly if series.step > HOUR else model.auto_coarse_only)
        and options.horizon.seconds <= longest_horizon(series.step, model)
    ]
    if not members:
        raise next(iter(listing.outages), NotReadyError("no member of auto is ready"))
    return Lineup(listing.auto, members, listing.outages)


def _origin(order: Order, issued: int) -> Origin | LowtideError:
    """Forecast from the last observation, so that stale data gets the wider interval of its true lead time."""
    series = order.series
    known = visible(series, issued, series.step)
    period = period_of(series.step)
    if not len(known.values):
        return no_history(issued)
    # Weeks on, only the weekly pattern is left, so whole weeks beyond that are skipped.
    week = 7 * period * series.step
    issued -= max(0, (issued - known.end) // week - _MOST_STALE_WEEKS) * week
    steps = steps_in(issued + order.options.horizon.seconds - known.end, series.step)
    # In whole days, leads have neighbours to pool with, and replays still fit when the data is an hour staler.
    return Origin(known.end, issued, round_up(steps, period))


def _present(
    into: pipeline_pb2.Forecast, order: Order, model: common_pb2.Model, origin: Origin, issued: int, answer: Answer
) -> None:
    series = order.series
    prediction = answer.prediction
    skipped = issued - origin.issued
    stale = (origin.issued - origin.start) // series.step
    stop = steps_in(origin.issued + order.options.horizon.seconds - origin.start, series.step)

    def ahead(values: Sequence[float]) -> Sequence[float]:
        return values if stop - stale == origin.steps else values[stale:stop]

    into.grid = series.grid
    into.unit = UNIT
    into.imputed_count = answer.imputed_count
    into.issue_time.seconds = issued
    into.data_end_time.seconds = origin.start
    into.start_time.seconds = origin.start + stale * series.step + skipped
    into.step.seconds = series.step
    into.model.id = model.id
    into.model.version = model.version
    into.basis.CopyFrom(wire.encode_basis(series.basis))
    into.values.extend(ahead(prediction.values))
    into.notes.extend(prediction.notes)
    for column in prediction.mix:
        into.mix.add(name=column.name, values=ahead(column.values))
    for quantile in prediction.quantiles:
        into.quantiles.add(level=quantile.level, values=ahead(quantile.values))
    for member, shares in answer.weights:
        version = common_pb2.ModelVersion(id=member.id, version=member.version)
        into.weights.add(model=version, shares=wire.listed(shares[stale:stop]))
    if stale:
        note = f"the data ends {format_age(issued - origin.start)} before the issue time"
        into.notes.append(note + "; the forecast is only the typical week of back then" * bool(skipped))
    if interval := answer.interval:
        into.interval.lower.extend(ahead(interval.lower))
        into.interval.upper.extend(ahead(interval.upper))
        into.interval.coverage = interval.coverage
        into.interval.calibrated = interval.calibrated and not skipped
        if not into.interval.calibrated:
            into.notes.append("the interval is not yet calibrated: the history holds too few residuals for it")
