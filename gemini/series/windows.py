"""Kernels over a *trail*: up to 16 consecutive windows of a series, one to a vector lane.

A window exists only while a kernel looks at it. The build, the refinement and the query all
get their values from `values_at`, so equal windows are equal to the bit wherever they lie.
"""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from gemini.metrics.kernels.dtw import rescale, unsafe_lanes
from gemini.series.lb_keogh import KeoghScratch, keogh_scratch
from index_store.native import simd
from index_store.native.dtypes import read_row
from index_store.native.jit import inlined, kernel, subroutine
from index_store.native.simd import EVERY_LANE, LANES, Vector
from index_store.rows import Array, Dense

START, COUNT = 0, 1  # The columns of a table of trails.

# The rows of a trail's *shape*: a window's value is ((x - origin) * scale - mean) * inverse.
_ORIGIN, _SCALE, _MEAN, _INVERSE = range(4)


class Signal(NamedTuple):
    """Series laid end to end, as kernels read them."""

    raw: NDArray[np.uint8]
    kind: int
    itemsize: int
    window: int
    normalize: bool


class WindowScratch(NamedTuple):
    """One thread's working memory, which holds the trail that it read last."""

    strip: NDArray[np.float64]  # The numbers that the trail's windows cover.
    shape: NDArray[np.float64]  # [_ORIGIN, _SCALE, _MEAN or _INVERSE, lane]
    windows: NDArray[np.float64]  # [step, lane], written only when they are needed.
    keogh: KeoghScratch


class Outline(NamedTuple):
    """The points of trails' windows, their extremes, and the largest magnitude that made them."""

    points: NDArray[np.float64]  # [trail, segment, lane]
    lows: NDArray[np.float64]  # [trail, segment]
    highs: NDArray[np.float64]  # [trail, segment]
    largest: NDArray[np.float64]  # [trail]


def signal_of(values: Array, window: int, normalize: bool) -> Signal:
    """A 1-D array of numbers, for kernels."""
    raw, kind = Dense(values[None]).raw
    return Signal(raw[0], kind, raw.size // len(values), window, normalize)


def window_scratch(window: int) -> WindowScratch:
    """Working memory whose shape, until it is fitted, changes no value."""
    shape = np.zeros((4, LANES))
    shape[[_SCALE, _INVERSE]] = 1
    strip, windows = np.empty(window + LANES - 1), np.empty((window, LANES))
    return WindowScratch(strip, shape, windows, keogh_scratch(window))


@inlined
def _uneven_lanes(strip: Array, window: int) -> int:
    """A bit for each window that is not flat."""
    origins, widest = simd.load(strip, 0), simd.splat(0.0)
    for step in range(np.uint64(window)):
        widest = simd.maximum(widest, simd.absolute(simd.load(strip, step) - origins))
    return int(EVERY_LANE - simd.at_most(widest, 0.0))


@inlined
def flat_lanes(trail_scratch: WindowScratch) -> int:
    """A bit for each window that `fit_shape` found flat."""
    lanes: int = simd.at_most(simd.load(trail_scratch.shape, (_INVERSE, 0)), 0.0)
    return lanes


@subroutine
def fit_shape(signal: Signal, trail_scratch: WindowScratch) -> None:
    """Z-normalise each window, in two passes over its differences from its own first value.

    No offset cancels that way, and a window's spread is 0 just if all its values are equal.
    Such a flat window gets an inverse of 0, and so becomes all zeros.
    """
    if not signal.normalize:
        return
    strip, shape, window = trail_scratch.strip, trail_scratch.shape, signal.window
    origins, spreads = simd.load(strip, 0), shape[_INVERSE]
    simd.store(shape, (_ORIGIN, 0), origins)
    simd.store(shape, (_SCALE, 0), simd.splat(1.0))
    for attempt in range(4):
        scales = simd.load(shape, (_SCALE, 0))
        sums = squares = simd.splat(0.0)
        for step in range(np.uint64(window)):
            sums += (simd.load(strip, step) - origins) * scales
        means = sums * (1 / window)
        for step in range(np.uint64(window)):
            deviations = (simd.load(strip, step) - origins) * scales - means
            squares += deviations * deviations
        simd.store(shape, (_MEAN, 0), means)
        simd.store(spreads, 0, squares)
        lanes = unsafe_lanes(squares)
        if lanes and not attempt:
            lanes &= _uneven_lanes(strip, window)
        if attempt == 3 or not rescale(spreads, shape[_SCALE], lanes):
            break
    for lane in range(LANES):
        spreads[lane] = math.sqrt(window / spreads[lane]) if spreads[lane] else 0.0


@inlined
def read_trail(signal: Signal, start: int, count: int, trail_scratch: WindowScratch) -> None:
    strip, covered = trail_scratch.strip, signal.window + count - 1
    read_row(signal.raw[start * signal.itemsize :], signal.kind, covered, strip)
    for unused in range(covered, len(strip)):
        strip[unused] = strip[covered - 1]


@inlined
def values_at(trail_scratch: WindowScratch, step: int) -> Vector:
    """One step of each window."""
    shape = trail_scratch.shape
    differences = simd.load(trail_scratch.strip, step) - simd.load(shape, (_ORIGIN, 0))
    deviations = differences * simd.load(shape, (_SCALE, 0)) - simd.load(shape, (_MEAN, 0))
    return deviations * simd.load(shape, (_INVERSE, 0))


@subroutine
def write_windows(trail_scratch: WindowScratch) -> None:
    for step in range(np.uint64(len(trail_scratch.windows))):
        simd.store(trail_scratch.windows, (step, 0), values_at(trail_scratch, step))


@kernel
def _read_first_window(signal: Signal, trail_scratch: WindowScratch) -> None:
    read_trail(signal, int(np.int64(0)), int(np.int64(1)), trail_scratch)
    fit_shape(signal, trail_scratch)
    write_windows(trail_scratch)


def as_window(query: Array, normalize: bool) -> Array:
    """A 1-D query in the form that a window with its values would have."""
    trail_scratch = window_scratch(len(query))
    _read_first_window(signal_of(query, len(query), normalize), trail_scratch)
    return trail_scratch.windows[:, 0]


@kernel
def outline_trails(
    signal: Signal,
    trails: Array,
    form: tuple[Array, Array, float, float],
    trail_scratch: WindowScratch,
    out: Outline,
) -> None:
    """Embed the windows as the `Envelope` does whose edges, weights, centre and unit are `form`."""
    edges, weights, centre, unit = form
    for trail in range(len(trails)):
        read_trail(signal, trails[trail, START], trails[trail, COUNT], trail_scratch)
        fit_shape(signal, trail_scratch)
        largest = simd.splat(0.0)
        for segment in range(len(edges) - 1):
            total = simd.splat(0.0)
            for step in range(np.uint64(edges[segment]), np.uint64(edges[segment + 1])):
                placed = (values_at(trail_scratch, step) - centre) * unit
                largest = simd.maximum(largest, simd.absolute(placed))
                total += placed
            sums = out.points[trail, segment]
            simd.store(sums, 0, total * weights[segment])
            for unused in range(trails[trail, COUNT], LANES):
                sums[unused] = sums[0]
            out.lows[trail, segment] = simd.smallest(simd.load(sums, 0))
            out.highs[trail, segment] = simd.largest(simd.load(sums, 0))
        out.largest[trail] = simd.largest(largest)
