"""How each publisher saves a table. To add one, write its `Layout` in a file here and list it in `LAYOUTS`."""

from collections.abc import Mapping, Sequence
from dataclasses import replace

from lowtide.data.energy_storage import is_left_out
from lowtide.sdk.files.headers import Column, plain_column, role_in, spellings, unit_in, words_of
from lowtide.sdk.files.layouts import (
    carbon_aware,
    carboncast,
    eia,
    eirgrid,
    electricitymaps,
    energinet,
    energy_charts,
    entsoe,
    home_assistant,
    neso,
    open_electricity,
    rte,
    smard,
    tepco,
    watttime,
)
from lowtide.sdk.files.layouts.base import Layout

# A file has the first layout that recognises it.
LAYOUTS: tuple[type[Layout], ...] = (
    neso.Neso,
    rte.Rte,
    smard.Smard,
    eia.Eia,
    eirgrid.EirGrid,
    energinet.Energinet,
    energy_charts.EnergyCharts,
    open_electricity.OpenElectricity,
    tepco.Tepco,
    home_assistant.HomeAssistant,
    carbon_aware.CarbonAware,
    watttime.WattTime,
    carboncast.CarbonCast,
    entsoe.Entsoe,
    electricitymaps.ElectricityMaps,
)
JSON_LISTS = frozenset(key for layout in LAYOUTS for key in layout.json_lists)


def describe(
    header: Sequence[str], stem: str, assigned: Mapping[str, str], first_row: Sequence[str] = ()
) -> tuple[Layout, list[Column]]:
    """The layout of a file with this header and name, and a `Column` for each name in the header.

    `assigned` holds roles that the user gave by name, which win.
    """
    names = [name.strip() for name in header]
    candidates = (kind(names, stem, first_row) for kind in LAYOUTS)
    layout = next((layout for layout in candidates if layout.recognises()), None) or Layout(names, stem)
    by_words = {words_of(name): role for name, role in assigned.items()}
    columns = []
    for position, name in enumerate(names):
        if role := by_words.get(words_of(name)):
            # To be told which column it is does not make a publisher's unit known.
            lacks_unit = role_in(layout.names, words_of(name)) == "carbon_intensity"
            columns.append(Column(position, name, role, unit="unknown" if lacks_unit else unit_in(name), assigned=True))
        else:
            columns.append(_column(position, name, layout))
    return layout, columns


def header_for(first_row: Sequence[str]) -> list[str]:
    """Names for the columns of a file that has no header."""
    known = next(filter(None, (kind.header_for(first_row) for kind in LAYOUTS)), None)
    return known or [f"column {number}" for number in range(1, len(first_row) + 1)]


def plant_column(kind: str, layout: Layout, assigned: Mapping[str, str]) -> Column:
    """A kind of plant in a long table, as the column that it would be in a wide one."""
    [column] = describe([kind], "", assigned)[1]
    if column.role == "unknown":
        return replace(column, role=layout.plant_source(column.words) or eia.FUEL_CODES.get(column.words, "unknown"))
    return column


def _column(position: int, name: str, layout: Layout) -> Column:
    for words in spellings(name):
        if role := layout.own_role(words):
            return Column(position, name, role, unit=unit_in(name))
        if column := plain_column(position, name, words):
            return column
        for kind in LAYOUTS:
            if role := role_in(kind.names, words):
                column = Column(position, name, role)
                # Away from its publisher's files, a name such as `value` says nothing of the unit.
                return replace(column, unit="unknown") if role == "carbon_intensity" else column
    return Column(position, name, "ignore" if any(map(is_left_out, spellings(name))) else "unknown")
