"""One query's search for windows: trails in order of their bound, under a shrinking cutoff."""

from bisect import bisect_right
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from gemini.metrics.warping import Probe, bench_for, benches_at_once
from gemini.search.collector import COUNTS, Collector, Members
from gemini.search.harvest import Harvest
from gemini.series.exclusion import survivors
from gemini.series.trails import Trails
from gemini.series.windows import reading_for, search_trails
from index_store.native.jit import frozen
from index_store.native.threads import available_cores, parallel_map, spans
from index_store.rows import Array, offsets_of

_FIRST_ROUND, _GROWTH = 16, 2  # In trails.
_SEEDS_A_MATCH = 256
_TRAILS_AT_ONCE = 256
_ONLY_ROW = frozen(np.ones(1, np.uint16)), frozen(np.zeros(1, np.int32))


class Matches(NamedTuple):
    """Windows near a query, ordered by distance, then by series, then by offset."""

    distances: NDArray[np.float64]
    series: NDArray[np.int64]
    offsets: NDArray[np.int64]


class Library:
    """The series of all segments, end to end. A window's position is where it starts in them."""

    def __init__(self, segments: Sequence[Trails], numbers: Array, window: int) -> None:
        self.segments, self.numbers = segments, numbers  # The users' numbers for the series.
        lengths = np.concatenate([np.diff(trails.series.offsets) for trails in segments])
        self.starts, self.window_counts = offsets_of(lengths), lengths - window + 1
        self.bases = offsets_of(np.array([trails.series.offsets[-1] for trails in segments]))
        self.size, self.most_windows = int(self.window_counts.sum()), int(self.window_counts.max())

    def spaced(self, distances: Array, positions: Array, zone: int) -> Matches:
        """The sorted findings that no better one suppresses."""
        series = np.searchsorted(self.starts, positions, "right") - 1
        kept = survivors(series, positions, zone)
        series = series[kept]
        return Matches(distances[kept], self.numbers[series], positions[kept] - self.starts[series])

    def nearest(self, probe: Probe, k: int, zone: int, threads: int | None) -> Matches:
        """The first k windows that are left when each suppresses those within `zone` steps."""
        zone = min(zone, self.most_windows)
        k = min(k, int((-(-self.window_counts // (zone + 1))).sum()))
        # Each match suppresses at most 2 * zone windows, so the k-th is among this many nearest.
        harvest = Harvest(1, min((k - 1) * (2 * zone + 1) + 1, self.size))
        search = _Search(self, probe, harvest, k, zone, threads)
        search.run()
        distances, series, offsets = self.spaced(*search.findings(), zone)
        return Matches(distances[:k], series[:k], offsets[:k])

    def within(self, probe: Probe, radius: float, zone: int, threads: int | None) -> Matches:
        """The same, of the windows within a radius."""
        harvest = Harvest(1, 0, radius)
        _Search(self, probe, harvest, 0, zone, threads).run()
        distances, positions, _ = harvest.within()
        return self.spaced(distances, positions, min(zone, self.most_windows))


class _Search:
    """Offers a harvest every window that is no farther than the k-th match, or the radius."""

    def __init__(
        self,
        library: Library,
        probe: Probe,
        harvest: Harvest,
        k: int,
        zone: int,
        threads: int | None,
    ) -> None:
        self.library, self.probe, self.harvest = library, probe, harvest
        self.threads = min(threads or available_cores(), available_cores())
        self.k, self.zone, self.cutoff = k, zone, harvest.cutoff(0)

    def run(self) -> None:
        for trails, base in zip(self.library.segments, self.library.bases.tolist(), strict=False):
            origin, box = Members(*_ONLY_ROW, base), trails.envelope.box(self.probe)
            seeds = np.empty(0, np.int64)
            if self.k and self.cutoff == np.inf:
                seeds = trails.tree.nearest(*box, _SEEDS_A_MATCH * self.k, 2)
                self._sweep(trails, seeds, box, origin)
            rows = trails.tree.within(*box, trails.envelope.radius(self.cutoff), 2)
            is_new = np.ones(len(trails.table), bool)
            is_new[seeds] = False
            self._sweep(trails, rows[is_new[rows]], box, origin)

    def findings(self) -> tuple[Array, Array]:
        """The sorted distances and positions that a kNN search holds within its cutoff."""
        room, _, distances, positions, state = self.harvest.collector
        first = room - state[COUNTS]
        near = first + np.flatnonzero(distances[first:] <= self.cutoff)
        order = near[np.lexsort((positions[near], distances[near]))]
        return distances[order], positions[order]

    def _sweep(
        self, trails: Trails, rows: Array, box: tuple[Array, Array], origin: Members
    ) -> None:
        table, gaps = trails.ranked(rows, box, trails.envelope.radius(self.cutoff), self.threads)
        done = 0
        while done < (end := bisect_right(gaps, trails.envelope.radius(self.cutoff))):
            if self.k:
                end = min(end, _FIRST_ROUND + done * _GROWTH)
            self._measure(trails, table[done:end], origin)
            done = end
            self._tighten()

    def _measure(self, trails: Trails, table: Array, origin: Members) -> None:
        signal, probe = trails.signal, self.probe
        pieces = spans(len(table), min(benches_at_once(probe), _TRAILS_AT_ONCE))

        def search(collector: Collector) -> None:
            def measure(span: slice) -> None:
                scratch = reading_for(signal.window), bench_for(signal.window)
                search_trails(signal, table[span], probe, self.cutoff, scratch, origin, collector)

            parallel_map(measure, pieces, self.threads)

        self.harvest.gather(search)

    def _tighten(self) -> None:
        """Of windows more than two zones apart, one match can suppress, or be, only one.

        So the k-th match is no farther than the worst of any k such windows.
        """
        self.cutoff = min(self.cutoff, self.harvest.cutoff(0))
        if self.k and self.zone:
            apart = self.library.spaced(*self.findings(), 2 * self.zone).distances
            if len(apart) >= self.k:
                self.cutoff = float(apart[self.k - 1])
