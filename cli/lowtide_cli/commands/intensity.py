"""`intensity`."""

from collections.abc import Mapping, Sequence
from pathlib import Path

import click
import numpy as np

from lowtide.data.arrays import means_by_step
from lowtide.data.factors import typical_intensity
from lowtide.data.flow_tracing import Balance, trace
from lowtide.data.frames import step_of
from lowtide.data.mix import emission_factors, intensity, total_generation
from lowtide.data.padding import Padding
from lowtide.data.series import UNIT, Basis, Floats, Ints, Series, basis_in_words
from lowtide.data.times import format_duration
from lowtide.data.zones import find_zone
from lowtide.errors import InvalidInputError
from lowtide.sdk.client.results import stack
from lowtide.sdk.files.hints import Hints
from lowtide.sdk.files.reading import Flows, read_flows, read_series
from lowtide.sdk.files.table_profile import quoted_list
from lowtide.sdk.notices import tell, tell_notes
from lowtide.settings import load_settings
from lowtide_cli import options as opt
from lowtide_cli.report import deliver

_OVERDRAWN = 1.2  # Times its generation. A grid whose net exports are often more has them in another unit.


@click.command("intensity", params=[opt.config_option])
@click.argument("file", type=opt.FILE)
@click.option("--flows", type=opt.FILE, help="time, grid, to_grid and export_mw, which is negative for an import.")
@click.option("--factor", "factors", type=opt.FACTOR, multiple=True, help="An emission factor, such as other=300.")
@opt.output_option
@opt.with_hints
def compute(
    file: Path,
    flows: Path | None,
    factors: Sequence[tuple[str, float]],
    output: Path | None,
    config: Path | None,
    hints: Hints,
) -> None:
    """Compute each grid's intensity from its generation, and with --flows count its imports.

    Generation is then in MW. A grid that FILE gives only an intensity for serves as a neighbour.
    """
    settings = load_settings(config)
    grids = read_series(file, hints, keep_empty=bool(flows))  # A grid may generate nothing, and live on imports.
    generating = [series for series in grids if series.mix]
    if not generating:
        raise InvalidInputError(f"{file}: it holds no generation by source")
    bases = {series.basis for series in (grids if flows else generating)}
    if len(bases) > 1 or generating[0].basis.signal == "marginal":
        raise InvalidInputError(f"{file}: its grids must all be lifecycle or all direct, and average; see --basis")
    [basis] = bases
    own = {}
    for series in generating:
        own_factors = emission_factors(basis.scope, {**settings.factors_of(series.grid), **dict(factors)})
        own[series.grid] = Balance(
            total_generation(series.mix, series.step), intensity(series.mix, own_factors, series.step)
        )
    if flows:
        axis, values = _traced(grids, own, read_flows(flows, hints), basis)
        blocks = [{"grid": grid, "time": np.array(axis), "carbon_intensity": values[grid]} for grid in own]
    else:
        blocks = [
            {"grid": series.grid, "time": _times(series), "carbon_intensity": own[series.grid].intensity}
            for series in generating
        ]
    tell(f"{UNIT}, {basis_in_words(basis, 'consumption' if flows else 'generation')}")
    deliver(stack(blocks), output)


def _traced(
    grids: Sequence[Series], own: Mapping[str, Balance], flows: Flows, basis: Basis
) -> tuple[range, dict[str, Floats]]:
    """The steps that all share, and on those the intensity of each grid in `own`. Tells the notes."""
    axis = _shared_axis([series for series in grids if series.grid in own], flows)
    imports = _imports(flows, axis)
    balances, known = {}, {}
    for series in grids:
        if series.grid in own:
            mine = own[series.grid]
            emissions = np.where(mine.generation == 0, 0, mine.generation * mine.intensity)
            generation, emissions = (means_by_step(_times(series), row, axis) for row in (mine.generation, emissions))
            mean = emissions / np.where(generation > 0, generation, np.nan)
            balances[series.grid] = Balance(generation, mean, imports.get(series.grid, {}))
        elif series.step <= axis.step:
            known[series.grid] = means_by_step(series.times, series.values, axis)
        else:
            known[series.grid] = series.at(np.array(axis))

    gaps = np.full(len(axis), np.nan)
    for neighbour in imports.keys() - own.keys():  # Its reports of the flows still count.
        balances[neighbour] = Balance(gaps, gaps, imports[neighbour])

    def typical(name: str) -> float | None:
        zone = find_zone(name)
        return typical_intensity(zone.id if zone else name, basis.scope)

    results = {grid: traced for grid, traced in trace(balances, known, typical, axis.step).items() if grid in own}
    if alone := [grid for grid in own if grid not in imports]:
        tell(f"note: the flows do not mention {quoted_list(alone)}, so no imports are counted there")
    for grid, traced in results.items():
        exports = -sum(map(np.nan_to_num, balances[grid].imports.values()))
        if np.mean(exports > _OVERDRAWN * balances[grid].generation + 20) > 0.1:
            tell(f"note: {grid}: it often exports more than it generates; check the flows' sign, and that all is in MW")
        tell_notes(traced.notes(), grid)
    return axis, {grid: traced.intensity for grid, traced in results.items()}


def _shared_axis(generating: Sequence[Series], flows: Flows) -> range:
    """The coarsest step of all, over the time for which there is generation."""
    coarsest = max(generating, key=lambda series: series.step)
    stamps = np.unique(np.concatenate([times for times, _ in flows.values()]))
    flow_step = step_of(stamps) if len(stamps) > 1 else coarsest.step
    step, phase = max((coarsest.step, coarsest.start), (flow_step, int(stamps[0])), key=lambda axis: axis[0])
    for own_step, start in [(flow_step, int(stamps[0])), *((series.step, series.start) for series in generating)]:
        if step % own_step or (start - phase) % own_step:
            steps = f"{format_duration(own_step)} and {format_duration(step)}"
            raise InvalidInputError(f"the generation and the flows have steps that do not line up, of {steps}")
    first = min(series.start for series in generating)
    last = max(int(_times(series)[-1]) for series in generating)
    if stamps[-1] < first or stamps[0] > last:
        raise InvalidInputError("the flows and the generation have no time in common")
    axis = range(first - (first - phase) % step, last + 1, step)
    if step != min(series.step for series in generating):
        tell(f"note: the files have several steps, so all is averaged over {format_duration(step)}")
    rows = sum(len(_times(series)) for series in generating)
    Padding().allow(axis[0], axis[-1], step, rows, len(generating) + len(flows))
    return axis


def _imports(flows: Flows, axis: range) -> dict[str, dict[str, Floats]]:
    """What each grid reports. One that says nothing of a border goes by its neighbour's report."""
    exports = {pair: means_by_step(times, values, axis) for pair, (times, values) in flows.items()}
    imports: dict[str, dict[str, Floats]] = {}
    for (sender, receiver), flow in exports.items():
        imports.setdefault(sender, {})[receiver] = -flow
        imports.setdefault(receiver, {}).setdefault(sender, flow)
    return imports


def _times(series: Series) -> Ints:
    """Also of one that has generation alone."""
    return series.start + series.step * np.arange(len(next(iter(series.mix.values()))))
