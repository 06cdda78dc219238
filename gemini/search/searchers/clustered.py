"""Search under `LocalPCA`: each cluster has a searcher of its own, and a box that can rule it out.

A query goes to its own cluster first, which usually gives a cutoff that few others are within.
"""

from collections.abc import Iterator
from contextlib import contextmanager
from itertools import pairwise
from time import perf_counter
from typing import NamedTuple, Self, cast

import numpy as np

from gemini.bounds.base import Bound
from gemini.bounds.clustered import Clustered
from gemini.search.collect.buffers import COUNTS, LiveRows
from gemini.search.collect.collector import Collector
from gemini.search.searchers.base import Built, Plan, Searcher
from gemini.search.searchers.ladder import LadderSearcher
from gemini.search.searchers.multistep import MultiStepSearcher
from index_store.columns import masks
from index_store.native.jit import frozen
from index_store.native.rounding import ROUNDOFF_64
from index_store.rows import (
    Array,
    Arrays,
    Rows,
    add_prefix,
    checked_array,
    offsets_of,
    strip_prefix,
)
from index_store.workspace import Workspace


class _Boxes(NamedTuple):
    """Each cluster's box around its points in the overview, and those points' largest error."""

    lows: Array
    highs: Array
    errors: Array


def _searcher_for(plan: Plan) -> type[Searcher]:
    """The searcher of each cluster, whose bound is always a projection."""
    return LadderSearcher if plan.tree == "packed" else MultiStepSearcher


@contextmanager
def _narrowed(collector: Collector, queries: Array, live_rows: LiveRows) -> Iterator[Collector]:
    """A collector for some of the queries, whose hits then pass to the whole."""
    capacity = len(collector.buffers.distances)
    some = Collector(len(queries), collector.k, explaining=collector.explaining, capacity=capacity)
    some.stages = collector.stages
    some.memo = collector.memo
    k = collector.k
    some.buffers.cutoffs[:] = collector.buffers.cutoffs[queries]
    yield some
    _, _, distances, positions, state = some.buffers
    if k:  # A heap fills from its end.
        ends = k * np.arange(1, len(queries) + 1)
        starts = ends - state[COUNTS:]
    else:
        distances, positions, ends = some.within()
        starts = np.concatenate([[0], ends[:-1]])
    for query, start, end in zip(queries.tolist(), starts.tolist(), ends.tolist(), strict=True):
        if start < end:
            # Each hit is collected as a row of its own, with the rank that it came with.
            ranks = frozen((positions[start:end] - live_rows.base).astype(np.int32))
            found = LiveRows(live_rows.mask, ranks, live_rows.base)
            collector.collect(found, query, np.arange(end - start), distances[start:end])


class ClusteredSearcher(Searcher):
    """Searches a segment cluster by cluster. The clusters lie one after another in storage."""

    name = "by_cluster"

    def __init__(self, bound: Clustered, starts: Array, boxes: _Boxes, parts: list[Searcher]):
        self._bound = bound
        self._starts = starts.tolist()
        self._boxes = boxes
        self._parts = parts
        self.scan_below = max(part.scan_below for part in parts)

    @classmethod
    def build(cls, plan: Plan, bound: Bound | None, objects: Rows, workspace: Workspace) -> Built:
        clustered = cast(Clustered, bound)
        (points, errors), labels = clustered.survey(objects)
        orders = []
        boxes = []
        arrays: dict[str, Array] = {}
        for at, part in enumerate(clustered.parts):
            rows = np.flatnonzero(labels == at)
            own = objects.take(rows, workspace.allocate)
            built = _searcher_for(plan).build(plan, part, own, workspace)
            orders.append(rows[built.order])
            boxes.append((points[rows].min(axis=0), points[rows].max(axis=0), errors[rows].max()))
            arrays |= add_prefix(f"cluster{at}", built.arrays)
        for name, column in zip(_Boxes._fields, zip(*boxes, strict=True), strict=True):
            arrays[name] = np.array(column, np.float64)
        arrays["starts"] = offsets_of(np.array([len(order) for order in orders]))
        order = np.concatenate(orders).astype(np.int32)
        return Built(order, objects.take(order, workspace.allocate), arrays)

    @classmethod
    def load(cls, plan: Plan, bound: Bound | None, objects: Rows, arrays: Arrays) -> Self:
        if not isinstance(bound, Clustered):
            raise ValueError("the embedding has no clusters")
        count = len(bound.parts)
        starts = checked_array(arrays, "starts", np.int64, count + 1)
        if starts[0] != 0 or starts[-1] != len(objects) or (np.diff(starts) <= 0).any():
            raise ValueError("the clusters do not divide the objects")
        lows = checked_array(arrays, "lows", np.float64, count, bound.n_coordinates)
        highs = checked_array(arrays, "highs", np.float64, count, bound.n_coordinates)
        boxes = _Boxes(lows, highs, checked_array(arrays, "errors", np.float64, count))
        parts = []
        for at, (part, ends) in enumerate(zip(bound.parts, pairwise(starts.tolist()), strict=True)):
            own = objects.part(slice(*ends)), strip_prefix(f"cluster{at}", arrays)
            parts.append(_searcher_for(plan).load(plan, part, *own))
        return cls(bound, starts, boxes, parts)

    def search(
        self, queries: Rows, live_rows: LiveRows, collector: Collector, threads: int
    ) -> None:
        began = perf_counter()
        points, errors = self._bound.embed(queries, True)
        is_home = self._bound.clusters_of(points)[:, None] == np.arange(len(self._parts))
        wanted = masks.to_flags(live_rows.mask, self._starts[-1])
        if collector.explaining:
            collector.record("clusters", int(wanted.sum()), 0, perf_counter() - began)
        for in_turn in is_home, ~is_home:
            visits = in_turn & self._reachable(queries, points, errors, collector)
            for at in np.flatnonzero(visits.any(axis=0)).tolist():
                span = slice(self._starts[at], self._starts[at + 1])
                if not wanted[span].any():
                    continue
                mask = masks.from_flags(wanted[span])
                own = LiveRows(mask, live_rows.ranks[span], live_rows.base)
                visitors = np.flatnonzero(visits[:, at])
                with _narrowed(collector, visitors, own) as theirs:
                    self._parts[at].search(queries.take(visitors), own, theirs, threads)
                if collector.explaining:
                    collector.record("clusters", 0, int(wanted[span].sum()), 0.0)

    def _reachable(
        self, queries: Rows, points: Array, errors: Array, collector: Collector
    ) -> Array:
        """Whether each cluster may hold an object within each query's cutoff."""
        feature_radii = np.full(len(queries), np.inf)
        for query in np.flatnonzero(collector.buffers.cutoffs < np.inf).tolist():
            cutoff = collector.cutoff(query)
            feature_radii[query] = self._bound.feature_radius(cutoff, queries, query)
        lows, highs, box_errors = self._boxes
        # A gap, its square and the root are rounded once each, the sum once for each coordinate,
        # and the limit three times.
        allowance = 1 + 2 * (points.shape[1] + 6) * ROUNDOFF_64
        with np.errstate(over="ignore", invalid="ignore"):
            gaps = np.maximum(lows - points[:, None], points[:, None] - highs).clip(0)
            limits = ((feature_radii + errors)[:, None] + box_errors) * allowance
            return np.asarray(~(np.sqrt(np.square(gaps).sum(axis=2)) > limits))
