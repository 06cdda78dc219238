"""A table once read, and the options and rules that all formats share."""

import datetime
import decimal
import json
import math
import re
import unicodedata
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from types import MappingProxyType
from typing import Any, NamedTuple

import numpy as np

from gemini.media.options import TABLE_OPTIONS
from gemini.media.readers.text import check_encoding
from index_store.rows import Array

MAX_WIDTH = 100_000

OPTION_NAMES = tuple(option.name for option in TABLE_OPTIONS)
SKIP_HINT = "leave out such rows with --missing skip"


class Table(NamedTuple):
    """The rows of a file, as `read_table` returns them.

    Attributes
    ----------
    vectors : numpy.ndarray of shape (n_rows, width)
        A vector a row, all finite. Text gives float64. Arrays keep their dtype, and may be
        read-only maps of the file.
    ids : list of str or None
        The id column as it was typed, the words of word vectors, or else None.
    metadata : list of dict or None
        The other columns, a dict a row, or None if there are none. Empty cells are left out.
    columns : list of str or None
        The names of the columns that make the vector, or None if the file has no names.

    Examples
    --------
    >>> import numpy as np
    >>> from gemini import Index
    >>> from gemini.media import Table
    >>> table = Table(np.array([[0.0, 0.0], [3.0, 4.0]]), ["home", "work"])
    >>> index = Index()
    >>> _ = index.add(table.vectors, table.ids, table.metadata)
    >>> index.search([3, 3], k=1).ids.tolist()
    ['work']
    """

    vectors: Array
    ids: list[str] | None = None
    metadata: list[dict[str, Any]] | None = None
    columns: list[str] | None = None


class Parsed(NamedTuple):
    """What the reader of a format found, before rows are left out, turned or put in order."""

    vectors: Array
    """Shape (n_rows, width). If missing values are to be skipped, they are NaN here."""
    rows: Sequence[int]
    """Each row's number in messages."""
    ids: Sequence[str | None] | None = None
    others: Mapping[str, Any] = MappingProxyType({})
    """The other columns by name, as `plain` values; for series, as the file has them."""
    columns: list[str] | None = None
    is_guessed: bool = False
    """Whether the vector is all the numeric columns, for want of a choice."""
    is_flat: bool = False
    """Whether the file is one run of numbers, with no rows and columns of its own."""

    def subset(self, places: list[int]) -> "Parsed":
        """Only these rows."""
        return self._replace(
            vectors=self.vectors[places],
            rows=[self.rows[place] for place in places],
            ids=None if self.ids is None else [self.ids[place] for place in places],
            others={name: [cells[p] for p in places] for name, cells in self.others.items()},
        )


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
    missing: str | None = None
    orient: str | None = None
    time_column: str | None = None
    known_columns: Sequence[str] | None = None
    """A collection's columns: they act as `columns` in a file that has a header."""
    queries: bool = False
    """Whether the rows are queries, which need no ids and are HDF5's `test` array."""
    series: bool = False
    """Whether the rows may be points in time, which have no metadata and should have no gaps."""
    texts: bool = False
    """Whether the rows are text for a model, so that no column is the vector."""

    @property
    def skips_missing(self) -> bool:
        """Whether a missing value costs its row, and not the whole file."""
        return self.missing == "skip"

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
        check_choice("missing", self.missing, ("error", "skip"))
        check_choice("orient", self.orient, ("rows", "columns"))
        for names in (self.columns, self.metadata_columns):
            if isinstance(names, str):
                raise TypeError(f"expected a list of column names, not the string {names!r}")


def check_choice(name: str, value: object, choices: Sequence[str]) -> None:
    """Refuse a value that is given and is none of the choices."""
    if value is not None and value not in choices:
        raise ValueError(f"{name} must be one of {listed(choices)}, not {value!r}")


def check_width(width: int) -> None:
    """Refuse rows wider than the limit."""
    if width > MAX_WIDTH:
        raise ValueError(f"has {width:,} columns, over the limit of {MAX_WIDTH:,}")


def folded(name: object) -> str:
    """A column's name without the case and spacing that people vary."""
    return " ".join(unicodedata.normalize("NFKC", str(name)).casefold().split())


def words_of(name: str) -> list[str]:
    """The words of a name such as `user_id` or `PassengerId`, in small letters."""
    return re.findall(r"[^\W\d_]+|\d+", folded(re.sub(r"(?<=[a-z])(?=[A-Z])", " ", name)))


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


def as_ids(cells: Iterable[Any]) -> list[str | None]:
    """An id column as text, with None for an empty cell."""
    values = (int(v) if isinstance(v, float) and v.is_integer() else v for v in map(plain, cells))
    return [None if value is None else str(value) for value in values]


def checked_ids(ids: Sequence[str | None], row_numbers: Iterable[int]) -> list[str]:
    """The ids, if every row has one of its own."""
    rows: dict[str, int] = {}
    for id_, row in zip(ids, row_numbers, strict=True):
        if id_ is None:
            raise ValueError(f"row {row} has no id")
        if id_ in rows:
            raise ValueError(f"row {row} repeats the id {id_!r} of row {rows[id_]}")
        rows[id_] = row
    return list(rows)


def as_metadata(columns: Mapping[str, Sequence[Any]]) -> list[dict[str, Any]] | None:
    """Columns of `plain` values as a dict a row."""
    return [
        {name: value for name, value in zip(columns, row, strict=True) if value is not None}
        for row in zip(*columns.values(), strict=True)
    ] or None
