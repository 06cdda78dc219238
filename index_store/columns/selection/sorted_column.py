"""One column's rows in the order of their values, so that a comparison is a binary search.

An *entry* is one distinct value of one row. Entries are numbered in the order of their values, so
the values within a pair of bounds are a *span* of entries, whose length is known at once.
"""

from bisect import bisect_left
from collections.abc import Iterator
from itertools import accumulate
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from index_store.cache import cached_property
from index_store.columns import masks
from index_store.columns.row_set import RowSet, starts_of_runs
from index_store.columns.selection.byte_keys import Bounds
from index_store.columns.selection.sorting import sort_numbers, sort_texts
from index_store.native.jit import frozen
from index_store.native.reference import Tables
from index_store.native.signatures import Pinned
from index_store.rows import Array, Ragged, offsets_of

NO_ENTRY = -1
BUCKETS = 32  # The entries are cut into so many equal spans, whose rows are kept as masks.

# A column with fewer entries for each row keeps nothing that is as long as the segment, so that
# thousands of rare keys take memory only for their values.
_DENSE_SHARE = 1 / 16
# Fewer entries than these are read one by one in little more time.
_LINKED_FROM = 256
_BUCKETED_FROM = 4096
_STEPS_PER_SEARCH = 16  # About how many keys a binary search reads.
_ROW_BITS = 32
_NUMBER_BYTES = 8
_NO_LINKS = frozen(np.empty(0, np.int32))
_NO_UNIONS = frozen(np.empty((0, 0), np.int64))
_tables = Tables()


class ColumnArrays(NamedTuple):
    """The arrays of a `SortedColumn`, as the kernel sees them."""

    text: NDArray[np.uint8]
    key_starts: NDArray[np.int64]  # [distinct value]: where its key lies in `text`
    key_stops: NDArray[np.int64]
    starts: NDArray[np.int32]  # [distinct value]: its first entry; then the number of entries
    rows: NDArray[np.int32]  # [entry]
    # [row]: one of its entries. Empty in a small or sparse column.
    first_entries: NDArray[np.int32] = _NO_LINKS
    # [entry]: another of its row's entries. Empty too if no row has two.
    next_entries: NDArray[np.int32] = _NO_LINKS
    # [mask, word], empty in a small or sparse column. If no row has two entries, mask b has the
    # rows of the buckets before b. Otherwise the masks are a segment tree: mask `BUCKETS + b` has
    # the rows of bucket b, and mask n those of masks 2 n and 2 n + 1.
    unions: NDArray[np.int64] = _NO_UNIONS
    bucket_entries: int = 1


class SortedColumn:
    """The values of one type under one key, for `size` rows."""

    def __init__(
        self, text: Array, starts: Array, stops: Array, is_first: Array, rows: Array, size: int
    ) -> None:
        """The `rows` are in the order of their values, and `is_first` marks each new value.

        The key of distinct value v is `text[starts[v]:stops[v]]`.
        """
        if len(starts) < len(rows):
            # Sorted as one number each, a value's rows ascend, and repeats in a row's list meet.
            entries = is_first.cumsum()
            entries <<= _ROW_BITS
            entries |= rows
            entries.sort()
            is_new = starts_of_runs(entries)
            rows = entries.astype(np.int32)[is_new]
            is_first = is_first[is_new]
        value_entries = np.empty(len(starts) + 1, np.int32)
        value_entries[:-1] = is_first.nonzero()[0]
        value_entries[-1] = len(rows)
        self.size = size
        self.arrays = ColumnArrays(
            frozen(text),
            frozen(starts),
            frozen(stops),
            frozen(value_entries),
            frozen(rows.astype(np.int32, copy=False)),
        )
        if len(rows) > max(size * _DENSE_SHARE, _LINKED_FROM):
            self.arrays = _with_shortcuts(self.arrays, size)
        self._text = text.data

    @classmethod
    def of_numbers(cls, keys: NDArray[np.uint64], rows: Array, size: int) -> "SortedColumn":
        """The column in which `rows[i]` has the key `keys[i]`, read as 8 big-endian bytes."""
        order, is_first = sort_numbers(keys)
        # Only the distinct keys are kept, in order, so that a search reads few lines of memory.
        text = keys[order[is_first]].astype(">u8").view(np.uint8)
        starts = np.arange(0, len(text), _NUMBER_BYTES)
        return cls(text, starts, starts + _NUMBER_BYTES, is_first, rows[order], size)

    @classmethod
    def of_texts(cls, keys: Ragged, rows: Array, size: int) -> "SortedColumn":
        """The column in which `rows[i]` has key i."""
        order, is_first = sort_texts(keys)
        examples = order[is_first]
        starts = keys.offsets[examples]
        stops = keys.offsets[1:][examples]
        return cls(keys.fields[0], starts, stops, is_first, rows[order], size)

    @cached_property
    def pinned(self) -> Pinned:
        """The address of its arrays."""
        return _tables.of([self.arrays])

    def key_at(self, value: int) -> bytes:
        """The key of a distinct value, counted from the least."""
        start = self.arrays.key_starts.item(value)
        return self._text[start : self.arrays.key_stops.item(value)].tobytes()

    def values_of(self, entries: Array) -> Array:
        """The number of each entry's distinct value."""
        return self.arrays.starts.searchsorted(entries.astype(np.int32), "right") - 1

    def spans(self, bounds: Bounds) -> Array:
        """The first entry at or above each bound. Each two of them start and stop a span."""
        values = range(len(self.arrays.key_starts))
        if len(bounds) * _STEPS_PER_SEARCH > len(values):
            keys = list(map(self.key_at, values))
            found = [bisect_left(keys, bound) for bound in bounds]
        else:
            found = [bisect_left(values, bound, key=self.key_at) for bound in bounds]
        return self.arrays.starts[found]

    def rows_in(self, spans: Array) -> RowSet:
        """The rows that have an entry in the spans."""
        if len(spans) == 2:
            return RowSet.of_rows(self.arrays.rows[spans[0] : spans[1]], self.size)
        lengths = spans[1::2] - spans[::2]
        offsets = offsets_of(lengths)
        entries = np.repeat(spans[::2] - offsets[:-1], lengths) + np.arange(offsets[-1])
        return RowSet.of_rows(self.arrays.rows[entries], self.size)

    def entries_of(self, rows: RowSet) -> Array:
        """The entries of some rows, in no particular order."""
        if not len(self.arrays.first_entries) or not rows.is_listed:
            return np.flatnonzero(rows.holds(self.arrays.rows))
        return np.concatenate(list(self._linked(self.arrays.first_entries[rows.rows])))

    def _linked(self, entries: Array) -> Iterator[Array]:
        """These entries, then the next one of each of their rows, and so on."""
        yield (entries := entries[entries != NO_ENTRY])
        while len(entries) and len(self.arrays.next_entries):
            entries = self.arrays.next_entries[entries]
            yield (entries := entries[entries != NO_ENTRY])

    def passing(self, spans: Array, within: RowSet) -> RowSet:
        """Those of some rows that have an entry in the spans. It reads whichever are fewer."""
        is_linked = len(self.arrays.first_entries) > 0
        if not is_linked or not within.is_listed or count_in(spans) <= within.count:
            return self.rows_in(spans) & within
        entries = self.entries_of(within)
        is_inside = spans.searchsorted(entries, "right") % 2 == 1
        return RowSet.of_rows(self.arrays.rows[entries[is_inside]], self.size)


def count_in(spans: Array) -> int:
    """How many entries the spans have."""
    ends = spans.tolist()
    return int(sum(ends[1::2]) - sum(ends[::2]))


def _with_shortcuts(arrays: ColumnArrays, size: int) -> ColumnArrays:
    """A dense column's arrays with their links and, if it is large, their unions."""
    first_entries, next_entries = map(frozen, _links(arrays.rows, size))
    arrays = arrays._replace(first_entries=first_entries, next_entries=next_entries)
    if len(arrays.rows) < _BUCKETED_FROM:
        return arrays
    bucket_entries = len(arrays.rows) // BUCKETS + 1
    unite = _tree_of_buckets if len(next_entries) else _running_buckets
    unions = frozen(unite(_buckets(arrays.rows, size, bucket_entries)))
    return arrays._replace(unions=unions, bucket_entries=bucket_entries)


def _links(rows: Array, size: int) -> tuple[Array, Array]:
    """`first_entries` and `next_entries`, given the row of each entry."""
    first_entries = np.full(size, NO_ENTRY, np.int32)
    first_entries[rows] = np.arange(len(rows), dtype=np.int32)
    if np.count_nonzero(first_entries != NO_ENTRY) == len(rows):
        return first_entries, _NO_LINKS
    by_row, is_first = sort_numbers(rows)
    first_entries[rows[by_row[is_first]]] = by_row[is_first]
    next_entries = np.full(len(rows), NO_ENTRY, np.int32)
    later = np.flatnonzero(~is_first)
    next_entries[by_row[later - 1]] = by_row[later]
    return first_entries, next_entries


def _buckets(rows: Array, size: int, bucket_entries: int) -> list[Array]:
    """The mask of each bucket's rows, in the kernel's words."""
    firsts = range(0, BUCKETS * bucket_entries, bucket_entries)
    return [masks.from_rows(rows[at : at + bucket_entries], size).view(np.int64) for at in firsts]


def _running_buckets(buckets: list[Array]) -> Array:
    return np.array(list(accumulate(buckets, np.bitwise_or, initial=np.zeros_like(buckets[0]))))


def _tree_of_buckets(buckets: list[Array]) -> Array:
    tree = np.zeros((2 * BUCKETS, len(buckets[0])), np.int64)
    tree[BUCKETS:] = buckets
    for node in range(BUCKETS - 1, 0, -1):
        np.bitwise_or(tree[2 * node], tree[2 * node + 1], out=tree[node])
    return tree


NO_VALUES = SortedColumn.of_numbers(np.empty(0, np.uint64), np.empty(0, np.int64), 0)
