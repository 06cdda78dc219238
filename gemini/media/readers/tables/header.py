"""Where the header is, among titles, notes and data."""

import re
import statistics
from pathlib import Path

import numpy as np

from gemini.media.errors import warn
from gemini.media.readers.tables.cells import Row, any_number, is_blank, is_missing, is_number
from gemini.media.readers.tables.lists import as_list
from gemini.media.readers.tables.numeric_header import is_header_of_numbers
from gemini.media.readers.tables.row_labels import are_whole, counts_rows
from gemini.media.readers.tables.table import TableOptions, folded

_MOST_TITLE_ROWS = 50
_NEARLY_A_NUMBER = re.compile(r"^\W*\d|\d[.,]\d")


def find_header(path: Path, rows: list[Row], options: TableOptions) -> tuple[Row | None, list[Row]]:
    """Split the first rows of a file into its header, if any, and its data. Titles are dropped."""
    if options.header_row:
        for place, row in enumerate(rows):
            if row.number == options.header_row:
                below = rows[place + 1 :]
                return _with_corner(path, row, below) or row, below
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
    if options.texts:  # Data need have no numbers, so any full row ends the titles.
        full = (place for place, row in enumerate(top) if _is_full(row, usual))
        first = next(full, 0) + 1
    labels = [place for place in range(first) if options.texts or not _values(top[place])]
    named = [
        place
        for place, row in enumerate(top[: first + 1])
        if words & set(map(folded, row.cells)) and _is_full(row, usual)
    ]
    best = max(named or labels, key=lambda place: _breadth(top[place]), default=None)
    if best == first - 1 and (header := _with_corner(path, top[best], rows[first:])):
        return header, rows[first:]
    if best is not None and usual == 1 and not named:
        best = _header_of_one_column(path, top[:first])
    if best is not None and (named or _is_full(top[best], usual)):
        if not options.texts and usual > 1 and first < len(top):
            _refuse_second_header(top[best + 1 : first], top[first])
        return top[best], rows[best + 1 :]
    if first < len(top) and is_header_of_numbers(path, top[first:], options):
        return top[first], rows[first + 1 :]
    # Without a header, a short row of numbers or missing values is damaged data, not a title.
    is_data = [_values(row) or all(map(is_missing, row.cells)) for row in top]
    return None, rows[is_data.index(True) if any(is_data) else 0 :]


def _refuse_second_header(between: list[Row], data: Row) -> None:
    """Units, or another level of names, may stand between the names and the first numbers."""
    for row in between[-1:]:
        over_numbers = [a for a, b in zip(row.cells, data.cells, strict=False) if is_number(b)]
        if sum(not is_missing(cell) for cell in over_numbers) > 1:
            raise ValueError(
                f"row {row.number} has text where numbers should be; if the header has several "
                f"rows, keep one, or pass --header-row {row.number} for the last"
            )


def _with_corner(path: Path, header: Row, below: list[Row]) -> Row | None:
    """The header with a blank name for the row labels, if it has none, as R writes tables."""
    cells = header.cells
    if len(cells) < 2 or any(map(is_blank, cells)) or folded(cells[0]) in ("id", "name"):
        return None
    if {len(row.cells) for row in below} != {len(cells) + 1}:
        return None
    labels = [row.cells[0] for row in below]
    if len(set(labels)) < len(labels) or all(is_blank(row.cells[-1]) for row in below):
        return None
    if all(map(is_number, labels)):
        numbers = np.array([any_number(label) for label in labels])
        if not are_whole(numbers):
            return None
        if len(numbers) < 2 or not counts_rows(numbers):
            warn(
                path,
                f"row {header.number} lacks one name, so the first column is read as row labels; "
                "--columns chooses others, and calls that one 1",
            )
    return Row(header.number, ["", *cells])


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


def _breadth(row: Row) -> int:
    """How many cells are filled, with the corner that is left blank above row labels."""
    return _filled(row) + is_blank(row.cells[0])


def _is_full(row: Row, usual: int) -> bool:
    breadth = _breadth(row) if len(row.cells) >= usual else _filled(row)
    return breadth >= max(min(usual, 2), usual * 0.75)


def _values(row: Row) -> bool:
    return any(is_number(cell) or as_list(cell) is not None for cell in row.cells)
