"""From what one provider reports to a grid's series, by the method that the grid is kept under."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Self

import numpy as np

from lowtide.data.energy_storage import mix_of
from lowtide.data.factors import fuel_factors, typical_intensity
from lowtide.data.flow_tracing import Balance, trace
from lowtide.data.mix import FactorTable, by_source, intensity, total_generation
from lowtide.data.series import IMPORTS_IN_WORDS, Accounting, Basis, Floats, Scope, Series
from lowtide.data.times import HOUR, WEEK
from lowtide.data.zones import caveat
from lowtide.errors import Reason, UnavailableError
from lowtide.settings import GridSettings, Settings
from lowtide_gateway.fetching.providers.base import MixProvider, Place, Provider, whole_steps
from lowtide_gateway.store.resampling import reported, until_now

_SCOPES: tuple[Scope, ...] = ("direct", "lifecycle")


@dataclass(frozen=True)
class IntensityMethod:
    """How a grid's intensity is arrived at. The default is that of a grid which does not say."""

    accounting: Accounting | None = None  # None: as its provider gives it unasked.
    factor_table: FactorTable = "worldwide"

    @classmethod
    def chosen(
        cls, settings: Settings, grid: str, accounting: Accounting | None = None, table: FactorTable | None = None
    ) -> Self:
        """For a new grid: as asked here, else as configured for it, else as for all, else with imports.

        Configured factors were chosen to be laid over the worldwide table, for generation alone, so they keep those.
        """
        own = settings.grids.get(grid, GridSettings())
        usual = settings.refresh
        return cls(
            accounting or own.accounting or usual.accounting or (None if own.factors else "consumption"),
            table or own.factor_table or usual.factor_table or ("worldwide" if own.factors else "zone"),
        )

    def under(self, provider: Provider, place: Place) -> "IntensityMethod":
        """As near to this as a provider can come."""
        if not isinstance(provider, MixProvider):
            return IntensityMethod(
                self.accounting if self.accounting in provider.accountings else provider.accountings[0]
            )
        is_traced = self.accounting == "consumption" and provider.has_flows(place)
        return IntensityMethod("consumption" if is_traced else "generation", self.factor_table)

    def __str__(self) -> str:
        return f"{IMPORTS_IN_WORDS[self.accounting or 'generation']}, under the {self.factor_table} factors"


# That of files and pushes, and of every mix that older releases fetched.
PLAIN_MIX = IntensityMethod("generation", "worldwide")


@dataclass(frozen=True)
class Download:
    """If its imports are traced, `series` counts every neighbour by its typical value, as `import_notes` say."""

    place: Place
    method: IntensityMethod
    series: Series
    notes: Sequence[str] = ()
    import_notes: Sequence[str] = ()
    fallback_for: str = ""  # The first source, if this is another.
    balance: Balance | None = None  # On the series' steps.
    for_neighbours: Mapping[str, Floats] = field(default_factory=dict)  # Its generation's intensity, by scope.

    @property
    def end(self) -> int:
        """When the last step ends that has an intensity, or generation from which the store will compute one."""
        series = self.series
        steps = np.flatnonzero(~np.isnan(series.values) if len(series.values) else reported(series))
        return series.start + series.step * (int(steps.max(initial=-1)) + 1)


def download(provider: Provider, place: Place, method: IntensityMethod, start: int, end: int) -> Download | None:
    """The finished steps in [start, end), or None if the provider has none. Blocks."""
    method = method.under(provider, place)
    if isinstance(provider, MixProvider):
        return _computed(provider, place, method, *whole_steps(start, end, HOUR))
    asked = Place(place.grid, place.settings.model_copy(update={"accounting": method.accounting}))
    series = provider.observations(asked, start, end)
    return Download(place, method, until_now(series)) if series else None  # The store refuses a step from the future.


def _computed(provider: MixProvider, place: Place, method: IntensityMethod, start: int, end: int) -> Download | None:
    # The store computes this one as it does any pushed mix, in the light of what it holds.
    is_plain_mix = method == PLAIN_MIX
    # Otherwise the week before is fetched too, as it tells which missing sources and flows matter.
    lead_in = 0 if is_plain_mix else WEEK
    is_traced = method.accounting == "consumption"
    report = provider.report(place, start - lead_in, end, with_flows=is_traced)
    fuels = mix_of(report.plants, HOUR)
    wanted = slice(lead_in // HOUR, None)
    if not fuels or not (np.sum(list(fuels.values()), axis=0)[wanted] >= 0).any():
        return None
    scope = place.settings.scope or "lifecycle"
    mix = {source: amounts[wanted] for source, amounts in by_source(fuels).items()}
    series = Series(place.grid, start, HOUR, np.zeros(0, np.float32), Basis(scope, accounting=method.accounting), mix)
    notes = [*report.notes, *filter(None, [caveat(provider.name, provider.code(place))])]
    if is_plain_mix:
        return Download(place, method, series, notes)

    zone = provider.zone_id(place)
    own = intensity(fuels, fuel_factors(zone, scope, method.factor_table, place.settings.factors))
    if not is_traced:
        return Download(place, method, replace(series, values=own[wanted]), notes)
    if not report.is_island and all(np.isnan(flow).all() for flow in report.imports.values()):
        raise UnavailableError(f"{provider.name} has given no flows", reason=Reason.PROVIDER_UNAVAILABLE)
    balance = Balance(total_generation(fuels, HOUR), own, report.imports, report.is_metered)
    [traced] = trace({place.grid: balance}, {}, partial(typical_intensity, scope=scope), HOUR).values()
    return Download(
        place,
        method,
        replace(series, values=traced.intensity[wanted]),
        notes,
        import_notes=traced.notes(wanted),
        balance=balance.cut(wanted),
        for_neighbours={scope: intensity(fuels, fuel_factors(zone, scope, "zone", {}))[wanted] for scope in _SCOPES},
    )
