"""A small segment that was stored before the kernels were compiled, and so without its index."""

import threading
from collections.abc import Callable
from time import perf_counter

import numpy as np

from gemini.metrics.base import Distance
from gemini.search import readiness
from gemini.search.collect.buffers import LiveRows
from gemini.search.collect.collector import Collector
from gemini.search.plain import PLAIN_SCANS
from gemini.search.searchers.base import Searcher
from gemini.search.searchers.scan import ScanSearcher
from index_store.cache import Cache
from index_store.columns import masks
from index_store.native.jit import frozen
from index_store.rows import Array, Rows

_CACHED_MASKS = 8


class DeferredSearcher(ScanSearcher):
    """It scans until it has been used enough, and then indexes a copy of its rows in memory.

    `build` gives the searcher of that copy, and for each of the copy's rows the segment's row.
    """

    is_outdated = True

    def __init__(
        self, metric: Distance, objects: Rows, build: Callable[[], tuple[Searcher, Array]]
    ) -> None:
        super().__init__(metric, objects)
        self._scan = PLAIN_SCANS[type(metric)](metric, objects)
        self._build: Callable[[], tuple[Searcher, Array]] | None = build
        self._building = threading.Lock()  # Nobody waits for it.
        self._built: tuple[Searcher, Array] | None = None
        self._scanned_seconds = 0.0
        self._reordered: Cache[tuple[LiveRows, LiveRows]] = Cache(_CACHED_MASKS)

    def search(
        self, queries: Rows, live_rows: LiveRows, collector: Collector, threads: int
    ) -> None:
        if self._built is None:
            self._build_if_due()
        if self._built is None:
            began = perf_counter()
            self._scan.search(queries, live_rows, collector, threads)
            self._scanned_seconds += perf_counter() - began
            return
        searcher, order = self._built

        def reorder() -> tuple[LiveRows, LiveRows]:
            mask = masks.from_flags(masks.to_flags(live_rows.mask, len(order))[order])
            ranks = frozen(np.ascontiguousarray(live_rows.ranks[order]))
            return live_rows, LiveRows(mask, ranks, live_rows.base)  # The first keeps the key's id.

        reordered = self._reordered.get((id(live_rows.mask), live_rows.base), reorder)[1]
        searcher.search(queries, reordered, collector, threads)

    def _build_if_due(self) -> None:
        if not self._building.acquire(blocking=False):
            return
        try:
            if self._built is None and self._build is not None:
                self._built = readiness.index_if_due(
                    self._metric, self._build, self._scanned_seconds
                )
        except ValueError:  # The embedding cannot be fitted to these objects. A scan still answers.
            self._build = None
        finally:
            self._building.release()
