"""The true distance to every live row: for fresh writes, narrow filters and unbounded metrics."""

from time import perf_counter
from typing import Self, cast

import numpy as np

from gemini.bounds.base import Bound
from gemini.metrics.base import Distance
from gemini.metrics.families.dense import DistanceComputer, VectorMetric, distance_to, request_rows
from gemini.search.collect.buffers import LiveRows, ResultBuffers, collect
from gemini.search.collect.collector import REFINING, Collector
from gemini.search.searchers.base import Built, Plan, Searcher, rows_of
from index_store.cache import cached_property
from index_store.native import simd
from index_store.native.dtypes import read_row
from index_store.native.intrinsics import lowest_bit
from index_store.native.jit import FixedTypes, inlined, kernel
from index_store.native.paging import is_cold
from index_store.native.simd import LANES
from index_store.native.threads import spans
from index_store.rows import Array, Arrays, Dense, Rows
from index_store.workspace import Workspace

_ROWS_AT_ONCE = 4096


@inlined
def _scan_word(
    computer: DistanceComputer,
    live_rows: LiveRows,
    word: int,
    vector: Array,
    query: int,
    buffers: ResultBuffers,
) -> None:
    waiting = np.int64(live_rows.mask[word])
    while waiting:
        row = word * LANES + lowest_bit(waiting)
        waiting &= waiting - 1
        collect(
            buffers,
            live_rows,
            query,
            row,
            distance_to(computer, vector, row, buffers.cutoffs[query]),
        )


@kernel
def _scan_vectors(
    computer: DistanceComputer,
    live_rows: LiveRows,
    raw: Array,
    kind: int,
    queries: Array,
    buffers: ResultBuffers,
) -> None:
    for query in range(len(queries)):
        read_row(raw[query], kind, queries.shape[1], queries[query])
    for word in range(len(live_rows.mask) * is_cold(computer.advice)):
        request_rows(computer, word * LANES, live_rows.mask[word])
    for first in range(0, len(live_rows.mask), LANES):
        words = simd.nonzero(simd.load(live_rows.mask, first))
        while words:
            word = first + lowest_bit(words)
            words &= words - 1
            for query in range(len(queries)):
                _scan_word(computer, live_rows, word, queries[query], query, buffers)


_scan = FixedTypes(_scan_vectors)


class ScanSearcher(Searcher):
    """No filter at all. `is_scattered` says that only a few of the rows will be live."""

    name = "scan"

    def __init__(self, metric: Distance, objects: Rows, is_scattered: bool = False) -> None:
        self._metric, self._objects, self._is_scattered = metric, objects, is_scattered

    @cached_property
    def _computer(self) -> DistanceComputer | None:
        if isinstance(self._metric, VectorMetric) and isinstance(self._objects, Dense):
            return self._metric.computer(self._objects, self._is_scattered)
        return None

    @classmethod
    def build(cls, plan: Plan, bound: Bound | None, objects: Rows, workspace: Workspace) -> Built:
        order = np.arange(len(objects), dtype=np.int32)
        return Built(order, objects.take(order, workspace.allocate), {})

    @classmethod
    def load(cls, plan: Plan, bound: Bound | None, objects: Rows, arrays: Arrays) -> Self:
        return cls(plan.metric, objects)

    def search(
        self, queries: Rows, live_rows: LiveRows, collector: Collector, threads: int
    ) -> None:
        began = perf_counter()
        if (computer := self._computer) is not None:
            dense = cast(Dense, queries)
            wide = np.empty(dense.values.shape)
            collector.gather(lambda found: _scan.call(computer, live_rows, *dense.raw, wide, found))
        else:
            self._scan_objects(queries, live_rows, collector)
        if collector.explaining:
            collector.record(REFINING, len(rows_of(live_rows)), 0, perf_counter() - began)

    def _scan_objects(self, queries: Rows, live_rows: LiveRows, collector: Collector) -> None:
        rows = rows_of(live_rows)
        for span in spans(len(rows), _ROWS_AT_ONCE):
            for query in range(len(queries)):
                collector.measure(
                    self._metric, queries, query, self._objects, live_rows, rows[span]
                )
