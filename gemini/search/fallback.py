"""A scan by BLAS in place of a search whose bounds do not work on the queries at hand.

Both give the same answer. The clock only says when to look: one query is then run with its stages
counted, and the choice goes by how many true distances it wasted.
"""

from collections.abc import Sequence
from time import perf_counter
from typing import cast

from gemini.metrics.families.euclidean_like import EuclideanLike
from gemini.search.collect.buffers import FILLED
from gemini.search.collect.collector import REFINING, Collector
from gemini.search.plain.vectors import VectorScan
from gemini.search.searchers.base import Search, SegmentPlan
from gemini.search.searchers.product_scan import ProductScan
from index_store.columns import masks
from index_store.rows import Dense, Rows

OVERHEAD_SECONDS = 1e-4  # Of the scan's Python, for each segment.
_SECONDS_PER_CYCLE = 1 / 3e9
_COUNTED_FROM = 32  # Beside a first batch of so many queries, one more costs little.
_SCANS_PER_COUNT = 16  # A scanned batch, or so many lone queries, and the search is tried again.
# A search that is slower than the scan gives way once its waste is this share of the scan's time.
_SLOW_SHARE = 1 / 8


class Fallback:
    """A `Search` of some segments that hands over to a `ProductScan` while that is quicker."""

    def __init__(self, metric: EuclideanLike, search: Search, plans: Sequence[SegmentPlan]) -> None:
        self._metric, self._search, self._plans = metric, search, plans
        # For each k, once a batch has been seen or a search was slow: whether the last one was.
        self._was_slow: dict[int, bool] = {}
        self._scans_left: dict[int, int] = {}
        self._fixed = self._each = 0.0  # The seconds of a scan, and of each of its queries.

    def __call__(self, queries: Rows, collector: Collector, threads: int) -> None:
        if collector.explaining:
            return self._search(queries, collector, threads)
        k, count = collector.buffers.k, len(collector.buffers.cutoffs)
        if self._was_slow.get(k, count >= _COUNTED_FROM) and self._is_scan_due(queries, collector):
            for _, live_rows, objects in self._plans:
                ProductScan(self._metric, objects).search(queries, live_rows, collector, threads)
            return None
        began = perf_counter()
        self._search(queries, collector, threads)
        if (spent := perf_counter() - began) > OVERHEAD_SECONDS:
            self._was_slow[k] = spent > self._scan_seconds(count)
        return None

    def _scan_seconds(self, count: int) -> float:
        if not self._fixed:
            fixed = each = 0.0
            for _, live_rows, objects in self._plans:
                reading, product = VectorScan.costs(cast(Dense, objects), masks.count(live_rows.mask))
                fixed, each = fixed + OVERHEAD_SECONDS + reading, each + product
            self._fixed, self._each = fixed, each
        return self._fixed + count * self._each

    def _is_scan_due(self, queries: Rows, collector: Collector) -> bool:
        k, count = collector.k, len(queries)
        if self._scans_left.get(k, 0) < count:
            share = _SLOW_SHARE if self._was_slow.get(k) else 1
            if count * self._wasted_seconds(queries, collector) < share * self._scan_seconds(count):
                self._was_slow[k], self._scans_left[k] = False, 0
                return False
            self._was_slow[k], self._scans_left[k] = True, max(_SCANS_PER_COUNT, count)
        self._scans_left[k] -= count
        return True

    def _wasted_seconds(self, queries: Rows, collector: Collector) -> float:
        """What the search spends, for the first query, on true distances that a scan would save."""
        trial = Collector(1, collector.k, collector.cutoff(0), explaining=True)
        self._search(queries.part(slice(0, 1)), trial, 1)
        trial.record(REFINING, 0, 0, 0.0)
        wasted = trial.stages[REFINING].examined - 2 * (collector.k or trial.buffers.state[FILLED])
        cycles = self._metric.distance_cost(cast(int, self._metric.width))
        return float(wasted * cycles * _SECONDS_PER_CYCLE)
