"""Ids and facets across shards: what each shard reports, and how the reports merge."""

from collections import Counter
from collections.abc import Sequence
from itertools import chain
from operator import attrgetter
from typing import Any, NamedTuple

import numpy as np

from gemini.cluster.shard import Shard
from index_store.columns.ordering import sort_key
from index_store.rows import Array
from index_store.snapshot import Snapshot

Facets = list[tuple[Any, int]]


class ListedId(NamedTuple):
    """An id with what it is sorted by. Its stamp and position are its order of insertion."""

    id: Any
    stamp: int
    position: int
    value: Any


def leading_ids(
    where: Any, stop: int | None, order_by: str | None, descending: bool, shard: Shard
) -> list[ListedId]:
    """The shard's first `stop` ids in the order asked for."""
    with shard.reading() as shard_snapshot:
        snapshot = shard_snapshot.snapshot
        if order_by is None:
            ids = snapshot.ids(where, 0, stop, None, descending)
            positions = _positions_of(snapshot, ids)
            values = [None] * len(ids)
        else:
            positions, values = snapshot.ordered(order_by, where, stop, descending)
            ids = snapshot.ids_at(positions)
        stamps = shard_snapshot.stamps_at(positions)
    return list(map(ListedId, ids.tolist(), stamps.tolist(), positions.tolist(), values))


def _positions_of(snapshot: Snapshot, ids: Array) -> Array:
    positions = np.empty(len(ids), np.int64)
    for found in snapshot.find_all(ids):
        positions[found.wanted] = found.ranks + np.int64(found.part.base)
    return positions


def merged_ids(
    reports: Sequence[list[ListedId]], order_by: str | None, descending: bool
) -> list[Any]:
    """The ids of all shards, in the order that one index would give them."""
    listed = sorted(chain.from_iterable(reports), key=attrgetter("stamp", "position"))
    if order_by is None:
        return [each.id for each in (reversed(listed) if descending else listed)]
    with_value = [each for each in listed if each.value is not None]
    with_value.sort(key=lambda each: sort_key(each.value), reverse=descending)
    return [each.id for each in with_value] + [each.id for each in listed if each.value is None]


def all_facets(key: str, where: Any, shard: Shard) -> Facets:
    """Every value of the shard, since one that is rare here may be the commonest in the whole."""
    with shard.reading() as shard_snapshot:
        return shard_snapshot.snapshot.facets(key, where)


def merged_facets(reports: Sequence[Facets]) -> Facets:
    """The sum of the shards' counts, commonest first."""
    counts: Counter[tuple[int, Any]] = Counter()
    values: dict[tuple[int, Any], Any] = {}
    for value, count in chain.from_iterable(reports):
        key = sort_key(value)
        counts[key] += count
        if key not in values or type(value) is int:  # 1 and 1.0 are one value, given as 1.
            values[key] = value
    commonest_first = sorted(counts, key=lambda key: (-counts[key], key))
    return [(values[key], counts[key]) for key in commonest_first]
