"""From generation by source to carbon intensity."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Literal, TypeAlias

import numpy as np

from lowtide.data.series import Basis, Floats, Mask, Scope, Series, check_series
from lowtide.data.times import HOUR, WEEK
from lowtide.errors import InvalidInputError

FactorTable: TypeAlias = Literal["zone", "worldwide"]

SOURCES = ("coal", "gas", "oil", "nuclear", "hydro", "wind", "solar", "biomass", "geothermal", "other")
# The source of each fuel that a provider tells apart. A source is also the fuel of whatever has no finer name.
FUELS = {source: source for source in SOURCES} | {
    "lignite": "coal",
    "peat": "coal",
    "coal_gas": "coal",
    "oil_shale": "oil",
    "waste": "biomass",
    "other_renewable": "other",
}

# gCO2eq/kWh, as used by DACF and CarbonCast.
_FACTORS: dict[Scope, tuple[float, ...]] = {
    "direct": (760, 370, 406, 0, 0, 0, 0, 0, 0, 575),
    "lifecycle": (820, 490, 650, 12, 24, 11, 45, 230, 38, 700),
}
_NEGLIGIBLE_SHARE = 0.01
_ENTSOE_WORDS = (
    (("lignite", "brown coal"), "lignite"),
    (("derived gas",), "coal_gas"),
    (("shale",), "oil_shale"),
    (("other renewable",), "other_renewable"),
    *(((fuel,), fuel) for fuel in ("peat", "coal", "oil", "gas")),
    (("hydro", "marine"), "hydro"),
    *(((fuel,), fuel) for fuel in ("biomass", "waste", "nuclear", "wind", "solar", "geothermal", "other")),
)


def check_source(source: str) -> None:
    """Raise `InvalidInputError` unless it is one of `SOURCES`."""
    if source not in SOURCES:
        raise InvalidInputError(f"unknown source {source!r}; the sources are {', '.join(SOURCES)}")


def emission_factors(scope: Scope, overrides: Mapping[str, float]) -> dict[str, float]:
    """Each source's gCO2eq/kWh: the scope's own, or its override. A bad override raises `InvalidInputError`."""
    for source, factor in overrides.items():
        check_source(source)
        if not (math.isfinite(factor) and factor >= 0):
            raise InvalidInputError(f"the emission factor of {source} must be finite and not negative")
    return dict(zip(SOURCES, _FACTORS[scope], strict=True)) | dict(overrides)


def intensity(mix: Mapping[str, Floats], factors: Mapping[str, float], step: int = HOUR) -> Floats:
    """The generation-weighted mean of the factors. A step in which a source that matters went unreported is a gap."""
    amounts = _cleaned(mix, step)
    total = amounts.sum(0)
    emitted = np.array([factors[source] for source in mix]) @ amounts
    return np.asarray(np.divide(emitted, total, out=np.full(len(total), np.nan), where=total > 0).astype(np.float32))


def total_generation(mix: Mapping[str, Floats], step: int) -> Floats:
    """The sum of all that `intensity` counts, with the same gaps, and a gap where nothing is reported."""
    return np.where(np.isnan(list(mix.values())).all(0), np.nan, _cleaned(mix, step).sum(0))


def by_source(fuels: Mapping[str, Floats]) -> dict[str, Floats]:
    """Generation by fuel as generation by source."""
    parts = {source: [fuels[fuel] for fuel in fuels if FUELS[fuel] == source] for source in SOURCES}
    return {source: np.sum(amounts, axis=0) for source, amounts in parts.items() if amounts}


def _cleaned(mix: Mapping[str, Floats], step: int) -> Floats:
    return _zero_minor_gaps(_mask_impossible_negatives(list(mix.items()), step), step).clip(0)


def with_intensity(series: Series, factor_overrides: Mapping[str, float]) -> Series:
    """The series with its intensity computed from its mix if it has generation alone, and otherwise as it is."""
    if len(series.values) or not series.mix:
        return series
    if len({len(amounts) for amounts in series.mix.values()}) > 1:
        raise InvalidInputError("the columns of its mix differ in length")
    factors = emission_factors(series.basis.scope, factor_overrides)
    with np.errstate(invalid="ignore"):
        return replace(series, values=intensity(series.mix, factors, series.step), basis=basis_of(series))


def basis_of(series: Series) -> Basis:
    """Its basis, given that an intensity which is computed from a mix counts no imports."""
    is_computed = bool(series.mix) and not len(series.values)
    return replace(series.basis, accounting="generation") if is_computed else series.basis


def usable(series: Series, factor_overrides: Mapping[str, float]) -> Series:
    """The series `with_intensity`. Raises `InvalidInputError` if no model could use it."""
    series = with_intensity(series, factor_overrides)
    check_series(series)
    return series


def combine(parts: Sequence[tuple[str, Floats]], step: int) -> dict[str, Floats]:
    """Generation by source or fuel, summed from a publisher's kinds of plant, each given as (that, amounts)."""
    parts = [(source, amounts) for source, amounts in parts if not np.isnan(amounts).all()]
    if not parts:
        return {}
    amounts = _mask_impossible_negatives(parts, step)
    filled = np.where(np.isnan(amounts).all(0), np.nan, _zero_minor_gaps(amounts, step).clip(0))
    sources = np.array([source for source, _ in parts])
    return {source: filled[sources == source].sum(0).astype(np.float32) for source in FUELS if source in sources}


def _mask_impossible_negatives(parts: Sequence[tuple[str, Floats]], step: int) -> Floats:
    """The generation as [part, step], with NaN for negative output that must be a reporting error.

    A little negative output is a plant's own use. Hydro may draw any amount to pump, and so may `other`, under which
    some grids report their batteries.
    """
    amounts = np.array([amounts for _, amounts in parts], dtype=np.float64)
    sources = np.array([source for source, _ in parts])
    total = np.nansum(amounts.clip(0), 0)
    drawing = amounts < -_NEGLIGIBLE_SHARE * total
    amounts[drawing & ~np.isin(sources, ("hydro", "other"))[:, None]] = np.nan
    drawing &= amounts > -total  # No store takes in more than all that is generated.
    storing = (sources == "other") & drawing.any(1)
    if storing.any():
        amounts[storing] *= 1 - _discharged_share(amounts[storing], drawing[storing], step)
    return amounts


def _discharged_share(amounts: Floats, drawing: Mask, step: int) -> Floats:
    """[part, step]: how much of the past week's output was only given back, having been drawn in that week."""
    drawn = weekly_sums(np.where(drawing, -amounts, 0), step)
    given = weekly_sums(np.nan_to_num(amounts).clip(0), step)
    share: Floats = (drawn / (given + 1e-9)).clip(0, 1)
    return share


def _zero_minor_gaps(amounts: Floats, step: int) -> Floats:
    """[source, step] with zero for each unreported amount that does not matter.

    Counting a large source as zero would skew the intensity. A source matters where it has supplied
    1% of the total over the past week, so one that is added or retired leaves no long gap. Whether a
    longer absence can be believed is for screening to say.
    """
    unreported = np.isnan(amounts)
    if not unreported.any():
        return amounts
    usual = weekly_sums(np.nan_to_num(amounts).clip(0), step) / np.maximum(weekly_sums(~unreported, step), 1)
    return np.where(unreported & (usual <= _NEGLIGIBLE_SHARE * usual.sum(0)), 0.0, amounts)


def weekly_sums(rows: Floats | Mask, step: int) -> Floats:
    """Along each row, over the week up to each step. The first day, from which nothing is forecast, is taken whole."""
    positions = np.arange(rows.shape[1])
    reach = max(1, WEEK // max(1, step))
    first = (positions - reach).clip(0)
    stop = np.maximum(positions + 1, reach // 7).clip(max=len(positions))
    totals = np.pad(rows.cumsum(1), ((0, 0), (1, 0)))
    sums: Floats = totals[:, stop] - totals[:, first]
    return sums


def entsoe_source(production_type: str) -> str | None:
    """The source of one of ENTSO-E's production types. Batteries have none: they only move energy."""
    fuel = entsoe_fuel(production_type)
    return FUELS[fuel] if fuel else None


def entsoe_fuel(production_type: str) -> str | None:
    """The same for its fuel. Raises `InvalidInputError` for an unknown type."""
    name = production_type.lower()
    if "energy storage" in name:
        return None
    for words, fuel in _ENTSOE_WORDS:
        if any(word in name for word in words):
            return fuel
    raise InvalidInputError(f"unknown production type {production_type!r}")
