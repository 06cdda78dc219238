"""Numbers as people type them."""

import re
from collections import Counter
from collections.abc import Iterable, Sequence
from typing import Any, Literal, NamedTuple

from gemini.media.readers.tables.lists import LEAST_PLAIN_LENGTH, as_list, is_bracketed, is_packed

Content = Literal["numbers", "lists", "packed lists", "doubtful lists", "other"]
"""What a column holds. Doubtful lists, such as (51.5, -0.1), may be no vectors."""

_MISSING = re.compile(
    r"|[-?.\u2013\u2014]+|n/?a|<na>|nat|-?nan|null|none|\\N|\[\]|\{\}|[+-]?inf(inity)?|#[\w/]+[!?]?",
    re.I,
)
_CURRENCY = re.compile(r"\s*[$\u20ac\xa3\xa5\u20b9]\s*")
_SAMPLE_LISTS, _LONGEST_NUMBER = 40, 1000
_SIMPLE = re.compile(r"[+-]?[0-9]+")
# The minus sign, and the full-width forms that East Asian keyboards type.
_TO_ASCII = {0x2212: "-"} | {code + 0xFEE0: chr(code) for code in range(0x21, 0x7F)}
_SPACES = " '\xa0\u2009\u202f\u2019"


def _number_pattern(mark: str, separators: str) -> re.Pattern[str]:
    grouped = rf"[1-9]\d{{0,2}}(?:[{separators}]\d{{2}})*(?:[{separators}]\d{{3}})+"
    return re.compile(rf"[+-]?(?:(?:{grouped}|\d+)(?:[{mark}]\d*)?|[{mark}]\d+)(?:[eE][+-]?\d+)?")


_OTHER_MARK = {".": ",", ",": "."}
_NUMBER = {mark: _number_pattern(mark, other + _SPACES) for mark, other in _OTHER_MARK.items()}
_TO_PYTHON = {
    mark: str.maketrans(mark, ".", other + _SPACES) for mark, other in _OTHER_MARK.items()
}


class Row(NamedTuple):
    """A row that is not empty, with the number that an editor shows beside it."""

    number: int
    cells: Sequence[Any]


class Notation(NamedTuple):
    """How one file writes numbers."""

    mark: str = "."
    proven: bool = False
    """Whether the decimal mark is certain, so that the other one can only group thousands."""

    def read(self, cell: Any) -> float | None:
        """A cell's number, or None if it holds none."""
        if not isinstance(cell, str):
            return float(cell) if type(cell) in (int, float) else None
        if len(cell) > _LONGEST_NUMBER:  # Saves searching every list and paragraph.
            return None
        cell = cell if cell.isascii() else cell.translate(_TO_ASCII)
        if not self.proven and _OTHER_MARK[self.mark] in cell:
            return None
        text = _CURRENCY.sub("", cell.strip(), count=1).removeprefix("'")
        if text.startswith("(") and text.endswith(")"):
            text = "-" + text[1:-1]
        if text.endswith("%"):
            text = text[:-1].rstrip() + "e-2"
        if not _NUMBER[self.mark].fullmatch(text):
            return None
        return float(text.translate(_TO_PYTHON[self.mark]))


_POINT, _COMMA = Notation(".", True), Notation(",", True)


def is_blank(cell: Any) -> bool:
    """Whether nothing was typed in a cell."""
    return cell is None or (isinstance(cell, str) and not cell.strip())


def is_missing(cell: Any) -> bool:
    """Whether a cell is blank or stands for a missing value, such as NA or #DIV/0!."""
    if isinstance(cell, str):
        return bool(_MISSING.fullmatch(cell.strip()))
    return cell is None or (isinstance(cell, list) and not cell)


def is_number(cell: Any) -> bool:
    """Whether a cell is a number under either decimal mark."""
    if isinstance(cell, str) and _NUMBER["."].fullmatch(cell):
        return True
    return any_number(cell) is not None


def any_number(cell: Any) -> float | None:
    """A cell's number under whichever decimal mark it has, for a judgement of its size."""
    number = _POINT.read(cell)
    return _COMMA.read(cell) if number is None else number


def content_of(cells: Iterable[Any], typed: bool = False) -> Content:
    """What at least half of a column's filled cells hold. The rest are then bad cells.

    In a `typed` format, numbers that are text throughout were meant as text.
    """
    filled = [cell for cell in cells if not is_missing(cell)]
    if not filled:
        return "other"
    if 2 * sum(map(is_number, filled)) >= len(filled):
        is_text = typed and all(isinstance(cell, str) for cell in filled)
        return "other" if is_text else "numbers"
    filled = filled[:: len(filled) // _SAMPLE_LISTS + 1]
    lists = [(cell, len(values)) for cell in filled if (values := as_list(cell)) is not None]
    if 2 * len(lists) < len(filled):
        return "other"
    if is_packed(first := lists[0][0]):
        return "packed lists"
    ((length, count),) = Counter(length for _, length in lists).most_common(1)
    is_even = length >= LEAST_PLAIN_LENGTH and count >= 0.75 * len(lists)
    return "lists" if is_even or is_bracketed(first) else "doubtful lists"


def find_notation(cells: Iterable[tuple[int, Any]], usual_mark: str) -> Notation:
    """The decimal mark that these cells, each with its row number, bear out.

    1,234 and 1.234 could each be either; they are taken as fractions if they use `usual_mark`.
    """
    points = commas = 0
    doubtful = None
    for row, cell in cells:
        if isinstance(cell, str) and not _SIMPLE.fullmatch(cell):
            by_point, by_comma = _POINT.read(cell), _COMMA.read(cell)
            points += by_comma is None and by_point is not None
            commas += by_point is None and by_comma is not None
            if None not in (by_point, by_comma) and _OTHER_MARK[usual_mark] in cell:
                doubtful = doubtful or f"row {row}: {cell.strip()!r}"
    if points or commas:
        return _POINT if points >= commas else _COMMA
    if doubtful:
        raise ValueError(
            f"{doubtful} may be a fraction or thousands; give the decimal mark with --decimal"
        )
    return Notation(usual_mark)
