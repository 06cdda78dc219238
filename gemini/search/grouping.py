"""The nearest object for each of the nearest distinct values of a key."""

from collections.abc import Hashable
from typing import Any

import numpy as np

from gemini.search.executor import QueryExecutor
from gemini.search.results import Neighbors
from index_store.columns.filters import Filter, one_of
from index_store.columns.values import KINDS, Record, values_at
from index_store.native.threads import spans
from index_store.rows import Array, Rows
from index_store.snapshot import LiveSegment, Snapshot, metadata_at

FIRST_ROUND = 3  # Objects asked for at first, for each group wanted.
_GROWTH = 2
_PARSED_AT_ONCE = 64


def _comparable(value: Any) -> tuple[str, Hashable]:
    """A form of the value in which, as in filters, 1 equals 1.0 but not True."""
    if type(value) is list:
        return "list", tuple(map(_comparable, value))
    if type(value) is dict:
        return "dict", frozenset((key, _comparable(item)) for key, item in value.items())
    return KINDS[type(value)], value


class Groups:
    """The values of a key that have been met so far. A list or a dict is one value."""

    def __init__(self, key: str) -> None:
        self._key = key
        self._met: set[tuple[tuple[str, Hashable], ...]] = set()

    def __len__(self) -> int:
        return len(self._met)

    def add(self, record: Record) -> bool:
        """Note the dict's value, and say whether it is a new one. Without the key it has none."""
        values = values_at(record, self._key)
        if not values:
            return False
        before = len(self._met)
        self._met.add(tuple(map(_comparable, values)))
        return len(self._met) > before

    def unmet(self) -> Filter:
        """A filter that passes every object with a new value, and none with a met scalar."""
        lone = (values[0] for values in self._met if len(values) == 1)
        scalars = one_of(self._key, [value for kind, value in lone if kind in KINDS.values()])
        met = "$and", (("$single", self._key), scalars)
        return "$and", (("$exists", self._key), ("$not", met))


def first_of_groups(
    snapshot: Snapshot, found: Neighbors, groups: Groups, wanted: int | None
) -> Neighbors:
    """Those of the objects, given by position, that start a group, until there are `wanted`."""
    kept = []
    for span in spans(len(found.ids), _PARSED_AT_ONCE):
        records = metadata_at(snapshot.places_at(found.ids[span].tolist()))
        for at, record in enumerate(records, span.start):
            if len(groups) != wanted and groups.add(record):
                kept.append(at)
        if len(groups) == wanted:
            break
    return Neighbors(found.distances[kept], found.ids[kept])


def nearest_groups(
    snapshot: Snapshot,
    parts: tuple[LiveSegment, ...],
    query: Rows,
    found: Neighbors,
    key: str,
    wanted: int,
    radius: float,
    threads: int | None,
) -> Neighbors:
    """The first object of each of the `wanted` nearest groups, by position, or of fewer.

    `found` are the query's nearest objects in `parts`. Each further round leaves out the objects
    and the groups that were met, so it continues the same ranking, and a large group costs nothing.
    Groups beyond the radius may be missing.
    """
    groups, rounds = Groups(key), []
    while True:
        rounds.append(first_of_groups(snapshot, found, groups, wanted))
        is_last = len(found.ids) == sum(part.count for part in parts)
        if is_last or len(groups) == wanted or found.distances[-1] > radius:
            columns: Any = zip(*rounds, strict=True)
            return Neighbors(*map(np.concatenate, columns))
        parts = _without(parts, found.ids, groups.unmet())
        executor = QueryExecutor(snapshot, parts).by_position()
        found = executor.search_one(query, _GROWTH * len(found.ids), threads)


def _without(
    parts: tuple[LiveSegment, ...], positions: Array, unmet: Filter
) -> tuple[LiveSegment, ...]:
    narrowed = (
        part.without_positions(positions).narrowed(part.segment.matching(unmet, remember=False))
        for part in parts
    )
    return tuple(part for part in narrowed if part.count)
