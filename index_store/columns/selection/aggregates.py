"""The values under a key, read from its sorted columns: counted for facets, or in order."""

from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np

from index_store.columns import by_key
from index_store.columns.ordering import sort_key
from index_store.columns.row_set import RowSet
from index_store.columns.selection.byte_keys import TYPES_OF_KIND, value_of
from index_store.columns.selection.sorted_column import SortedColumn
from index_store.columns.selection.sources import MetadataSource
from index_store.columns.values import values_at
from index_store.errors import parsing
from index_store.rows import Array

_SCALAR_TYPES = [type_ for types in TYPES_OF_KIND.values() for type_ in types]
_GROWTH = 4  # Of the span of entries in which the first rows are sought.


def _columns(source: MetadataSource, key: str) -> dict[str, SortedColumn]:
    """The columns that have scalars under a key, by type."""
    metadata = source.metadata
    present = (type_ for type_ in _SCALAR_TYPES if metadata.count(key, type_))
    return {type_: metadata.column(key, type_) for type_ in present if source.visible.count}


def _decoded(source: MetadataSource, type_: str, column: SortedColumn, numbers: Array) -> list[Any]:
    """The distinct values of a column that have these numbers."""
    with parsing(source.metadata.metadata.origin):
        return [value_of(type_, column.key_at(number)) for number in numbers.tolist()]


def _counts(column: SortedColumn, rows: RowSet) -> tuple[Array, Array]:
    """The numbers of the distinct values that some rows have, and how many have each."""
    if rows.is_listed:
        return np.unique(column.values_of(column.entries_of(rows)), return_counts=True)
    is_held = rows.holds(column.arrays.rows)
    counts = np.add.reduceat(is_held, column.arrays.starts[:-1], dtype=np.int64)
    return np.flatnonzero(counts), counts[counts > 0]


def facets(sources: Iterable[MetadataSource], key: str) -> list[tuple[Any, int]]:
    """Each scalar under a key with the number of visible rows that have it, commonest first."""
    counts: dict[tuple[int, Any], int] = {}
    integers: dict[Any, int] = {}  # 1 and 1.0 are one value, which is then given as 1.
    for source in sources:
        columns = _columns(source, key)
        for type_, column in columns.items():
            numbers, sizes = _counts(column, source.visible)
            values = _decoded(source, type_, column, numbers)
            for value, size in zip(values, sizes.tolist(), strict=True):
                counts[sort_key(value)] = counts.get(sort_key(value), 0) + size
                if type(value) is int:
                    integers[value] = value
        for value in _counted_twice(source, key, columns):
            counts[sort_key(value)] -= 1
    commonest_first = sorted(counts.items(), key=lambda item: (-item[1], item[0]))
    return [
        (integers.get(value, value) if type(value) is float else value, count)
        for (_, value), count in commonest_first
    ]


def _counted_twice(
    source: MetadataSource, key: str, columns: dict[str, SortedColumn]
) -> Iterator[Any]:
    """The numbers that a row lists both as an integer and as a float, once for each such row."""
    whole = [columns[type_] for type_ in (by_key.INTEGER, by_key.HUGE) if type_ in columns]
    if not whole or by_key.FLOAT not in columns or source.metadata.is_single(key):
        return
    size = source.metadata.size
    with_integer = RowSet.of_rows(np.concatenate([column.arrays.rows for column in whole]), size)
    with_float = RowSet.of_rows(columns[by_key.FLOAT].arrays.rows, size)
    with_both = source.visible & with_integer & with_float
    for record in source.metadata.records(with_both.rows):
        values = values_at(record, key)
        yield from {x for x in values if type(x) is int} & {x for x in values if type(x) is float}


def leading(
    source: MetadataSource, segment_ranks: Array, key: str, count: int, descending: bool
) -> Iterator[tuple[Any, int]]:
    """Values under a key, each with the rank in the segment of a visible row that has it.

    For each type they are those of the first `count` rows, by value and then by rank. A row with
    several values of the type gives the one that comes first. `None` is left out.
    """
    for type_, column in _columns(source, key).items():
        if type_ == by_key.NULL:
            continue
        for entries in _leading_entries(column, source.visible, count, descending):
            numbers = column.values_of(entries)
            rows = column.arrays.rows[entries]
            ranks = segment_ranks[rows if source.targets is None else source.targets[rows]]
            order = np.lexsort((ranks, -numbers if descending else numbers))
            firsts = order[np.sort(np.unique(ranks[order], return_index=True)[1])[:count]]
            if len(firsts) == count:
                break
        values = _decoded(source, type_, column, numbers[firsts])
        yield from zip(values, ranks[firsts].tolist(), strict=True)


def _leading_entries(
    column: SortedColumn, rows: RowSet, count: int, descending: bool
) -> Iterator[Array]:
    """The entries of some rows that have the first values, then more values, and at last all.

    A value's entries are never split, since the last of them may have been added first.
    """
    starts = column.arrays.starts
    total = len(column.arrays.rows)
    reach = count + 1
    while reach < total and not rows.is_listed:
        if descending:
            entries = np.arange(
                starts[starts.searchsorted(np.int32(total - reach), "right") - 1], total
            )
        else:
            entries = np.arange(starts[starts.searchsorted(np.int32(reach))])
        yield entries[rows.holds(column.arrays.rows[entries])]
        reach = _GROWTH * len(entries)
    yield column.entries_of(rows)
