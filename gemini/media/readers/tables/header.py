"""Where the header is, among titles, notes and data."""

import re
import statistics
from collections.abc import Sequence
from itertools import pairwise
from pathlib import Path
from typing import Any, NamedTuple

from gemini.media.errors import warn
from gemini.media.readers.tables.cells import Notation, as_list, is_blank, is_missing, is_number
from gemini.media.readers.tables.table import TableOptions, folded

_MOST_TITLE_ROWS = 50
_NEARLY_A_NUMBER = re.compile(r"^\W*\d|\d[.,]\d")


class Row(NamedTuple):
    """A row that is not empty, with the number that an editor shows beside it."""

    number: int
    cells: Sequence[Any]


def find_header(path: Path, rows: list[Row], options: TableOptions) -> tuple[Row | None, list[Row]]:
    """Split the first rows of a file into its header, if any, and its data. Titles are dropped."""
    if options.header_row:
        for place, row in enumerate(rows):
            if row.number == options.header_row:
                return row, rows[place + 1 :]
        raise ValueError(f"row {options.header_row} is empty, so cannot be the header")
    if options.header_row == 0:
        return None, rows
    top = rows[:_MOST_TITLE_ROWS]
    names = [options.id_column, *(options.columns or options.known_columns or ())]
    words = {folded(name) for name in names if name is not None and not is_number(name)}
    usual = statistics.mode(map(_filled, reversed(rows[: 2 * _MOST_TITLE_ROWS][len(top) // 2 :])))
    # The first row that is about as full as most and has numbers: data, or a header of numbers.
    first = next(
        (place for place, row in enumerate(top) if _values(row) and _is_full(row, usual)), len(top)
    )
    labels = [place for place in range(first) if not _values(top[place])]
    named = [
        place
        for place, row in enumerate(top[: first + 1])
        if words & set(map(folded, row.cells)) and _is_full(row, usual)
    ]
    best = max(named or labels, key=lambda place: _filled(top[place]), default=None)
    if best is not None and usual == 1 and not named:
        best = _header_of_one_column(path, top[:first])
    if best is not None and (named or _is_full(top[best], usual)):
        return top[best], rows[best + 1 :]
    if first < len(top) and _is_header_of_numbers(path, top[first:], options):
        return top[first], rows[first + 1 :]
    # Without a header, a short row of numbers or missing values is damaged data, not a title.
    is_data = [_values(row) or all(map(is_missing, row.cells)) for row in top]
    return None, rows[is_data.index(True) if any(is_data) else 0 :]


def _header_of_one_column(path: Path, rows: list[Row]) -> int | None:
    """The last of the rows above the numbers. Little tells it from a bad first cell, so say so."""
    places = [place for place, row in enumerate(rows) if not all(map(is_missing, row.cells))]
    for number, cells in (rows[place] for place in places[-1:]):
        if _NEARLY_A_NUMBER.search(text := "".join(str(cell or "") for cell in cells)):
            raise ValueError(
                f"row {number}: {text!r} is not a number; fix it, "
                f"or pass --header-row {number} if it is the header"
            )
    if len(places) > 1:
        warn(path, f"row {rows[places[-1]].number} is read as the header; see --header-row")
    return places[-1] if places else None


def _filled(row: Row) -> int:
    return sum(not is_blank(cell) for cell in row.cells)


def _is_full(row: Row, usual: int) -> bool:
    has_blank_corner = is_blank(row.cells[0]) and len(row.cells) >= usual
    return _filled(row) + has_blank_corner >= max(min(usual, 2), usual * 0.75)


def _values(row: Row) -> bool:
    return any(is_number(cell) or as_list(cell) is not None for cell in row.cells)


def _counts_up(row: Row) -> list[float]:
    """A row's numbers if they are whole and rise in equal steps, as 0, 1, 2 and years do."""
    numbers = [number for number in map(Notation().read, row.cells) if number is not None]
    steps = {after - before for before, after in pairwise(numbers)}
    is_whole = not any("." in str(cell) for cell in row.cells if is_number(cell))
    return numbers if is_whole and len(steps) == 1 and min(steps) > 0 else []


def _is_header_of_numbers(path: Path, rows: list[Row], options: TableOptions) -> bool:
    first, below = rows[0], rows[1:]
    if not below:
        return False
    if options.known_columns and set(map(folded, options.known_columns)) <= set(
        map(folded, first.cells)
    ):
        return True
    text_over_numbers = [
        cell
        for cell, cell_below in zip(first.cells, below[0].cells, strict=False)
        if is_number(cell_below) and not is_number(cell) and not is_missing(cell)
    ]
    numbers = _counts_up(first)
    if numbers and is_blank(first.cells[0]) and not is_blank(below[0].cells[0]):
        return True
    stands_out = len(numbers) > 2 and not _counts_up(below[0])
    if stands_out and numbers[:2] == [0, 1]:
        warn(path, f"row {first.number} counts 0, 1, 2, so is read as names; see --header-row")
        return True
    has_label = any(not is_number(cell) and not is_blank(cell) for cell in first.cells)
    are_years = bool(numbers) and numbers[0] >= 1800 and numbers[-1] <= 2200
    if text_over_numbers or (has_label and are_years and not _counts_up(below[0])):
        shown = text_over_numbers[0] if text_over_numbers else first.cells[0]
        raise ValueError(
            f"row {first.number} has both numbers and {shown!r}, so may be a header or data; "
            f"pass --header-row {first.number} if it is the header, or --header-row 0"
        )
    return False
