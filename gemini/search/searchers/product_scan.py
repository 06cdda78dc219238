"""The NumPy path's scan by BLAS, with compiled true distances."""

from functools import partial
from typing import cast

import numpy as np

from gemini.bounds.products import PRODUCT_BOUNDS
from gemini.metrics.families.dense import DistanceComputer, VectorMetric, distance_to
from gemini.search.collect.buffers import LiveRows, ResultBuffers, collect
from gemini.search.collect.collector import Collector
from gemini.search.plain.vectors import KeyTable, least_keys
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
        if live_rows.mask[row >> 4] >> (row & 15) & 1:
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
        directions = table.bound.directions(
            vectors if len(asked) == len(vectors) else vectors[asked]
        )

        def refine(flags: Array, span: slice) -> None:
            places, columns = np.divmod(np.flatnonzero(flags), flags.shape[1])
            self.n_measured += len(places)
            collector.gather(partial(measure, (asked[places], table.rows_at(columns + span.start))))

        def limits() -> Array:
            return table.bound.limits(collector.buffers.cutoffs[asked], directions)[:, None]

        for span in table.spans_for(len(asked)):
            keys = table.keys(directions.vectors, span)
            # The likeliest rows go first. Their distances nearly always rule out the rest.
            first = np.minimum(limits(), least_keys(keys, k + 1)[:, None]) if k else limits()
            is_measured = keys <= first
            refine(is_measured, span)
            if k and ((last := limits()) > first).any():
                refine((keys <= last) > is_measured, span)


def _earliest(live_rows: LiveRows, count: int) -> Array:
    """The live rows that were inserted first."""
    rows = rows_of(live_rows)
    if len(rows) <= count:
        return rows
    return rows[np.argpartition(live_rows.ranks[rows], count)[:count]]
