"""The values under a key, read from its sorted columns: counted for facets, or in order."""

from collections.abc import Iterable, Iterator
from typing import Any, NamedTuple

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


class _Values(NamedTuple):
    """The entries of a source's visible rows in one column: each one's value number and row."""

    type_: str
    column: SortedColumn
    numbers: Array
    rows: Array


def _values(source: MetadataSource, key: str) -> Iterator[_Values]:
    for type_ in _SCALAR_TYPES:
        column = source.metadata.column(key, type_)
        if len(column.arrays.rows) and len(entries := np.sort(column.entries_of(source.visible))):
            yield _Values(type_, column, column.values_of(entries), column.arrays.rows[entries])


def _decoded(source: MetadataSource, values: _Values, numbers: Array) -> list[Any]:
    with parsing(source.metadata.metadata.origin):
        return [value_of(values.type_, values.column.key_at(at)) for at in numbers.tolist()]


def facets(sources: Iterable[MetadataSource], key: str) -> list[tuple[Any, int]]:
    """Each scalar under a key with the number of visible rows that have it, commonest first."""
    counts: dict[tuple[int, Any], int] = {}
    integers: dict[Any, int] = {}  # 1 and 1.0 are one value, which is then given as 1.
    for source in sources:
        types = set()
        for values in _values(source, key):
            numbers, sizes = np.unique(values.numbers, return_counts=True)
            for value, size in zip(_decoded(source, values, numbers), sizes.tolist(), strict=True):
                counts[sort_key(value)] = counts.get(sort_key(value), 0) + size
                if type(value) is int:
                    integers[value] = value
            types.add(values.type_)
        if by_key.FLOAT in types and types & {by_key.INTEGER, by_key.HUGE}:
            for value in _counted_twice(source, key):
                counts[sort_key(value)] -= 1
    commonest_first = sorted(counts.items(), key=lambda item: (-item[1], item[0]))
    return [
        (integers.get(value, value) if type(value) is float else value, count)
        for (_, value), count in commonest_first
    ]


def _counted_twice(source: MetadataSource, key: str) -> Iterator[Any]:
    """The numbers that a row lists both as an integer and as a float, once for each such row."""
    rows = {type_: own for type_, _, _, own in _values(source, key)}
    size = source.metadata.size
    whole = np.concatenate(
        [rows[type_] for type_ in (by_key.INTEGER, by_key.HUGE) if type_ in rows]
    )
    with_both = RowSet.of_rows(whole, size) & RowSet.of_rows(rows[by_key.FLOAT], size)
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
    for values in _values(source, key):
        if count and values.type_ != by_key.NULL:
            step = -1 if descending else 1
            rows = values.rows if source.targets is None else source.targets[values.rows]
            ranks = segment_ranks[rows]
            chosen = _first_rows(step * values.numbers[::step], ranks[::step], count)
            numbers = values.numbers[::step][chosen]
            own_ranks = ranks[::step][chosen].tolist()
            yield from zip(_decoded(source, values, numbers), own_ranks, strict=True)


def _first_rows(numbers: Array, ranks: Array, count: int) -> Array:
    """The places of the first entries of the first `count` distinct ranks. `numbers` ascend."""
    reach = count
    while True:
        # Rows that tie with the last one may have been added before it.
        reach = int(numbers.searchsorted(numbers[min(reach, len(numbers)) - 1], "right"))
        order = np.lexsort((ranks[:reach], numbers[:reach]))
        firsts = np.sort(np.unique(ranks[order], return_index=True)[1])
        if len(firsts) >= count or reach == len(numbers):
            return order[firsts[:count]]
        reach *= 2
