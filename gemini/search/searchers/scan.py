"""The true distance to every member: for fresh writes, narrow filters and unbounded metrics."""

from time import perf_counter
from typing import Self, cast

import numpy as np

from gemini.bounds.base import Bound
from gemini.metrics.base import Distance
from gemini.metrics.families.dense import Ruler, VectorMetric, measure
from gemini.search.collect.buffers import Collector, Members, offer
from gemini.search.collect.collector import REFINING, Harvest
from gemini.search.searchers.base import Built, Plan, Searcher, member_rows
from index_store.native import simd
from index_store.native.dtypes import read_row
from index_store.native.intrinsics import lowest_bit
from index_store.native.jit import FixedTypes, inlined, kernel
from index_store.native.simd import LANES
from index_store.native.threads import spans
from index_store.rows import Array, Arrays, Dense, Rows
from index_store.write.workspace import Workspace

_ROWS_AT_ONCE = 4096


@inlined
def _scan_word(
    ruler: Ruler, members: Members, word: int, vector: Array, query: int, collector: Collector
) -> None:
    waiting = np.int64(members.mask[word])
    while waiting:
        row = word * LANES + lowest_bit(waiting)
        waiting &= waiting - 1
        offer(collector, members, query, row, measure(ruler, vector, row, collector.cutoffs[query]))


@kernel
def _scan_vectors(
    ruler: Ruler, members: Members, raw: Array, kind: int, queries: Array, collector: Collector
) -> None:
    for query in range(len(queries)):
        read_row(raw[query], kind, queries.shape[1], queries[query])
    for first in range(0, len(members.mask), LANES):
        words = simd.nonzero(simd.load(members.mask, first))
        while words:
            word = first + lowest_bit(words)
            words &= words - 1
            for query in range(len(queries)):
                _scan_word(ruler, members, word, queries[query], query, collector)


_scan = FixedTypes(_scan_vectors)


class Scan(Searcher):
    """No filter at all."""

    name = "scan"

    def __init__(self, metric: Distance, objects: Rows) -> None:
        self._metric, self._objects = metric, objects
        is_compiled = isinstance(metric, VectorMetric) and isinstance(objects, Dense)
        self._ruler = cast(VectorMetric, metric).ruler(objects) if is_compiled else None

    @classmethod
    def suits(cls, plan: Plan, bound: Bound | None) -> bool:
        return True

    @classmethod
    def build(cls, plan: Plan, bound: Bound | None, objects: Rows, workspace: Workspace) -> Built:
        order = np.arange(len(objects), dtype=np.int32)
        return Built(order, objects.take(order, workspace.allocate), {})

    @classmethod
    def load(cls, plan: Plan, bound: Bound | None, objects: Rows, arrays: Arrays) -> Self:
        return cls(plan.metric, objects)

    def search(self, queries: Rows, members: Members, harvest: Harvest, threads: int) -> None:
        began = perf_counter()
        if (ruler := self._ruler) is not None:
            dense = cast(Dense, queries)
            wide = np.empty(dense.values.shape)
            harvest.gather(lambda found: _scan.call(ruler, members, *dense.raw, wide, found))
        else:
            self._scan_objects(queries, members, harvest)
        if harvest.explaining:
            harvest.record(REFINING, len(member_rows(members)), 0, perf_counter() - began)

    def _scan_objects(self, queries: Rows, members: Members, harvest: Harvest) -> None:
        rows = member_rows(members)
        for span in spans(len(rows), _ROWS_AT_ONCE):
            for query in range(len(queries)):
                cutoff = harvest.cutoff(query)
                found = self._metric.distances(queries, query, self._objects, rows[span], cutoff)
                harvest.offer(members, query, rows[span], found)
