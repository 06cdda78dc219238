"""The true distances of the windows of trails.

Windows that tie cannot be abandoned early, and flat, straight and periodic stretches are full of
them. Their trails repeat, so the distances of the last few trails are remembered.
"""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from gemini.metrics.kernels.dtw import DTWScratch, PreparedQuery, dtw_scratch, unsafe_lanes, warp
from gemini.search.collect.buffers import LiveRows, ResultBuffers, collect, last_wanted
from gemini.search.collect.ordering import after
from gemini.series.lb_keogh import fit_roughly, hopeful_lanes
from gemini.series.windows import (
    COUNT,
    START,
    Signal,
    WindowScratch,
    fit_shape,
    flat_lanes,
    read_trail,
    values_at,
    window_scratch,
    write_windows,
)
from index_store.native import simd
from index_store.native.intrinsics import CACHE_LINE, count_bits, lowest_bit, prefetch
from index_store.native.jit import inlined, kernel, subroutine
from index_store.native.simd import EVERY_LANE, LANES
from index_store.rows import Array

_REMEMBERED = 8
_WHOLE_FROM = 12  # Fewer of a trail's windows wait to share a table with those of other trails.
_NEARLY = 1 + 2.0**-20


class RefineScratch(NamedTuple):
    """One thread's working memory for one query."""

    trail: WindowScratch
    whole: DTWScratch  # Its series are the trail's windows.
    waiting: DTWScratch  # Its series come from several trails.
    strips: NDArray[np.float64]  # [entry, step]: those of the trails measured last,
    distances: NDArray[np.float64]  # [entry, lane]: and what `warp` gave for them.
    measured: NDArray[np.int64]  # Its one item counts the trails that were measured whole.


def refine_scratch(window: int) -> RefineScratch:
    """Working memory that remembers no trail."""
    trail, strips = window_scratch(window), np.empty((_REMEMBERED, window + LANES - 1))
    whole, distances = (
        dtw_scratch(window)._replace(series=trail.windows),
        np.empty((_REMEMBERED, LANES)),
    )
    return RefineScratch(
        trail, whole, dtw_scratch(window), strips, distances, np.zeros(1, np.int64)
    )


class _Search(NamedTuple):
    signal: Signal
    prepared: PreparedQuery
    query_is_flat: bool
    scratch: RefineScratch
    origin: LiveRows
    buffers: ResultBuffers


@inlined
def _is_shifted(strip: Array, known: Array, shift: float) -> bool:
    """Whether `strip` is exactly `known + shift`, so that differences within them are the same.

    A rounded difference is exact if it gives back both of its terms (Dekker's Fast2Sum).
    """
    for start in range(0, len(strip), LANES):
        step = min(start, len(strip) - LANES)
        new, old = simd.load(strip, step), simd.load(known, step)
        misses = simd.absolute(new - old - shift) + simd.absolute(new - shift - old)
        if simd.at_most(misses + simd.absolute(old + shift - new), 0.0) != EVERY_LANE:
            return False
    return True


@inlined
def _recall(scratch: RefineScratch, normalize: bool) -> int:
    """The entry of a trail whose windows are those of the present one, or -1."""
    strip = scratch.trail.strip
    for entry in range(min(scratch.measured[0], _REMEMBERED)):
        shift = strip[0] - scratch.strips[entry, 0] if normalize else 0.0
        is_likely = strip[1] - scratch.strips[entry, 1] == shift
        if is_likely and _is_shifted(strip, scratch.strips[entry], shift):
            return entry
    return -1


@inlined
def _flat_distance(search: _Search, is_flat: bool) -> float:
    """What a distance with a flat side comes to but for rounding, which would break these ties."""
    return 0.0 if is_flat and search.query_is_flat else math.sqrt(search.signal.window)


@inlined
def _measure_unwarped(prepared: PreparedQuery, trail: WindowScratch, out: Array) -> bool:
    """What `warp` gives with a band of 0, without writing the windows. False if it is unsafe."""
    sums = simd.splat(0.0)
    for step in range(np.uint64(len(prepared.values))):
        gaps = values_at(trail, step) - prepared.values[step]
        sums += gaps * gaps
    simd.store(out, 0, simd.sqrt(sums))
    return not unsafe_lanes(sums)


@subroutine
def _measure_trail(search: _Search, cutoff: float) -> int:
    """Measure all windows of the present trail, and return the entry that remembers them."""
    scratch, prepared, trail = search.scratch, search.prepared, search.scratch.trail
    entry, out = scratch.measured[0] % _REMEMBERED, scratch.whole.distances
    fit_shape(search.signal, trail)
    flat = flat_lanes(trail)
    by_rule = EVERY_LANE if search.query_is_flat else flat
    if by_rule != EVERY_LANE and (prepared.band or not _measure_unwarped(prepared, trail, out)):
        write_windows(trail)
        warp(prepared, scratch.whole, int(np.int64(LANES)), cutoff)
    for lane in range(LANES):
        if by_rule >> lane & 1:
            out[lane] = _flat_distance(search, flat >> lane & 1 == 1)
    simd.store(scratch.distances, (entry, 0), simd.load(out, 0))
    for step in range(np.uint64(len(trail.strip))):
        scratch.strips[entry, step] = trail.strip[step]
    scratch.measured[0] += 1
    return int(entry)


@inlined
def _collect(search: _Search, start: int, distance: float) -> None:
    """Collect a window, whose position is where it starts among all the series."""
    origin = search.origin
    collect(
        search.buffers, LiveRows(origin.mask, origin.ranks, origin.base + start), 0, 0, distance
    )


@subroutine
def _collect_trail(search: _Search, start: int, count: int, found: Array, cutoff: float) -> None:
    near = simd.at_most(simd.load(found, 0), cutoff) & (1 << count) - 1
    if near:
        distance, position = last_wanted(search.buffers, 0)
        while near:
            lane = lowest_bit(near)
            near &= near - 1
            if not after(found[lane], search.origin.base + start + lane, distance, position):
                _collect(search, start + lane, found[lane])


@subroutine
def _measure_waiting(search: _Search, count: int, cutoff: float) -> None:
    waiting = search.scratch.waiting
    warp(search.prepared, waiting, count, cutoff)
    for lane in range(count):
        if waiting.distances[lane] <= cutoff:
            _collect(search, waiting.owners[lane], waiting.distances[lane])


@inlined
def _queue(search: _Search, start: int, lanes: int, count: int, cutoff: float) -> int:
    """Add windows, a bit each, to the `count` that wait. Returns how many wait now."""
    trail, waiting = search.scratch.trail, search.scratch.waiting
    fit_shape(search.signal, trail)
    write_windows(trail)
    while lanes:
        lane = lowest_bit(lanes)
        lanes &= lanes - 1
        if flat_lanes(trail) >> lane & 1:
            _collect(search, start + lane, _flat_distance(search, True))
            continue
        for step in range(search.signal.window):
            waiting.series[step, count] = trail.windows[step, lane]
        waiting.owners[count] = start + lane
        count += 1
        if count == LANES:
            _measure_waiting(search, count, cutoff)
            count = int(np.int64(0))
    return count


@inlined
def _prefetch_trail(signal: Signal, start: int) -> None:
    stop = min((start + signal.window + LANES) * signal.itemsize, len(signal.raw))
    for byte in range(start * signal.itemsize, stop, CACHE_LINE):
        prefetch(signal.raw, byte)


@inlined
def _has_no_flat_window(signal: Signal, trail: WindowScratch) -> bool:
    return signal.window >= LANES and not fit_roughly(trail.strip, signal.window, trail.keogh)


@subroutine
def _search_trails(search: _Search, trails: Array, cutoff: float) -> None:
    signal, prepared, scratch = search.signal, search.prepared, search.scratch
    trail, waiting, is_crowded = scratch.trail, int(np.int64(0)), False
    for at in range(len(trails)):
        start, count = trails[at, START], trails[at, COUNT]
        _prefetch_trail(signal, trails[min(at + 1, len(trails) - 1), START])
        read_trail(signal, start, count, trail)
        cutoff = min(cutoff, search.buffers.cutoffs[0])
        if search.query_is_flat and _has_no_flat_window(signal, trail):
            simd.store(scratch.whole.distances, 0, simd.splat(_flat_distance(search, False)))
            _collect_trail(search, start, count, scratch.whole.distances, cutoff)
            continue
        entry = _recall(scratch, signal.normalize)
        if entry < 0:
            lanes = EVERY_LANE
            if not (is_crowded or search.query_is_flat):
                lanes = hopeful_lanes(prepared, trail.strip, signal.normalize, cutoff, trail.keogh)
            if not lanes:
                continue
            if prepared.band and count_bits(lanes) < _WHOLE_FROM:
                waiting = _queue(search, start, lanes & (1 << count) - 1, waiting, cutoff)
                continue
            entry = _measure_trail(search, cutoff)
            # After a trail whose windows all nearly tie, the bound would seldom drop the next.
            near = simd.at_most(simd.load(scratch.distances, (entry, 0)), cutoff * _NEARLY)
            is_crowded = near == EVERY_LANE
        _collect_trail(search, start, count, scratch.distances[entry], cutoff)
    if waiting:
        _measure_waiting(search, waiting, cutoff)


@kernel
def search_trails(
    signal: Signal,
    trails: Array,
    prepared: PreparedQuery,
    cutoff: float,
    scratch: RefineScratch,
    origin: LiveRows,
    buffers: ResultBuffers,
) -> None:
    """Collect the trails' windows that are within the cutoff. `origin` is the signal's first."""
    query_is_flat = signal.normalize
    for value in prepared.values:
        query_is_flat &= value == 0
    _search_trails(
        _Search(signal, prepared, query_is_flat, scratch, origin, buffers), trails, cutoff
    )
