"""How near what someone typed is to a name."""

import re
import unicodedata
from difflib import SequenceMatcher
from enum import IntEnum
from typing import NamedTuple

_MIN_SIMILARITY = 0.78  # Admits two swapped letters in a name of five, but not a wrong letter in a name of four.
_SHORTEST_TYPO = 4


class MatchKind(IntEnum):
    """The ways of matching, best first."""

    EXACT = 0
    WORDS = 1  # Whole words of the name: "carolina".
    START = 2  # The starts of its words: "germ".
    TYPO = 3


class Match(NamedTuple):
    """Better matches sort first. `difference` runs from 0, for the same spelling, to 1."""

    kind: MatchKind
    difference: float


def fold(text: str) -> str:
    """Gives a text without case, accents or spare spaces. Hyphens stay: `us-east-1` is not `us-east1`."""
    letters = unicodedata.normalize("NFKD", text.casefold())
    return " ".join("".join(letter for letter in letters if not unicodedata.combining(letter)).split())


def compare(typed: str, name: str) -> Match | None:
    """Takes two folded texts, and gives how the first matches the second, or None if it does not."""
    wanted = _words(typed)
    if not wanted:
        return None
    if typed == name:
        return Match(MatchKind.EXACT, 0)
    words = _words(name)
    difference = abs(len(name) - len(typed)) / max(len(name), len(typed))
    if all(word in words for word in wanted):
        return Match(MatchKind.WORDS, difference)
    if all(any(word.startswith(start) for word in words) for start in wanted):
        return Match(MatchKind.START, difference)
    if len(typed) < _SHORTEST_TYPO:
        return None
    matcher = SequenceMatcher(None, typed, name)
    if matcher.quick_ratio() >= _MIN_SIMILARITY and matcher.ratio() >= _MIN_SIMILARITY:
        return Match(MatchKind.TYPO, 1 - matcher.ratio())
    return None


def _words(text: str) -> list[str]:
    return re.findall(r"[^\W_]+", text)
