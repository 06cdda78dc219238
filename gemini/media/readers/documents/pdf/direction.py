"""Putting a line with Arabic or Hebrew in the order in which it is read.

A PDF records where glyphs are drawn. This undoes what Unicode's bidirectional algorithm did to
them, for one level of embedding: Latin words and numbers within such text, or the reverse.
"""

import math
import re
import unicodedata
from bisect import bisect_right
from itertools import groupby
from typing import NamedTuple

RIGHT_TO_LEFT = re.compile(
    "[\u05d0-\u05f4\u0620-\u064a\u066e-\u06d3\u06fa-\u08ff\ufb1d-\ufdff\ufe70-\ufefc]"
)

# The gaps that part words, as shares of the font's size: where a space is likely, and elsewhere.
_LEAST_LIKELY_SPACE = 0.08
_LEAST_SPACE = 0.2
# These patterns are over a letter for each glyph's class: Right-to-left, Left-to-right, Number,
# a Separator within a number, a number's Terminator such as %, or Other.
_CLASSES = {"R": "R", "AL": "R", "L": "L", "EN": "N", "AN": "N", "CS": "S", "ES": "S", "ET": "T"}
_LEFT_TO_RIGHT_RUN = re.compile(r"N*L(?:[^R]*[LN])?|T?N+(?:SN+)*T?")
_RIGHT_TO_LEFT_RUN = re.compile(r"R(?:[^L]*R)?")
# Lam with an alef, and "Allah".
_LIGATURE_IN_READING_ORDER = re.compile(
    "\u0644[\u0622\u0623\u0625\u0627]|\u0627?\u0644\u0644\u0647"
)
_MIRRORED = str.maketrans("()[]{}", ")(][}{")
_BRACKET = re.compile(r"[()\[\]{}]")


class Glyph(NamedTuple):
    """A character, and where it is along its line."""

    text: str
    start: float
    end: float
    centre: float
    """The middle of its ink. The letters of a ligature share a start, and perhaps this too."""
    is_mark: bool
    position: int
    """Its place in PDFium's order."""


def in_reading_order(glyphs: list[Glyph], unplaced_spaces: set[int], font_size: float) -> str:
    """The text of a line's glyphs, which may be in any order.

    `unplaced_spaces` holds the positions of the spaces that PDFium gives no width.
    """
    units = _from_left_to_right(glyphs, unplaced_spaces, font_size)
    classes = "".join(map(_class_of, units))
    if _reads_from_the_right(classes):
        return _with_brackets_paired("".join(_reversed(units, classes)))
    for run in _RIGHT_TO_LEFT_RUN.finditer(classes):
        units[run.start() : run.end()] = _reversed(units[run.start() : run.end()], run[0])
    return _with_brackets_paired("".join(units))


def _class_of(text: str) -> str:
    return _CLASSES.get(unicodedata.bidirectional(text[0]), "O")


def _reads_from_the_right(classes: str) -> bool:
    letters = re.sub("[^LR]", "", classes) or "L"
    if letters[0] == letters[-1]:
        return letters[0] == "R"
    return letters.count("R") >= letters.count("L")


def _reversed(units: list[str], classes: str) -> list[str]:
    """The units from right to left, but for Latin words and numbers."""
    ordered = list(units)
    for run in _LEFT_TO_RIGHT_RUN.finditer(classes):
        ordered[run.start() : run.end()] = units[run.start() : run.end()][::-1]
    return ordered[::-1]


def _from_left_to_right(
    glyphs: list[Glyph], unplaced_spaces: set[int], font_size: float
) -> list[str]:
    """Each letter or ligature with its marks, and a space for each gap."""
    inked = (glyph for glyph in glyphs if not (glyph.is_mark or glyph.text.isspace()))
    letters = sorted(inked, key=lambda glyph: (glyph.start, glyph.centre))
    bases = []
    for _, same_place in groupby(letters, lambda glyph: (glyph.start, glyph.centre)):
        parts = list(same_place)
        bases.append(parts[0]._replace(text=_ligature("".join(part.text for part in parts))))
    starts = [base.start for base in bases]
    marks = [""] * len(bases)
    for mark in (glyph for glyph in glyphs if glyph.is_mark and bases):
        marks[max(bisect_right(starts, mark.centre) - 1, 0)] += mark.text
    # Persian's non-joiner is often recorded as a space, but one at which a letter starts too.
    margin = _LEAST_LIKELY_SPACE * font_size
    spaces = (glyph.start for glyph in glyphs if glyph.text.isspace())
    around = (
        (bisect_right(starts, at - margin), bisect_right(starts, at + margin)) for at in spaces
    )
    after_space = {first for first, last in around if first == last}
    units: list[str] = []
    reached = -math.inf
    for place, base in enumerate(bases):
        is_likely = _may_part(bases[place - 1], base, unplaced_spaces)
        least = _LEAST_LIKELY_SPACE if is_likely else _LEAST_SPACE
        if units and (place in after_space or base.start - reached > least * font_size):
            units.append(" ")
        reached = max(reached, base.end)
        units.append(base.text + marks[place])
    return units


def _may_part(left: Glyph, right: Glyph, unplaced_spaces: set[int]) -> bool:
    """Whether PDFium has a space between two neighbours, or they are of different scripts."""
    first, last = sorted((left.position, right.position))
    has_space = last == first + 2 and first + 1 in unplaced_spaces
    return has_space or {_class_of(left.text), _class_of(right.text)} == {"L", "R"}


def _ligature(letters: str) -> str:
    """PDFium reverses a ligature's letters with the line, unless it has split it up itself."""
    is_reversed = RIGHT_TO_LEFT.match(letters) and not _LIGATURE_IN_READING_ORDER.fullmatch(letters)
    return letters[::-1] if is_reversed else letters


def _with_brackets_paired(line: str) -> str:
    """A file may record a bracket's shape or its meaning, which in such text are opposite."""
    brackets = _BRACKET.findall(line)
    is_inside_out = brackets and brackets[0] in ")]}" and brackets[-1] in "([{"
    return line.translate(_MIRRORED) if is_inside_out else line
