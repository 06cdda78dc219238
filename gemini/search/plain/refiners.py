"""The two ways in which a `ProductScan` takes true distances: by NumPy, and by a kernel."""

from abc import ABC, abstractmethod
from functools import partial
from itertools import pairwise
from time import perf_counter
from typing import ClassVar

import numpy as np

from gemini.metrics.families.dense import DistanceComputer, VectorMetric, distance_to
from gemini.search.collect.buffers import LiveRows, ResultBuffers, collect
from gemini.search.collect.collector import Collector
from gemini.search.plain.base import FILTERING
from index_store.native.jit import kernel
from index_store.native.threads import spans
from index_store.rows import Array, Dense

_MEASURED_AT_ONCE = 1 << 15  # So many numbers stay in the processor's cache.


class Refiner(ABC):
    """Measures pairs of a query and a row, and collects them. It keeps a `count` and `seconds`."""

    filter_stage: ClassVar[str]  # What `explain` calls the stage before it.

    def __init__(
        self,
        metric: VectorMetric,
        objects: Dense,
        vectors: Array,
        live_rows: LiveRows,
        collector: Collector,
    ) -> None:
        self._metric = metric
        self._objects = objects
        self._vectors = vectors
        self._live_rows = live_rows
        self._collector = collector
        self.count = 0
        self.seconds = 0.0

    def refine(self, queries: Array, rows: Array) -> None:
        """Measure from each of the `queries`, which ascend, to the row beside it."""
        began = perf_counter()
        self._measure(queries, rows)
        self.count += len(rows)
        self.seconds += perf_counter() - began

    @abstractmethod
    def _measure(self, queries: Array, rows: Array) -> None: ...


class NumpyRefiner(Refiner):
    """The refiner that uses the metric's `definition`."""

    filter_stage = FILTERING

    def _measure(self, queries: Array, rows: Array) -> None:
        for span in spans(len(rows), _MEASURED_AT_ONCE // self._objects.width + 1):
            asked = queries[span]
            chosen = rows[span]
            stored = self._objects.values[chosen].astype(np.float64, copy=False)
            distances = self._metric.definition(stored, self._vectors[asked])
            starts = np.flatnonzero(np.diff(asked, prepend=-1)).tolist()
            for start, stop in pairwise([*starts, len(asked)]):
                own = slice(start, stop)
                query = int(asked[start])
                self._collector.collect(self._live_rows, query, chosen[own], distances[own])


@kernel
def _measure_pairs(
    computer: DistanceComputer,
    live_rows: LiveRows,
    vectors: Array,
    queries: Array,
    rows: Array,
    buffers: ResultBuffers,
) -> None:
    for at in range(len(rows)):
        query = queries[at]
        distance = distance_to(computer, vectors[query], rows[at], buffers.cutoffs[query])
        collect(buffers, live_rows, query, rows[at], distance)


class CompiledRefiner(Refiner):
    """The refiner that uses the metric's compiled routine."""

    filter_stage = "matrix product"

    def _measure(self, queries: Array, rows: Array) -> None:
        computer = self._metric.computer(self._objects)
        self._collector.gather(
            partial(_measure_pairs, computer, self._live_rows, self._vectors, queries, rows)
        )
