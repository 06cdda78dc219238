"""Filter and refine for any bound and either tree (the multi-step search of Seidl and Kriegel).

The tree holds the first few coordinates and the rest are checked as arrays. For kNN, the k nearest
in feature space give a radius, and the candidates inside it are refined in order of their bound.
A query is a point or, under DTW, the box of its envelope.
"""

from time import perf_counter
from typing import Self, cast

import numpy as np

from gemini.bounds.base import Bound, Features, QueryBoxes, enclosing_box
from gemini.embeddings.binding import is_compiled
from gemini.metrics.euclidean import SAFE_SUM_HIGH, SAFE_SUM_LOW
from gemini.search.collect.buffers import LiveRows
from gemini.search.collect.collector import EMBEDDING, REFINING, Collector
from gemini.search.searchers.base import Built, Plan, Searcher
from index_store.columns import masks
from index_store.native import simd
from index_store.native.jit import frozen, inlined, kernel
from index_store.native.rounding import ROUNDOFF_64, SMALLEST_64
from index_store.native.simd import LANES
from index_store.native.threads import parallel_map, spans
from index_store.rows import Array, Arrays, Rows, add_prefix, checked_array, strip_prefix
from index_store.trees import TREES, Tree
from index_store.workspace import Workspace

_EMBEDDED_AT_ONCE = 4096
_REEMBEDDED = 3  # This many rows are embedded again, to check the user's code after opening.
_FIRST_STEP = 32  # A compiled metric measures at least this many rows at a time.
_INITIAL_SURPLUS = 4  # The tree ranks by a few coordinates only, so it is asked for more than k.


@inlined
def _gap(point: Array, low: Array, high: Array, axis: int) -> float:
    """How far a point lies outside a box along one axis."""
    gap: float = max(point[axis] - high[axis], low[axis] - point[axis], 0.0)
    return gap


@kernel
def _lower_bounds(
    stored: Features, rows: Array, low: Array, high: Array, norm: float, out: Array
) -> None:
    """How far, at least, each row's exact point is from a box; 0 if that is not known."""
    # Each gap is rounded twice and its power a few times more, the sum once for each coordinate.
    shrink = 1 - 2 * (len(low) + 16) * ROUNDOFF_64
    whole = len(low) - len(low) % LANES
    for at in range(len(rows)):
        point = stored.points[rows[at]]
        largest = 0.0
        total = 0.0
        total_sq = 0.0
        for axis in range(0, whole, LANES):
            values = simd.convert(simd.load(point, axis), np.float64)
            above = values - simd.load(high, axis)
            below = simd.load(low, axis) - values
            gaps = simd.maximum(simd.maximum(above, below), 0.0)  # NaN counts as 0.
            largest = max(largest, simd.largest(gaps))
            total += simd.total(gaps)
            total_sq += simd.total(gaps * gaps)
        for axis in range(whole, len(low)):
            gap = _gap(point, low, high, axis)
            largest = max(largest, gap)
            total += gap
            total_sq += gap * gap
        if norm == np.inf:
            total = largest
        elif norm == 2 and SAFE_SUM_LOW <= total_sq <= SAFE_SUM_HIGH:
            total = np.sqrt(total_sq)
        elif norm != 1 and largest > 0:
            total = 0.0
            for axis in range(len(low)):
                total += (_gap(point, low, high, axis) / largest) ** norm  # No power overflows.
            total = largest * total ** (1 / norm)
        bound = total * shrink - SMALLEST_64 - stored.errors[rows[at]]
        out[at] = bound if 0 < bound < np.inf else 0.0


def _embed_all(plan: Plan, bound: Bound, objects: Rows, workspace: Workspace) -> Features:
    count = len(objects)
    first = bound.embed(objects.part(slice(0, 1)), False).points
    dtype = np.float32 if first.dtype == np.float32 else np.float64
    features = Features(workspace.allocate((count, bound.n_coordinates), dtype), np.empty(count))

    def embed(span: slice) -> None:
        features.points[span], features.errors[span] = bound.embed(objects.part(span), False)
        workspace.advance("embedding", span.stop, count)

    parallel_map(embed, spans(count, _EMBEDDED_AT_ONCE), None if plan.metric.compiled else 1)
    return features


class MultiStepSearcher(Searcher):
    """Searches by an R-tree over embedded points, then their full bound, then true distances."""

    name = "multistep"

    def __init__(
        self, plan: Plan, bound: Bound, objects: Rows, features: Features, tree: Tree
    ) -> None:
        self._metric = plan.metric
        self._bound = bound
        self._objects = objects
        self._features = features
        self._tree = tree
        self.scan_below = bound.n_coordinates  # Embedding a query costs about as much.
        is_own_code = not is_compiled(plan.metric, plan.embedding)
        self._may_have_changed = is_own_code and objects.origin != Rows.origin

    @classmethod
    def build(cls, plan: Plan, bound: Bound | None, objects: Rows, workspace: Workspace) -> Built:
        kind = TREES[plan.tree]
        points, errors = _embed_all(plan, cast(Bound, bound), objects, workspace)
        order = kind.arrange(np.nan_to_num(points[:, : kind.max_axes], posinf=0, neginf=0))
        points = np.take(points, order, 0, workspace.allocate(points.shape, points.dtype), "clip")
        errors = errors[order]
        corners = points[:, : kind.max_axes]
        tree = kind.build(*enclosing_box(corners, corners, errors))
        arrays = {"points": points, "errors": errors} | add_prefix("tree", tree.to_arrays())
        return Built(order, objects.take(order, workspace.allocate), arrays)

    @classmethod
    def load(cls, plan: Plan, bound: Bound | None, objects: Rows, arrays: Arrays) -> Self:
        if bound is None:
            raise ValueError("the embedding is missing")
        count = len(objects)
        width = bound.n_coordinates
        kind = TREES[plan.tree]
        is_narrow = checked_array(arrays, "points", None, count, width).itemsize == 4
        points = checked_array(arrays, "points", np.float32 if is_narrow else float, count, width)
        errors = checked_array(arrays, "errors", np.float64, count)
        features = Features(frozen(points), frozen(errors))
        tree = kind.from_arrays(strip_prefix("tree", arrays), count, min(width, kind.max_axes))
        return cls(plan, bound, objects, features, tree)

    def _check_unchanged(self) -> None:
        """Refuse code, given on opening, that does not reproduce the stored points."""
        rows = np.linspace(0, len(self._objects) - 1, _REEMBEDDED, dtype=np.int64)
        points, errors = self._bound.embed(self._objects.take(rows), False)
        gap = np.empty(1)
        norm = float(self._bound.norm)
        for at in range(len(rows)):
            point = np.array(points[at], np.float64)
            _lower_bounds(self._features, rows[at : at + 1], point, point, norm, gap)
            if gap[0] > errors[at]:
                raise ValueError(
                    f"the metric or embedding given does not reproduce the points in "
                    f"{self._objects.origin}; open the index with the code that built it"
                )
        self._may_have_changed = False

    def search(
        self, queries: Rows, live_rows: LiveRows, collector: Collector, threads: int
    ) -> None:
        if self._may_have_changed:
            self._check_unchanged()
        began = perf_counter()
        boxes = collector.remembered(self, lambda: self._bound.query_boxes(queries))
        if collector.explaining:
            collector.record(EMBEDDING, 0, 0, perf_counter() - began)
            for stage in ("tree", "bound"):
                collector.record(stage, 0, 0, 0.0)
        for query in range(len(queries)):
            _MultiStepQuery(self, queries, query, boxes, live_rows, collector).run()


class _MultiStepQuery:
    """The search of one segment for one query."""

    def __init__(
        self,
        searcher: MultiStepSearcher,
        queries: Rows,
        query: int,
        boxes: QueryBoxes,
        live_rows: LiveRows,
        collector: Collector,
    ) -> None:
        self.searcher = searcher
        self.queries = queries
        self.query = query
        self.live_rows = live_rows
        self.collector = collector
        self.low, self.high, self.error = (np.array(part[query], np.float64) for part in boxes)
        axes = searcher._tree.max_axes
        self.box = enclosing_box(self.low[:axes], self.high[:axes], self.error)

    def run(self) -> None:
        searcher = self.searcher
        began = perf_counter()
        initial = self._initial_candidates() if self._cutoff() == np.inf else np.empty(0, np.int64)
        searching = perf_counter()
        rows = searcher._tree.within(*self.box, self._feature_radius(), searcher._bound.norm)
        rows = rows[masks.holds(masks.without(self.live_rows.mask, initial), rows)]
        bounding = perf_counter()
        admitted = len(rows) + len(initial)
        rows, bounds = self._ranked(rows)
        refining = perf_counter()
        refined = len(initial) + self._refine(rows, bounds)
        if self.collector.explaining:
            total = masks.count(self.live_rows.mask)
            record = self.collector.record
            record("tree", total, admitted, bounding - searching)
            record("bound", admitted, refined, refining - bounding)
            record(REFINING, refined, 0, perf_counter() - refining + searching - began)

    def _cutoff(self) -> float:
        return self.collector.cutoff(self.query)

    def _feature_radius(self) -> float:
        cutoff = self._cutoff()
        if cutoff == np.inf:
            return cutoff
        return self.searcher._bound.feature_radius(cutoff, self.queries, self.query)

    def _limit(self) -> float:
        """The largest bound that a row within the cutoff can have."""
        return (self._feature_radius() + float(self.error)) * (1 + 8 * ROUNDOFF_64)

    def _ranked(self, rows: Array) -> tuple[Array, Array]:
        """The rows within the limit in order of their bounds, and those bounds."""
        rows = np.array(rows, np.int64)
        bounds = np.empty(len(rows))
        norm = float(self.searcher._bound.norm)
        _lower_bounds(self.searcher._features, rows, self.low, self.high, norm, bounds)
        kept = np.flatnonzero(~(bounds > self._limit()))
        order = kept[np.argsort(bounds[kept])]
        return rows[order], bounds[order]

    def _initial_candidates(self) -> Array:
        """Refine the k live rows that are nearest in feature space, and return them."""
        searcher = self.searcher
        k = self.collector.k
        asked = k
        rows = np.empty(0, np.int64)
        while len(rows) < k and asked < _INITIAL_SURPLUS * (len(searcher._objects) + k):
            asked *= _INITIAL_SURPLUS
            count = min(asked, len(searcher._objects))
            rows = searcher._tree.nearest(*self.box, count, searcher._bound.norm)
            rows = rows[masks.holds(self.live_rows.mask, rows)]
        rows = self._ranked(rows)[0][:k]
        self._measure(rows)
        return rows

    def _measure(self, rows: Array) -> None:
        metric = self.searcher._metric
        objects = self.searcher._objects
        self.collector.measure(metric, self.queries, self.query, objects, self.live_rows, rows)

    def _refine(self, rows: Array, bounds: Array) -> int:
        """Measure rows, in growing steps, until their bounds pass the cutoff. Returns how many."""
        done = 0
        is_cheap = self.searcher._metric.compiled
        while True:
            end = int(np.searchsorted(bounds, self._limit(), "right"))
            if self.collector.k:  # Each step tightens the cutoff for the next.
                step = done + _FIRST_STEP if is_cheap else done // 4 + 1
                end = min(end, done + step)
            if end <= done:
                return done
            self._measure(rows[done:end])
            done = end
