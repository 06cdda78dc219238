"""The sorted columns of some metadata. Each is made in memory when a filter first needs it."""

import re
from collections.abc import Iterator

import numpy as np

from index_store.cache import Cache, cached_property, one_at_a_time
from index_store.columns import by_key
from index_store.columns.by_key import Column
from index_store.columns.json_rows import spellings
from index_store.columns.metadata import CACHED_KEYS, Metadata
from index_store.columns.row_set import RowSet, starts_of_runs
from index_store.columns.selection.byte_keys import Bounds, fixed_keys, huge_key
from index_store.columns.selection.scanning import MOST_BOUNDS, SCANNED_TYPES, ranks_within
from index_store.columns.selection.sorted_column import NO_VALUES, SortedColumn
from index_store.columns.values import Record, to_utf8, values_at
from index_store.errors import parsing
from index_store.native.threads import spans
from index_store.rows import Array, Ragged

CACHED_FILTERS = 64
_LARGE_FROM = 256  # A column of so many values is kept for good, and only one thread sorts it.
_SCANNED_FROM = 32_768  # Fewer values are sorted in a few milliseconds.
PARSED_AT_ONCE = 1024  # Rows that are in memory together, which may have long text.


class SortedMetadata:
    """Metadata whose rank `ranks[r]` is row r here, and whose rank r is row `rows[r]`."""

    def __init__(self, metadata: Metadata, ranks: Array, rows: Array) -> None:
        self.metadata = metadata
        self.ranks = ranks
        self.rows = rows
        self.size = len(metadata)
        self.passed: Cache[RowSet] = Cache(CACHED_FILTERS)  # By filter, of all rows.
        # By key and type. Keys that are data would make small columns without end.
        self._large: dict[tuple[str, str], SortedColumn] = {}
        self._small: Cache[SortedColumn] = Cache(CACHED_KEYS)
        self._scanned: set[tuple[str, str]] = set()
        self._is_single: Cache[bool] = Cache(CACHED_FILTERS)
        self._has_dotted_key: Cache[bool] = Cache(CACHED_FILTERS)

    @cached_property
    def every_row(self) -> RowSet:
        """All the rows."""
        return RowSet.full(self.size)

    def records(self, rows: Array) -> Iterator[Record]:
        """New dicts for the given rows."""
        for span in spans(len(rows), PARSED_AT_ONCE):
            yield from self.metadata.records(self.ranks[rows[span]])

    def is_single(self, key: str) -> bool:
        """Whether no row has two scalars under a key."""

        def compute() -> bool:
            ranks = self._ranks_under(key, without=by_key.CONTAINER)
            return bool(starts_of_runs(ranks).all())

        return self._is_single.get(key, compute)

    def _ranks_under(self, key: str, without: str | None = None) -> Array:
        """A rank for each value under a key, ascending, but for the values of one type."""
        columns = self.metadata.columns_of(key).items()
        pieces = [column.ranks for type_, column in columns if type_ != without]
        return np.sort(np.concatenate([np.empty(0, np.int32), *pieces]))

    def has_dotted_key(self, ending: str) -> bool:
        """False if no dict, at any depth, has a key that ends in a dot and then `ending`."""

        def compute() -> bool:
            content = self.metadata.rows.fields[0].data
            patterns = (re.escape(b'.%b":' % spelling) for spelling in spellings(ending))
            return any(re.search(pattern, content) for pattern in patterns)

        return self._has_dotted_key.get(ending, compute)

    def awaits_sorting(self, key: str, type_: str) -> bool:
        """Whether `column` would have to sort many values."""
        return (key, type_) not in self._large and self.count(key, type_) >= _LARGE_FROM

    def awaits_scan(self, key: str, type_: str) -> bool:
        """Whether this is the first lookup in a large stored column, which may be its only one."""
        if type_ not in SCANNED_TYPES or not self.metadata.is_stored:
            return False
        is_new = (key, type_) not in self._large and (key, type_) not in self._scanned
        return is_new and self.count(key, type_) >= _SCANNED_FROM

    def scan(self, key: str, type_: str, bounds: Bounds) -> RowSet | None:
        """The rows with a value within the bounds, or `None` if the column is better sorted."""
        if len(bounds) > MOST_BOUNDS or not self.awaits_scan(key, type_):
            return None
        self._scanned.add((key, type_))
        with parsing(self.metadata.origin):
            ranks = ranks_within(self.metadata.columns_of(key)[type_], type_, bounds)
            return RowSet.of_rows(self.rows[ranks], self.size)

    def count(self, key: str, type_: str) -> int:
        """How many values of a type there are under a key. For `COUNT`, those of any type."""
        columns = self.metadata.columns_of(key)
        if type_ == by_key.COUNT:
            return sum(len(column.ranks) for column in columns.values())
        return len(columns[type_].ranks) if type_ in columns else 0

    def column(self, key: str, type_: str) -> SortedColumn:
        """The values of one type under a key or path."""
        if (known := self._large.get((key, type_))) is not None:
            return known
        if not (count := self.count(key, type_)):
            return NO_VALUES
        if count < _LARGE_FROM:
            return self._small.get((key, type_), self._sorted, key, type_)
        with one_at_a_time():
            if (key, type_) not in self._large:
                self._large[key, type_] = self._sorted(key, type_)
        return self._large[key, type_]

    def _sorted(self, key: str, type_: str) -> SortedColumn:
        with parsing(self.metadata.origin):
            if type_ == by_key.COUNT:
                return self._sort(key, type_, self._counts(key))
            return self._sort(key, type_, self.metadata.columns_of(key)[type_])

    def _counts(self, key: str) -> Column:
        ranks = self._ranks_under(key)
        firsts = np.flatnonzero(starts_of_runs(ranks))
        return Column(ranks[firsts], np.diff(firsts, append=len(ranks)))

    def _sort(self, key: str, type_: str, column: Column) -> SortedColumn:
        rows = self.rows[column.ranks]
        if type_ == by_key.STRING:
            return SortedColumn.of_texts(column.texts, rows, self.size)
        if type_ == by_key.LONG:
            return self._sort_long(key, RowSet.of_rows(rows, self.size).rows)
        if type_ == by_key.HUGE:
            texts = column.texts.to_bytes(np.arange(len(rows)))
            keys = Ragged.from_bytes(huge_key(int(text, 16)) for text in texts)
            return SortedColumn.of_texts(keys, rows, self.size)
        return SortedColumn.of_numbers(fixed_keys(type_, column.values), rows, self.size)

    def _sort_long(self, key: str, rows: Array) -> SortedColumn:
        """Long strings are only in the JSON, so their rows are parsed."""
        owners: list[int] = []
        texts: list[bytes] = []
        for row, record in zip(rows.tolist(), self.records(rows), strict=True):
            own = long_keys(record, key)
            owners += [row] * len(own)
            texts += own
        return SortedColumn.of_texts(Ragged.from_bytes(texts), np.array(owners, int), self.size)


def long_keys(record: Record, key: str) -> list[bytes]:
    """The byte keys of the long strings under a key."""
    texts = (value for value in values_at(record, key) if type(value) is str)
    return [to_utf8(text) for text in texts if len(text) > by_key.LONGEST_STRING]
