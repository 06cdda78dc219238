"""Cutting text into the terms by which documents are found."""

import re
import unicodedata
from collections.abc import Container, Iterator
from functools import cache, lru_cache

from gemini.inputs.text.words import (
    ASCII_WORD,
    HAS_UNSPACED,
    KANA_AND_HAN,
    combining_marks,
    run_terms,
    runs_of,
    unit_pattern,
)
from gemini.inputs.text.words import fold as fold


@cache
def _pattern_v1() -> re.Pattern[str]:
    letter = rf"[^\W_{KANA_AND_HAN}]"
    return re.compile(rf"{letter}+(?:[{combining_marks(0x2000)}]+{letter}*)*|[{KANA_AND_HAN}]")


def terms_v1(text: str) -> list[str]:
    """The terms of the first version: words without their case, and each kana or Han character."""
    return _pattern_v1().findall(unicodedata.normalize("NFKC", text.replace("\xad", "")).casefold())


def terms_of(text: str) -> list[str]:
    """Folded words and numbers. A script without spaces gives its overlapping pairs of letters."""
    text = fold(text)
    if text.isascii():
        return ASCII_WORD.findall(text)
    if not HAS_UNSPACED.search(text):
        return unit_pattern().findall(text)
    return [term for run in runs_of(text) for term in run_terms([unit[0] for unit in run])]


_fold_unit = lru_cache(1 << 16)(fold)


def locate(text: str, terms: Container[str]) -> Iterator[tuple[str, int, int]]:
    """Each of these folded terms that the text holds, with its start and end."""
    for run in runs_of(text):
        for unit, after in zip(run, [*run[1:], None], strict=True):
            if (term := _fold_unit(unit[0])) in terms:
                yield term, unit.start(), unit.end()
            if after and (pair := term + _fold_unit(after[0])) in terms:
                yield pair, unit.start(), after.end()
