"""A file's rows, typed: UTC times, grid ids and numbers, whatever the table is for."""

import re
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import partial
from itertools import chain, islice
from pathlib import Path
from typing import Any
from unicodedata import normalize

import numpy as np
import pandas as pd
from pandas.api.types import union_categoricals

from lowtide.data.series import Floats, Ints
from lowtide.data.times import format_time
from lowtide.errors import InvalidInputError
from lowtide.sdk.files.cells import Cells, open_cells
from lowtide.sdk.files.headers import Column, check_roles, words_of
from lowtide.sdk.files.hints import Hints, at_line
from lowtide.sdk.files.layouts import JSON_LISTS, describe
from lowtide.sdk.files.non_data_rows import units_in_cells, units_row, with_units, without_footer, without_units
from lowtide.sdk.files.numbers import UnparsedCells, decimal_mark, to_flags, to_numbers
from lowtide.sdk.files.table_profile import TableProfile, header_score, quoted_list
from lowtide.sdk.files.timestamps import looks_like_time
from lowtide.sdk.files.utc_conversion import to_instants
from lowtide.sdk.files.writing import unescape_formula
from lowtide.sdk.notices import Bar

FLAGS = ("estimated", "imputed")
_NO_ROWS = "it is empty: it has a header and no rows"
_PROGRESS_FROM_BYTES = 8 << 20
_LONGEST_TIME_OF_DAY = 15  # Characters. A longer cell holds its date too.


@dataclass(frozen=True)
class Rows:
    """A file's data, with one entry a row in each array. Times are seconds since the epoch; `lines` are the file's."""

    profile: TableProfile
    lines: Ints
    times: Ints
    issue_times: Ints | None
    labels: dict[str, pd.Categorical]  # By role, such as `grid` and `basis`, those that the file has.
    numbers: dict[Column, Floats]

    @property
    def notes(self) -> list[str]:
        """What the user should be told about how the file was read."""
        return self.profile.notes

    def groups(self, label: str, among: Ints | None = None) -> Iterator[tuple[str | None, Ints]]:
        """Each value of a label with the positions of its rows, in file order. `among` limits the rows.

        If the file lacks the label, all rows come under None.
        """
        rows = np.arange(len(self.lines)) if among is None else among
        if label not in self.labels:
            yield None, rows
            return
        codes = self.labels[label].codes[rows]
        order = np.argsort(codes, kind="stable")
        parts = np.split(order, np.flatnonzero(np.diff(codes[order])) + 1)
        for part in sorted(parts, key=lambda part: part[0]):
            yield str(self.labels[label].categories[codes[part[0]]]), rows[part]

    def distinct(self, rows: Ints, rule: str | None) -> tuple[Ints, dict[Column, Floats]]:
        """The times and numbers at these positions, which are of one series, with each time once.

        `rule` (`first`, `last` or `mean`) merges repeated rows. Without one, rows that disagree raise
        `InvalidInputError`.
        """
        times = self.times[rows]
        numbers = {column: values[rows] for column, values in self.numbers.items()}
        if len(np.unique(times)) == len(times):
            return times, numbers
        by_time = pd.DataFrame(dict(enumerate(numbers.values()))).groupby(times)
        if not rule:
            clashes = (by_time.max() > by_time.min()).any(axis=1)
            if clashes.any():
                time = int(clashes.index[int(clashes.argmax())])
                first, *_, last = self.lines[rows][times == time]
                cause = f"{format_time(time)} has other values on line {first}"
                raise at_line(last, f"{cause}; {self._advice_for_clash(first, last)}")
        merged = by_time.agg(rule or "first")
        return merged.index.to_numpy(), {column: merged[n].to_numpy() for n, column in enumerate(numbers)}

    def _advice_for_clash(self, first: int, last: int) -> str:
        """Merging two lines would lose a series, if a column that is not read tells them apart."""
        sample = self.profile.sample
        for column in self.profile.with_role("unknown", "ignore"):
            cells = sample[column.position].reindex([first, last]).dropna().astype("str").str.strip()
            differ = cells[cells != ""].nunique() == 2
            repeats = len(self.profile.distinct_cells(column)) <= len(sample) / 2
            is_name = self.profile.content(column) == "text" or bool(re.search(r"\b(id|code)\b", column.words))
            if differ and repeats and is_name and not column.assigned and not looks_like_time(cells.iloc[0]):
                return f"if {column.name!r} names their grids, pass --column {column.name + '=grid'!r}"
        return "pass --duplicates first, last or mean, or --timezone if times are local"


@contextmanager
def path_in_errors(path: Path) -> Iterator[None]:
    """Put the path before the message of any `InvalidInputError` that is raised inside."""
    try:
        yield
    except InvalidInputError as error:
        raise InvalidInputError(f"{path}: {error}") from error


def read_rows(path: Path, hints: Hints, choose_numbers: Callable[[TableProfile], list[Column]]) -> Rows:
    """Read a whole file. `choose_numbers` picks the columns to read as numbers.

    A row at a local time that the clocks skip is dropped if it holds only zeros and gaps, and refused otherwise.
    """
    check_roles(hints.columns)
    with open_cells(path, hints, partial(header_score, stem=path.stem, hints=hints), JSON_LISTS) as cells:
        profile = _profile(cells, path, hints)
        labelled = profile.label_columns()
        numeric = choose_numbers(profile)
        labelled |= {column.role: column for column in profile.with_role("production_type")}  # It may have found one.
        is_small = path.stat().st_size < _PROGRESS_FROM_BYTES
        with Bar(total=100, desc="reading", bar_format="{desc} {bar} {n:.0f}%", disable=is_small) as progress:
            lines, labels, numbers = _read_blocks(cells, profile, labelled, numeric, hints, progress)

    def cells_of(role: str) -> "pd.Series[Any]":
        return pd.Series(labels.pop(role), index=lines)

    # One id for each combination of labels, so that repeated local times are settled within each series.
    ids = np.zeros(len(lines), np.int64)
    for role in {"grid", "to_grid", "production_type", "issue_time"} & set(labels):
        ids = ids * (len(labels[role].categories) + 1) + labels[role].codes
    zones = labels.pop("time_zone", None)
    issue_times = None
    if "issue_time" in labels:
        each = np.arange(len(ids))
        issue_times = to_instants(cells_of("issue_time"), labelled["issue_time"], zones, profile, hints, each)
    times = to_instants(cells_of("time"), labelled["time"], zones, profile, hints, ids)
    if "grid" in labels:
        profile.notes += notes_on_spellings(labels["grid"].categories)
    skipped = np.isnan(times)
    if issue_times is not None:
        skipped |= np.isnan(issue_times)
    for values in numbers.values():
        used = skipped & (np.nan_to_num(values) != 0)
        if used.any() and not profile.layout.pads_days:
            raise at_line(lines[used.argmax()], "the clocks skip its time in that zone; see --timezone")
    kept = ~skipped if skipped.any() else slice(None)
    return Rows(
        profile,
        lines[kept],
        times[kept].astype(np.int64),
        None if issue_times is None else issue_times[kept].astype(np.int64),
        {role: values[kept] for role, values in labels.items()},
        {column: values[kept] for column, values in numbers.items()},
    )


def notes_on_spellings(grids: Iterable[str]) -> list[str]:
    """A note for each set of these ids that differ only in case, spaces or punctuation."""
    alike: dict[str, list[str]] = {}
    for grid in dict.fromkeys(grids):
        alike.setdefault(words_of(grid).replace(" ", ""), []).append(grid)
    advice = "are read as different grids; if they are one, spell them alike"
    return [f"{quoted_list(names)} {advice}" for names in alike.values() if len(names) > 1]


def _profile(cells: Cells, path: Path, hints: Hints) -> TableProfile:
    """Looks at the first blocks, and puts them back."""
    first = list(islice(cells.blocks, 2))
    if not first:
        raise InvalidInputError(_NO_ROWS)
    sample, done = first[0]
    first_row = [str(cell).strip() for cell in sample.head(1).to_numpy(object).ravel()]
    layout, columns = describe(cells.header, path.stem, hints.columns, first_row)
    if units := units_row(sample):
        columns = with_units(columns, units, path.stem)
        sample = sample.iloc[1:]
    rest = chain(first[1:], cells.blocks)
    if inner := units_in_cells(sample, columns):
        columns = with_units(columns, [inner.get(column.position, "") for column in columns], path.stem)
        sample = without_units(sample, inner)
        rest = chain((without_units(block, inner), share) for block, share in rest)
    cells.blocks = chain([(sample, done)], rest)
    line = max(1, cells.header_line)
    return TableProfile(
        layout, columns, line, sample, len(first) == 1, cells.notices, cells.usual_decimal, cells.titles
    )


def _read_blocks(
    cells: Cells,
    profile: TableProfile,
    labelled: dict[str, Column],
    numeric: list[Column],
    hints: Hints,
    progress: Bar,
) -> tuple[Ints, dict[str, pd.Categorical], dict[Column, Floats]]:
    """Every data row's line number, its labels by role, and its numbers by column."""
    lines = []
    mark = hints.decimal
    labels: dict[str, list[pd.Categorical]] = {role: [] for role in labelled if role != "date"}
    numbers: dict[Column, list[Floats]] = {column: [] for column in numeric}
    unparsed = {column: UnparsedCells() for column in numeric}
    for whole, done in cells.blocks:
        block = _data_rows(without_footer(whole, labelled["time"], numeric, profile.notes), labelled["time"], numeric)
        if block.empty:
            continue
        if not mark:
            number_cells = [block[column.position] for column in numeric if column.role not in FLAGS]
            mark = decimal_mark(number_cells, cells.usual_decimal, profile.layout.groups_thousands())
        lines.append(block.index.to_numpy(np.int32))
        if "date" in labelled:
            clock = block[labelled["time"].position].astype("str")
            day = block[labelled["date"].position].astype("str")
            block[labelled["time"].position] = clock.where(clock.str.len() > _LONGEST_TIME_OF_DAY, day + " " + clock)
        for role, parts in labels.items():
            parts.append(_categories(block[labelled[role].position], role))
        for column, values in numbers.items():
            text = block[column.position]
            if column.role in FLAGS:
                values.append(to_flags(text, column.name))
            else:
                exact = column.role in ("carbon_intensity", "forecast", "price", "energy")
                values.append(to_numbers(text, mark or ".", unparsed[column], exact))
        progress.update(100 * done - progress.n)
    if not lines:
        raise InvalidInputError(_NO_ROWS)
    columns = {column: np.concatenate(numbers.pop(column)) for column in numeric}
    for column in numeric:
        unparsed[column].check(column.name, mark or ".", columns[column])
        if found := unparsed[column].texts:
            where = f"under {column.name!r}, first on line {min(found.values())}"
            profile.notes.append(f"{quoted_list([word[:30] for word in found])} {where}: read as a gap")
    joined = {role: union_categoricals(parts) for role, parts in labels.items()}
    return np.concatenate(lines), joined, columns


def _data_rows(block: pd.DataFrame, time: Column, numeric: list[Column]) -> pd.DataFrame:
    """Without empty rows, comments, and repeats of the header where files were joined."""
    stamps = block[time.position]
    if not pd.api.types.is_string_dtype(stamps):
        timeless = stamps.isna()
    else:
        stamps = stamps.fillna("").str.strip()
        first = block[0].astype("str").str.lstrip()
        is_header = stamps.str.lstrip("\ufeff") == time.name
        is_comment = first.str.startswith("#") & ~stamps.str.match(r"\d")
        noise = is_header | is_comment
        block = block[~noise]
        timeless = (stamps == "")[~noise]
    if not timeless.any():
        return block
    content = block.loc[timeless, [column.position for column in numeric]].astype("str").fillna("")
    orphans = content.apply(lambda cells: cells.str.strip().ne("")).any(axis=1)
    if orphans.any():
        raise at_line(orphans.idxmax(), "it has values but no time")
    return block[~timeless]


def _categories(cells: "pd.Series[Any]", role: str) -> pd.Categorical:
    if role in ("accounting", "time_zone"):  # The labels that a row may leave blank.
        cells = cells.astype("str").fillna("").str.strip().replace("", "unknown")
    if pd.api.types.is_datetime64_any_dtype(cells):
        values = pd.Categorical(cells)
    else:
        codes, distinct = pd.factorize(cells.astype("str").fillna(""))
        cleaned = pd.Categorical([clean_label(text) for text in distinct], dtype=None)
        values = pd.Categorical.from_codes(cleaned.codes[codes], cleaned.categories.astype("str"))
    if (values.codes < 0).any():
        raise at_line(cells.index[int(values.codes.argmin())], f"it has no {role.replace('_', ' ')}")
    return values


def clean_label(text: str) -> str | None:
    """A label in one spelling, however it was padded or encoded, or None if it is blank."""
    single_spaced = " ".join(text.replace("\0", "").split())
    return unescape_formula(normalize("NFC", single_spaced)) or None
