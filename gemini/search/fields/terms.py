"""One field's part in the weighted sum of one query."""

import math
from collections.abc import Iterator
from functools import partial
from time import perf_counter
from typing import TypeVar, cast

import numpy as np

from gemini.search import paths, readiness
from gemini.search.collect.collector import REFINING
from gemini.search.executor import QueryExecutor
from gemini.search.fields.segments import FieldSegment
from gemini.search.plan import QueryPlan
from gemini.search.ranking import Ranking
from gemini.search.results import SearchCounts, Stage
from index_store.columns.row_set import RowSet
from index_store.rows import Array, Rows
from index_store.snapshot import LiveSegment

Distances = TypeVar("Distances", float, Array)


class SumTerm:
    """A field, its query and its weight, and how far down its own ranking a search has come.

    No object beyond the `n_taken` first of that ranking is nearer in this field than `floor`.
    If the search is explained, `counts` gets what each step did.
    """

    def __init__(
        self,
        field: int,
        executor: QueryExecutor,
        query: Rows,
        weight: float,
        counts: list[SearchCounts] | None = None,
    ) -> None:
        self.field = field
        self.weight = weight
        self.counts = counts
        self.floor = executor.plan.indexer.metric.least
        self.n_taken = 0
        self.is_exhausted = False  # All the field's hits were taken.
        self._executor = executor
        self._query = query

    def scaled(self, distances: Distances) -> Distances:
        """The field's own distances in the units of the sum. It never reverses their order."""
        return distances

    def unscaled(self, distance: float) -> float:
        """The inverse of `scaled`, but for rounding."""
        return distance

    def advance(self, depth: int, radius: float, threads: int | None) -> Ranking:
        """The hits not yet taken among the field's `depth` nearest within the radius."""
        if self.counts is None:
            (found,) = self._executor.search(self._query, depth, radius, threads)
        else:
            found, counts = self._executor.explain(self._query, depth, radius)
            self.counts.append(counts)
        greatest = self._executor.plan.indexer.metric.greatest
        if len(found.distances) == depth:
            self.floor = float(found.distances[-1])
        else:
            self.floor = max(self.floor, math.nextafter(min(radius, greatest), math.inf))
            self.is_exhausted = radius >= greatest
        new = found.take(slice(self.n_taken, None))
        self.n_taken += len(new.distances)
        return new

    def distances_at(self, positions: Array) -> Array:
        """The field's own distances to the objects at these ascending positions."""
        began = perf_counter()
        indexer = self._executor.plan.indexer
        measure = partial(self._measure, positions)
        distances = readiness.if_ready(indexer.metric, measure) if indexer.plain_scan else measure()
        if distances is None:
            distances = self._measure_by_search(positions)
        if self.counts is not None:
            seconds = perf_counter() - began
            stage = Stage(REFINING, len(positions), len(positions), seconds)
            counts = SearchCounts(0, len(positions), (stage,), seconds, True, paths.KERNELS)
            self.counts.append(counts)
        return distances

    def _rows_at(self, positions: Array) -> Iterator[tuple[LiveSegment, slice, Array]]:
        """For each part that has some of the positions: which they are, and their storage rows."""
        parts = self._executor.parts
        starts = positions.searchsorted([part.base for part in parts]).tolist()
        for part, span in zip(parts, map(slice, starts, [*starts[1:], None]), strict=True):
            if len(ranks := positions[span] - part.base):
                yield part, span, cast(FieldSegment, part.segment).column.rows[ranks]

    def _measure(self, positions: Array) -> Array:
        metric = self._executor.plan.indexer.metric
        distances = np.empty(len(positions))
        for part, span, rows in self._rows_at(positions):
            objects = part.segment.objects
            distances[span] = metric.distances(self._query, 0, objects, rows.astype(np.int64))
        return distances

    def _measure_by_search(self, positions: Array) -> Array:
        """`_measure` while its kernel is missing: a search of just those rows, on any path."""
        parts = tuple(
            part.with_rows(RowSet.of_rows(rows, part.selection.size))
            for part, _, rows in self._rows_at(positions)
        )
        executor = QueryExecutor(QueryPlan(self._executor.plan.indexer, parts))
        (found,) = executor.search(self._query, None, math.inf, 1)
        distances = np.zeros(len(positions))  # A text that is no hit has the score 0.
        distances[positions.searchsorted(found.positions)] = found.distances
        return distances


class KeywordTerm(SumTerm):
    """A BM25 field, whose distance in a sum is `1 - score / best_score`.

    Until `best_score` is set, it is taken from the first hit. That is right only if the executor
    covers the whole snapshot.
    """

    best_score: float | None = None

    def scaled(self, distances: Distances) -> Distances:
        # If no text has any of the terms, all distances are 0 and any divisor gives 1.
        return 1.0 + distances / (self.best_score or 1.0)

    def unscaled(self, distance: float) -> float:
        return math.inf if self.best_score is None else (distance - 1.0) * self.best_score

    def advance(self, depth: int, radius: float, threads: int | None) -> Ranking:
        new = super().advance(depth, radius, threads)
        if self.best_score is None:
            self.best_score = best_score_in(new)
        return new

    def start_from(self, best_score: float) -> None:
        """Take the best score of the whole index, which no object exceeds."""
        self.best_score = best_score
        self.floor = -best_score
        self.is_exhausted = not best_score


def best_score_in(ranking: Ranking) -> float:
    """The score of a keyword search's first hit, or 0 if it has none."""
    return -float(ranking.distances[0]) if len(ranking.distances) else 0.0
