"""A small segment that was stored before the kernels were compiled, and so without its index."""

import threading
from collections.abc import Callable
from functools import partial
from time import perf_counter
from typing import NamedTuple

from gemini.metrics.base import Distance
from gemini.search import readiness
from gemini.search.collect.buffers import LiveRows
from gemini.search.collect.collector import Collector
from gemini.search.plain import PLAIN_SCANS
from gemini.search.searchers.base import Search, Searcher, SegmentPlan
from gemini.search.searchers.scan import ScanSearcher
from index_store.cache import Cache
from index_store.columns import masks
from index_store.native.jit import frozen
from index_store.rows import Array, Rows

_CACHED_MASKS = 8


class IndexedCopy(NamedTuple):
    """A segment's objects, indexed in memory."""

    searcher: Searcher
    objects: Rows
    order: Array  # A row of the copy -> the segment's row.


class DeferredSearcher(ScanSearcher):
    """It scans until it has been used enough, and then searches the copy that `build` gives."""

    is_outdated = True

    def __init__(self, metric: Distance, objects: Rows, build: Callable[[], IndexedCopy]) -> None:
        super().__init__(metric, objects)
        self._scan = PLAIN_SCANS[type(metric)](metric, objects)
        self._build: Callable[[], IndexedCopy] | None = build
        self._building = threading.Lock()  # Nobody waits for it.
        self._built: IndexedCopy | None = None
        self._scanned_seconds = 0.0
        self._searches: Cache[tuple[Search, object]] = Cache(_CACHED_MASKS)

    def search(
        self, queries: Rows, live_rows: LiveRows, collector: Collector, threads: int
    ) -> None:
        if self._built is None:
            self._build_if_due()
        if self._built is None:
            began = perf_counter()
            self._scan.search(queries, live_rows, collector)
            self._scanned_seconds += perf_counter() - began
            return
        plan = partial(self._plan, self._built, live_rows)
        search, _ = self._searches.get((id(live_rows.mask), live_rows.base), plan)
        search(queries, collector, threads)

    def _plan(self, copy: IndexedCopy, live_rows: LiveRows) -> tuple[Search, object]:
        """The search of the copy under the same mask, and that mask, so that its id stays taken."""
        searcher, objects, order = copy
        mask = masks.from_flags(masks.to_flags(live_rows.mask, len(order))[order])
        reordered = LiveRows(mask, frozen(live_rows.ranks[order]), live_rows.base)
        return searcher.together([SegmentPlan(searcher, reordered, objects)]), live_rows.mask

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
