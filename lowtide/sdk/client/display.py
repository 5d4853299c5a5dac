"""Results as text and as HTML, for a prompt and for a notebook."""

from collections import Counter
from collections.abc import Mapping, Sequence
from html import escape

import pandas as pd

from lowtide.data.screening.findings import NOTE_PREFIX
from lowtide.data.series import basis_in_words
from lowtide.errors import LowtideError, printable

_ALIKE = ["model", "version", "unit", "basis", "accounting"]
_MOST_LINES = 12
_MOST_ROWS = 10


def detail_lines(details: pd.DataFrame) -> list[str]:
    """The models that answered, the first few explanations, and the notes."""
    explained = zip(details["grid"], details.get("explanation", []), strict=False)
    explanations = _first_few("why", [f"{grid}: {line}" for grid, line in explained if line])
    return model_lines(details) + explanations + note_lines(details)


def model_lines(details: pd.DataFrame) -> list[str]:
    """A line for each model that answered, with its version, the unit, the basis and any weights."""
    lines = []
    for (model, version, unit, basis, _), rows in details.groupby(_ALIKE, sort=False):
        grids = rows["grid"].unique()
        subject = grids[0] if len(grids) == 1 else f"{len(grids)} grids"
        line = f"{subject}: {model} version {version}; {unit}, {basis_in_words(basis, rows['accounting'].iloc[0])}"
        weights = _mean_weights(rows)
        if len(weights):
            line += "; mean weights " + ", ".join(f"{member} {weight:.2f}" for member, weight in weights.items())
        lines.append(line)
    return lines


def note_lines(details: pd.DataFrame) -> list[str]:
    """Each of the first few notes once, with those on suspect values first."""
    notes = Counter((grid, note) for grid, own in zip(details["grid"], details["notes"], strict=True) for note in own)
    suspect_first = sorted(notes.most_common(), key=lambda entry: not entry[0][1].startswith(NOTE_PREFIX))
    lines = []
    for (grid, note), count in suspect_first:
        repeats = f" ({count} forecasts)" if count > 1 else ""
        lines.append(f"{grid}: {note}{repeats}")
    return _first_few("note", lines)


def error_lines(errors: Mapping[str, LowtideError]) -> list[str]:
    """The first few errors."""
    return _first_few("error", list(map(str, errors.values())))


def as_text(heading: str, lines: Sequence[str], table: pd.DataFrame) -> str:
    """A heading, some lines, and the two ends of a table."""
    rows = table.to_string(index=False, max_rows=_MOST_ROWS, float_format="{:.1f}".format)
    return "\n".join([*map(printable, [heading, *lines]), rows])


def as_html(heading: str, lines: Sequence[str], table: pd.DataFrame) -> str:
    """The same as `as_text`, with all text escaped. The classes keep a notebook from reading `$` as mathematics."""
    above = "".join(f"<br>{escape(line)}" for line in lines)
    rows = table.to_html(index=False, max_rows=_MOST_ROWS, float_format="{:.1f}".format, border=0, escape=True)
    return f'<div class="tex2jax_ignore mathjax_ignore"><p><b>{escape(heading)}</b>{above}</p>{rows}</div>'


def _first_few(label: str, lines: Sequence[str]) -> list[str]:
    shown = list(lines[:_MOST_LINES])
    if len(lines) > _MOST_LINES:
        shown.append(f"and {len(lines) - _MOST_LINES} more")
    return [f"{label}: {line}" for line in shown]


def _mean_weights(details: pd.DataFrame) -> "pd.Series[float]":
    """Each blended model's mean weight over these forecasts, counting 0 where one did not use it."""
    by_forecast = [
        {member: weights.mean() for member, weights in by_member.items()} for by_member in details.get("weights", [])
    ]
    return pd.DataFrame(by_forecast).fillna(0).mean()
