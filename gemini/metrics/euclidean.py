"""Euclidean distance."""

import math

import numpy as np

from gemini.metrics.families.dense import CHECK_EVERY, DISTANCE
from gemini.metrics.families.euclidean_like import FEATURE_RADIUS, TO_EUCLIDEAN, EuclideanLike
from gemini.metrics.families.lanes import row_sums
from gemini.metrics.families.sparse import SparseMetric, next_pair, read_entries
from gemini.metrics.families.terms import (
    INTERCEPT,
    LEAST_SCORE,
    PAIR_DISTANCE,
    SLOPE,
    WEIGH,
    Entries,
)
from index_store.native import simd
from index_store.native.dtypes import FLOAT32, read_and_fetch, read_one, read_row
from index_store.native.jit import inlined, routine, subroutine
from index_store.native.rounding import ROUNDOFF_64, SMALLEST_64
from index_store.native.simd import LANES
from index_store.rows import Array

# A sum of squares in this range did not overflow, and what underflowed is far below its rounding.
SAFE_SUM_LOW, SAFE_SUM_HIGH = 2.0**-500, 2.0**500
_RESCUE = 2.0**333


@inlined
def rescue_factor(sum_sq: float) -> float:
    """The power of two that moves the terms of an unsafe sum of squares toward the safe range.

    Scaling by it changes no significant bit. Three rescues cover all of float64.
    """
    if sum_sq > SAFE_SUM_HIGH:
        return 1 / _RESCUE
    return _RESCUE if sum_sq < SAFE_SUM_LOW else 1.0


def rescued_sums_sq(rows: Array) -> tuple[Array, Array]:
    """`scaled_sum_sq` of each row of a table, in NumPy."""
    sums_sq, scales = row_sums(rows * rows), np.ones(len(rows))
    for _ in range(3):
        unsafe = ((sums_sq < SAFE_SUM_LOW) | (sums_sq > SAFE_SUM_HIGH)).nonzero()[0]
        if not (len(unsafe) and rows[unsafe].any()):  # No scale changes a row of zeros.
            break
        scales[unsafe] *= np.where(sums_sq[unsafe] > SAFE_SUM_HIGH, 1 / _RESCUE, _RESCUE)
        sums_sq[unsafe] = row_sums(np.square(rows[unsafe] * scales[unsafe, None]))
    return sums_sq, scales


@subroutine
def scaled_sum_sq(vector: Array) -> tuple[float, float]:
    """The sum of the squares of a float64 vector times a safe power of two, and that power."""
    whole = len(vector) - len(vector) % LANES
    scale = 1.0
    for attempt in range(4):
        sums = simd.splat(0.0)
        for column in range(0, whole, LANES):
            values = simd.load(vector, column) * scale
            sums += values * values
        sum_sq: float = simd.total(sums)
        for value in vector[whole:]:
            sum_sq += (value * scale) * (value * scale)
        if attempt == 3 or rescue_factor(sum_sq) == 1.0:
            break
        scale *= rescue_factor(sum_sq)
    return sum_sq, scale


@inlined
def length_of(vector: Array) -> float:
    """The length of a float64 vector of any scale, to within (width + 8) u / 2 unless subnormal."""
    sum_sq, scale = scaled_sum_sq(vector)
    return math.sqrt(sum_sq) / scale


@inlined
def _sum_sq(row: Array, kind: int, query: Array, cutoff: float, ahead: int, scale: float) -> float:
    """sum(((x - q) * scale)**2) in one fixed order, or -1 once it is surely beyond the cutoff."""
    whole, sums = len(query) - len(query) % LANES, simd.splat(0.0)
    # The rounded sum only grows. 12 u covers this limit's four roundings and the root's two, as
    # squared. Undoing the scale may round a subnormal distance down, by less than SMALLEST_64.
    limit_sq = max(((cutoff + SMALLEST_64) * scale) ** 2 * (1 + 12 * ROUNDOFF_64), SAFE_SUM_LOW)
    for start in range(0, whole, CHECK_EVERY):
        if start and simd.total(sums) > limit_sq:
            return -1.0
        for column in range(start, min(start + CHECK_EVERY, whole), LANES):
            gaps = (read_and_fetch(row, kind, column, ahead) - simd.load(query, column)) * scale
            sums += gaps * gaps
    sum_sq: float = simd.total(sums)
    for column in range(whole, len(query)):
        gap = (read_one(row, kind, column) - query[column]) * scale
        sum_sq += gap * gap
    return sum_sq


@routine(DISTANCE)
def _distance(row: Array, kind: int, query: Array, _: Array, cutoff: float, ahead: int) -> float:
    """sqrt(sum((x - q)**2))."""
    scale = 1.0
    for attempt in range(4):
        if attempt == 0 and kind == FLOAT32:  # The usual case compiles to a much shorter loop.
            sum_sq = _sum_sq(row, FLOAT32, query, cutoff, ahead, 1.0)
        else:
            sum_sq = _sum_sq(row, kind, query, cutoff, ahead, scale)
        if sum_sq < 0:
            return math.inf
        if attempt == 3 or rescue_factor(sum_sq) == 1.0:
            break
        scale *= rescue_factor(sum_sq)
    return math.sqrt(sum_sq) / scale


@routine(TO_EUCLIDEAN)
def _to_euclidean(row: Array, kind: int, _: int, __: Array, point: Array) -> float:
    read_row(row, kind, len(point), point)
    return 0.0


@routine(FEATURE_RADIUS)
def _feature_radius(cutoff: float, query: Array, _: Array) -> float:
    # A term is rounded at most width + 7 times, and the root halves that. A subnormal result is
    # rounded once more, by less than the smallest number.
    return cutoff * (1 + 2 * (len(query) + 8) * ROUNDOFF_64) + SMALLEST_64


@routine(PAIR_DISTANCE)
def _sparse_distance(row: Entries, query: Entries) -> float:
    """sqrt(sum((x - q)**2)) over the columns that either holds, in their order."""
    scale = 1.0
    for attempt in range(4):
        sum_sq, in_row, in_query = 0.0, 0, 0
        while in_row < len(row[0]) or in_query < len(query[0]):
            x, q, in_row, in_query = next_pair(row, query, in_row, in_query)
            gap = (x - q) * scale
            sum_sq += gap * gap
        if attempt == 3 or rescue_factor(sum_sq) == 1.0:
            break
        scale *= rescue_factor(sum_sq)
    return math.sqrt(sum_sq) / scale


@routine(WEIGH)
def _weigh(row: Entries, terms: Array, weights: Array) -> int:
    return read_entries(row, terms, weights)


@routine(LEAST_SCORE)
def _least_score(cutoff: float, query_size: float, key_count: int, line: Array) -> None:
    # The squared distance is size + query_size - 2 score. Each size is off by at most `doubt` of
    # itself, twice the score by `doubt` of their sum, and the squared distance by `doubt` of
    # itself. A term that underflows costs each of them the smallest number instead.
    doubt = 4 * (key_count + 8) * ROUNDOFF_64
    line[SLOPE] = (1 - 3 * doubt) / 2
    reach_sq = cutoff * cutoff * (1 + 2 * doubt) + 4 * (key_count + 2) * SMALLEST_64
    line[INTERCEPT] = line[SLOPE] * query_size - reach_sq / 2


class SparseEuclidean(SparseMetric):
    """Euclidean distance between sparse vectors."""

    name = "euclidean"
    distance_routine, weigh_routine, least_score_routine = _sparse_distance, _weigh, _least_score
    is_metric = is_euclidean = True

    @property
    def relative_error(self) -> float:
        return (min(self.width, 1 << 32) + 8) * ROUNDOFF_64  # No pair has more entries.


class Euclidean(EuclideanLike):
    """The root of the summed squared differences."""

    name = "euclidean"
    aliases = ("l2", "euclid", "eu", "e")
    distance_routine, to_euclidean_routine, feature_radius_routine = (
        _distance,
        _to_euclidean,
        _feature_radius,
    )
    sparse_form = SparseEuclidean
    is_metric = is_euclidean = True

    @staticmethod
    def definition(rows: Array, queries: Array) -> Array:
        sums_sq, scales = rescued_sums_sq(rows - queries)
        distances: Array = np.sqrt(sums_sq) / scales
        return distances

    @property
    def relative_error(self) -> float:
        return ((self.width or 0) + 8) * ROUNDOFF_64
