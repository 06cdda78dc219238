"""A table once read, and the options and rules that all formats share."""

import datetime
import decimal
import json
import math
import unicodedata
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from gemini.media.options import TABLE_OPTIONS
from gemini.media.readers.text import check_encoding
from index_store.rows import Array

MAX_WIDTH = 100_000

OPTION_NAMES = tuple(option.name for option in TABLE_OPTIONS)


class Table(NamedTuple):
    """The rows of a file."""

    vectors: Array
    """Shape (n_rows, width)."""
    ids: list[str] | None = None
    """The id column as it was typed, if one was named."""
    metadata: list[dict[str, Any]] | None = None
    """The other columns, a dict a row, if there are any. Empty cells are left out."""
    columns: list[str] | None = None
    """The names of the vector's columns, if the file has names."""


@dataclass(frozen=True)
class TableOptions:
    """How to read a table. What is left unset is worked out from the file."""

    id_column: str | None = None
    columns: Sequence[str] | None = None
    metadata_columns: Sequence[str] = ()
    header_row: int | None = None
    delimiter: str | None = None
    decimal: str | None = None
    encoding: str | None = None
    sheet: str | None = None
    known_columns: Sequence[str] | None = None
    """A collection's columns: they act as `columns` in a file that has a header."""
    queries: bool = False
    """Whether the rows are queries, which need no ids and are HDF5's `test` array."""
    series: bool = False
    """Whether the rows may be points in time, which have no metadata and should have no gaps."""

    def __post_init__(self) -> None:
        check_encoding(self.encoding)
        if self.delimiter in ("tab", r"\t"):
            object.__setattr__(self, "delimiter", "\t")
        if self.delimiter is not None and len(self.delimiter) != 1:
            raise ValueError(f"the delimiter must be one character, not {self.delimiter!r}")
        if self.decimal not in (None, ".", ","):
            raise ValueError(f"the decimal mark must be '.' or ',', not {self.decimal!r}")
        if self.header_row is not None and self.header_row < 0:
            raise ValueError(f"the header row counts from 1, or is 0; not {self.header_row}")
        for names in (self.columns, self.metadata_columns):
            if isinstance(names, str):
                raise TypeError(f"expected a list of column names, not the string {names!r}")


def check_width(width: int) -> None:
    """Refuse rows wider than the limit."""
    if width > MAX_WIDTH:
        raise ValueError(f"has {width:,} columns, over the limit of {MAX_WIDTH:,}")


def folded(name: object) -> str:
    """A column's name without the case and spacing that people vary."""
    return " ".join(unicodedata.normalize("NFKC", str(name)).casefold().split())


def listed(names: Iterable[object], most: int = 8) -> str:
    """Names for a message."""
    shown = [repr(name) for name in names]
    rest = f" and {len(shown) - most:,} more" if len(shown) > most else ""
    return ", ".join(shown[:most]) + rest


def plain(value: Any) -> Any:
    """A typed cell as a metadata value: text, a number, a boolean, or None if it is empty."""
    if isinstance(value, np.generic | np.ndarray):
        value = value.tolist()
    if isinstance(value, decimal.Decimal):
        value = float(value)
    if isinstance(value, float):
        return value if math.isfinite(value) else None
    if isinstance(value, int):
        return value if -(2**63) <= value < 2**63 else str(value)
    if isinstance(value, bytes):
        return value.decode(errors="backslashreplace")
    if isinstance(value, datetime.datetime):
        return value.isoformat(" ").removesuffix(" 00:00:00")
    if isinstance(value, list | dict):
        return json.dumps(value, ensure_ascii=False, default=str)
    return None if value is None else str(value).strip() or None


def as_ids(cells: Sequence[Any], row_numbers: Iterable[int]) -> list[str]:
    """An id column as text, checked to be full and free of repeats."""
    rows: dict[str, int] = {}
    for cell, row in zip(cells, row_numbers, strict=True):
        value = plain(cell)
        if value is None:
            raise ValueError(f"row {row} has no id")
        text = str(int(value) if isinstance(value, float) and value.is_integer() else value)
        if text in rows:
            raise ValueError(f"row {row} repeats the id {text!r} of row {rows[text]}")
        rows[text] = row
    return list(rows)


def as_metadata(columns: dict[str, list[Any]]) -> list[dict[str, Any]] | None:
    """Columns of `plain` values as a dict a row."""
    return [
        {name: value for name, value in zip(columns, row, strict=True) if value is not None}
        for row in zip(*columns.values(), strict=True)
    ] or None
