"""Queries across shards: how batches travel between the workers, and how hits merge."""

from collections.abc import Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from gemini.cluster.locality import like_together
from gemini.cluster.shard import Shard, ShardSnapshot
from gemini.cluster.workers import Tasks, WorkerShards
from gemini.search.executor import TILE
from gemini.search.query import locate
from gemini.search.ranking import joined
from gemini.search.request import Request
from index_store.columns.ids import Ids
from index_store.native.threads import spans
from index_store.rows import Array, Dense, Rows

# A task costs Dask a few milliseconds, so a batch is large, but a lost worker loses it whole.
BATCH_QUERIES, _BATCH_BYTES = 2048, 1 << 23


class QuerySpec(NamedTuple):
    """The k nearest or, with k = 0, all within the radius, of the objects that pass `where`."""

    k: int
    radius: float
    where: Any


class ShardHits(NamedTuple):
    """Neighbours of a batch, ordered by query, then distance, then order of insertion."""

    queries: Array
    distances: Array
    stamps: Array
    ids: Array


def merged(parts: Sequence[ShardHits | None], k: int) -> ShardHits | None:
    """The hits of separate shards as one; unless k is 0, only the first k of each query."""
    present = [part for part in parts if part is not None]
    if len(present) <= 1:
        return present[0] if present else None
    every = ShardHits(*map(np.concatenate, zip(*present, strict=True)))
    # Objects with one stamp come from one shard, in order, and this sort is stable.
    order = np.lexsort((every.stamps, every.distances, every.queries))
    if k:
        queries = every.queries[order]
        order = order[np.arange(len(order)) - queries.searchsorted(queries) < k]
    return ShardHits(*(column[order] for column in every))


def _search_shard(
    shard_snapshot: ShardSnapshot,
    spec: QuerySpec,
    queries: Rows,
    among: Array | None,
    known: ShardHits | None,
    threads: int,
) -> ShardHits | None:
    count = len(queries)
    is_full = spec.k and known is not None and len(known.distances) == count * spec.k
    best = known.distances.reshape(count, -1) if known is not None and is_full else None
    radius = np.inf if spec.k else spec.radius
    request = Request(spec.k or None, radius, spec.where, among, threads=threads)
    found = list(locate(shard_snapshot.snapshot, queries, request, best))
    owners = np.repeat(np.arange(count), [len(each.positions) for each in found])
    distances, positions, _ = joined(found)
    if not len(positions):
        return None
    ids = shard_snapshot.snapshot.ids_at(positions)
    return ShardHits(owners, distances, shard_snapshot.stamps_at(positions), ids)


def _search_assignment(
    shards: list[Shard],
    spec: QuerySpec,
    threads: int,
    queries: Rows,
    among: Array | None,
    known: ShardHits | None,
) -> ShardHits | None:
    """`known` merged with what these shards hold. Each shard is pruned by what is known so far."""
    for shard in shards:
        with shard.reading() as shard_snapshot:
            found = _search_shard(shard_snapshot, spec, queries, among, known, threads)
        known = merged([known, found], spec.k)
    return known


def _batches(queries: Rows, assignments: int) -> list[Array]:
    """Equal batches: one for each worker if that leaves them whole tiles, and none too large.

    A tile holds like queries. Tiles are dealt out in turn, so that no batch gets all the hard ones.
    """
    count = len(queries)
    needed = max(-(-count // BATCH_QUERIES), -(-queries.nbytes // _BATCH_BYTES), 1)
    batches = max(needed, min(-(-needed // assignments) * assignments, count // TILE))
    if not (batches := min(batches, count)):
        return []
    order = like_together(queries.values) if isinstance(queries, Dense) else None
    rounds = -(-count // (batches * TILE))
    tiles = np.array_split(np.arange(count) if order is None else order, batches * rounds)
    return [np.concatenate(tiles[first::batches]) for first in range(batches)]


def _relays(assignments: list[WorkerShards], length: int, batch: int) -> list[list[WorkerShards]]:
    """The workers in groups that a batch visits in turn, each batch from a different start."""
    groups = (assignments[span] for span in spans(len(assignments), length))
    return [group[batch % len(group) :] + group[: batch % len(group)] for group in groups]


def ask(
    tasks: Tasks, spec: QuerySpec, queries: Rows, among: Array | None
) -> list[tuple[Array, ShardHits | None]]:
    """For each batch, the places of its queries and the hits of all shards.

    A kNN batch passes from worker to worker with its best so far, as far as there are other
    batches to keep the workers busy meanwhile. A lone batch goes to all workers at once.
    """
    batches = _batches(queries, len(tasks.assignments))
    shared_among = None if among is None else tasks.shared(among, among.nbytes)
    futures = []
    for number, places in enumerate(batches):
        rows = queries.take(places)
        shared_rows, ends = tasks.shared(rows, rows.nbytes), []
        for relay in _relays(tasks.assignments, len(batches) if spec.k else 1, number):
            known = None
            for assignment in relay:
                at_once = -(-len(batches) // len(relay))
                job = partial(
                    _search_assignment, assignment.shards, spec, -(-assignment.threads // at_once)
                )
                known = tasks.submit(
                    "search", job, shared_rows, shared_among, known, assignment=assignment
                )
            ends.append(known)
        futures.append(ends)
    answers = zip(batches, tasks.gather(futures), strict=True)
    return [(places, merged(parts, spec.k)) for places, parts in answers]


def places_held(ids: Ids, shard: Shard) -> Array:
    """The places, among `ids`, of those that the shard holds."""
    with shard.reading() as shard_snapshot:
        places = [hits.wanted for hits in shard_snapshot.snapshot.find(ids)]
    return np.concatenate([np.empty(0, np.int64), *places])


def fetch(column: str, ids: Ids, shard: Shard) -> tuple[Array, Any]:
    """`places_held`, and the "objects" or the "metadata" of those ids, if there are any."""
    places = places_held(ids, shard)
    with shard.reading() as shard_snapshot:
        read = getattr(shard_snapshot.snapshot, column)
        return places, read(ids.at(places)) if len(places) else None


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
        pieces = (segment.ids.at(segment.ranks_in(mask)) for segment, _, mask, _ in parts)
        return [id_ for piece in pieces for id_ in piece.tolist()]
