"""Kernels over a *trail*: up to 16 consecutive windows of a series, one to a vector lane.

A window exists only while a kernel looks at it. The build, the refinement and the query all
get their values from `_values_at`, so equal windows are equal to the bit wherever they lie.
"""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from gemini.metrics.kernels.dtw import Bench, Probe, rescale, warp
from gemini.search.collect.buffers import Collector, Members, offer
from gemini.series.lb_keogh import Sketch, hopeful_lanes, sketch_for
from index_store.native import simd
from index_store.native.dtypes import read_row
from index_store.native.intrinsics import CACHE_LINE, lowest_bit, prefetch
from index_store.native.jit import inlined, kernel, subroutine
from index_store.native.simd import LANES, Vector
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


class Reading(NamedTuple):
    """One thread's working memory, which holds the trail that it read last."""

    strip: NDArray[np.float64]  # The numbers that the trail's windows cover.
    shape: NDArray[np.float64]  # [_ORIGIN, _SCALE, _MEAN or _INVERSE, lane]
    windows: NDArray[np.float64]  # [step, lane], written only when they are needed.
    sketch: Sketch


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


def reading_for(window: int) -> Reading:
    """Working memory whose shape, until it is fitted, changes no value."""
    shape = np.zeros((4, LANES))
    shape[[_SCALE, _INVERSE]] = 1
    strip, windows = np.empty(window + LANES - 1), np.empty((window, LANES))
    return Reading(strip, shape, windows, sketch_for(window))


@subroutine
def _fit_shape(signal: Signal, reading: Reading) -> None:
    """Z-normalise each window, in two passes over its differences from its own first value.

    No offset cancels that way, and a window's spread is 0 just if all its values are equal.
    Such a flat window gets an inverse of 0, and so becomes all zeros.
    """
    if not signal.normalize:
        return
    strip, shape, window = reading.strip, reading.shape, signal.window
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
        if attempt == 3 or not rescale(spreads, shape[_SCALE], LANES):
            break
    for lane in range(LANES):
        spreads[lane] = math.sqrt(window / spreads[lane]) if spreads[lane] else 0.0


@inlined
def _read_trail(signal: Signal, start: int, count: int, reading: Reading) -> None:
    strip, covered = reading.strip, signal.window + count - 1
    read_row(signal.raw[start * signal.itemsize :], signal.kind, covered, strip)
    for unused in range(covered, len(strip)):
        strip[unused] = strip[covered - 1]


@inlined
def _values_at(reading: Reading, step: int) -> Vector:
    """One step of each window."""
    shape = reading.shape
    differences = simd.load(reading.strip, step) - simd.load(shape, (_ORIGIN, 0))
    deviations = differences * simd.load(shape, (_SCALE, 0)) - simd.load(shape, (_MEAN, 0))
    return deviations * simd.load(shape, (_INVERSE, 0))


@subroutine
def _write_windows(reading: Reading) -> None:
    for step in range(np.uint64(len(reading.windows))):
        simd.store(reading.windows, (step, 0), _values_at(reading, step))


@kernel
def _read_first_window(signal: Signal, reading: Reading) -> None:
    _read_trail(signal, int(np.int64(0)), int(np.int64(1)), reading)
    _fit_shape(signal, reading)
    _write_windows(reading)


def as_window(query: Array, normalize: bool) -> Array:
    """A 1-D query in the form that a window with its values would have."""
    reading = reading_for(len(query))
    _read_first_window(signal_of(query, len(query), normalize), reading)
    return reading.windows[:, 0]


@kernel
def outline_trails(
    signal: Signal,
    trails: Array,
    form: tuple[Array, Array, float, float],
    reading: Reading,
    out: Outline,
) -> None:
    """Embed the windows as the `Envelope` does whose edges, weights, centre and unit are `form`."""
    edges, weights, centre, unit = form
    for trail in range(len(trails)):
        _read_trail(signal, trails[trail, START], trails[trail, COUNT], reading)
        _fit_shape(signal, reading)
        largest = simd.splat(0.0)
        for segment in range(len(edges) - 1):
            total = simd.splat(0.0)
            for step in range(np.uint64(edges[segment]), np.uint64(edges[segment + 1])):
                placed = (_values_at(reading, step) - centre) * unit
                largest = simd.maximum(largest, simd.absolute(placed))
                total += placed
            sums = out.points[trail, segment]
            simd.store(sums, 0, total * weights[segment])
            for unused in range(trails[trail, COUNT], LANES):
                sums[unused] = sums[0]
            out.lows[trail, segment] = simd.smallest(simd.load(sums, 0))
            out.highs[trail, segment] = simd.largest(simd.load(sums, 0))
        out.largest[trail] = simd.largest(largest)


@inlined
def _offer(collector: Collector, origin: Members, start: int, distance: float) -> None:
    """Offer a window, whose position is where it starts among all the series."""
    offer(collector, Members(origin.mask, origin.ranks, origin.base + start), 0, 0, distance)


@subroutine
def _refine(
    probe: Probe, bench: Bench, count: int, cutoff: float, origin: Members, collector: Collector
) -> None:
    warp(probe, bench, count, cutoff)
    for lane in range(count):
        if bench.distances[lane] <= cutoff:
            _offer(collector, origin, bench.owners[lane], bench.distances[lane])


@inlined
def _prefetch_trail(signal: Signal, start: int) -> None:
    stop = min((start + signal.window + LANES) * signal.itemsize, len(signal.raw))
    for byte in range(start * signal.itemsize, stop, CACHE_LINE):
        prefetch(signal.raw, byte)


@kernel
def search_trails(
    signal: Signal,
    trails: Array,
    probe: Probe,
    cutoff: float,
    scratch: tuple[Reading, Bench],
    origin: Members,
    collector: Collector,
) -> None:
    """Offer the trails' windows that are within the cutoff. `origin` is the signal's first."""
    (reading, bench), waiting = scratch, int(np.int64(0))
    query_is_flat = signal.normalize
    for value in probe.values:
        query_is_flat &= value == 0
    for trail in range(len(trails)):
        start, count = trails[trail, START], trails[trail, COUNT]
        _prefetch_trail(signal, trails[min(trail + 1, len(trails) - 1), START])
        _read_trail(signal, start, count, reading)
        cutoff = min(cutoff, collector.cutoffs[0])
        hopeful = hopeful_lanes(probe, reading.strip, signal.normalize, cutoff, reading.sketch)
        hopeful &= (1 << count) - 1
        if hopeful:
            _fit_shape(signal, reading)
            _write_windows(reading)
        while hopeful:
            lane = lowest_bit(hopeful)
            hopeful &= hopeful - 1
            is_flat = reading.shape[_INVERSE, lane] == 0
            if is_flat or query_is_flat:
                # What the distance comes to but for rounding, which would break these ties.
                distance = 0.0 if is_flat and query_is_flat else math.sqrt(signal.window)
                _offer(collector, origin, start + lane, distance)
                continue
            for step in range(signal.window):
                bench.series[step, waiting] = reading.windows[step, lane]
            bench.owners[waiting] = start + lane
            waiting += 1
            if waiting == LANES:
                _refine(probe, bench, waiting, cutoff, origin, collector)
                waiting = int(np.int64(0))
    if waiting:
        _refine(probe, bench, waiting, cutoff, origin, collector)
