"""Hits as the engine passes them around: by their positions in one snapshot."""

from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple, overload

import numpy as np

from gemini.search.collect.collector import ELSEWHERE
from index_store.rows import Array


class Ranking(NamedTuple):
    """The hits of one query, by distance and then by position.

    For a `combined` request, `sources` says which of the queries each hit is nearest to. In an
    index with fields, `by_field` has each hit's distance in each field, or NaN if that is unused.
    """

    distances: Array
    positions: Array
    sources: Array | None = None
    by_field: Array | None = None

    def take(self, chosen: Any) -> "Ranking":
        """The hits that a slice, a mask or a list of places selects."""
        return Ranking(
            self.distances[chosen],
            self.positions[chosen],
            None if self.sources is None else self.sources[chosen],
            None if self.by_field is None else self.by_field[chosen],
        )


def joined(rankings: Sequence[Ranking]) -> Ranking:
    """One or more rankings end to end."""
    columns: Any = zip(*rankings, strict=True)
    return Ranking._make(None if each[0] is None else np.concatenate(each) for each in columns)


def nearest_to_any(rankings: Sequence[Ranking], k: int | None) -> Ranking:
    """The first k objects by their least distance from any of several queries.

    Each of those is among the first k of the query that it is nearest to, so no more are needed.
    """
    if not rankings:
        return Ranking(np.empty(0), np.empty(0, np.int64), np.empty(0, np.int64))
    sources, every = end_to_end(rankings)
    every = every._replace(sources=sources)
    order = np.lexsort((every.positions, every.distances))
    _, firsts = np.unique(every.positions[order], return_index=True)
    return every.take(order[np.sort(firsts)[:k]])


def surely_nearest_to_any(rankings: Sequence[Ranking], k: int | None) -> Ranking:
    """`nearest_to_any`, continued past k as far as the k nearest of each query prove the order.

    An object that a query's k nearest leave out is at least as far as the last of them. So all
    that is nearer than the least of those last distances is present, with its least distance.
    """
    every = nearest_to_any(rankings, None)
    if k is None:
        return every
    lasts = [each.distances[-1] for each in rankings if len(each.distances) == k]
    n_proven = int(every.distances.searchsorted(min(lasts, default=np.inf)))
    return every.take(slice(max(k, n_proven)))


class RankingTable(Sequence[Ranking]):
    """The k nearest of each query of a batch, as two arrays of shape (queries, k).

    A place whose position is `ELSEWHERE` holds no hit.
    """

    def __init__(self, distances: Array, positions: Array) -> None:
        self.distances = distances
        self.positions = positions
        self.is_full = not (positions == ELSEWHERE).any()

    def __len__(self) -> int:
        return len(self.distances)

    def __iter__(self) -> Iterator[Ranking]:
        rows = map(Ranking, self.distances, self.positions)
        return rows if self.is_full else map(without_gaps, rows)

    @overload
    def __getitem__(self, query: int) -> Ranking: ...
    @overload
    def __getitem__(self, query: slice) -> "RankingTable": ...
    def __getitem__(self, query: int | slice) -> "Ranking | RankingTable":
        if isinstance(query, slice):
            return RankingTable(self.distances[query], self.positions[query])
        return without_gaps(Ranking(self.distances[query], self.positions[query]))


def without_gaps(ranking: Ranking) -> Ranking:
    """The ranking without the places that hold no hit."""
    return ranking.take(ranking.positions != ELSEWHERE)


def end_to_end(rankings: Sequence[Ranking]) -> tuple[Array, Ranking]:
    """All the hits of a batch as one ranking, and before it the query that each belongs to."""
    if isinstance(rankings, RankingTable):
        places = np.nonzero(rankings.positions != ELSEWHERE)
        return places[0], Ranking(rankings.distances[places], rankings.positions[places])
    lengths = [len(each.positions) for each in rankings]
    return np.repeat(np.arange(len(rankings)), lengths), joined(rankings)
