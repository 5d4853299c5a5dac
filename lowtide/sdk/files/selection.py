"""Which columns of a table of observations are read, which are skipped with a note, and which stop it."""

import re
from dataclasses import replace

import numpy as np

from lowtide.data.energy_storage import also_charges
from lowtide.data.mix import SOURCES
from lowtide.errors import InvalidInputError
from lowtide.sdk.files.headers import UNITS, Column, spellings, unit_in, units_stated, words_of
from lowtide.sdk.files.hints import Hints, at_line
from lowtide.sdk.files.layouts import plant_column
from lowtide.sdk.files.layouts.base import Layout
from lowtide.sdk.files.numbers import Unread, to_numbers
from lowtide.sdk.files.outline import Outline, some
from lowtide.sdk.files.rows import FLAGS
from lowtide.sdk.files.sums import sums_among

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
_MOST_INTENSITY = 3000  # Lignite, in lb/MWh.


def observation_columns(outline: Outline, hints: Hints) -> list[Column]:
    """The columns to read as numbers: intensities, then generation, then flags."""
    if hints.grid_columns:
        return _grid_columns(outline, hints)
    _find_long_mix(outline, hints)
    intensities = outline.with_role("carbon_intensity")
    generation = outline.with_role(*SOURCES, "production")
    unused = outline.with_role(*_UNUSED)
    # Beside a plain intensity, `value` or `intensity_forecast` is just a further column.
    vague = [column for column in intensities if column.unit == "unknown" and not (column.scope or column.assigned)]
    if len(vague) < len(intensities):
        intensities = [column for column in intensities if column not in vague]
        unused += vague
    if all(also_charges(column.words) for column in generation) and not intensities:
        raise _nothing_to_read(outline, unused)
    if generation and all(outline.content(column) == "nothing" for column in intensities):
        # A total such as `fossil` adds nothing beside an intensity, but a mix that is computed without it is wrong.
        totals = [] if intensities else outline.with_role("total")
        sums = _settle_doubtful(outline, unused + totals, generation, hints)
        unused = [column for column in unused if column not in sums]
    _check_generation(generation, outline.line)
    outline.skip(unused)
    chosen = [with_unit(column, outline, hints) for column in _of_one_basis(intensities, outline.line, hints)]
    flag_by_role = {column.role: column for column in outline.with_role(*FLAGS)}
    return [*chosen, *generation, *flag_by_role.values()]


def _grid_columns(outline: Outline, hints: Hints) -> list[Column]:
    """Every column of numbers, as the intensity of the grid that it is named for."""
    if outline.with_role("grid"):
        raise at_line(outline.line, "it has a grid column, so --grid-columns does not apply")
    if type(outline.layout) is not Layout and outline.with_role(*SOURCES):
        raise at_line(outline.line, "its columns are generation by source, so --grid-columns does not apply")
    candidates = outline.with_role("unknown", "carbon_intensity", *SOURCES)
    grids = [column for column in candidates if outline.content(column) != "text"]
    if not grids:
        raise at_line(outline.line, "it has no column of numbers")
    outline.skip([column for column in candidates if column not in grids])
    as_intensities = [replace(column, role="carbon_intensity", unit=_own_unit(column)) for column in grids]
    return [with_unit(column, outline, hints) for column in as_intensities]


def _own_unit(column: Column) -> str | None:
    return unit_in(column.measure) or unit_in(column.name)


def _find_long_mix(outline: Outline, hints: Hints) -> None:
    """Give their roles to the columns of a table that has a row for each time and fuel."""
    intensities = outline.with_role("carbon_intensity")
    if outline.with_role(*SOURCES) or any(column.assigned or column.unit != "unknown" for column in intensities):
        return

    def names_fuels(column: Column) -> bool:
        kinds = outline.distinct_cells(column) if outline.content(column) == "text" else []
        known = [kind for kind in kinds if plant_column(kind, outline.layout, hints.columns).role in SOURCES]
        says_so = len(kinds) > 1 and bool(_FUEL_COLUMN.match(spellings(column.name)[-1]))
        return says_so or (len(known) > 1 and len(known) >= len(kinds) / 3)

    fuels = outline.with_role("production_type") or list(filter(names_fuels, outline.with_role("unknown")))
    if not fuels:
        return
    amounts = outline.with_role("production") or [
        column
        for column in outline.with_role("unknown", "ignore", "carbon_intensity")
        if not (column.assigned or _own_unit(column) or _NEVER_GENERATION.search(column.words))
        and _AMOUNT.search(column.words)
        and outline.content(column) == "numbers"
    ]
    if len(amounts) != 1:
        cure = "name the one column of their generation with --column NAME=production"
        raise at_line(outline.line, f"{fuels[0].name!r} names fuels; {cure}")
    units = [cell for column in outline.with_role("unit") for cell in outline.distinct_cells(column)]
    if len({cell.lower() for cell in units}) > 1 or not all(
        re.fullmatch(r"(?i)[kmg]wh?|\w+watt.*|%", u) for u in units
    ):
        raise at_line(outline.line, f"a mix is in one unit of power or energy, and its rows are in {some(units)}")
    outline.columns[fuels[0].position] = replace(fuels[0], role="production_type")
    outline.columns[amounts[0].position] = replace(amounts[0], role="production")


def _may_be_intensity(column: Column, outline: Outline) -> bool:
    """Whether nothing speaks against it. An error proposes no flag that would read something else as one."""
    if _own_unit(column):
        return True
    said = " ".join([spellings(column.name)[-1], column.name, column.measure, *map(" ".join, outline.titles)]).lower()
    if _sources_in(column) or (_OTHER_MEASURE.search(said) and not re.search(r"(co2|carbon|/|per) ?[km]wh", said)):
        return False
    values = to_numbers(outline.sample[column.position], outline.usual_decimal, Unread())
    return bool(np.count_nonzero(values > _MOST_INTENSITY) <= len(values) / 4)


def _nothing_to_read(outline: Outline, unused: list[Column]) -> InvalidInputError:
    cause = "it holds neither carbon intensity nor generation by source"
    numeric = [column for column in unused if outline.content(column) == "numbers"]
    names = [column.name for column in numeric if _may_be_intensity(column, outline)]
    if len(names) < len(numeric) and len(names) != 1:
        cause += f"; its numbers, under {some([column.name for column in numeric])}, seem to be no intensities"
        cause += "; for any that are generation, pass --column NAME=SOURCE"
    elif len(names) == 1:
        cause += f"; if {names[0]!r} is the intensity, pass --column {names[0] + '=carbon_intensity'!r}"
    elif names:
        cause += f"; if {some(names)} are each a grid's intensity, pass --grid-columns, else give each its role"
    return at_line(outline.line, cause)


def _settle_doubtful(outline: Outline, unused: list[Column], generation: list[Column], hints: Hints) -> list[Column]:
    """Of the columns that may be generation, those that only add up others. Any other raises `InvalidInputError`."""
    doubtful = [column for column in unused if outline.content(column) == "numbers" and may_be_generation(column)]
    if not doubtful:
        return []
    groups = [column for column in doubtful if _GROUP.search(column.words) or _TOTAL.search(column.words)]
    sums = sums_among(doubtful, generation, groups, outline, hints.decimal)
    for column, parts in sums.items():
        outline.notes.append(f"skipped the column {column.name!r}, which adds up {some([c.name for c in parts])}")
    if lost := [column for column in doubtful if column not in sums]:
        flags = [f"{column.name}={_evident_source(column, generation, lost) or 'SOURCE'}" for column in lost]
        raise at_line(
            outline.line,
            f"unknown column {some([column.name for column in lost])} may be generation, which the intensity would "
            f"lack; pass {' '.join(f'--column {flag!r}' for flag in flags)}, with the right source "
            f"({', '.join(SOURCES)}), or ignore if it is none or other columns already count it",
        )
    return list(sums)


def _evident_source(column: Column, generation: list[Column], doubtful: list[Column]) -> str | None:
    """The one source that a name tells, unless another column may hold the same output."""
    sources = _sources_in(column)
    if len(sources) != 1 or _QUALIFIED.search(f"{spellings(column.name)[-1]} {column.name}"):
        return None
    alike = [other for other in doubtful if sources == _sources_in(other)]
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
        names = some([column.name for column in intensities])
        cure = "see --basis and --column, or pass --grid-columns if each is a grid"
        raise at_line(line, f"{names}: not exactly one is the {scope} intensity; {cure}")
    return matching


def with_unit(column: Column, outline: Outline, hints: Hints) -> Column:
    """The intensity with the unit that its name or cells, a column of units or a title states, or else the user."""
    unit = _own_unit(column) or column.unit
    cells = [cell for units in outline.with_role("unit") for cell in outline.distinct_cells(units)]
    # A unit of power is that of the generation.
    stated = {unit_in(cell) or "unknown" for cell in cells if not re.fullmatch("[kmg]wh?", cell.lower())}
    titled = {one for row in outline.titles for one in units_stated(row)}
    if unit in UNITS:
        stated = {unit} | ((stated | titled) - {"unknown"})
    elif any(_POWER.search(words_of(text)) for text in (spellings(column.name)[-1], column.measure)):
        raise at_line(outline.line, f"{column.name!r} holds power or energy, not carbon intensity; see --column")
    elif cells and not stated and (unit or column.assigned) and not outline.with_role(*SOURCES):
        raise at_line(outline.line, f"its values are in {cells[0]}, so they are no carbon intensity")
    else:
        stated |= titled
        outline.notes += [f"{column.name!r} is read in {one}, as a title says" for one in titled - {"g/kWh", "unknown"}]
    if len(set(map(UNITS.get, stated))) > 1:
        raise at_line(outline.line, f"it states different units for {column.name!r}, {some(sorted(stated))}; keep one")
    unit = min(stated, default=unit)
    if unit not in UNITS:
        unit = hints.unit or unit
    elif hints.unit and UNITS[hints.unit] != UNITS[unit]:
        outline.notes.append(f"it states that {column.name!r} is in {unit}, so --unit {hints.unit} does not apply")
    if not unit and any(UNITS.get(unit_in(" ".join(row)) or "g/kWh") != 1 for row in outline.titles):
        outline.notes.append(f"{column.name!r} is read in g/kWh; if it is in a unit that a title mentions, pass --unit")
    if unit == "unknown":
        raise at_line(outline.line, f"the unit of {column.name!r} is unknown; pass --unit, one of {', '.join(UNITS)}")
    return replace(column, unit=unit)
