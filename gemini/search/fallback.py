"""A scan by BLAS in place of a search whose bounds do not work on the queries at hand.

Both give the same answer. The clock only says when to look: one query is then run with its stages
counted, and the choice goes by how many true distances it wasted.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from time import perf_counter
from typing import cast

from gemini.metrics.families.euclidean_like import EuclideanLike
from gemini.search.collect.buffers import FILLED
from gemini.search.collect.collector import REFINING, Collector
from gemini.search.plain.vectors import VectorScan
from gemini.search.searchers.base import Search, SegmentPlan
from gemini.search.searchers.product_scan import ProductScan
from index_store.cache import cached_property
from index_store.columns import masks
from index_store.rows import Dense, Rows

_OVERHEAD_SECONDS = 1e-4  # Of the scan's Python, for each segment.
_SECONDS_PER_CYCLE = 1 / 3e9
_COUNTED_FROM = 32  # Beside a first batch of so many queries, one more costs little.
_QUERIES_PER_COUNT = 32  # A count decides for at least so many.
# A search that was slower than a scan gives way once its waste is this share of the scan's time.
_SLOW_SHARE = 1 / 8


@dataclass
class _Record:
    """What is known of the searches for one k. Threads may race on it, which costs only time."""

    was_slow: bool = False
    refined: int = 0  # The true distances of the query that was counted last,
    wasted: int = 0  # how many more that is than a scan would take,
    valid_for: int = 0  # and for how many more queries the count stands.


class Fallback:
    """A `Search` of some segments that hands over to a `ProductScan` while that is quicker."""

    def __init__(self, metric: EuclideanLike, search: Search, plans: Sequence[SegmentPlan]) -> None:
        self._metric, self.search, self._plans = metric, search, plans
        self._records: dict[int, _Record] = {}

    def __call__(self, queries: Rows, collector: Collector, threads: int) -> None:
        k, count = collector.buffers.k, len(collector.buffers.cutoffs)
        record = self._records.get(k)
        is_doubtful = count >= _COUNTED_FROM if record is None else record.was_slow
        if is_doubtful and not collector.explaining and self._scanned(queries, collector):
            return
        began = perf_counter()
        self.search(queries, collector, threads)
        if (spent := perf_counter() - began) > _OVERHEAD_SECONDS or is_doubtful:
            record = record or self._records.setdefault(k, _Record())
            record.was_slow = spent > self._scan_seconds(count) and not collector.explaining

    def was_slow(self, k: int) -> bool:
        """Whether the last search for this k was a scan, or took longer than one."""
        return k in self._records and self._records[k].was_slow

    @cached_property
    def lone_scan_seconds(self) -> float:
        """About how long the scan would take for one query."""
        return self._scan_seconds(1)

    @cached_property
    def _costs(self) -> tuple[float, float]:
        costs = [
            VectorScan.costs(cast(Dense, objects), masks.count(live_rows.mask))
            for _, live_rows, objects in self._plans
        ]
        reading, each = map(sum, zip(*costs, strict=True))
        return reading + len(costs) * _OVERHEAD_SECONDS, each

    def _scan_seconds(self, count: int) -> float:
        return self._costs[0] + count * self._costs[1]

    def _scanned(self, queries: Rows, collector: Collector) -> bool:
        """Answer by the scan, if that should be quicker."""
        record, count = self._records.setdefault(collector.k, _Record()), len(queries)
        if record.valid_for <= 0:
            self._count(queries.part(slice(0, 1)), collector, record)
            record.valid_for = max(_QUERIES_PER_COUNT, 4 * count)
        record.valid_for -= count
        cycles = count * record.wasted * self._metric.distance_cost(cast(Dense, queries).width)
        share = _SLOW_SHARE if record.was_slow else 1
        if cycles * _SECONDS_PER_CYCLE < share * self._scan_seconds(count):
            return False
        record.was_slow, measured = True, 0
        for _, live_rows, objects in self._plans:
            scan = ProductScan(self._metric, objects)
            scan.search(queries, live_rows, collector, 1)
            measured += scan.n_measured
        if measured > count * record.refined * 0.75:  # Products do no better.
            record.wasted, record.valid_for = 0, _QUERIES_PER_COUNT * max(_QUERIES_PER_COUNT, count)
        return True

    def _count(self, query: Rows, collector: Collector, record: _Record) -> None:
        trial = Collector(1, collector.k, collector.cutoff(0), explaining=True)
        self.search(query, trial, 1)
        trial.record(REFINING, 0, 0, 0.0)
        record.refined = trial.stages[REFINING].examined
        record.wasted = record.refined - int(collector.k or trial.buffers.state[FILLED])
