"""LB_Keogh for the 16 windows of a trail, normalised roughly from sums that they share.

With a band of 0 the envelope is the query, and this is Euclidean distance with early abandoning.
"""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from gemini.metrics.euclidean import rescue_factor
from gemini.metrics.kernels.dtw import PreparedQuery, add_excess, limits_sq, unsafe_lanes
from index_store.native import simd
from index_store.native.jit import inlined, subroutine
from index_store.native.rounding import ROUNDOFF_64
from index_store.native.simd import EVERY_LANE, LANES, Vector
from index_store.rows import Array

_STEPS_BETWEEN_CHECKS = 16


class KeoghScratch(NamedTuple):
    """Working memory. A window's values are about `centred * slope + intercept`."""

    centred: NDArray[np.float64]  # The trail's numbers less one that is in all of its windows.
    slopes: NDArray[np.float64]  # [lane]
    intercepts: NDArray[np.float64]  # [lane]
    sums: NDArray[np.float64]  # [lane]
    squares: NDArray[np.float64]  # [lane]


def keogh_scratch(window: int) -> KeoghScratch:
    """Working memory that, until it is fitted, changes no value."""
    return KeoghScratch(np.empty(window + LANES - 1), np.ones(LANES), *np.zeros((3, LANES)))


@inlined
def _sum_windows(centred: Array, window: int, sums: Array, squares: Array) -> None:
    """Each window is the core that all share, some numbers before it and some after."""
    core_sums = core_squares = simd.splat(0.0)
    whole = window - (window - LANES + 1) % LANES
    for step in range(LANES - 1, whole, LANES):
        values = simd.load(centred, step)
        core_sums += values
        core_squares = simd.multiply_add(values, values, core_squares)
    total, total_sq = simd.total(core_sums), simd.total(core_squares)
    for step in range(whole, window):
        total, total_sq = total + centred[step], total_sq + centred[step] ** 2
    sums[LANES - 1], squares[LANES - 1] = total, total_sq
    for lane in range(LANES - 2, -1, -1):
        total, total_sq = total + centred[lane], total_sq + centred[lane] ** 2
        sums[lane], squares[lane] = total, total_sq
    total = total_sq = 0.0
    for lane in range(1, LANES):
        after = centred[window + lane - 1]
        total, total_sq = total + after, total_sq + after**2
        sums[lane] += total
        squares[lane] += total_sq


@inlined
def fit_roughly(strip: Array, window: int, keogh: KeoghScratch) -> int:
    """Returns a bit for each window that is flat, or whose variance is not safe to use."""
    pivot = strip[LANES - 1]
    for step in range(np.uint64(len(strip))):
        keogh.centred[step] = strip[step] - pivot
    _sum_windows(keogh.centred, window, keogh.sums, keogh.squares)
    sums = simd.load(keogh.sums, 0)
    means = sums * (1 / window)
    spreads = simd.load(keogh.squares, 0) - sums * means
    simd.store(keogh.slopes, 0, simd.sqrt(spreads * (1 / window)))
    for lane in range(LANES):
        keogh.slopes[lane] = 1 / keogh.slopes[lane]
    simd.store(keogh.intercepts, 0, means * simd.load(keogh.slopes, 0) * -1.0)
    return unsafe_lanes(spreads)


@inlined
def _near_lanes(query: Array, strip: Array, keogh: KeoghScratch, limits: Vector) -> int:
    """`hopeful_lanes` for a band of 0 and a scale of 1. An odd last step is left out."""
    slopes, intercepts = simd.load(keogh.slopes, 0), simd.load(keogh.intercepts, 0)
    evens = odds = simd.splat(0.0)
    hopeful = EVERY_LANE
    for first in range(0, len(query), _STEPS_BETWEEN_CHECKS):
        stop = min(first + _STEPS_BETWEEN_CHECKS, len(query) - 1)
        for even in range(np.uint64(first), np.uint64(stop), np.uint64(2)):
            odd = even + np.uint64(1)
            gaps = simd.multiply_add(simd.load(strip, even), slopes, intercepts) - query[even]
            evens = simd.multiply_add(gaps, gaps, evens)
            gaps = simd.multiply_add(simd.load(strip, odd), slopes, intercepts) - query[odd]
            odds = simd.multiply_add(gaps, gaps, odds)
        hopeful = simd.at_most(evens + odds, limits)
        if not hopeful:
            break
    return hopeful


@subroutine
def hopeful_lanes(
    prepared: PreparedQuery, strip: Array, normalize: bool, cutoff: float, keogh: KeoghScratch
) -> int:
    """A bit for each window of the strip that may be within the cutoff."""
    window, unknown = len(prepared.values), 0
    if normalize:
        if window < LANES:  # No number is in every window.
            return EVERY_LANE
        unknown, strip = fit_roughly(strip, window, keogh), keogh.centred
        # Measured from one of its own n numbers, a window's sum of squares is at most n + 1 times
        # its spread. So the spread, a difference of two terms with 3 n + 10 roundings between
        # them, is off by a share of at most 3 (n + 4)^2 u, and the slope by half that. The mean
        # and the other roundings add less than as much again to a normalised window, of length
        # sqrt(n). The window that is refined is no farther from the exact one than this is.
        cutoff += 8 * (window + 4.0) ** 2 * math.sqrt(window) * ROUNDOFF_64
    slopes, intercepts = simd.load(keogh.slopes, 0), simd.load(keogh.intercepts, 0)
    scales, sums = simd.splat(rescue_factor(cutoff * cutoff)), simd.splat(0.0)
    limits, hopeful = limits_sq(cutoff, scales, window), EVERY_LANE
    if not prepared.band and rescue_factor(cutoff * cutoff) == 1:
        return _near_lanes(prepared.values, strip, keogh, limits) | unknown
    for first in range(0, window, _STEPS_BETWEEN_CHECKS):
        for step in range(np.uint64(first), np.uint64(min(first + _STEPS_BETWEEN_CHECKS, window))):
            values = simd.multiply_add(simd.load(strip, step), slopes, intercepts)
            sums = add_excess(sums, values, prepared.lower[step], prepared.upper[step], scales)
        hopeful = simd.at_most(sums, limits)
        if not hopeful:
            break
    return hopeful | unknown
