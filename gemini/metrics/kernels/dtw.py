"""Banded dynamic time warping of one query against 16 series at once, one to a vector lane.

Lanes never mix, so a pair's distance does not depend on the series that it is measured beside.
"""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from gemini.metrics.euclidean import SAFE_SUM_HIGH, SAFE_SUM_LOW, rescue_factor
from index_store.native import simd
from index_store.native.dtypes import read_row
from index_store.native.jit import frozen, inlined, kernel, subroutine
from index_store.native.rounding import ROUNDOFF_64, SMALLEST_64
from index_store.native.simd import LANES, Vector
from index_store.rows import Array

_ROWS_BETWEEN_CHECKS = 8
_CELLS_AT_ONCE = 1 << 23  # Compiled code does not see Ctrl-C.


class PreparedQuery(NamedTuple):
    """A query and its envelope: its least and greatest value within `band` of each step."""

    values: NDArray[np.float64]
    lower: NDArray[np.float64]
    upper: NDArray[np.float64]
    band: int


class DTWScratch(NamedTuple):
    """One thread's working memory."""

    series: NDArray[np.float64]  # [step, lane]: what `warp` measures.
    owners: NDArray[np.int64]  # [lane]: for the caller to note whose series a lane holds.
    distances: NDArray[np.float64]  # [lane]: what `warp` found.
    scales: NDArray[np.float64]  # [lane]
    costs: NDArray[np.float64]  # [step of the query + 1, lane]: one row of the table.
    owed: NDArray[np.float64]  # [step, lane]: the least that the steps from there on will cost.


def prepare_query(query: Array, band: int) -> PreparedQuery:
    """A 1-D query, made ready for a band that is shorter than it."""
    from scipy.ndimage import maximum_filter1d, minimum_filter1d  # Slow to import.

    values = np.ascontiguousarray(query, np.float64)
    lower = minimum_filter1d(values, 2 * band + 1, mode="nearest")
    upper = maximum_filter1d(values, 2 * band + 1, mode="nearest")
    return PreparedQuery(frozen(values), frozen(lower), frozen(upper), band)


def dtw_scratch(length: int) -> DTWScratch:
    """Working memory for series of `length` steps."""
    series = np.zeros((length, LANES))
    costs, owed = np.empty((2, length + 1, LANES))
    distances, scales = np.empty((2, LANES))
    return DTWScratch(series, np.empty(LANES, np.int64), distances, scales, costs, owed)


def groups_at_once(prepared: PreparedQuery) -> int:
    """How many times 16 series one call of a kernel should measure, at most."""
    return _CELLS_AT_ONCE // (len(prepared.values) * (2 * prepared.band + 16)) + 1


def relative_error(length: int) -> float:
    """By what share a computed distance may differ from the exact one, unless it is subnormal.

    A path has fewer than 2 n cells, so a term of its sum passes through at most 2 n + 3 roundings.
    The root halves that and adds one, and a factor of 2 covers the terms of second order.
    """
    return 2 * (length + 4) * ROUNDOFF_64


@inlined
def limits_sq(cutoff: float, scales: Vector, length: int) -> Vector:
    """A computed lower bound on the scaled, squared distance must exceed this to prune.

    The squared distance and its bound are each off by at most twice `relative_error`, which has
    room for the four roundings here. Below the safe range, rounding is no longer relative.
    """
    radius = scales * (cutoff + SMALLEST_64)
    return simd.maximum(radius * radius * (1 + 8 * (length + 4) * ROUNDOFF_64), SAFE_SUM_LOW)


@inlined
def add_excess(
    sums: Vector, values: Vector, lower: Vector, upper: Vector, scales: Vector
) -> Vector:
    """Add terms of LB_Keogh: every path pairs a value with one that is inside the envelope."""
    gaps = (values - simd.minimum(simd.maximum(values, lower), upper)) * scales
    return simd.multiply_add(gaps, gaps, sums)


@inlined
def rescale(sums_sq: Array, scales: Array, count: int) -> bool:
    """Change the scales of the first `count` lanes whose sums are unsafe. True if any was."""
    changed = False
    for lane in range(count):
        if not SAFE_SUM_LOW <= sums_sq[lane] <= SAFE_SUM_HIGH:
            scales[lane] *= rescue_factor(sums_sq[lane])
            changed = True
    return changed


@subroutine
def _sum_cheapest_paths(
    prepared: PreparedQuery, scratch: DTWScratch, count: int, cutoff: float
) -> bool:
    """Write the scaled, squared distances to `scratch`. False if all exceed the cutoff."""
    length, costs, scales = len(prepared.values), scratch.costs, simd.load(scratch.scales, 0)
    limits, never = limits_sq(cutoff, scales, length), simd.splat(math.inf)
    owed = simd.splat(0.0)
    for step in range(length - 1, -1, -1):
        simd.store(scratch.owed, (step + 1, 0), owed)
        simd.store(costs, (step + 1, 0), never)
        values = simd.load(scratch.series, (step, 0))
        owed = add_excess(owed, values, prepared.lower[step], prepared.upper[step], scales)
    simd.store(costs, (0, 0), simd.splat(0.0))
    for step in range(length):
        first, stop = max(step - prepared.band, 0), min(step + prepared.band + 1, length)
        values = simd.load(scratch.series, (step, 0))
        diagonal, left = simd.load(costs, (first, 0)), never
        simd.store(costs, (first, 0), never)
        for partner in range(np.uint64(first), np.uint64(stop)):
            cell = (partner + np.uint64(1), 0)
            above = simd.load(costs, cell)
            gaps = (values - prepared.values[partner]) * scales
            left = gaps * gaps + simd.minimum(simd.minimum(diagonal, above), left)
            simd.store(costs, cell, left)
            diagonal = above
        if step % _ROWS_BETWEEN_CHECKS == 0:
            for partner in range(first, stop):
                left = simd.minimum(left, simd.load(costs, (partner + 1, 0)))
            hopeful = simd.at_most(left + simd.load(scratch.owed, (step + 1, 0)), limits)
            if not hopeful & ((1 << count) - 1):
                return False
    simd.store(scratch.distances, 0, simd.load(costs, (length, 0)))
    return True


@subroutine
def warp(prepared: PreparedQuery, scratch: DTWScratch, count: int, cutoff: float) -> None:
    """Measure the first `count` lanes. A distance above the cutoff may be given as infinity."""
    simd.store(scratch.scales, 0, simd.splat(1.0))
    for attempt in range(4):
        if not _sum_cheapest_paths(prepared, scratch, count, cutoff):
            simd.store(scratch.distances, 0, simd.splat(math.inf))
            return
        if attempt == 3 or not rescale(scratch.distances, scratch.scales, count):
            break
    for lane in range(count):
        scratch.distances[lane] = math.sqrt(scratch.distances[lane]) / scratch.scales[lane]


@inlined
def _is_hopeful(prepared: PreparedQuery, values: Array, cutoff: float) -> bool:
    """Whether LB_Keogh, over whole vectors of steps, leaves one series within the cutoff."""
    length, sums = len(prepared.values), simd.splat(0.0)
    scales = simd.splat(rescue_factor(cutoff * cutoff))
    for step in range(0, length - LANES + 1, LANES):
        lower, upper = simd.load(prepared.lower, step), simd.load(prepared.upper, step)
        sums = add_excess(sums, simd.load(values, step), lower, upper, scales)
    return bool(simd.at_most(simd.splat(simd.total(sums)), limits_sq(cutoff, scales, length)))


@kernel
def warp_rows(
    prepared: PreparedQuery,
    raw: Array,
    kind: int,
    rows: Array,
    cutoff: float,
    scratch: DTWScratch,
    out: Array,
) -> None:
    """The distance to each of the rows; one above the cutoff may be given as infinity."""
    length, waiting = len(prepared.values), int(np.int64(0))
    values = np.empty(length)
    for at in range(len(rows)):
        out[at] = math.inf
        read_row(raw[rows[at]], kind, length, values)
        if _is_hopeful(prepared, values, cutoff):
            for step in range(length):
                scratch.series[step, waiting] = values[step]
            scratch.owners[waiting] = at
            waiting += 1
        if waiting == LANES or (waiting and at == len(rows) - 1):
            warp(prepared, scratch, waiting, cutoff)
            for lane in range(waiting):
                out[scratch.owners[lane]] = scratch.distances[lane]
            waiting = int(np.int64(0))
