"""Outlier and fault detection: finds values that cannot be true, and unusual changes that can be.

Each step is judged by the steps before it alone, so a mark never changes as data arrives, and a backtest can screen a
series once for all its forecasts. The price is that a frozen run keeps its first few values, and a big but real change
loses its first few. For steps of a day or more, read each day here as a seasonal cycle.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from lowtide.data.arrays import latest, zeroed
from lowtide.data.mix import emission_factors
from lowtide.data.screening.baseline_stats import DailyBaseline, previous
from lowtide.data.screening.findings import GENERATION, INTENSITY, FaultSpan, Finding, spans_of
from lowtide.data.screening.outliers import find_outliers, level_shifts, placeholders_in
from lowtide.data.screening.repeats import frozen_in, repeated_days_in
from lowtide.data.screening.sources import drops_in_total, faults_in_sources, total_of
from lowtide.data.series import Floats, Mask, Series, take
from lowtide.data.times import DAY, HOUR, period_of

_MIN_FROZEN = {"average": 2 * HOUR, "marginal": DAY}  # One plant can set the marginal rate all night.
_MIN_EFFECT = 0.02  # Of the intensity.


@dataclass(frozen=True)
class Screened:
    trusted: Series  # With gaps for what is suspect.
    suspect: Mask  # The steps whose reported intensity is.
    findings: list[Finding]  # In order of time.
    surprises: Sequence[Finding] = ()  # Level shifts and repeated days, likewise. Their values are trusted.


def screen(series: Series, check_cancelled: Callable[[], None] = lambda: None) -> Screened:
    """Screen the intensity and each source, and leave the series as it is. `check_cancelled` may raise to stop it."""
    if not len(series.values):
        return Screened(series, np.zeros(0, bool), [])
    period = period_of(series.step)
    days = DailyBaseline(period, lead=series.start // series.step % period)
    reported = {name: days.padded(values) for name, values in {**series.mix, INTENSITY: series.values}.items()}
    marks = {name: np.zeros(len(values), bool) for name, values in reported.items()}
    values = reported[INTENSITY].clip(0)  # What is still trusted.
    findings: list[Finding] = []
    surprises: list[Finding] = []

    def describe(column: str, span: FaultSpan, value: float) -> Finding:
        steps = (span.first - span.detection_delay, span.stop, span.first)
        start, end, marked_from = (series.start + (index - days.lead) * series.step for index in steps)
        return Finding(column, span.fault, start, end, marked_from, value)

    def mark_suspect(column: str, spans: list[FaultSpan]) -> None:
        check_cancelled()
        for span in spans:
            marks[column][span.first : span.stop] = True
            findings.append(describe(column, span, float(reported[column][span.first])))
        values[marks[INTENSITY]] = np.nan

    sources = list(series.mix)
    if len(sources) > 1:
        amounts = np.array([reported[source] for source in sources]).clip(0)
        blanks = np.isnan(amounts)
        if "solar" in sources:  # No night is that long where solar matters.
            solar = amounts[sources.index("solar")]
            blanks[sources.index("solar")] |= np.arange(len(solar)) - latest(solar != 0) > 2 / 3 * period
        for row, spans in faults_in_sources(amounts, blanks, days):
            mark_suspect(sources[row], spans)
        if findings:
            values[_computed_from_faulty_source(reported, marks, emission_factors(series.basis.scope, {}), days)] = (
                np.nan
            )
        flagged = np.any([marks[source] for source in sources], 0)
        total = total_of(np.array([reported[source] for source in sources]).clip(0))
        total[np.isnan(reported[INTENSITY])] = np.nan
        surprises += [describe(GENERATION, span, ratio) for span, ratio in drops_in_total(total, flagged, days)]

    is_marginal = series.basis.signal == "marginal"
    mark_suspect(INTENSITY, placeholders_in(reported[INTENSITY], may_be_true=False))
    for fault, steps in find_outliers(values, days, is_marginal=is_marginal).items():
        mark_suspect(INTENSITY, spans_of(fault, steps, reported[INTENSITY]))
    # Gaps from other faults would break up a run of copies, so those are looked for in all that was reported.
    least_copies = max(2, _MIN_FROZEN[series.basis.signal] // series.step)
    frozen = frozen_in(reported[INTENSITY], period, least_copies, _may_be_one_source)
    mark_suspect(INTENSITY, [span for span in frozen if not np.isnan(values[span.first : span.stop]).all()])
    # The day before is a fair stand-in, and forecasts better than a gap.
    repeated = repeated_days_in(reported[INTENSITY], period, least_copies)
    surprises += [describe(INTENSITY, span, float(reported[INTENSITY][span.first])) for span in repeated]
    if not is_marginal:
        surprises += [describe(INTENSITY, span, ratio) for span, ratio in level_shifts(values, days)]

    own_steps = slice(days.lead, days.lead + len(series.values))
    suspect = np.isnan(values[own_steps]) & ~np.isnan(series.values)
    if findings:
        mix = {source: np.where(marks[source][own_steps], np.nan, own) for source, own in series.mix.items()}
        series = replace(series, values=np.where(suspect, np.nan, series.values), mix=mix)
    return Screened(series, suspect, *(sorted(found, key=lambda one: one.start) for found in (findings, surprises)))


def _may_be_one_source(intensity: float) -> bool:
    """Whether a grid could be running on clean sources alone, or on coal alone."""
    return not 50 < intensity < 740


def _computed_from_faulty_source(
    reported: Mapping[str, Floats], marks: Mapping[str, Mask], factors: Mapping[str, float], days: DailyBaseline
) -> Mask:
    """Where the intensity was computed from a faulty source. One that a publisher measured otherwise is kept."""
    sources = [name for name in reported if name != INTENSITY]
    values = reported[INTENSITY]
    given = zeroed(np.array([reported[source] for source in sources], np.float64)).clip(0)
    repaired = given.copy()
    for row, source in enumerate(sources):
        trusted = np.where(marks[source], np.nan, reported[source]).clip(0)
        usual = take(trusted, days.last_seen(~np.isnan(trusted)))
        repaired[row, marks[source]] = zeroed(np.where(np.isnan(usual), previous(trusted), usual))[marks[source]]
    weights = np.array([factors[source] for source in sources])
    as_given, as_repaired = (weights @ amounts / (amounts.sum(0) + 1e-9) for amounts in (given, repaired))
    # The grid may have factors of its own, or count its imports.
    scale = take((values + 1) / (as_given + 1), latest((given == repaired).all(0) & ~np.isnan(values)))
    scale = np.nan_to_num(scale, nan=1)
    follows_fault = np.abs(values - scale * as_given) < np.abs(values - scale * as_repaired)
    affected: Mask = follows_fault & (np.abs(as_given - as_repaired) > _MIN_EFFECT * as_repaired)
    return affected
