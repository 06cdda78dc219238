"""A `Request` answered from one snapshot: the engine's entry for every front."""

import math
from collections.abc import Hashable, Iterable, Iterator, Sequence
from functools import partial
from itertools import repeat
from typing import Any, cast

import numpy as np

from gemini.fields.schema import Schema
from gemini.metrics.base import Distance
from gemini.search import grouping
from gemini.search.executor import QueryExecutor
from gemini.search.fields.executor import FieldsExecutor
from gemini.search.fields.indexer import FieldsIndexer
from gemini.search.indexers import AnyIndexer
from gemini.search.plan import QueryPlan
from gemini.search.ranking import Ranking, RankingTable, nearest_to_any, surely_nearest_to_any
from gemini.search.request import Request
from gemini.search.results import Explanation, Hit, Neighbors
from index_store.columns.ids import read_ids, read_known_ids
from index_store.native.threads import spans
from index_store.rows import Array, Rows
from index_store.snapshot import LiveSegment, Snapshot, metadata_at, objects_at

Executor = QueryExecutor | FieldsExecutor

_FIRST_RANKED = 10  # How many objects the first round of `nearest_first` finds.
_RANKING_GROWTH = 4
_PAIRS_AT_ONCE = 1 << 23  # Of a query and an object, any of which a radius may turn into a hit.
_new_hit = partial(tuple.__new__, Hit)  # `Hit._make`, without a call in Python for each.


def metric_of(snapshot: Snapshot) -> Distance:
    """The metric of an index's snapshot."""
    return cast(AnyIndexer, snapshot.indexer).metric


def executor_of(snapshot: Snapshot, where: Any = None, among: Any = None) -> Executor:
    """The executor of a snapshot under a filter. Those for no filter and the last one are kept."""
    is_whole = where is None and among is None
    parts = snapshot.parts if is_whole else snapshot.select(where, among)
    key = "whole" if is_whole else "filtered"
    executor: Executor | None = snapshot.scratch.get(key)
    if executor is None or executor.parts is not parts:
        executor = snapshot.scratch[key] = _executor_for(snapshot, parts)
    return executor


def _executor_for(
    snapshot: Snapshot, parts: tuple[LiveSegment, ...], memo: dict[Hashable, Any] | None = None
) -> Executor:
    indexer = cast(AnyIndexer, snapshot.indexer)
    if isinstance(indexer, FieldsIndexer):
        whole = None if parts is snapshot.parts else cast(FieldsExecutor, executor_of(snapshot))
        return FieldsExecutor(indexer, parts, whole, memo)
    return QueryExecutor(QueryPlan(indexer, parts), memo)


def locate(
    snapshot: Snapshot, queries: Rows, request: Request, known: Array | None = None
) -> Sequence[Ranking]:
    """The hits of each query, or for a `combined` request of all together.

    `known` is as for `QueryExecutor.search`, and needs a request that neither groups nor combines.
    """
    if request.most_hits is not None:
        return _locate_within_limit(snapshot, queries, request)
    executor = executor_of(snapshot, request.where, request.among)
    found: Sequence[Ranking]
    if request.without is not None:
        found = _search_without(snapshot, executor, queries, request)
    elif request.group_by is None:
        found = _search(executor, queries, request, request.stop, known)
    else:
        found = _first_of_groups(snapshot, executor, queries, request)
    if request.offset:
        return [ranking.take(slice(request.offset, None)) for ranking in found]
    return found


def locate_like(snapshot: Snapshot, ids: Any, request: Request) -> list[Ranking]:
    """The hits of each of some stored objects as a query, without that object."""
    asked = read_known_ids(ids)
    objects = snapshot.objects(asked)
    if objects is None:
        return []
    queries = metric_of(snapshot).queries_like(objects, request.weights)
    found = [
        locate(snapshot, queries.part(slice(at, at + 1)), request._replace(without=id_))[0]
        for at, id_ in enumerate(asked.to_array().tolist())
    ]
    request.check_size(sum(len(ranking.positions) for ranking in found))
    return found


def _search_without(
    snapshot: Snapshot, executor: Executor, queries: Rows, request: Request
) -> list[Ranking]:
    holders = snapshot.find(read_ids([request.without]))
    position = next((each.part.base + int(each.ranks[0]) for each in holders), -1)
    if request.group_by is not None:  # It must not stand for its group.
        parts = tuple(part.without_positions(np.array([position])) for part in executor.parts)
        return _first_of_groups(snapshot, _executor_for(snapshot, parts), queries, request)
    # One more hit costs less than a new plan.
    found = _search(executor, queries, request, request.stop and request.stop + 1)
    return [each.take(np.flatnonzero(each.positions != position)[: request.stop]) for each in found]


def _locate_within_limit(snapshot: Snapshot, queries: Rows, request: Request) -> Sequence[Ranking]:
    """`locate`, which refuses an answer of too many hits before it has filled the memory."""
    unlimited = request._replace(most_hits=None)
    if request.stop is not None:
        n_rankings = 1 if request.combined else len(queries)
        request.check_size(n_rankings * min(request.stop, len(snapshot)))
        return locate(snapshot, queries, unlimited)
    batches = [queries]
    if not request.combined:
        size = _PAIRS_AT_ONCE // (len(snapshot) + 1) + 1
        batches = [queries.part(span) for span in spans(len(queries), size)]
    found: list[Ranking] = []
    n_hits = 0
    for batch in batches:
        rankings = locate(snapshot, batch, unlimited)
        n_hits += sum(len(ranking.positions) for ranking in rankings)
        request.check_size(n_hits)
        found += rankings
    return found


def _search(
    executor: Executor,
    queries: Rows,
    request: Request,
    k: int | None,
    known: Array | None = None,
) -> Sequence[Ranking]:
    found = executor.search(queries, k, request.radius, request.threads, known)
    if not request.combined:
        return found
    # Grouping can use more hits than it asked for, and then needs fewer rounds.
    merge = nearest_to_any if request.group_by is None else surely_nearest_to_any
    return [merge(found, k)]


def _first_of_groups(
    snapshot: Snapshot, executor: Executor, queries: Rows, request: Request
) -> list[Ranking]:
    def search_again(at: int, parts: tuple[LiveSegment, ...], k: int) -> Ranking:
        own = queries if request.combined else queries.part(slice(at, at + 1))
        return _search(_executor_for(snapshot, parts), own, request, k)[0]

    key = cast(str, request.group_by)
    size = grouping.round_size(request.stop, request.combined)
    first_round = _search(executor, queries, request, size)
    return [
        grouping.nearest_groups(
            snapshot,
            executor.parts,
            ranking,
            key,
            request.stop,
            size,
            partial(search_again, at),
        )
        for at, ranking in enumerate(first_round)
    ]


def nearest_first(snapshot: Snapshot, query: Rows, request: Request) -> Iterator[tuple[float, Any]]:
    """The distance and id of every object, nearest first. The filters are checked at once."""

    def rounds(parts: tuple[LiveSegment, ...]) -> Iterator[tuple[float, Any]]:
        k = _FIRST_RANKED
        memo: dict[Hashable, Any] = {}
        while True:
            (found,) = _search(_executor_for(snapshot, parts, memo), query, request, k)
            ids = snapshot.ids_at(found.positions)
            yield from zip(found.distances.tolist(), ids.tolist(), strict=True)
            if len(ids) < k:
                return
            parts = tuple(part.without_positions(found.positions) for part in parts)
            k *= _RANKING_GROWTH

    return rounds(snapshot.select(request.where, request.among))


def explain(snapshot: Snapshot, query: Rows, request: Request) -> Explanation:
    """Answer one query, and say what each stage did."""
    executor = executor_of(snapshot, request.where, request.among)
    ranking, funnel = executor.explain(query, request.k, request.radius)
    return Explanation(neighbors_at(snapshot, ranking), *funnel)


def neighbors_at(snapshot: Snapshot, ranking: Ranking) -> Neighbors:
    """The distances and ids of some hits."""
    return Neighbors(ranking.distances, snapshot.ids_at(ranking.positions))


def neighbor_table(snapshot: Snapshot, found: Sequence[Ranking]) -> Neighbors:
    """The distances and ids of a batch's hits, with one row for each query."""
    if isinstance(found, RankingTable) and found.is_full:
        return Neighbors(found.distances, snapshot.ids_at(found.positions))
    rows = [neighbors_at(snapshot, ranking) for ranking in found]
    if not rows:
        return Neighbors(np.empty((0, 0)), snapshot.ids_at(np.empty((0, 0), np.int64)))
    return Neighbors(as_table([row.distances for row in rows]), as_table([row.ids for row in rows]))


def as_table(rows: Sequence[Array]) -> Array:
    """A 2-D array of the rows or, if their lengths differ, a 1-D array that holds them."""
    if len({len(row) for row in rows}) <= 1:
        return np.array(rows, ndmin=2)
    table = np.empty(len(rows), object)
    table[:] = rows
    return table


def hits_at(snapshot: Snapshot, ranking: Ranking, with_objects: bool) -> list[Hit]:
    """Some hits with their metadata, and perhaps their objects."""
    places = snapshot.places_at(ranking.positions.tolist())
    objects: Iterable[Any] = repeat(None)
    if with_objects and places:
        objects = each_object(metric_of(snapshot), objects_at(places))
    ids = [segment.ids.item(rank) for segment, rank in places]
    fields = zip(ids, ranking.distances.tolist(), metadata_at(places), objects, strict=False)
    hits: list[Hit] = list(map(_new_hit, fields))
    if ranking.by_field is not None:
        names = cast(tuple[str, ...], cast(Schema, metric_of(snapshot)).names)
        for hit, distances in zip(hits, ranking.by_field.tolist(), strict=True):
            by_name = zip(names, distances, strict=True)
            hit.distances = {name: each for name, each in by_name if not math.isnan(each)}
    return hits


def each_object(metric: Distance, objects: Rows) -> list[Any]:
    """The objects one by one, in the form that users pass."""
    batch = metric.export(objects)
    return [batch[at] for at in range(len(objects))]
