"""`query`: a search whose hits bring their metadata and objects, all from one snapshot."""

import math
from collections.abc import Iterable
from functools import partial
from itertools import repeat
from typing import Any, NamedTuple, cast

import numpy as np

from gemini.arguments import check_count, check_radius
from gemini.metrics.base import Distance
from gemini.search import grouping
from gemini.search.executor import QueryExecutor
from gemini.search.planner import SegmentIndexer
from gemini.search.results import Hit, Neighbors
from index_store.rows import Rows
from index_store.snapshot import Snapshot, metadata_at, objects_at

_new_hit = partial(tuple.__new__, Hit)  # `Hit._make`, without a call in Python for each.


class Request(NamedTuple):
    """The checked arguments of `query`. The hits wanted are those from `offset` up to `stop`."""

    offset: int
    stop: int | None
    radius: float
    group_by: str | None
    objects: bool

    @classmethod
    def checked(
        cls, metric: Distance, k: Any, radius: Any, offset: Any, group_by: Any, objects: Any
    ) -> "Request":
        """The request that a user's arguments make."""
        if k is None and radius is None:
            raise ValueError("k=None needs a radius; to rank every object, use `nearest`")
        if group_by is not None and not isinstance(group_by, str):
            raise TypeError(f"group_by must be the name of a metadata key, not {group_by!r}")
        if not isinstance(objects, bool | np.bool_):
            raise TypeError(f"objects must be True or False, not {objects!r:.80}")
        offset = check_count("offset", offset, least=0)
        stop = None if k is None else offset + check_count("k", k)
        radius = math.inf if radius is None else check_radius(radius, metric)
        return cls(offset, stop, radius, group_by, bool(objects))


def metric_of(snapshot: Snapshot) -> Distance:
    """The metric of an index's snapshot."""
    return cast(SegmentIndexer, snapshot.indexer).metric


def locate(
    snapshot: Snapshot, queries: Rows, request: Request, where: Any, among: Any, threads: int | None
) -> list[Neighbors]:
    """The distances and positions of each query's hits."""
    executor = _by_position(snapshot, QueryExecutor.of(snapshot, where, among))
    offset, stop, radius, key, _ = request
    found: Iterable[Neighbors]
    if stop is None:
        found = executor.range_search(queries, radius, threads)
        if key is not None:
            found = (
                grouping.first_of_groups(snapshot, each, grouping.Groups(key), None)
                for each in found
            )
    else:
        k = stop if key is None else grouping.FIRST_ROUND * stop
        if len(queries) == 1:
            found = [executor.search_one(queries, k, threads)]
        else:
            found = map(Neighbors, *executor.search(queries, k, threads))
        if key is not None:
            found = (
                grouping.nearest_groups(
                    snapshot, executor.parts, query, each, key, stop, radius, threads
                )
                for at, each in enumerate(found)
                for query in [queries.part(slice(at, at + 1))]
            )
    if not offset and radius == math.inf:
        return list(found)
    return [_page(each, offset, radius) for each in found]


def _by_position(snapshot: Snapshot, executor: QueryExecutor) -> QueryExecutor:
    """`executor.by_position()`, kept for the next query under the same filter."""
    known: QueryExecutor | None = snapshot.scratch.get(__name__)
    if known is None or known.parts is not executor.parts:
        known = snapshot.scratch[__name__] = executor.by_position()
    return known


def _page(found: Neighbors, offset: int, radius: float) -> Neighbors:
    span = slice(min(offset, len(found.ids)), found.distances.searchsorted(radius, "right"))
    return Neighbors(found.distances[span], found.ids[span])


def hits_at(snapshot: Snapshot, found: Neighbors, with_objects: bool) -> list[Hit]:
    """The hits for objects given by position."""
    places = snapshot.places_at(found.ids.tolist())
    objects: Iterable[Any] = repeat(None)
    if with_objects and places:
        objects = each_object(metric_of(snapshot), objects_at(places))
    ids = [segment.ids.item(rank) for segment, rank in places]
    fields = zip(ids, found.distances.tolist(), metadata_at(places), objects, strict=False)
    return list(map(_new_hit, fields))


def each_object(metric: Distance, objects: Rows) -> list[Any]:
    """The objects one by one, in the form that users pass."""
    batch = metric.export(objects)
    return [batch[at] for at in range(len(objects))]
