"""Queries across shards: how batches travel between the workers, and how hits merge."""

from collections import defaultdict
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from gemini.cluster.locality import like_together
from gemini.cluster.shard import Shard, ShardSnapshot
from gemini.cluster.workers import Tasks, WorkerShards
from gemini.metrics.base import Distance
from gemini.search.executor import TILE
from gemini.search.fields.shared_statistics import (
    lacks_statistics,
    local_statistics,
    with_statistics,
)
from gemini.search.grouping import Groups
from gemini.search.query import hits_at, locate
from gemini.search.ranking import Ranking, end_to_end
from gemini.search.request import Request
from index_store.columns.ids import Ids
from index_store.native.integers import ceil_div, round_up
from index_store.native.threads import spans
from index_store.rows import Array, Dense, Rows
from index_store.snapshot import Snapshot

# A task costs Dask a few milliseconds, so a batch is large, but a lost worker loses it whole.
BATCH_QUERIES = 2048
_BATCH_BYTES = 1 << 23


class ShardHits(NamedTuple):
    """The hits of a batch, ordered by query, then distance, then order of insertion."""

    queries: Array
    distances: Array
    stamps: Array
    found: Array
    """What a `HitReader` gave for each."""

    def take(self, chosen: Array) -> "ShardHits":
        """The hits at some places."""
        return ShardHits(*(column[chosen] for column in self))


HitReader = Callable[[Snapshot, Ranking, Request], Array]
"""What a worker sends back for each of its hits."""


def read_hit_ids(snapshot: Snapshot, ranking: Ranking, request: Request) -> Array:
    """A `HitReader` that gives ids."""
    return snapshot.ids_at(ranking.positions)


def read_whole_hits(snapshot: Snapshot, ranking: Ranking, request: Request) -> Array:
    """A `HitReader` that gives a `Hit` for each, as a request with `group_by` needs."""
    return np.fromiter(hits_at(snapshot, ranking, request.objects), object)


def merged(parts: Sequence[ShardHits | None], request: Request) -> ShardHits | None:
    """The hits of separate shards as one, up to the end of each query's page."""
    present = [part for part in parts if part is not None]
    if len(present) <= 1:
        return present[0] if present else None
    every = ShardHits(*map(np.concatenate, zip(*present, strict=True)))
    # Objects with one stamp come from one shard, in order, and this sort is stable.
    order = np.lexsort((every.stamps, every.distances, every.queries))
    if request.group_by is not None:
        order = order[_start_groups(every.take(order), request.group_by)]
    if request.stop is not None:
        queries = every.queries[order]
        ranks = np.arange(len(order)) - queries.searchsorted(queries)
        order = order[ranks < request.stop]
    return every.take(order)


def _start_groups(hits: ShardHits, key: str) -> Array:
    """Whether each hit is its query's first with its value of the key."""
    groups: dict[int, Groups] = defaultdict(partial(Groups, key))
    owned = zip(hits.queries.tolist(), hits.found, strict=True)
    return np.array([groups[query].add(hit.metadata) for query, hit in owned], bool)


def _best_so_far(known: ShardHits | None, request: Request, n_queries: int) -> Array | None:
    """A row of distances for each query to prune by, if every page is full already."""
    if known is None or request.stop is None or request.group_by is not None:
        return None
    is_full = len(known.distances) == n_queries * request.stop
    return known.distances.reshape(n_queries, request.stop) if is_full else None


def _search_shard(
    shard_snapshot: ShardSnapshot,
    request: Request,
    read: HitReader,
    queries: Rows,
    known: ShardHits | None,
) -> ShardHits | None:
    snapshot = shard_snapshot.snapshot
    best = _best_so_far(known, request, len(queries))
    owners, ranking = end_to_end(locate(snapshot, queries, request, best))
    if not len(owners):
        return None
    stamps = shard_snapshot.stamps_at(ranking.positions)
    return ShardHits(owners, ranking.distances, stamps, read(snapshot, ranking, request))


def _search_assignment(
    shards: list[Shard],
    request: Request,
    read: HitReader,
    queries: Rows,
    among: Array | None,
    known: ShardHits | None,
) -> ShardHits | None:
    """`known` merged with what these shards hold. Each shard is pruned by what is known so far."""
    request = request._replace(among=among)
    for shard in shards:
        with shard.reading() as shard_snapshot:
            found = _search_shard(shard_snapshot, request, read, queries, known)
        known = merged([known, found], request)
    return known


def _batches(queries: Rows, assignments: int) -> list[Array]:
    """Equal batches: one for each worker if that leaves them whole tiles, and none too large.

    A tile holds like queries. Tiles are dealt out in turn, so that no batch gets all the hard ones.
    """
    count = len(queries)
    needed = max(ceil_div(count, BATCH_QUERIES), ceil_div(queries.nbytes, _BATCH_BYTES), 1)
    batches = max(needed, min(round_up(needed, assignments), count // TILE))
    if not (batches := min(batches, count)):
        return []
    order = like_together(queries.values) if isinstance(queries, Dense) else None
    rounds = ceil_div(count, batches * TILE)
    tiles = np.array_split(np.arange(count) if order is None else order, batches * rounds)
    return [np.concatenate(tiles[first::batches]) for first in range(batches)]


def _relays(assignments: list[WorkerShards], length: int, batch: int) -> list[list[WorkerShards]]:
    """The workers in groups that a batch visits in turn, each batch from a different start."""
    groups = (assignments[span] for span in spans(len(assignments), length))
    return [group[batch % len(group) :] + group[: batch % len(group)] for group in groups]


def ask(
    tasks: Tasks, request: Request, read: HitReader, queries: Rows
) -> list[tuple[Array, ShardHits | None]]:
    """For each batch, the places of its queries and the hits of all shards, before any offset.

    A kNN batch passes from worker to worker with its best so far, as far as there are other
    batches to keep the workers busy meanwhile. A single batch goes to all workers at once.
    """
    batches = _batches(queries, len(tasks.assignments))
    # The ids may be many, so they travel once and not inside each task's request.
    among = None if request.among is None else tasks.shared(request.among, request.among.nbytes)
    request = request.from_the_top()._replace(among=None)
    relay_length = 1 if request.k is None else len(batches)
    futures = []
    for number, places in enumerate(batches):
        rows = queries.take(places)
        shared_rows = tasks.shared(rows, rows.nbytes)
        ends = []
        for relay in _relays(tasks.assignments, relay_length, number):
            known = None
            batches_at_once = ceil_div(len(batches), len(relay))
            for assignment in relay:
                own = request._replace(threads=ceil_div(assignment.threads, batches_at_once))
                job = partial(_search_assignment, assignment.shards, own, read)
                known = tasks.submit(
                    "search", job, shared_rows, among, known, assignment=assignment
                )
            ends.append(known)
        futures.append(ends)
    answers = zip(batches, tasks.gather(futures), strict=True)
    return [(places, merged(parts, request)) for places, parts in answers]


def _shard_statistics(queries: Rows, shard: Shard) -> dict[int, Any]:
    with shard.reading() as shard_snapshot:
        return local_statistics(shard_snapshot.snapshot, queries, 1)


def with_shared_statistics(tasks: Tasks, metric: Distance, queries: Rows) -> Rows:
    """The queries with what their keywords need to be scored as in one index of all the shards."""
    while lacks_statistics(metric, queries):
        answers = tasks.ask_all("statistics", partial(_shard_statistics, queries))
        queries = with_statistics(queries, answers)
    return queries


def places_held(ids: Ids, shard: Shard) -> Array:
    """The places, among `ids`, of those that the shard holds."""
    with shard.reading() as shard_snapshot:
        places = [hits.wanted for hits in shard_snapshot.snapshot.find(ids)]
    return np.concatenate([np.empty(0, np.int64), *places])


def _fetch(column: str, ids: Ids, shard: Shard) -> tuple[Array, Any]:
    """`places_held`, and the "objects" or the "metadata" of those ids, if there are any."""
    places = places_held(ids, shard)
    with shard.reading() as shard_snapshot:
        read = getattr(shard_snapshot.snapshot, column)
        return places, read(ids.at(places)) if len(places) else None


def fetch_column(tasks: Tasks, column: str, ids: Ids) -> tuple[list[Any], Array]:
    """The shards' parts of a column, and the order that their rows were asked for in."""
    answers = tasks.ask_all("fetch", partial(_fetch, column, ids))
    held = [places for places, _ in answers]
    expect_all(ids, held)
    return [part for _, part in answers if part is not None], np.argsort(np.concatenate(held))


def fetch_objects(tasks: Tasks, ids: Ids) -> Rows | None:
    """Copies of the objects with these ids; `None` for no ids."""
    parts, order = fetch_column(tasks, "objects", ids)
    return parts[0].concat(parts[1:]).take(order) if parts else None


def expect_all(ids: Ids, held: Sequence[Array]) -> None:
    """Raise `KeyError` unless the shards' `places_held` cover all the ids."""
    unknown = np.setdiff1d(np.arange(len(ids)), np.concatenate(held))
    if len(unknown):
        raise KeyError(f"no object has the id {ids.describe(unknown)}")


def count_matching(where: Any, shard: Shard) -> int:
    """How many of the shard's objects pass a filter."""
    with shard.reading() as shard_snapshot:
        return shard_snapshot.snapshot.count(where)


def ids_matching(where: Any, among: Ids | None, shard: Shard) -> list[Any]:
    """The ids of the shard's objects that pass the filters."""
    with shard.reading() as shard_snapshot:
        parts = shard_snapshot.snapshot.select(where, among)
        pieces = (part.segment.ids.at(part.segment.ranks_in(part.selection)) for part in parts)
        return [id_ for piece in pieces for id_ in piece.tolist()]
