"""Step 0: values that cannot be true become gaps, before anything else reads them."""

from collections.abc import Sequence
from dataclasses import replace

from lowtide.data.screening import screen
from lowtide.data.screening.covariates import BadRun, bad_runs, notes_on_runs
from lowtide.data.screening.findings import Fault, Finding, notes_on
from lowtide.data.times import DAY
from lowtide.modelling.past import Origin
from lowtide.serving.workers import raise_if_cancelled
from lowtide_gateway.forecasting.pipeline.covariate_runs import Runs
from lowtide_gateway.forecasting.pipeline.task import ForecastTask

_NOTED_HISTORY = 56 * DAY  # Older faults are gaps too, but bear on little more than a fit.
_NOTED_SURPRISES = 2 * DAY
_SHARE_OF_JUMP = 0.5
_REMEMBERED_RUN_SETS = 4096

_bad_runs_by_digest: dict[bytes, list[BadRun]] = {}


def screened(task: ForecastTask) -> ForecastTask:
    """The task on its trusted values. One screening serves all its issue times, as no mark rests on a later value."""
    if task.options.skip_screening:
        return task
    result = screen(task.series, raise_if_cancelled)
    task = replace(task, series=result.trusted, findings=result.findings, surprises=result.surprises)
    return _with_sound_runs(task) if task.runs else task


def _with_sound_runs(task: ForecastTask) -> ForecastTask:
    bad = _bad_among(task.runs)
    if not bad:
        return task
    runs = task.runs.without((one.number, one.variable) for one in bad)
    if len(task.issue_times) == 1:
        # Where no run is left to stand in, models would learn to lean on what they then lack.
        [issued] = task.issue_times
        spoiled = {one.variable for one in bad if one.issued <= issued}
        lost = spoiled - Runs(runs.known_at(issued, issued)).names
        runs = runs.without((number, name) for number in range(len(runs)) for name in lost)
    return replace(task, runs=runs, bad_runs=bad)


def _bad_among(runs: Runs) -> list[BadRun]:
    """Remembered, as a grid is forecast every hour and gets a new run far less often."""
    digest = runs.digest()
    bad = _bad_runs_by_digest.get(digest)
    if bad is None:
        if len(_bad_runs_by_digest) >= _REMEMBERED_RUN_SETS:
            _bad_runs_by_digest.clear()
        bad = _bad_runs_by_digest[digest] = bad_runs(runs.decoded())
    return bad


def suspect_notes(task: ForecastTask, issued: int, target: Origin) -> list[str]:
    """What had been found by the issue time, in the history that the forecast reads."""
    step = task.series.step
    until = task.series.between(task.series.start, max(issued, task.noted_until)).end
    suspect = _known(task.findings, target.start - task.span(_NOTED_HISTORY), until)
    surprising = _known(task.surprises, target.start - task.span(_NOTED_SURPRISES), until)
    return [
        *(f"{note}; treated as a gap" for note in notes_on(suspect, step)),
        *notes_on_runs(one for one in task.bad_runs if target.start - _NOTED_HISTORY < one.issued <= issued),
        *(f"{note}; believed" for note in notes_on(surprising, step, "surprising data: ")),
    ]


def shift_margin(task: ForecastTask, target: Origin) -> float:
    """What to add to each side of the interval during a shift, which may yet be undone, and no hindcast has met."""
    margin = 0.0
    for shift in _known(task.surprises, target.start - task.series.step, target.start):
        if shift.fault is Fault.SHIFT:
            before = task.series.between(task.series.start, shift.start).trimmed().values
            after = task.series.between(shift.start, target.start).trimmed().values
            if len(before) and len(after):
                margin = max(margin, _SHARE_OF_JUMP * abs(float(after[0] - before[-1])))
    return margin if margin >= 1 else 0.0


def _known(findings: Sequence[Finding], since: int, until: int) -> list[Finding]:
    recent = [finding for finding in findings if finding.marked_from < until and finding.end > since]
    return [replace(finding, end=min(finding.end, until)) for finding in recent]
