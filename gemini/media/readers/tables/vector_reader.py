"""The cells of a row as its vector."""

from collections.abc import Sequence
from contextlib import suppress
from typing import Any

import numpy as np

from gemini.inputs.arrays import LARGEST_VALUE
from gemini.media.readers.tables.cells import Notation, Row, is_blank, is_missing, is_number
from gemini.media.readers.tables.lists import as_list, is_abbreviated
from gemini.media.readers.tables.table import SKIP_HINT
from index_store.rows import Array

_KEEP_OUT = "keep the column out of the vector with --metadata-columns"


class VectorReader:
    """Turns the vector's cells into numbers, and names the first cell that is not one.

    `lengths` has the length of each column that holds lists. With `allows_gaps`, a missing value
    is NaN rather than an error.
    """

    def __init__(
        self,
        names: Sequence[str],
        places: Sequence[int],
        lengths: dict[int, int],
        notation: Notation,
        allows_gaps: bool,
    ) -> None:
        self._names, self._places, self._lengths = names, places, lengths
        self._notation, self._allows_gaps = notation, allows_gaps

    def read(self, rows: list[Row]) -> Array:
        """The vectors of these rows."""
        if not self._lengths:
            with suppress(ValueError, OverflowError):
                return self._read_plain(rows)
        join = np.hstack if self._lengths else list
        vectors = [join([self._read_cell(row, place) for place in self._places]) for row in rows]
        return np.array(vectors, np.float64)

    def _read_plain(self, rows: list[Row]) -> Array:
        """The fast way, which raises unless every cell is a number as programs write them."""
        cells = [row.cells[place] for row in rows for place in self._places]
        if not set(map(type, cells)) <= {int, float}:
            text = "\0".join(map(str, cells))
            if "_" in text or (self._notation.mark == "," and "." in text):
                raise ValueError
            cells = text.replace(self._notation.mark, ".").split("\0")
        values = np.array(cells, np.float64).reshape(len(rows), len(self._places))
        if not np.all(np.abs(values) <= LARGEST_VALUE):
            raise ValueError
        return values

    def _read_cell(self, row: Row, place: int) -> Any:
        cell, length = row.cells[place], self._lengths.get(place)
        value: Any = as_list(cell) if length else self._notation.read(cell)
        if value is not None and (abs(value).max() if length else abs(value)) <= LARGEST_VALUE:
            if length and len(value) != length:
                raise ValueError(
                    f"row {row.number} has {len(value)} values in column {self._names[place]!r}, "
                    f"but earlier rows have {length}; fix it, or {_KEEP_OUT}"
                )
            return value
        place_name = f"row {row.number}, column {self._names[place]!r}"
        if length and value is not None and is_abbreviated(cell):
            raise ValueError(
                f"{place_name}: the vector was saved with '...' in place of most of its values; "
                "save it again as a list, with .tolist(), or as Parquet"
            )
        is_gap = is_missing(cell) if value is None else not np.isfinite(value).all()
        if is_gap and self._allows_gaps:
            return np.full(length, np.nan) if length else np.nan
        if is_blank(cell):
            cause = "the cell is empty; fill it"
        elif value is None and not length and is_number(cell):
            cause = f"{cell!r} does not use the decimal mark {self._notation.mark!r}; fix it"
        else:
            expected = "a list of finite numbers" if length else "a finite number"
            shown = str(cell.tolist() if isinstance(cell, np.ndarray) else cell)
            cause = f"{shown[:60]!r} is not {expected}; fix it"
        raise ValueError(f"{place_name}: {cause}, {f'{SKIP_HINT}, ' * is_gap}or {_KEEP_OUT}")


def list_length(cells: Sequence[Any]) -> int:
    """The length of the first list among these cells."""
    return next(len(values) for values in map(as_list, cells) if values is not None)
