"""What the scans of the NumPy path share."""

from abc import ABC, abstractmethod
from time import perf_counter

import numpy as np

from gemini.metrics.base import Distance
from gemini.search.collect.buffers import LiveRows
from gemini.search.collect.collector import REFINING, Collector
from index_store.columns import masks
from index_store.rows import Rows

FILTERING = "NumPy filter"  # The name of this path's first stage.


class PlainScan(ABC):
    """A search of one segment that needs no index, and fills either kind of collector.

    It takes a cheap lower bound for every live row, and the true distance for those that are left.
    """

    stage = FILTERING

    def __init__(self, metric: Distance, objects: Rows) -> None:
        self._metric = metric
        self._objects = objects

    @staticmethod
    @abstractmethod
    def seconds(objects: Rows, queries: Rows | None = None) -> float:
        """Roughly how long a scan takes, by default for one query that is like the objects."""

    @abstractmethod
    def _scan(self, queries: Rows, live_rows: LiveRows, collector: Collector) -> tuple[int, float]:
        """Search. Returns how many true distances that took, and their seconds."""

    def search(self, queries: Rows, live_rows: LiveRows, collector: Collector) -> int:
        """Collect every live row within each query's cutoff. Returns how many were refined."""
        began = perf_counter()
        with np.errstate(all="ignore"):  # Overflow and underflow are provided for.
            n_refined, refining = self._scan(queries, live_rows, collector)
        if collector.explaining:
            filtering = perf_counter() - began - refining
            collector.record(self.stage, masks.count(live_rows.mask), n_refined, filtering)
            collector.record(REFINING, n_refined, 0, refining)
        return n_refined
