"""The scan for the other metrics, in a process that cannot run kernels."""

from time import perf_counter

import numpy as np

from gemini.metrics.base import Distance
from gemini.search.collect.buffers import LiveRows
from gemini.search.collect.collector import Collector
from gemini.search.plain.base import PlainScan
from gemini.search.plain.formulas import FORMULAS
from gemini.search.searchers.base import rows_of
from index_store.native.threads import spans
from index_store.rows import Rows

_BYTES_AT_ONCE = 1 << 19
_SECONDS_PER_BYTE = 2e-9


class FullScan(PlainScan):
    """Measures every live row, by the metric's formula or, for a user's metric, by its own code."""

    @staticmethod
    def serves(metric: Distance) -> bool:
        """Whether the metric's distances can be had without a kernel."""
        return type(metric) in FORMULAS or not metric.compiled

    @staticmethod
    def seconds(objects: Rows, queries: Rows | None = None) -> float:
        return objects.nbytes * _SECONDS_PER_BYTE * (1 if queries is None else len(queries))

    def _scan(self, queries: Rows, live_rows: LiveRows, collector: Collector) -> tuple[int, float]:
        began = perf_counter()
        rows = rows_of(live_rows)
        formula = FORMULAS.get(type(self._metric))
        pair_bytes = self._objects.nbytes // len(self._objects) + queries.nbytes // len(queries)
        for span in spans(len(rows), _BYTES_AT_ONCE // max(pair_bytes, 1) + 1):
            chosen = np.asarray(rows[span], np.int64)
            objects = self._objects if formula is None else self._objects.take(chosen)
            for query in range(len(queries)):
                if formula is None:
                    collector.measure(self._metric, queries, query, objects, live_rows, chosen)
                else:
                    asked = queries.part(slice(query, query + 1))
                    distances = formula(self._metric, objects, asked)
                    collector.collect(live_rows, query, chosen, distances)
        return len(rows) * len(queries), perf_counter() - began
