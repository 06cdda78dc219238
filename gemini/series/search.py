"""One query's search for windows: trails in order of their bound, under a shrinking cutoff."""

import time
from bisect import bisect_right
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from gemini.metrics.kernels.dtw import PreparedQuery, groups_at_once
from gemini.search.collect.buffers import COUNTS, LiveRows, ResultBuffers
from gemini.search.collect.collector import REFINING, Collector
from gemini.search.results import Stage
from gemini.series.exclusion import survivors
from gemini.series.refine import RefineScratch, refine_scratch, search_trails
from gemini.series.trails import Trails
from gemini.series.windows import COUNT, START
from index_store.native.jit import FixedTypes, frozen
from index_store.native.threads import available_cores, parallel_map, spans
from index_store.rows import Array, offsets_of
from index_store.snapshot import Snapshot

_FIRST_ROUND, _GROWTH = 16, 2  # In trails.
_INITIAL_TRAILS_PER_MATCH = 256
_TRAILS_AT_ONCE = 256
_TREE, _MEANS = "R-tree", "segment means"
_search_trails = FixedTypes(search_trails)
_ONLY_ROW = frozen(np.ones(1, np.uint16)), frozen(np.zeros(1, np.int32))


class Matches(NamedTuple):
    """Windows near a query, ordered by distance, then by series, then by offset.

    Attributes
    ----------
    distances : ndarray of float64
        How far each window is from the query.
    series : ndarray of int64
        The series that holds each window, counted from 0 in the order they were given.
    offsets : ndarray of int64
        The step of that series at which the window starts.

    Examples
    --------
    >>> from gemini import SeriesIndex
    >>> index = SeriesIndex.build([[0, 0, 0], [9, 1, 2]], window=2, normalize=False)
    >>> index.search([1, 2], k=1)
    Matches(distances=array([0.]), series=array([1]), offsets=array([1]))
    """

    distances: NDArray[np.float64]
    series: NDArray[np.int64]
    offsets: NDArray[np.int64]


class WindowSearcher:
    """The series of all segments, end to end. A window's position is where it starts in them."""

    def __init__(self, snapshot: Snapshot, where: Any, window: int) -> None:
        self.segments: list[Trails] = []
        self.wanted_trails: list[Array | None] = []  # None if all of a segment's are.
        nothing = np.empty(0, np.int64)
        places, lengths, window_counts = [nothing], [nothing], [nothing]
        for segment, base, selection, count in snapshot.select(where):
            trails, rows = segment.searcher, np.arange(len(segment))
            offsets, is_wanted = trails.series.offsets, selection.holds(rows)
            self.segments.append(trails)
            self.wanted_trails.append(
                is_wanted[np.searchsorted(offsets, trails.table[:, START], "right") - 1]
                if count < len(rows)
                else None
            )
            places.append(base + rows)
            lengths.append(np.diff(offsets))
            window_counts.append((lengths[-1] - window + 1) * is_wanted)
        self.ids = snapshot.ids_at(np.concatenate(places))
        self.starts = offsets_of(np.concatenate(lengths))
        self.bases = np.cumsum([part.sum() for part in lengths])
        self.window_counts = np.concatenate(window_counts)
        self.size = int(self.window_counts.sum())
        self.most_windows = int(self.window_counts.max(initial=0))

    def spaced(self, distances: Array, positions: Array, zone: int) -> Matches:
        """The sorted hits that no better one suppresses."""
        series = np.searchsorted(self.starts, positions, "right") - 1
        kept = survivors(series, positions, zone)
        series = series[kept]
        return Matches(distances[kept], self.ids[series], positions[kept] - self.starts[series])

    def nearest(
        self,
        prepared: PreparedQuery,
        k: int,
        zone: int,
        threads: int | None,
        stages: dict[str, Stage] | None = None,
    ) -> Matches:
        """The first k windows that are left when each suppresses those within `zone` steps."""
        if not self.size:
            return self.within(prepared, 0, zone, threads)
        zone = min(zone, self.most_windows)
        k = min(k, int((-(-self.window_counts // (zone + 1))).sum()))
        # Each match suppresses at most 2 * zone windows, so the k-th is among this many nearest.
        collector = Collector(1, min((k - 1) * (2 * zone + 1) + 1, self.size))
        search = _WindowSearch(self, prepared, collector, k, zone, threads)
        search.run(stages)
        distances, series, offsets = self.spaced(*search.hits(), zone)
        return Matches(distances[:k], series[:k], offsets[:k])

    def within(
        self,
        prepared: PreparedQuery,
        radius: float,
        zone: int,
        threads: int | None,
        stages: dict[str, Stage] | None = None,
    ) -> Matches:
        """The same, of the windows within a radius."""
        collector = Collector(1, 0, radius)
        _WindowSearch(self, prepared, collector, 0, zone, threads).run(stages)
        distances, positions, _ = collector.within()
        return self.spaced(distances, positions, min(zone, self.most_windows))


class _WindowSearch:
    """Collects every window that is no farther than the k-th match, or the radius."""

    def __init__(
        self,
        searcher: WindowSearcher,
        prepared: PreparedQuery,
        collector: Collector,
        k: int,
        zone: int,
        threads: int | None,
    ) -> None:
        self.searcher, self.prepared, self.collector = searcher, prepared, collector
        self.threads = min(threads or available_cores(), available_cores())
        self.k, self.zone, self.cutoff = k, zone, collector.cutoff(0)
        self.spare: list[RefineScratch] = []
        self.tied_at = -1.0  # A cutoff with so many windows on it that they filled the collector.

    def run(self, stages: dict[str, Stage] | None) -> None:
        """Search, and fill `stages`, if given, with how many windows each step dealt with."""
        searcher, began = self.searcher, time.perf_counter()
        self.collector.explaining = stages is not None
        segments = zip(
            searcher.segments, searcher.wanted_trails, searcher.bases.tolist(), strict=False
        )
        for trails, wanted, base in segments:
            is_new = np.ones(len(trails.table), bool) if wanted is None else wanted.copy()
            origin, box = LiveRows(*_ONLY_ROW, base), trails.envelope.box(self.prepared)
            if self.k and self.cutoff == np.inf:
                initial = trails.tree.nearest(*box, _INITIAL_TRAILS_PER_MATCH * self.k, 2)
                self._sweep(trails, initial[is_new[initial]], box, origin)
                is_new[initial] = False
            rows = trails.tree.within(*box, trails.envelope.radius(self.cutoff), 2)
            self._sweep(trails, rows[is_new[rows]], box, origin)
        if stages is not None and (swept := self.collector.stages):
            rest = time.perf_counter() - began - sum(stage.seconds for stage in swept.values())
            stages[_TREE] = Stage(_TREE, searcher.size, swept[_MEANS].examined, rest)
            stages.update(swept)

    def hits(self) -> tuple[Array, Array]:
        """The sorted distances and positions that a kNN search holds within its cutoff."""
        capacity, _, distances, positions, state = self.collector.buffers
        first = capacity - state[COUNTS]
        near = first + np.flatnonzero(distances[first:] <= self.cutoff)
        near = near[np.argsort(positions[near])]
        order = near[np.argsort(distances[near], kind="stable")]
        return distances[order], positions[order]

    def _sweep(
        self, trails: Trails, rows: Array, box: tuple[Array, Array], origin: LiveRows
    ) -> None:
        began = time.perf_counter()
        table, gaps = trails.ranked(rows, box, trails.envelope.radius(self.cutoff), self.threads)
        done, ranked = 0, time.perf_counter()
        while done < (end := bisect_right(gaps, trails.envelope.radius(self.cutoff))):
            if self.k:
                end = min(end, _FIRST_ROUND + done * _GROWTH)
            self._measure(trails, table[done:end], origin)
            done = end
            self._tighten()
        if self.collector.explaining:
            n_read = table[:done, COUNT].sum()
            self.collector.record(_MEANS, trails.table[rows, COUNT].sum(), n_read, ranked - began)
            self.collector.record(REFINING, n_read, 0, time.perf_counter() - ranked)

    def _measure(self, trails: Trails, table: Array, origin: LiveRows) -> None:
        signal, prepared = trails.signal, self.prepared
        pieces = spans(len(table), min(groups_at_once(prepared), _TRAILS_AT_ONCE))

        def search(buffers: ResultBuffers) -> None:
            def measure(span: slice) -> None:
                scratch = self._take_scratch(signal.window)
                arguments = signal, table[span], prepared, float(self.cutoff), scratch
                _search_trails.call(*arguments, origin, buffers)
                self.spare.append(scratch)

            parallel_map(measure, pieces, self.threads)

        self.collector.gather(search)

    def _take_scratch(self, window: int) -> RefineScratch:
        """One that no thread is using. It remembers this query's distances to some trails."""
        try:
            return self.spare.pop()
        except IndexError:
            return refine_scratch(window)

    def _tighten(self) -> None:
        """Of windows more than two zones apart, one match can suppress, or be, only one.

        So the k-th match is no farther than the worst of any k such windows.
        """
        self.cutoff = min(self.cutoff, self.collector.cutoff(0))
        if self.k and self.zone and self.cutoff != self.tied_at:
            distances, positions = self.hits()
            apart = self.searcher.spaced(distances, positions, 2 * self.zone).distances
            if len(apart) >= self.k:
                self.cutoff = float(apart[self.k - 1])
            if len(distances) == self.collector.k and distances[len(distances) // 2] == self.cutoff:
                self.tied_at = self.cutoff
