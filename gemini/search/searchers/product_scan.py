"""The NumPy path's scan by BLAS, with compiled true distances."""

from functools import partial
from typing import cast

import numpy as np

from gemini.bounds.products import PRODUCT_BOUNDS
from gemini.metrics.families.dense import DistanceComputer, VectorMetric, distance_to
from gemini.search.collect.buffers import LiveRows, ResultBuffers, collect
from gemini.search.collect.collector import Collector
from gemini.search.plain.vectors import KeyTable
from gemini.search.searchers.base import rows_of
from gemini.search.searchers.scan import ScanSearcher
from index_store.native.jit import kernel
from index_store.rows import Array, Dense, Rows


@kernel
def _measure_pairs(
    computer: DistanceComputer,
    live_rows: LiveRows,
    vectors: Array,
    pairs: tuple[Array, Array],
    buffers: ResultBuffers,
) -> None:
    for at in range(len(pairs[0])):
        query, row = pairs[0][at], pairs[1][at]
        distance = distance_to(computer, vectors[query], row, buffers.cutoffs[query])
        collect(buffers, live_rows, query, row, distance)


class ProductScan(ScanSearcher):
    """One matrix product rules out nearly all rows, for the metrics that have a `ProductBound`."""

    n_measured = 0  # How many true distances its searches have taken.

    def search(
        self, queries: Rows, live_rows: LiveRows, collector: Collector, threads: int
    ) -> None:
        with np.errstate(all="ignore"):  # Overflow and underflow are provided for.
            self._search(cast(Dense, queries).as_float64(), live_rows, collector)

    def _search(self, vectors: Array, live_rows: LiveRows, collector: Collector) -> None:
        metric, objects = cast(VectorMetric, self._metric), cast(Dense, self._objects)
        measure = partial(_measure_pairs, metric.computer(objects), live_rows, vectors)
        kind, k, asked = PRODUCT_BOUNDS[type(metric)], collector.k, np.arange(len(vectors))
        if k and kind.zero_ties_all and not (is_nonzero := vectors.any(axis=1)).all():
            zeros, asked, rows = asked[~is_nonzero], asked[is_nonzero], _earliest(live_rows, k)
            measure((zeros.repeat(len(rows)), np.tile(rows, len(zeros))), collector.buffers)
            if not len(asked):
                return
        table = KeyTable(kind, objects, live_rows.mask)
        for pairs in table.candidates(vectors[asked], asked, collector):
            self.n_measured += len(pairs[0])
            collector.gather(partial(measure, pairs))


def _earliest(live_rows: LiveRows, count: int) -> Array:
    """The live rows that were inserted first."""
    rows = rows_of(live_rows)
    if len(rows) <= count:
        return rows
    return rows[np.argpartition(live_rows.ranks[rows], count)[:count]]
