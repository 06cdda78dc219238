"""One dict per object, kept twice: as a row of JSON to give back, and in columns to filter by."""

from array import array
from collections import defaultdict
from collections.abc import Sequence, Set
from contextlib import suppress
from functools import partial
from itertools import accumulate, chain, islice
from typing import Any, Self

import numpy as np

from index_store.cache import Cache, cached_property, one_at_a_time
from index_store.columns.by_key import MAX_KEYS, Column, Columns
from index_store.columns.json_rows import decode, encode, encode_table
from index_store.columns.records import as_mapping, records_of
from index_store.columns.values import KINDS, Record, stored_form, values_by_path
from index_store.errors import parsing
from index_store.native.threads import spans
from index_store.rows import (
    Allocate,
    Array,
    Arrays,
    Ragged,
    Rows,
    add_prefix,
    checked_array,
    strip_prefix,
)

BATCH_ROWS = 1 << 14
CACHED_KEYS = 1024  # Of those with few values, or with no column.


class Metadata:
    """Immutable dicts.

    `columns` may be still in their stored arrays, or `None` for format 1, which had only the rows.
    """

    def __init__(self, rows: Ragged, columns: Columns | Arrays | None) -> None:
        self.rows, self._given = rows, columns
        self._parsed: Cache[dict[str, Column]] = Cache(CACHED_KEYS)
        self._unlisted_ranks: dict[str, array[int]] | None = None

    @classmethod
    def from_arrays(cls, arrays: Arrays, size: int, origin: str = Rows.origin) -> "Metadata":
        """The inverse of `to_arrays`. It checks the arrays' forms."""
        if not arrays:
            return no_metadata(size)
        checked_array(arrays, "offsets", np.int64, size + 1)
        rows = Ragged.from_arrays(arrays, np.uint8)
        rows.origin = origin
        if columns := strip_prefix("columns", arrays):
            Columns.check_arrays(columns)
        return cls(rows, columns or None)

    def to_arrays(self) -> dict[str, Array]:
        """Plain numeric arrays, for storing; none if all the dicts are empty."""
        if self._is_blank:
            return {}
        columns = self._given.to_arrays() if isinstance(self._given, Columns) else self._given
        return self.rows.to_arrays() | add_prefix("columns", columns or {})

    def __len__(self) -> int:
        return len(self.rows)

    @property
    def _is_blank(self) -> bool:
        return not len(self.rows.fields[0])

    @property
    def is_stored(self) -> bool:
        """Whether it is mapped from a file."""
        return self.origin != Rows.origin

    @property
    def origin(self) -> str:
        """The file that it is mapped from, for messages about damage."""
        return self.rows.origin

    @property
    def nbytes(self) -> int:
        """About how much memory the rows take. The columns take less, or about as much."""
        return self.rows.nbytes

    def records(self, ranks: Array) -> list[Record]:
        """New dicts for the given rows."""
        return decode(self.rows.to_bytes(ranks), self.origin)

    def _columns_of(self, ranks: Array, only: Set[str] | None = None) -> Columns:
        """The columns of some rows, from their JSON. Their ranks count from 0."""
        return Columns.joined(
            (span.start, Columns.of(self.records(ranks[span]), only=only))
            for span in spans(len(ranks), BATCH_ROWS)
        )

    @cached_property
    def _columns(self) -> Columns:
        if self._given is None:
            return self._columns_of(np.arange(len(self)))
        if isinstance(self._given, Columns):
            return self._given
        with parsing(self.origin):
            return Columns.from_arrays(self._given)

    def columns_of(self, key: str) -> dict[str, Column]:
        """The columns of a key or path, by type. Rows that lack them are parsed, once."""
        if self._given is not None and not len(self._columns.unlisted):
            return self._columns.by_key.get(key, {})
        if self._unlisted_ranks is None:
            with one_at_a_time(), parsing(self.origin):
                if self._unlisted_ranks is None:
                    self._unlisted_ranks = self._find_unlisted()
        if key not in self._unlisted_ranks:
            return self._columns.by_key.get(key, {})
        with parsing(self.origin):
            return self._parsed.get(key, self._with_unlisted, key, self._unlisted_ranks[key])

    def _find_unlisted(self) -> dict[str, "array[int]"]:
        """For each key of the rows that have keys without a column, the ranks of those rows."""
        ranks_by_key: dict[str, array[int]] = defaultdict(partial(array, "i"))
        unlisted = self._columns.unlisted
        for span in spans(len(unlisted), BATCH_ROWS):
            ranks = unlisted[span]
            for rank, record in zip(ranks.tolist(), self.records(ranks), strict=True):
                for key in values_by_path(record):
                    ranks_by_key[key].append(rank)
        return ranks_by_key

    def _with_unlisted(self, key: str, owners: "array[int]") -> dict[str, Column]:
        """A key's columns, with the values of those ranks of its `owners` that they lack."""
        ranks = np.array(owners)
        listed = self._columns.by_key.get(key, {})
        for column in listed.values():
            ranks = ranks[~np.isin(ranks, column.ranks)]
        parsed = self._columns_of(ranks, {key}).by_key.get(key, {})
        placed = {type_: column.renumbered(ranks) for type_, column in parsed.items()}
        both = Columns.joined([(0, Columns({key: listed})), (0, Columns({key: placed}))])
        return both.by_key.get(key, {})

    def take(self, ranks: Array, allocate: Allocate = np.empty) -> "Metadata":
        """A copy of the given rows, in that order. None may be given twice."""
        if self._is_blank:
            return no_metadata(len(ranks))
        return Metadata(self.rows.take(ranks, allocate), self._columns_at(ranks))

    def part(self, span: slice) -> "Metadata":
        """Consecutive rows, sharing memory with these."""
        ranks = np.arange(*span.indices(len(self)))
        if len(ranks) == len(self):
            return self
        return Metadata(self.rows.part(span), self._columns_at(ranks))

    def _columns_at(self, ranks: Array) -> Columns:
        new_ranks = np.full(len(self), -1, np.int32)
        new_ranks[ranks] = np.arange(len(ranks), dtype=np.int32)
        with parsing(self.origin):
            return self._columns.renumbered(new_ranks)

    def copy(self) -> "Metadata":
        """The dicts in memory of their own."""
        return self.concat([])

    def concat(self, others: Sequence[Self], allocate: Allocate = np.empty) -> "Metadata":
        """A copy of these dicts and then the others'."""
        parts = (self, *others)
        if all(part._is_blank for part in parts):
            return no_metadata(sum(map(len, parts)))
        firsts = accumulate(map(len, parts), initial=0)
        columns = Columns.joined(zip(firsts, (part._columns for part in parts), strict=False))
        return Metadata(self.rows.concat([other.rows for other in others], allocate), columns)


def no_metadata(size: int) -> Metadata:
    """Empty dicts for `size` objects, in no memory."""
    offsets = np.ndarray(size + 1, np.int64, bytes(8), strides=(0,))
    return Metadata(Ragged(offsets, np.empty(0, np.uint8)), Columns({}))


def read_metadata(given: Any) -> Metadata:
    """Check and encode a user's metadata: one dict, any sequence of them, or a table."""
    records = records_of(given)
    pieces: list[Metadata] = []
    while batch := list(islice(records, BATCH_ROWS)):
        pieces.append(_read_batch(batch, len(pieces) * BATCH_ROWS))
    return pieces[0] if len(pieces) == 1 else no_metadata(0).concat(pieces)


def _as_table(batch: list[Any]) -> dict[str, Sequence[Any]] | None:
    """The values by key, if all are dicts of scalars with the same string keys in one order."""
    if set(map(type, batch)) != {dict} or len(set(map(tuple, batch))) != 1:
        return None
    table: dict[str, Sequence[Any]] = dict(
        zip(batch[0], zip(*map(dict.values, batch), strict=True), strict=True)
    )
    is_plain = set(map(type, chain.from_iterable(table.values()))) <= KINDS.keys()
    return table if is_plain and set(map(type, table)) == {str} and len(table) <= MAX_KEYS else None


def _read_batch(batch: list[Any], first_row: int) -> Metadata:
    if table := _as_table(batch):
        with suppress(ValueError):  # Then the way below names the row.
            return Metadata(Ragged.from_bytes(encode_table(table)), Columns.of_table(table))
    rows = []
    for at, record in enumerate(batch):
        try:
            batch[at] = record = stored_form(as_mapping(record))
            rows.append(encode(record))
        except (TypeError, ValueError) as error:
            is_nan = "Out of range" in str(error)
            advice = "for a missing value use None, or give the data frame itself"
            fault = f"it holds NaN or infinity: {record!r:.200}; {advice}" if is_nan else error
            raise (TypeError if isinstance(error, TypeError) else ValueError)(
                f"the metadata in row {first_row + at} cannot be stored: {fault}"
            ) from None
    return Metadata(Ragged.from_bytes(rows), Columns.of(batch))
