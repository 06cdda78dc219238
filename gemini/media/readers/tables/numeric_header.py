"""Whether a first row of numbers, such as years or wavelengths, is the header."""

import re
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from gemini.media.errors import warn
from gemini.media.readers.tables.cells import (
    Notation,
    Row,
    any_number,
    is_blank,
    is_missing,
    is_number,
)
from gemini.media.readers.tables.row_labels import are_fractions, are_whole, are_years, counts_rows
from gemini.media.readers.tables.table import TableOptions, folded
from index_store.rows import Array

_SAMPLE_ROWS, _SAMPLE_COLUMNS = 20, 64
# Each sign of a header is worth one point, or two if data would hardly show it by chance.
_POINTS_TO_WARN, _POINTS_TO_REFUSE = 2, 4
_USUAL_NAME = re.compile(
    r"(id|index|name|label|class|target|sample|subject|item|gene|country|date|time|year"
    r"|wave(length|number)|nm)s?([ _]?(id|name|no|code))?"
)


def is_header_of_numbers(path: Path, rows: list[Row], options: TableOptions) -> bool:
    """Whether the first of these rows is names. If it may be either, refuse the file or warn."""
    first, below = rows[0], rows[1 : _SAMPLE_ROWS + 1]
    if has_known_columns(first, options) and (below or not options.queries):
        return True
    if not below:
        return False
    steps = _counts_up(first)
    labels = [row.cells[0] for row in below]
    if is_blank(first.cells[0]) and not is_blank(labels[0]) and (steps or _are_labels(labels)):
        return True
    stands_out = not _counts_up(below[0])
    if stands_out and len(steps) > 2 and steps[:2] == [0, 1]:
        warn(path, f"row {first.number} counts 0, 1, 2, so is read as names; see --header-row")
        return True
    settle = f"pass --header-row {first.number} if it is the header, or --header-row 0"
    words = [cell for cell in first.cells if not is_number(cell) and not is_blank(cell)]
    if not (stands_out and steps and are_years(np.array(steps))):
        pairs = zip(first.cells, below[0].cells, strict=False)
        words = [a for a, b in pairs if is_number(b) and not is_number(a) and not is_missing(a)]
    if words:
        raise ValueError(
            f"row {first.number} has both numbers and {words[0]!r}, so may be a header or data; "
            + settle
        )
    points = _points(first, below)
    if points >= _POINTS_TO_REFUSE:
        raise ValueError(f"row {first.number} is numbers, but unlike the rows below; {settle}")
    if points >= _POINTS_TO_WARN:
        warn(path, f"row {first.number} is read as data, though unlike the rows below; {settle}")
    return False


def has_known_columns(row: Row, options: TableOptions) -> bool:
    """Whether a row names all the columns of a collection's vectors."""
    known = set(map(folded, options.known_columns or ()))
    return bool(known) and known <= set(map(folded, row.cells))


def _counts_up(row: Row) -> list[float]:
    """A row's numbers if they are whole and rise in equal steps, as 0, 1, 2 and years do."""
    numbers = [number for number in map(Notation().read, row.cells) if number is not None]
    steps = set(np.diff(numbers).tolist()) if np.isfinite(numbers).all() else set()
    is_whole = not any("." in str(cell) for cell in row.cells if is_number(cell))
    return numbers if is_whole and len(steps) == 1 and min(steps) > 0 else []


def _are_labels(cells: Sequence[Any]) -> bool:
    if any(map(is_missing, cells)):
        return False
    return not any(map(is_number, cells)) or (len(cells) > 1 and counts_rows(_numbers(cells)))


def _numbers(cells: Sequence[Any]) -> Array:
    # Clipped, so that differences cannot overflow.
    return np.array([any_number(cell) for cell in cells], np.float64).clip(-1e300, 1e300)


def _points(first: Row, below: list[Row]) -> int:
    """How much the first row looks like names rather than like the rows below."""
    places = [at for at, cell in enumerate(first.cells[:_SAMPLE_COLUMNS]) if is_number(cell)]
    names = _numbers([first.cells[at] for at in places])
    if not places or len(set(names.tolist())) < len(names):
        return 0
    cells = [row.cells[at] if at < len(row.cells) else None for row in below for at in places]
    data = _numbers(cells).reshape(len(below), len(places))
    data = data[~np.isnan(data).any(axis=1)]
    points = for_corner = _points_for_corner(first.cells[0], [row.cells[0] for row in below])
    if not len(data):
        return points
    if are_whole(names) and are_fractions(data):
        is_default = names.tolist() == list(range(len(names)))  # As pandas names columns.
        points += 1 + is_default
    if are_years(names) and not any(map(are_years, data)):
        points += 2
    if len(data) > 1:
        low, high = data.min(axis=0), data.max(axis=0)
        margin = 3 * (high - low)
        if np.mean((names < low - margin) | (names > high + margin)) >= 0.75:
            points += 1 + (len(data) >= 4 and len(names) >= 3)
    if len(names) >= 3:
        if _is_ordered(names) and np.mean([_is_ordered(row) for row in data]) <= 0.5:
            points += 1 + (len(names) >= 6)
        if _is_evenly_spaced(names) and not any(map(_is_evenly_spaced, data)):
            points += 1
    # A few numbers may well stand out by chance, as where a signal starts from rest.
    is_enough = for_corner == 2 or (len(names) >= 3 and len(data) > 1)
    return points if is_enough else min(points, _POINTS_TO_REFUSE - 1)


def _points_for_corner(corner: Any, labels: list[Any]) -> int:
    if is_number(corner):
        return 0
    if is_blank(corner):
        return 2 * (not any(map(is_blank, labels)))
    if _USUAL_NAME.fullmatch(folded(corner)) and corner not in labels:
        return 2
    has_digit = [bool(re.search(r"\d", str(cell))) for cell in (corner, *labels)]
    return int(not has_digit[0] and all(has_digit[1:]))


def _is_ordered(values: Array) -> bool:
    steps = np.diff(values)
    return bool((steps > 0).all() or (steps < 0).all())


def _is_evenly_spaced(values: Array) -> bool:
    steps = np.diff(values)
    return bool(steps[0] != 0 and np.allclose(steps, steps[0], rtol=0.02, atol=0))
