"""The true distance to every live row: for fresh writes, narrow filters and unbounded metrics."""

from functools import partial
from time import perf_counter
from typing import Self, cast

import numpy as np

from gemini.bounds.base import Bound
from gemini.metrics.base import Distance
from gemini.metrics.families.dense import DistanceComputer, VectorMetric, distance_while_fetching
from gemini.search.collect.buffers import LiveRows, ResultBuffers, collect
from gemini.search.collect.collector import REFINING, Collector
from gemini.search.searchers.base import Built, Plan, Search, Searcher, rows_of
from index_store.cache import cached_property
from index_store.columns import masks
from index_store.columns.masks import BLOCK_ROWS
from index_store.columns.row_set import RowSet
from index_store.native import simd
from index_store.native.dtypes import read_row
from index_store.native.intrinsics import CACHE_LINE, lowest_bit, prefetch
from index_store.native.jit import FixedTypes, frozen, inlined, kernel, subroutine
from index_store.native.paging import is_cold, request_row
from index_store.native.simd import LANES
from index_store.native.threads import spans
from index_store.rows import Array, Arrays, Dense, Rows
from index_store.workspace import Workspace

_ROWS_AT_ONCE = 4096
_SHARED_ROWS = 16  # Every query of a tile measures so many rows while they are in the cache.
# A row is fetched about so many bytes before it is measured, but at most so many rows.
_BYTES_AHEAD = 12288
_ROWS_AHEAD = 24
_NO_MASK = frozen(np.empty(0, np.uint16))
_NO_LIST = frozen(np.empty(0, np.int32))


@inlined
def _measure_listed(
    computer: DistanceComputer,
    live_rows: LiveRows,
    rows: Array,
    queries: Array,
    buffers: ResultBuffers,
) -> None:
    """Collect each query's hits among some rows, fetching later rows meanwhile."""
    row_bytes = computer.objects.shape[1]
    lead = min(_BYTES_AHEAD // row_bytes + 1, _ROWS_AHEAD)
    if is_cold(computer.advice):
        for row in rows:
            request_row(computer.advice, computer.objects, row)
    for row in rows[:lead]:
        for at in range(0, min(row_bytes, _BYTES_AHEAD), CACHE_LINE):
            prefetch(computer.objects, (row, at))
    for first in range(0, len(rows), _SHARED_ROWS):
        for query in range(len(queries)):
            for at in range(first, min(first + _SHARED_ROWS, len(rows))):
                row = rows[at]
                upcoming = rows[min(at + lead, len(rows) - 1)]
                cutoff = buffers.cutoffs[query]
                distance = distance_while_fetching(computer, queries[query], row, cutoff, upcoming)
                collect(buffers, live_rows, query, row, distance)


@subroutine
def _scan_rows(
    computer: DistanceComputer,
    live_rows: LiveRows,
    listed: Array,
    rows: Array,
    queries: Array,
    buffers: ResultBuffers,
) -> None:
    """Measure the `listed` rows and those of the mask, a batch at a time in `rows`."""
    mask = live_rows.mask
    done = 0
    first = 0
    while done < len(listed) or first < len(mask):
        count = min(len(listed) - done, len(rows))
        for at in range(count):
            rows[at] = listed[done + at]
        done += count
        while first < len(mask) and count + BLOCK_ROWS <= len(rows):
            words = simd.nonzero(simd.load(mask, first))
            while words:
                word = first + lowest_bit(words)
                words &= words - 1
                waiting = np.int64(mask[word])
                while waiting:
                    rows[count] = word * LANES + lowest_bit(waiting)
                    waiting &= waiting - 1
                    count += 1
            first += LANES
        _measure_listed(computer, live_rows, rows[:count], queries, buffers)


@kernel
def _scan_vectors(
    computer: DistanceComputer,
    live_rows: LiveRows,
    listed: Array,
    raw: Array,
    kind: int,
    width: int,
    buffers: ResultBuffers,
) -> None:
    queries = np.empty((len(raw), width))
    for query in range(len(queries)):
        read_row(raw[query], kind, width, queries[query])
    _scan_rows(computer, live_rows, listed, np.empty(_ROWS_AT_ONCE, np.int32), queries, buffers)


_scan = FixedTypes(_scan_vectors)


class ScanSearcher(Searcher):
    """No filter at all. `is_scattered` says that only a few of the rows will be live."""

    name = "scan"

    def __init__(self, metric: Distance, objects: Rows, is_scattered: bool = False) -> None:
        self._metric = metric
        self._objects = objects
        self._is_scattered = is_scattered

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
        self._search(live_rows, _NO_LIST, queries, collector, threads)

    def of_rows(self, selection: RowSet, ranks: Array, base: int) -> Search:
        """The search of some rows. For a list of them it makes no mask."""
        if selection.listed is None:
            return partial(self._search, LiveRows(selection.mask, ranks, base), _NO_LIST)
        return partial(self._search, LiveRows(_NO_MASK, ranks, base), selection.listed)

    def _search(
        self, live_rows: LiveRows, listed: Array, queries: Rows, collector: Collector, threads: int
    ) -> None:
        """Search the `listed` rows or, if there are none, those of the mask."""
        began = perf_counter()
        if (computer := self._computer) is not None:
            dense = cast(Dense, queries)
            collector.gather(
                partial(_scan.call, computer, live_rows, listed, *dense.raw, dense.width)
            )
        else:
            rows = listed.astype(np.int64) if len(listed) else rows_of(live_rows)
            self._scan_objects(queries, live_rows, rows, collector)
        if collector.explaining:
            count = len(listed) or masks.count(live_rows.mask)
            collector.record(REFINING, count, 0, perf_counter() - began)

    def _scan_objects(
        self, queries: Rows, live_rows: LiveRows, rows: Array, collector: Collector
    ) -> None:
        for span in spans(len(rows), _ROWS_AT_ONCE):
            for query in range(len(queries)):
                collector.measure(
                    self._metric, queries, query, self._objects, live_rows, rows[span]
                )
