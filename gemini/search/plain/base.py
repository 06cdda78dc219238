"""What the scans of the NumPy path share."""

from abc import abstractmethod
from time import perf_counter

import numpy as np

from gemini.search.collect.buffers import LiveRows
from gemini.search.collect.collector import REFINING, Collector
from gemini.search.searchers.scan import ScanSearcher
from index_store.columns import masks
from index_store.rows import Rows

FILTERING = "NumPy filter"  # The name of the stage by which `explain` knows this path.


class PlainScan(ScanSearcher):
    """A cheap lower bound for every live row, then the metric's `definition` for those it leaves.

    It needs no index, and fills either kind of collector.
    """

    @staticmethod
    @abstractmethod
    def seconds(objects: Rows, queries: Rows | None = None) -> float:
        """Roughly how long a scan takes, by default for one query that is like the objects."""

    @abstractmethod
    def _scan(self, queries: Rows, live_rows: LiveRows, collector: Collector) -> tuple[int, float]:
        """Search. Returns how many true distances that took, and their seconds."""

    def search(
        self, queries: Rows, live_rows: LiveRows, collector: Collector, threads: int
    ) -> None:
        began = perf_counter()
        with np.errstate(all="ignore"):  # Overflow and underflow are provided for.
            refined, refining = self._scan(queries, live_rows, collector)
        if collector.explaining:
            filtering = perf_counter() - began - refining
            collector.record(FILTERING, masks.count(live_rows.mask), refined, filtering)
            collector.record(REFINING, refined, 0, refining)
