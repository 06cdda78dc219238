"""The multi-step search for DTW, whose query is a box (its envelope) and not a point."""

import math
from typing import cast

import numpy as np

from gemini.bounds.base import Bound, Features
from gemini.bounds.envelope import Envelope, gap_shrink, gap_sq
from gemini.metrics.kernels.dtw import prepare_query
from gemini.search.collect.buffers import LiveRows
from gemini.search.collect.collector import Collector
from gemini.search.searchers.base import Plan
from gemini.search.searchers.multistep import MultiStepSearcher, _Query
from index_store.native.jit import kernel
from index_store.rows import Array, Dense, Rows


@kernel
def _lower_bounds(stored: Features, rows: Array, low: Array, high: Array, out: Array) -> None:
    """How far, at least, each row's exact point is from the query's box."""
    for at in range(len(rows)):
        point = stored.points[rows[at]]
        gap = math.sqrt(gap_sq(point, point, low, high)) * gap_shrink(len(low))
        bound = gap - stored.errors[rows[at]]
        out[at] = bound if bound > 0 else 0.0


class DTWSearcher(MultiStepSearcher):
    """An R-tree over segment sums, then LB_PAA, then LB_Keogh and DTW with early abandoning."""

    name = "warped"
    _bound: Envelope

    @classmethod
    def suits(cls, plan: Plan, bound: Bound | None) -> bool:
        return isinstance(bound, Envelope)

    def search(
        self, queries: Rows, live_rows: LiveRows, collector: Collector, threads: int
    ) -> None:
        if collector.explaining:
            for stage in ("tree", "bound"):
                collector.record(stage, 0, 0, 0.0)
        for query in range(len(queries)):
            _EnvelopeQuery(self, queries, query, live_rows, collector).run()


class _EnvelopeQuery(_Query):
    def __init__(
        self,
        searcher: DTWSearcher,
        queries: Rows,
        query: int,
        live_rows: LiveRows,
        collector: Collector,
    ) -> None:
        bound, axes = searcher._bound, searcher._tree.max_axes
        low, high = bound.box(prepare_query(cast(Dense, queries).values[query], bound.band))
        # The box already allows for the query's rounding.
        super().__init__(
            searcher, queries, query, Features(low, np.zeros(())), live_rows, collector
        )
        self.envelope, self.box = (low, high), (low[:axes], high[:axes])

    def _ranked(self, rows: Array) -> tuple[Array, Array]:
        rows, bounds = np.array(rows, np.int64), np.empty(len(rows))
        _lower_bounds(self.searcher._features, rows, *self.envelope, bounds)
        kept = np.flatnonzero(bounds <= self._limit())
        order = kept[np.argsort(bounds[kept])]
        return rows[order], bounds[order]
