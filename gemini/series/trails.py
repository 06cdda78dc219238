"""The index of some series: an R-tree with one box for each trail of 16 consecutive windows.

Neighbouring windows have neighbouring points, so a trail's box is small, and no window need be
kept (the ST-index of Faloutsos, Ranganathan and Manolopoulos, 1994).
"""

from collections.abc import Sequence
from typing import Any, NamedTuple, Self, cast

import numpy as np

from gemini.bounds.base import enclosing_box
from gemini.bounds.envelope import SEGMENTS, Envelope
from gemini.metrics.dtw import DTW
from gemini.series.codes import MARGIN, Cells, mark_points, nearest_windows
from gemini.series.windows import COUNT, START, Outline, outline_trails, signal_of, window_scratch
from index_store.native.jit import frozen
from index_store.native.simd import LANES
from index_store.native.threads import parallel_map, spans
from index_store.rows import (
    Array,
    Arrays,
    Ragged,
    Rows,
    add_prefix,
    checked_array,
    offsets_of,
    strip_prefix,
)
from index_store.segment import Indexed
from index_store.trees.packed import PackedTree
from index_store.workspace import Workspace

_STEPS_AT_ONCE = 1 << 20
_BOXES_AT_ONCE = 1 << 14


class WindowMetric(NamedTuple):
    """How windows are compared."""

    window: int
    metric: DTW  # Euclidean distance is DTW(0).
    normalize: bool

    @classmethod
    def from_settings(cls, settings: dict[str, Any]) -> Self:
        """The inverse of `settings`."""
        return cls(int(settings["window"]), DTW(settings["band"]), bool(settings["normalize"]))

    def settings(self) -> dict[str, Any]:
        """The comparison as JSON."""
        return {"window": self.window, "band": self.metric.window, "normalize": self.normalize}


class TrailIndexer:
    """Indexes and loads the series of one segment, each of which holds a window."""

    def __init__(self, window_metric: WindowMetric) -> None:
        self.window_metric = window_metric

    def load_objects(self, arrays: Arrays) -> Rows:
        return Ragged.from_arrays(arrays, None)

    def index(self, objects: Rows, workspace: Workspace, earlier: Sequence[Any] = ()) -> Indexed:
        series = cast(Ragged, objects)
        window, metric, normalize = self.window_metric
        if normalize:
            envelope = Envelope(metric, window, SEGMENTS, centre=0.0, unit=1.0)
        else:
            envelope = Envelope.fit(metric, window, SEGMENTS, series.fields[0])
        trails = _cut_into_trails(series.offsets, window)
        cells = self._cells(series, trails, envelope, workspace)
        order = PackedTree.arrange(cells.lows.clip(-1e15, 1e15) + cells.highs.clip(-1e15, 1e15))
        arrays = {
            name: np.take(array, order, 0, workspace.allocate(array.shape, array.dtype), "clip")
            for name, array in (cells._asdict() | {"trails": trails}).items()
        }
        arrays |= add_prefix("tree", PackedTree.build(arrays["lows"], arrays["highs"]).to_arrays())
        arrays |= add_prefix("envelope", envelope.to_arrays())
        return Indexed(np.arange(len(series), dtype=np.int32), series, {}, arrays)

    def _cells(
        self, series: Ragged, trails: Array, envelope: Envelope, workspace: Workspace
    ) -> Cells:
        window, _, normalize = self.window_metric
        signal, axes = signal_of(series.fields[0], window, normalize), envelope.n_coordinates
        lows, highs = workspace.allocate((2, len(trails), axes), np.float32)
        marks = workspace.allocate((len(trails), axes, LANES), np.uint8)
        form = envelope.edges, envelope.weights, envelope.centre, envelope.unit

        def outline(span: slice) -> None:
            shape = lows[span].shape
            points, largest = np.empty((*shape, LANES)), np.empty(shape[0])
            out = Outline(points, np.empty(shape), np.empty(shape), largest)
            outline_trails(signal, trails[span], form, window_scratch(window), out)
            with np.errstate(over="ignore", under="ignore"):
                margins = MARGIN * envelope.error(out.largest)
                low, high = enclosing_box(out.lows, out.highs, margins)
                lows[span] = np.nextafter(low.astype(np.float32), np.float32(-np.inf))
                highs[span] = np.nextafter(high.astype(np.float32), np.float32(np.inf))
            mark_points(out.points, Cells(lows[span], highs[span], marks[span]))

        parallel_map(outline, spans(len(trails), min(_STEPS_AT_ONCE // window + 1, 1024)))
        return Cells(lows, highs, marks)

    def load_searcher(self, recipe: dict[str, Any], objects: Rows, arrays: Arrays) -> "Trails":
        return Trails(self.window_metric, cast(Ragged, objects), arrays)


def _cut_into_trails(offsets: Array, window: int) -> Array:
    """[trail, START or COUNT] for series that start at the offsets."""
    window_counts = np.diff(offsets) - window + 1
    trail_counts = -(-window_counts // LANES)
    owners = np.repeat(np.arange(len(trail_counts)), trail_counts)
    skipped = (np.arange(len(owners)) - offsets_of(trail_counts)[owners]) * LANES
    counts = np.minimum(window_counts[owners] - skipped, LANES)
    return np.stack([offsets[owners] + skipped, counts], axis=1)


class Trails:
    """What `TrailIndexer.index` made, checked so that no kernel reads out of bounds."""

    def __init__(self, window_metric: WindowMetric, series: Ragged, arrays: Arrays) -> None:
        window, metric, normalize = window_metric
        self.series, self.signal = series, signal_of(series.fields[0], window, normalize)
        self.envelope = Envelope.from_arrays(metric, window, strip_prefix("envelope", arrays))
        self.table = frozen(checked_array(arrays, "trails", np.int64, None, 2))
        shape = len(self.table), self.envelope.n_coordinates
        self._cells = Cells(
            checked_array(arrays, "lows", np.float32, *shape),
            checked_array(arrays, "highs", np.float32, *shape),
            checked_array(arrays, "marks", np.uint8, *shape, LANES),
        )
        self.tree = PackedTree.from_arrays(strip_prefix("tree", arrays), *shape)
        starts, counts = self.table[:, START], self.table[:, COUNT]
        capacity = len(series.fields[0]) - window + 1 - counts
        if ((counts < 1) | (counts > LANES) | (starts < 0) | (starts > capacity)).any():
            raise ValueError("a trail of windows lies outside the series")

    def ranked(
        self, rows: Array, box: tuple[Array, Array], radius: float, threads: int
    ) -> tuple[Array, Array]:
        """The rows' trails that may have a point within `radius` of a box, by gap, and the gaps."""
        rows, gaps = frozen(rows), np.empty(len(rows))

        def measure(span: slice) -> None:
            nearest_windows(self._cells, rows[span], *box, radius, gaps[span])

        parallel_map(measure, spans(len(rows), _BOXES_AT_ONCE), threads)
        near = np.flatnonzero(gaps <= radius)
        order = near[np.argsort(gaps[near])]
        if 2 * np.count_nonzero(np.diff(gaps[order])) < len(order):
            # Windows that tie go by position, so taken in that order few displace others.
            order = order[np.argsort(self.table[rows[order], START])]
            order = order[np.argsort(gaps[order], kind="stable")]
        return frozen(self.table.take(rows[order], 0)), gaps[order]
