"""Numbers as people and spreadsheets write them, and those that stand for none."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any, Literal, TypeAlias

import numpy as np
import pandas as pd
import pyarrow
from pandas.api.types import is_numeric_dtype, is_string_dtype

from lowtide.data.series import MAX_INTENSITY, Floats, Mask
from lowtide.sdk.files.hints import at_line

Content: TypeAlias = Literal["numbers", "text", "nothing"]

GAPS = ("", "-", "--", "–", "—", "na", "n/a", "#n/a", "nan", "null", "none", "<na>", "\\n")  # noqa: RUF001
_SPREADSHEET_ERRORS = ("#div/0!",)  # The others have no digit.
_NOT_EXPECTED = "n/e"  # ENTSO-E's word for a kind of plant that the area does not have.
_PADDING = "[\\s\u00a0\u202f\u2009'\u2019]"
_NUMBER_LIKE = re.compile(r"[-+\u2212]?[\d.,\s'\u2019]*\d[.,]?(e[-+]?\d+)?")
_HAS_WORDS = "[a-df-zA-DF-Z]"  # An e may begin an exponent.
_FEW_TEXTS = 5
_FEW_SHARE = 0.01
_MAX_TEXTS = 1000  # Of one block's cells, enough to judge them all.
_OTHER = {".": ",", ",": "."}
_TRUE = ("true", "1", "1.0", "yes", "y", "t", "wahr", "vrai")
_FALSE = ("false", "0", "0.0", "no", "n", "f", "falsch", "faux")
# Numbers that stand for "unknown". Those that are merely implausible are left to screening.
_SMALL_PLACEHOLDERS = (-1, -9, -99)
_LARGE_PLACEHOLDERS = (-999, -9999, -99999, -999999, -9999999)
_RARE_SHARE = 0.05
_CLEAR_OF_ZERO = 10


@dataclass
class UnparsedCells:
    """The cells of one column that are no numbers, gathered over a file's blocks."""

    texts: dict[str, int] = field(default_factory=dict)  # Each with its first line.
    with_digits: int = 0
    kinds_with_digits: int = 0
    first_with_digits: tuple[object, str] | None = None

    def check(self, name: str, mark: str, numbers: Floats) -> None:
        """Raise `InvalidInputError` unless those with digits are placeholders among the column's `numbers`.

        A placeholder repeats a few texts. Numbers in another notation vary, or fill the column.
        """
        if not self.first_with_digits:
            return
        count = np.count_nonzero(~np.isnan(numbers))
        if self.with_digits >= count or self.kinds_with_digits > max(_FEW_TEXTS, _FEW_SHARE * count):
            line, cell = self.first_with_digits
            more = f", nor are {self.with_digits - 1:,} more cells" if self.with_digits > 1 else ""
            advice = f"; the decimal mark here is {mark!r}, see --decimal" if _OTHER[mark] in cell else ""
            raise at_line(line, f"{cell!r} under {name!r} is not a number{more}{advice}")


def content_of(distinct_cells: Sequence[str]) -> Content:
    """Whether a column's different cells are mostly numbers, mostly text, or only zeros and gaps."""
    filled = [cell for cell in map(str.lower, distinct_cells) if cell not in (*GAPS, _NOT_EXPECTED)]
    numbers = [cell for cell in filled if _NUMBER_LIKE.fullmatch(cell)]
    if len(numbers) < len(filled) / 2:
        return "text"
    return "numbers" if any(cell.strip("0.,-+") for cell in numbers) else "nothing"


def decimal_mark(columns: Sequence["pd.Series[Any]"], usual: str, groups_thousands: bool = False) -> str | None:
    """The decimal mark that these cells show, or None if none has a mark.

    Where a mark could also group thousands, as in `1,234`, the `usual` one is taken as decimal and the other one
    raises `InvalidInputError`, unless the publisher is known to group thousands.
    """
    texts = [column for column in columns if is_string_dtype(column)]
    for mark in (usual, _OTHER[usual]):
        this = f"\\{mark}"
        other = f"\\{_OTHER[mark]}"
        # Thousands come in threes after one to three digits, never after a lone zero, and never last in a mix.
        proof = rf"{this}(?:\d{{1,2}}|\d{{4,}})(?:\D|$)|(?:\d{{4}}|^\D*0){this}\d|{other}\d{{3}}(?:{this}|{other})\d"
        if any(len(_figures(column, proof)) for column in texts):
            if groups_thousands:  # Such as 1.038 beside 514.0, after a program took the grouping for decimals.
                _refuse_ambiguous(texts, rf"^[1-9]\d{{0,2}}{this}\d{{3}}$")
            return mark
    for mark in _OTHER if groups_thousands else ():
        if any(column.str.contains(mark, regex=False).any() for column in texts):
            return _OTHER[mark]
    _refuse_ambiguous(texts, rf"\d\{_OTHER[usual]}\d")
    return usual if any(column.str.contains(usual, regex=False).any() for column in texts) else None


def _refuse_ambiguous(texts: Sequence["pd.Series[Any]"], pattern: str) -> None:
    for column in texts:
        for line, cell in _figures(column, pattern).items():
            raise at_line(line, f"{cell!r} may hold decimals or thousands; pass --decimal '.' or --decimal ','")


def _figures(cells: "pd.Series[Any]", pattern: str) -> "pd.Series[Any]":
    """The first cells that have the pattern, without those such as `HTTP 1.1`, which say nothing of the notation."""
    found = cells.iloc[np.flatnonzero(cells.str.contains(pattern, na=False))[:_MAX_TEXTS]]
    return found[~found.str.contains(_HAS_WORDS)]


def to_numbers(cells: "pd.Series[Any]", mark: str, unparsed: UnparsedCells, exact: bool = False) -> Floats:
    """The cells as numbers, with NaN for gaps. `mark` is the decimal mark.

    They are float32, as Lowtide works, unless `exact` asks for values that can be written back as they came. A cell
    that is no number is a gap, and is added to `unparsed`, to be checked once the whole column is read.
    """
    kind = "float64" if exact and cells.dtype != "float32" else "float32"
    if not is_string_dtype(cells):
        if not is_numeric_dtype(cells):
            cells = cells.astype("str").fillna("")
            return to_numbers(cells, ".", unparsed, exact)
        with np.errstate(over="ignore"):
            return np.asarray(cells.to_numpy(kind, na_value=np.nan))
    cells = cells.fillna("")
    if mark == ".":
        try:
            return _cast(cells.mask(cells == ""), kind)
        except (ValueError, TypeError):
            pass  # Something in the column needs the slower path below.
    text = cells.str.normalize("NFKC").str.replace(_PADDING, "", regex=True).str.replace("\u2212", "-").str.lower()
    absent = text == _NOT_EXPECTED
    text = text.mask(absent | text.isin(GAPS))
    group = f"\\{_OTHER[mark]}"
    point = f"\\{mark}"
    form = (
        rf"[+-]?(?:(?:(?:\d+|[1-9]\d{{0,2}}(?:{group}\d{{3}})+)(?:{point}\d*)?|{point}\d+)(?:e[+-]?\d+)?|inf(?:inity)?)"
    )
    is_number = text.str.fullmatch(form.replace(r"\d", "[0-9]")).astype(bool)
    wrong = text.notna() & ~is_number
    if wrong.any():
        for line, cell in cells[wrong].drop_duplicates().head(_MAX_TEXTS).items():
            unparsed.texts.setdefault(cell.strip(), int(str(line)))
        has_digits = wrong & text.str.contains(r"[0-9]", na=False).astype(bool) & ~text.isin(_SPREADSHEET_ERRORS)
        if has_digits.any():
            unparsed.with_digits += int(has_digits.sum())
            unparsed.kinds_with_digits += text[has_digits].nunique()
            unparsed.first_with_digits = unparsed.first_with_digits or _first_where(has_digits, cells)
        text = text.mask(wrong)
    numbers = _cast(text.str.replace(_OTHER[mark], "").str.replace(mark, "."), kind)
    return numbers if np.isnan(numbers).all() else np.where(absent, np.float32(0), numbers)


def to_flags(cells: "pd.Series[Any]", name: str) -> Floats:
    """The cells of the column `name` as 1 for true, and 0 for false or a gap. Others raise `InvalidInputError`."""
    words = cells.astype("str").fillna("").str.strip().str.lower()
    yes = words.isin(_TRUE)
    wrong = ~yes & ~words.isin([*_FALSE, *GAPS])
    if wrong.any():
        line, cell = _first_where(wrong, cells)
        raise at_line(line, f"{cell!r} under {name!r} is neither true nor false")
    return np.asarray(yes, np.float32)


def _cast(text: "pd.Series[Any]", kind: str) -> Floats:
    numbers: Floats = pyarrow.array(text, pyarrow.large_string(), from_pandas=True).cast(kind).to_numpy(False)
    return numbers


def _first_where(flags: "pd.Series[bool]", cells: "pd.Series[Any]") -> tuple[object, str]:
    """The line and the text of the first flagged cell."""
    position = int(flags.argmax())
    return cells.index[position], str(cells.iloc[position])


def intensity_placeholders(values: Floats) -> Mask:
    """Which values no intensity can have. None, if most are really negative: that column is something else."""
    negative = values < 0
    is_real = negative & ~np.isin(np.trunc(values), _SMALL_PLACEHOLDERS + _LARGE_PLACEHOLDERS)
    if is_real.sum() > (~np.isnan(values)).sum() / 2:
        return np.zeros(len(values), bool)
    return negative | (values > MAX_INTENSITY)


def generation_placeholders(amounts: Floats) -> Mask:
    """Which amounts are placeholders. Output can be negative, so one counts only if the others stay far from it."""
    found: Mask = np.isinf(amounts)
    small = np.isin(amounts, _SMALL_PLACEHOLDERS)
    large = np.isin(np.trunc(amounts), _LARGE_PLACEHOLDERS)
    lowest = np.fmin.reduce(np.where(small | large | found, np.inf, amounts))
    found |= large & (amounts < 2 * lowest)
    if lowest > _CLEAR_OF_ZERO and small.mean() <= _RARE_SHARE:  # Not a plant that idles, or solar at night.
        found |= small
    return found
