"""Which columns of a table of observations are read, which are skipped with a note, and which stop it."""

import re
from collections.abc import Collection, Sequence
from dataclasses import replace

import numpy as np

from lowtide.data.energy_storage import also_charges
from lowtide.data.mix import SOURCES
from lowtide.data.series import Floats
from lowtide.errors import InvalidInputError
from lowtide.sdk.files.headers import UNITS, Column, spellings, unit_in, units_stated, words_of
from lowtide.sdk.files.hints import Hints, at_line
from lowtide.sdk.files.layouts import plant_column
from lowtide.sdk.files.layouts.base import Layout
from lowtide.sdk.files.numbers import (
    UnparsedCells,
    decimal_mark,
    generation_placeholders,
    to_numbers,
)
from lowtide.sdk.files.rows import FLAGS
from lowtide.sdk.files.table_profile import TableProfile, quoted_list

_UNUSED = ("unknown", "issue_time", "forecast")
# Words that hint at a source, for the flag that an error suggests.
_SOURCE_HINTS = {
    "biomass": r".*(bio|wood).*",
    "geothermal": r".*geotherm.*",
    "coal": r".*(coal|lignite|peat|kohle|charbon).*",
    "gas": r".*((?<!bio)ga[sz]|[co]cgt|\blng).*",
    "oil": r".*(\boil|diesel|petrol|distillate).*",
    "nuclear": r".*(nucl|kern).*",
    "hydro": r".*(hydr(?!ogen)|water|river|wasser).*",
    "wind": r".*(wind|shore|eol).*",
    "solar": r".*(sol[ae]|\bpv|photovolt).*",
}
# Words for generation that may be of several sources.
_GROUP = re.compile(r"fossil|(?<!geo)therm|\bchp|waste|renewable|(low|zero) carbon|carbon free|conventional")
# Words that keep a name from meaning all the output of the source that it mentions.
_QUALIFIED = re.compile(r"\b(non|not|ex|excl\w*|except|without|and|plus|share|percent\w*|pct|factor)\b|[%+&]")
_TOTAL = re.compile(r"\b(total|sum|all)\b")
_NEVER_GENERATION = re.compile(
    r"\b(prices?|preis|prix|costs?|eur|usd|gbp|tariff|temp|temperature|speed|direction|humidity|pressure|(ir)?radiation"
    r"|irradiance|forecast|capacity|curtail(ed|ment)|emissions?|co2|intensity|remarks?|comments?|notes?|status|quality"
    r"|flag|frequency|hz|voltage)\b|[€$£°]"
)
_NOT_GENERATION_ALONE = re.compile(
    r"\b((?<!base )(?<!peak )load|consumption|imports?|exports?|exchange|flows?|total|sum|id|row|year|month|week"
    r"|weekday|weekend|day|(?<!watt )hour|minute|quarter|period|interval|time|timestamp|date|holiday|version"
    r"|lat|lon|latitude|longitude)\b"
)
_POWER = re.compile(r"(?<!\d )(?<!per )\b[kmg]w\b|\bgen(eration)? [kmg]wh\b|^[kmg]wh$")
_OTHER_MEASURE = re.compile(r"(?<![a-z])([kmg]wh?|load|demand|temperature|percent\w*|tco2e?)(?![a-z])|[€$£°%]")
_AMOUNT = re.compile(r"\b([kmg]wh?|gen|generation|production|output|power|value|amount|quantity)\b")
_FUEL_COLUMN = re.compile(r"(fuel|fuel ?type|fuel ?tech|technology|(energy|generation) (source|type))\b")
_MAX_PLAUSIBLE_INTENSITY = 3000  # Lignite, in lb/MWh.
_MAX_ROWS = 5000
_FEWEST_VALUES = 3  # Fewer different ones could add up by chance.
_TOLERANCE_OF_MEAN = 0.01  # What rounding may leave over, as a share of the sum,
_TOLERANCE_OF_STD = 0.1  # and of its variation, since any flat columns nearly add up to another.


def observation_columns(profile: TableProfile, hints: Hints) -> list[Column]:
    """The columns to read as numbers: intensities, then generation, then flags."""
    if hints.grid_columns:
        return _grid_columns(profile, hints)
    _find_long_mix(profile, hints)
    intensities = profile.with_role("carbon_intensity")
    generation = profile.with_role(*SOURCES, "production")
    unused = profile.with_role(*_UNUSED)
    # Beside a plain intensity, `value` or `intensity_forecast` is just a further column.
    vague = [column for column in intensities if column.unit == "unknown" and not (column.scope or column.assigned)]
    if len(vague) < len(intensities):
        intensities = [column for column in intensities if column not in vague]
        unused += vague
    if all(also_charges(column.words) for column in generation) and not intensities:
        raise _nothing_to_read(profile, unused)
    if generation and all(profile.content(column) == "nothing" for column in intensities):
        # A total such as `fossil` adds nothing beside an intensity, but a mix that is computed without it is wrong.
        totals = [] if intensities else profile.with_role("total")
        sums = _check_unknown_columns(profile, unused + totals, generation, hints)
        unused = [column for column in unused if column not in sums]
    _check_generation(generation, profile.line)
    profile.skip(unused)
    chosen = [with_unit(column, profile, hints) for column in _of_one_basis(intensities, profile.line, hints)]
    flag_by_role = {column.role: column for column in profile.with_role(*FLAGS)}
    return [*chosen, *generation, *flag_by_role.values()]


def _grid_columns(profile: TableProfile, hints: Hints) -> list[Column]:
    """Every column of numbers, as the intensity of the grid that it is named for."""
    if profile.with_role("grid"):
        raise at_line(profile.line, "it has a grid column, so --grid-columns does not apply")
    if type(profile.layout) is not Layout and profile.with_role(*SOURCES):
        raise at_line(profile.line, "its columns are generation by source, so --grid-columns does not apply")
    candidates = profile.with_role("unknown", "carbon_intensity", *SOURCES)
    grids = [column for column in candidates if profile.content(column) != "text"]
    if not grids:
        raise at_line(profile.line, "it has no column of numbers")
    profile.skip([column for column in candidates if column not in grids])
    as_intensities = [replace(column, role="carbon_intensity", unit=_own_unit(column)) for column in grids]
    return [with_unit(column, profile, hints) for column in as_intensities]


def _own_unit(column: Column) -> str | None:
    return unit_in(column.measure) or unit_in(column.name)


def _find_long_mix(profile: TableProfile, hints: Hints) -> None:
    """Give their roles to the columns of a table that has a row for each time and fuel."""
    intensities = profile.with_role("carbon_intensity")
    if profile.with_role(*SOURCES) or any(column.assigned or column.unit != "unknown" for column in intensities):
        return

    def names_fuels(column: Column) -> bool:
        kinds = profile.distinct_cells(column) if profile.content(column) == "text" else []
        known = [kind for kind in kinds if plant_column(kind, profile.layout, hints.columns).role in SOURCES]
        says_so = len(kinds) > 1 and bool(_FUEL_COLUMN.match(spellings(column.name)[-1]))
        return says_so or (len(known) > 1 and len(known) >= len(kinds) / 3)

    fuels = profile.with_role("production_type") or list(filter(names_fuels, profile.with_role("unknown")))
    if not fuels:
        return
    amounts = profile.with_role("production") or [
        column
        for column in profile.with_role("unknown", "ignore", "carbon_intensity")
        if not (column.assigned or _own_unit(column) or _NEVER_GENERATION.search(column.words))
        and _AMOUNT.search(column.words)
        and profile.content(column) == "numbers"
    ]
    if len(amounts) != 1:
        advice = "name the one column of their generation with --column NAME=production"
        raise at_line(profile.line, f"{fuels[0].name!r} names fuels; {advice}")
    units = [cell for column in profile.with_role("unit") for cell in profile.distinct_cells(column)]
    if len({cell.lower() for cell in units}) > 1 or not all(
        re.fullmatch(r"(?i)[kmg]wh?|\w+watt.*|%", u) for u in units
    ):
        raise at_line(
            profile.line, f"a mix is in one unit of power or energy, and its rows are in {quoted_list(units)}"
        )
    profile.columns[fuels[0].position] = replace(fuels[0], role="production_type")
    profile.columns[amounts[0].position] = replace(amounts[0], role="production")


def _may_be_intensity(column: Column, profile: TableProfile) -> bool:
    """Whether nothing speaks against it. An error proposes no flag that would read something else as one."""
    if _own_unit(column):
        return True
    said = " ".join([spellings(column.name)[-1], column.name, column.measure, *map(" ".join, profile.titles)]).lower()
    if _sources_in(column) or (_OTHER_MEASURE.search(said) and not re.search(r"(co2|carbon|/|per) ?[km]wh", said)):
        return False
    values = to_numbers(profile.sample[column.position], profile.usual_decimal, UnparsedCells())
    return bool(np.count_nonzero(values > _MAX_PLAUSIBLE_INTENSITY) <= len(values) / 4)


def _nothing_to_read(profile: TableProfile, unused: list[Column]) -> InvalidInputError:
    cause = "it holds neither carbon intensity nor generation by source"
    numeric = [column for column in unused if profile.content(column) == "numbers"]
    names = [column.name for column in numeric if _may_be_intensity(column, profile)]
    if len(names) < len(numeric) and len(names) != 1:
        cause += f"; its numbers, under {quoted_list([column.name for column in numeric])}, seem to be no intensities"
        cause += "; for any that are generation, pass --column NAME=SOURCE"
    elif len(names) == 1:
        cause += f"; if {names[0]!r} is the intensity, pass --column {names[0] + '=carbon_intensity'!r}"
    elif names:
        cause += f"; if {quoted_list(names)} are each a grid's intensity, pass --grid-columns, else give each its role"
    return at_line(profile.line, cause)


def _check_unknown_columns(
    profile: TableProfile, unused: list[Column], generation: list[Column], hints: Hints
) -> list[Column]:
    """Of the columns that may be generation, those that only add up others. Any other raises `InvalidInputError`."""
    unknown = [column for column in unused if profile.content(column) == "numbers" and may_be_generation(column)]
    if not unknown:
        return []
    groups = [column for column in unknown if _GROUP.search(column.words) or _TOTAL.search(column.words)]
    sums = _find_totals(unknown, generation, groups, profile, hints.decimal)
    for column, parts in sums.items():
        profile.notes.append(
            f"skipped the column {column.name!r}, which adds up {quoted_list([c.name for c in parts])}"
        )
    if lost := [column for column in unknown if column not in sums]:
        flags = [f"{column.name}={_evident_source(column, generation, lost) or 'SOURCE'}" for column in lost]
        raise at_line(
            profile.line,
            f"unknown column {quoted_list([column.name for column in lost])} may be generation, "
            "which the intensity would lack; "
            f"pass {' '.join(f'--column {flag!r}' for flag in flags)}, with the right source "
            f"({', '.join(SOURCES)}), or ignore if it is none or other columns already count it",
        )
    return list(sums)


def _evident_source(column: Column, generation: list[Column], unknown: list[Column]) -> str | None:
    """The one source that a name tells, unless another column may hold the same output."""
    sources = _sources_in(column)
    if len(sources) != 1 or _QUALIFIED.search(f"{spellings(column.name)[-1]} {column.name}"):
        return None
    alike = [other for other in unknown if sources == _sources_in(other)]
    overlaps = len(alike) > 1 and any(_TOTAL.search(other.words) for other in alike)
    return None if overlaps or any(other.role in sources for other in generation) else sources[0]


def _sources_in(column: Column) -> list[str]:
    words = spellings(column.name)[-1]
    return [source for source, pattern in _SOURCE_HINTS.items() if re.fullmatch(pattern, words)]


def may_be_generation(column: Column) -> bool:
    """Whether a name that is not known could mean a kind of plant."""
    if column.role in ("issue_time", "forecast"):
        return False
    words = spellings(column.name)[-1]
    if _NEVER_GENERATION.search(f"{words} {column.name}"):
        return False
    return bool(_sources_in(column) or _GROUP.search(words)) or not _NOT_GENERATION_ALONE.search(words)


def _check_generation(generation: list[Column], line: int) -> None:
    if len({column.words for column in generation}) < len(generation):
        raise at_line(line, "two generation columns have the same name")
    units = [re.search(r" ([kmg])wh?$", words_of(f"{column.name} {column.measure}")) for column in generation]
    if len({unit[1] for unit in units if unit}) > 1:
        raise at_line(line, "its generation columns are in different units; convert them to one")


def _of_one_basis(intensities: list[Column], line: int, hints: Hints) -> list[Column]:
    """At most one of the intensities."""
    if len(intensities) <= 1 and not (hints.basis and intensities and intensities[0].scope):
        return intensities
    scope = hints.basis or "lifecycle"
    matching = [column for column in intensities if column.scope == scope]
    matching = matching or [column for column in intensities if column.assigned]
    if len(matching) != 1:
        names = quoted_list([column.name for column in intensities])
        advice = "see --basis and --column, or pass --grid-columns if each is a grid"
        raise at_line(line, f"{names}: not exactly one is the {scope} intensity; {advice}")
    return matching


def with_unit(column: Column, profile: TableProfile, hints: Hints) -> Column:
    """The intensity with the unit that its name or cells, a column of units or a title states, or else the user."""
    unit = _own_unit(column) or column.unit
    cells = [cell for units in profile.with_role("unit") for cell in profile.distinct_cells(units)]
    # A unit of power is that of the generation.
    stated = {unit_in(cell) or "unknown" for cell in cells if not re.fullmatch("[kmg]wh?", cell.lower())}
    titled = {one for row in profile.titles for one in units_stated(row)}
    if unit in UNITS:
        stated = {unit} | ((stated | titled) - {"unknown"})
    elif any(_POWER.search(words_of(text)) for text in (spellings(column.name)[-1], column.measure)):
        raise at_line(profile.line, f"{column.name!r} holds power or energy, not carbon intensity; see --column")
    elif cells and not stated and (unit or column.assigned) and not profile.with_role(*SOURCES):
        raise at_line(profile.line, f"its values are in {cells[0]}, so they are no carbon intensity")
    else:
        stated |= titled
        profile.notes += [f"{column.name!r} is read in {one}, as a title says" for one in titled - {"g/kWh", "unknown"}]
    if len(set(map(UNITS.get, stated))) > 1:
        raise at_line(
            profile.line, f"it states different units for {column.name!r}, {quoted_list(sorted(stated))}; keep one"
        )
    unit = min(stated, default=unit)
    if unit not in UNITS:
        unit = hints.unit or unit
    elif hints.unit and UNITS[hints.unit] != UNITS[unit]:
        profile.notes.append(f"it states that {column.name!r} is in {unit}, so --unit {hints.unit} does not apply")
    if not unit and any(UNITS.get(unit_in(" ".join(row)) or "g/kWh") != 1 for row in profile.titles):
        profile.notes.append(f"{column.name!r} is read in g/kWh; if it is in a unit that a title mentions, pass --unit")
    if unit == "unknown":
        raise at_line(profile.line, f"the unit of {column.name!r} is unknown; pass --unit, one of {', '.join(UNITS)}")
    return replace(column, unit=unit)


def _find_totals(
    unknown: Sequence[Column],
    known: Sequence[Column],
    groups: Collection[Column],
    profile: TableProfile,
    mark: str | None,
) -> dict[Column, list[Column]]:
    """The `unknown` columns that are the sum of others, such as `renewables`, each with its parts.

    Only `groups`, whose names say that they are totals, can have a single part: twin plants have equal output too.
    """
    try:
        amounts = _sample_amounts([*known, *unknown], profile, mark)
    except InvalidInputError:
        return {}  # Reading the columns reports the fault, with its first line.
    found = {}
    candidates = [column for column in known if column in amounts]
    # Smallest first, so that an unknown column can be a part of a later one.
    for column in sorted(filter(amounts.__contains__, unknown), key=lambda column: np.nanmean(amounts[column])):
        parts = _summands(amounts[column], {other: amounts[other] for other in candidates})
        if len(parts) >= (1 if column in groups else 2):
            found[column] = parts
        else:
            candidates.append(column)
    return found


def _sample_amounts(columns: Sequence[Column], profile: TableProfile, mark: str | None) -> dict[Column, Floats]:
    """The numbers in rows from all over the sample, for the columns that have any but zero."""
    rows = profile.sample.iloc[:: 1 + len(profile.sample) // _MAX_ROWS]
    cells = [rows[column.position] for column in columns]
    mark = mark or decimal_mark(cells, profile.usual_decimal, profile.layout.groups_thousands()) or "."
    amounts = {}
    for column, text in zip(columns, cells, strict=True):
        values = to_numbers(text, mark, UnparsedCells(), exact=True)
        values = np.where(generation_placeholders(values), np.nan, values)
        if np.nan_to_num(values).any():
            amounts[column] = values
    return amounts


def _summands(total: Floats, candidates: dict[Column, Floats]) -> list[Column]:
    """The candidates that add up to the total, or none. Least squares proposes them, which spares trying each set."""
    if not candidates:
        return []
    table = np.column_stack([total, *candidates.values()])
    table = table[~np.isnan(table).any(axis=1)]
    total, table = table[:, 0], table[:, 1:]
    if len(np.unique(total)) < _FEWEST_VALUES:
        return []
    chosen = np.linalg.lstsq(table, total)[0] > 0.5
    left_over = np.abs(total - table[:, chosen].sum(axis=1)).mean()
    if left_over > min(_TOLERANCE_OF_MEAN * np.abs(total).mean(), _TOLERANCE_OF_STD * total.std()):
        return []
    return [column for column, is_part in zip(candidates, chosen, strict=True) if is_part]
