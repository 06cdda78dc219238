"""Folding text and finding its words, in any script.

Stored descriptors and keyword indexes were made with these functions, so their results are frozen.
"""

import re
import unicodedata
from collections.abc import Iterator
from functools import cache
from itertools import pairwise

KANA_AND_HAN = "\u3040-\u30ff\u3400-\u9fff"
# Scripts whose words no space sets apart. Korean has spaces, but joins particles to its words.
_SYLLABLES = f"{KANA_AND_HAN}\u3005\uf900-\ufaff\uff66-\uff9d\U00020000-\U000323af\uac00-\ud7a3"
UNSPACED = f"{_SYLLABLES}\u0e00-\u0eff\u1000-\u109f\u1780-\u17ff"  # Thai, Lao, Myanmar, Khmer.
INVISIBLE = "\xad\u200c-\u200f\u202a-\u202e\u2060\u2066-\u2069\ufe00-\ufe0f\ufeff"
"""Characters that may stand inside a word without being part of it."""
# The accents of Latin, Greek and Cyrillic, the vowel marks of Hebrew and Arabic, and the tatweel.
# The marks of other scripts are letters that nobody leaves out.
_OPTIONAL = re.compile(
    f"[{INVISIBLE}\u0300-\u036f\u1ab0-\u1aff\u1dc0-\u1dff\u0591-\u05bd\u05bf\u05c1\u05c2\u05c4"
    "\u05c5\u05c7\u0610-\u061a\u0640\u064b-\u065f\u0670\u06d6-\u06dc\u06df-\u06e8\u06ea-\u06ed]"
)
# Letters that Unicode does not decompose, but that people type as these.
_TYPED_AS = {"\xf8": "o", "\u0142": "l", "\u0111": "d", "\xf0": "d", "\u0127": "h", "\u0131": "i"}
_TYPED_AS |= {"\xe6": "ae", "\u0153": "oe", "\xfe": "th", "\u0671": "\u0627", "\u0629": "\u0647"}
_TYPED_AS |= {"\u0649": "\u064a", "\u06cc": "\u064a", "\u06a9": "\u0643"}
_VARIANT = re.compile(rf"[{''.join(_TYPED_AS)}]|[^\D0-9]")
ASCII_WORD = re.compile("[a-z0-9]+")
_SYLLABLE = re.compile(f"[{_SYLLABLES}]")
HAS_UNSPACED = re.compile(f"[{UNSPACED}]")


@cache
def combining_marks(end: int = 0x10000) -> str:
    r"""The combining marks below a code point. `\w` leaves them out, and so cuts up Indic words."""
    return "".join(c for c in map(chr, range(0x300, end)) if unicodedata.category(c)[0] == "M")


@cache
def unit_pattern() -> re.Pattern[str]:
    """A word, or in a script without spaces a letter with its marks."""
    letter, marks = rf"[^\W_{UNSPACED}]", f"[{combining_marks()}\uff9e\uff9f{INVISIBLE}]"
    return re.compile(rf"{letter}+(?:{marks}+{letter}*)*|(?=\w)[{UNSPACED}]{marks}*")


def _plain(found: re.Match[str]) -> str:
    return _TYPED_AS.get(found[0]) or str(unicodedata.decimal(found[0]))


def fold(text: str) -> str:
    """Text without the case, accents and variant forms that people leave out when they type."""
    if text.isascii():
        return text.lower()
    # Twice, since decomposing gives capitals and folding gives accents.
    decomposed = unicodedata.normalize("NFKD", unicodedata.normalize("NFKD", text).casefold())
    return unicodedata.normalize("NFC", _VARIANT.sub(_plain, _OPTIONAL.sub("", decomposed)))


def runs_of(text: str) -> Iterator[list[re.Match[str]]]:
    """Each word alone, and the adjacent letters of scripts without spaces together."""
    run: list[re.Match[str]] = []
    for unit in unit_pattern().finditer(text):
        # Such text is wrapped at any letter, so a line end does not end a run.
        is_adjacent = run and text[run[-1].end() : unit.start()] in ("", "\n")
        if run and not (is_adjacent and all(HAS_UNSPACED.match(u[0]) for u in (run[-1], unit))):
            yield run
            run = []
        run.append(unit)
    if run:
        yield run


def run_terms(units: list[str]) -> list[str]:
    """The terms of a run: its word, or its overlapping pairs of letters."""
    if len(units) == 1:
        return units
    # One syllable can be a word, where one letter of an alphabet would match nearly every text.
    return [*filter(_SYLLABLE.match, units), *(first + second for first, second in pairwise(units))]
