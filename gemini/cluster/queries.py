"""Queries across shards: how batches travel between the workers, and how findings merge."""

from collections.abc import Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from gemini.cluster.locality import like_together
from gemini.cluster.shard import Holding, Shard
from gemini.cluster.workers import Lane, Tasks
from gemini.search.collect.collector import RIVAL
from gemini.search.executor import TILE, View
from index_store.columns.ids import Ids
from index_store.native.threads import spans
from index_store.rows import Array, Dense, Rows

# A task costs Dask a few milliseconds, so a batch is large, but a lost worker loses it whole.
BATCH_QUERIES, _BATCH_BYTES = 2048, 1 << 23


class Question(NamedTuple):
    """The k nearest or, with k = 0, all within the radius, of the objects that pass `where`."""

    k: int
    radius: float
    where: Any


class Findings(NamedTuple):
    """Neighbours of a batch, ordered by query, then distance, then order of insertion."""

    queries: Array
    distances: Array
    stamps: Array
    ids: Array


def merged(parts: Sequence[Findings | None], k: int) -> Findings | None:
    """The findings of separate shards as one; unless k is 0, only the first k of each query."""
    present = [part for part in parts if part is not None]
    if len(present) <= 1:
        return present[0] if present else None
    joined = Findings(*map(np.concatenate, zip(*present, strict=True)))
    # Objects with one stamp come from one shard, in order, and this sort is stable.
    order = np.lexsort((joined.stamps, joined.distances, joined.queries))
    if k:
        queries = joined.queries[order]
        order = order[np.arange(len(order)) - queries.searchsorted(queries) < k]
    return Findings(*(column[order] for column in joined))


def _search_shard(
    holding: Holding,
    question: Question,
    queries: Rows,
    among: Array | None,
    known: Findings | None,
    threads: int,
) -> Findings | None:
    view, count = View.of(holding.snapshot, question.where, among).by_position(), len(queries)
    if not view.total:
        return None
    if question.k:
        is_full = known is not None and len(known.distances) == count * question.k
        rivals = known.distances.reshape(count, -1) if known is not None and is_full else None
        distances, positions = view.search(queries, question.k, threads, rivals)
        places = np.nonzero(positions != RIVAL)
        owners, distances, positions = places[0], distances[places], positions[places]
    else:
        found = view.range_search(queries, question.radius, threads)
        owners = np.repeat(np.arange(count), [len(each.ids) for each in found])
        distances, positions = map(np.concatenate, zip(*found, strict=True))
    ids = holding.snapshot.ids_at(positions)
    return Findings(owners, distances, holding.stamps_at(positions), ids)


def _search_lane(
    shards: list[Shard],
    question: Question,
    threads: int,
    queries: Rows,
    among: Array | None,
    known: Findings | None,
) -> Findings | None:
    """`known` merged with what these shards hold. Each shard is pruned by what is known so far."""
    for shard in shards:
        with shard.reading() as holding:
            found = _search_shard(holding, question, queries, among, known, threads)
        known = merged([known, found], question.k)
    return known


def _batches(queries: Rows, lanes: int) -> list[Array]:
    """Equal batches: one for each lane if that leaves them whole tiles, and none too large.

    A tile holds like queries. Tiles are dealt out in turn, so that no batch gets all the hard ones.
    """
    count = len(queries)
    needed = max(-(-count // BATCH_QUERIES), -(-queries.nbytes // _BATCH_BYTES), 1)
    batches = max(needed, min(-(-needed // lanes) * lanes, count // TILE))
    if not (batches := min(batches, count)):
        return []
    order = like_together(queries.values) if isinstance(queries, Dense) else None
    rounds = -(-count // (batches * TILE))
    tiles = np.array_split(np.arange(count) if order is None else order, batches * rounds)
    return [np.concatenate(tiles[first::batches]) for first in range(batches)]


def _relays(lanes: list[Lane], length: int, batch: int) -> list[list[Lane]]:
    """The lanes in groups that a batch visits in turn, each batch from a different start."""
    groups = (lanes[span] for span in spans(len(lanes), length))
    return [group[batch % len(group) :] + group[: batch % len(group)] for group in groups]


def ask(
    tasks: Tasks, question: Question, queries: Rows, among: Array | None
) -> list[tuple[Array, Findings | None]]:
    """For each batch, the places of its queries and the findings of all shards.

    A kNN batch passes from worker to worker with its best so far, as far as there are other
    batches to keep the workers busy meanwhile. A lone batch goes to all workers at once.
    """
    batches = _batches(queries, len(tasks.lanes))
    shared_among = None if among is None else tasks.shared(among, among.nbytes)
    futures = []
    for number, places in enumerate(batches):
        rows = queries.take(places)
        shared_rows, ends = tasks.shared(rows, rows.nbytes), []
        for relay in _relays(tasks.lanes, len(batches) if question.k else 1, number):
            known = None
            for lane in relay:
                at_once = -(-len(batches) // len(relay))
                job = partial(_search_lane, lane.shards, question, -(-lane.threads // at_once))
                known = tasks.submit("search", job, shared_rows, shared_among, known, lane=lane)
            ends.append(known)
        futures.append(ends)
    answers = zip(batches, tasks.gather(futures), strict=True)
    return [(places, merged(parts, question.k)) for places, parts in answers]


def places_held(ids: Ids, shard: Shard) -> Array:
    """The places, among `ids`, of those that the shard holds."""
    with shard.reading() as holding:
        places = [hits.wanted for hits in holding.snapshot.find(ids)]
    return np.concatenate([np.empty(0, np.int64), *places])


def fetch(column: str, ids: Ids, shard: Shard) -> tuple[Array, Any]:
    """`places_held`, and the "objects" or the "metadata" of those ids, if there are any."""
    places = places_held(ids, shard)
    with shard.reading() as holding:
        return places, getattr(holding.snapshot, column)(ids.at(places)) if len(places) else None


def expect_all(ids: Ids, held: Sequence[Array]) -> None:
    """Raise `KeyError` unless the shards' `places_held` cover all the ids."""
    unknown = np.setdiff1d(np.arange(len(ids)), np.concatenate(held))
    if len(unknown):
        raise KeyError(f"no object has the id {ids.describe(unknown)}")
