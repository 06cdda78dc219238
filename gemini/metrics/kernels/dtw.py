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
from index_store.native.simd import EVERY_LANE, LANES, Vector
from index_store.rows import Array

_ROWS_BETWEEN_CHECKS = 8
# Numbers that are 0 or at least this large are equal or 2**-452 apart, whose square is normal.
_LEAST_PLAIN = 2.0**-400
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


@kernel
def _write_envelope(values: Array, band: int, lower: Array, upper: Array) -> None:
    """Each pass joins the ranges of the two steps that lie `shift` to either side."""
    for step in range(len(values)):
        lower[step] = upper[step] = values[step]
    reach, last = 0, len(values) - 1
    while reach < band:
        shift = min(reach + 1, band - reach)
        for step in range(len(values)):
            ahead = min(step + shift, last)
            lower[step], upper[step] = (
                min(lower[step], lower[ahead]),
                max(upper[step], upper[ahead]),
            )
        for step in range(last, -1, -1):
            back = max(step - shift, 0)
            lower[step], upper[step] = min(lower[step], lower[back]), max(upper[step], upper[back])
        reach += shift


def prepare_query(query: Array, band: int) -> PreparedQuery:
    """A 1-D query, made ready for a band that is shorter than it."""
    values = frozen(np.ascontiguousarray(query, np.float64))
    lower, upper = np.empty((2, len(values)))
    _write_envelope(values, band, lower, upper)
    return PreparedQuery(values, frozen(lower), frozen(upper), band)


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
def unsafe_lanes(sums_sq: Vector) -> int:
    """A bit for each sum of squares that may have overflowed or underflowed."""
    safe = simd.at_most(simd.splat(SAFE_SUM_LOW), sums_sq) & simd.at_most(sums_sq, SAFE_SUM_HIGH)
    return int(EVERY_LANE - safe)


@inlined
def rescale(sums_sq: Array, scales: Array, lanes: int) -> bool:
    """Change the scales of these lanes, a bit each, whose sums are unsafe. True if any is."""
    for lane in range(LANES if lanes else 0):
        if lanes >> lane & 1:
            scales[lane] *= rescue_factor(sums_sq[lane])
    return lanes != 0


@inlined
def _true_zeros(prepared: PreparedQuery, scratch: DTWScratch) -> int:
    """A bit for each lane whose unscaled sum is 0 though no square can have underflowed."""
    zeros: int = simd.at_most(simd.load(scratch.distances, 0), 0.0)
    for step in range(len(prepared.values) if zeros else 0):
        sizes = simd.absolute(simd.load(scratch.series, (step, 0)))
        zeros &= simd.at_most(sizes, 0.0) | simd.at_most(simd.splat(_LEAST_PLAIN), sizes)
        zeros *= not 0 < abs(prepared.values[step]) < _LEAST_PLAIN
    return zeros


@inlined
def _sum_diagonal(prepared: PreparedQuery, scratch: DTWScratch) -> None:
    """With a band of 0 there is one path."""
    scales, sums = simd.load(scratch.scales, 0), simd.splat(0.0)
    for step in range(np.uint64(len(prepared.values))):
        gaps = (simd.load(scratch.series, (step, 0)) - prepared.values[step]) * scales
        sums += gaps * gaps
    simd.store(scratch.distances, 0, sums)


@subroutine
def _sum_cheapest_paths(
    prepared: PreparedQuery, scratch: DTWScratch, count: int, cutoff: float
) -> bool:
    """Write the scaled, squared distances to `scratch`. False if all exceed the cutoff."""
    if not prepared.band:
        _sum_diagonal(prepared, scratch)
        return True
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
        lanes = unsafe_lanes(simd.load(scratch.distances, 0)) & (1 << count) - 1
        if not attempt:
            lanes &= ~_true_zeros(prepared, scratch)
        if attempt == 3 or not rescale(scratch.distances, scratch.scales, lanes):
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
