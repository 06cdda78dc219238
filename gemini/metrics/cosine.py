"""Cosine distance."""

import math

import numpy as np

from gemini.metrics.euclidean import rescue_factor, rescued_sums_sq, scaled_sum_sq
from gemini.metrics.families.dense import DISTANCE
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
from index_store.native.rounding import ROUNDOFF_64
from index_store.native.simd import LANES
from index_store.rows import Array


@inlined
def _one_minus_cosine(product: float, row_sq: float, query_sq: float) -> float:
    return min(max(1.0 - product / math.sqrt(row_sq * query_sq), 0.0), 2.0)


@inlined
def _sums(
    row: Array, kind: int, query: Array, ahead: int, row_scale: float, query_scale: float
) -> tuple[float, float, float]:
    """x.q, x.x and q.q, of the scaled vectors."""
    whole = len(query) - len(query) % LANES
    products = row_squares = query_squares = simd.splat(0.0)
    for column in range(0, whole, LANES):
        xs = read_and_fetch(row, kind, column, ahead) * row_scale
        qs = simd.load(query, column) * query_scale
        products += xs * qs
        row_squares += xs * xs
        query_squares += qs * qs
    product, row_sq = simd.total(products), simd.total(row_squares)
    query_sq = simd.total(query_squares)
    for column in range(whole, len(query)):
        x, q = read_one(row, kind, column) * row_scale, query[column] * query_scale
        product += x * q
        row_sq += x * x
        query_sq += q * q
    return product, row_sq, query_sq


@routine(DISTANCE)
def _distance(row: Array, kind: int, query: Array, _: Array, __: float, ahead: int) -> float:
    """1 - x.q / sqrt(x.x * q.q), or 1 if either is zero. A vector is at exactly 0 from itself."""
    row_scale = query_scale = 1.0
    for attempt in range(4):
        if attempt == 0 and kind == FLOAT32:  # The usual case compiles to a much shorter loop.
            product, row_sq, query_sq = _sums(row, FLOAT32, query, ahead, 1.0, 1.0)
        else:
            product, row_sq, query_sq = _sums(row, kind, query, ahead, row_scale, query_scale)
        if rescue_factor(row_sq) == 1.0 and rescue_factor(query_sq) == 1.0:
            return _one_minus_cosine(product, row_sq, query_sq)
        row_scale *= rescue_factor(row_sq)
        query_scale *= rescue_factor(query_sq)
    return 1.0


@subroutine
def normalise(vector: Array) -> None:
    """Scale a vector to length 1, unless it is zero.

    The sum of squares is rounded at most width + 1 times, the root halves that, and each
    coordinate is rounded twice more: the result is within (width + 4) u of the exact one.
    """
    sum_sq, scale = scaled_sum_sq(vector)
    if sum_sq:
        inverse = 1.0 / math.sqrt(sum_sq)
        for column in range(len(vector)):
            vector[column] = vector[column] * scale * inverse


@routine(TO_EUCLIDEAN)
def _to_euclidean(row: Array, kind: int, _: int, __: Array, point: Array) -> float:
    read_row(row, kind, len(point), point)
    normalise(point)
    return (len(point) + 4) * ROUNDOFF_64


@routine(FEATURE_RADIUS)
def _feature_radius(cutoff: float, query: Array, _: Array) -> float:
    # Unit vectors are sqrt(2 * distance) apart; zero, at the origin, is nearer than its distance
    # of 1 implies. The product and the norms are each off by at most (width + 5) u of the norms.
    return math.sqrt(2 * (cutoff + 4 * (len(query) + 8) * ROUNDOFF_64))


@routine(PAIR_DISTANCE)
def _sparse_distance(row: Entries, query: Entries) -> float:
    """As `_distance`, over the columns that either holds, in their order."""
    row_scale = query_scale = 1.0
    for _ in range(4):
        product = row_sq = query_sq = 0.0
        in_row = in_query = 0
        while in_row < len(row[0]) or in_query < len(query[0]):
            x, q, in_row, in_query = next_pair(row, query, in_row, in_query)
            x, q = x * row_scale, q * query_scale
            product, row_sq, query_sq = product + x * q, row_sq + x * x, query_sq + q * q
        row_rescue, query_rescue = rescue_factor(row_sq), rescue_factor(query_sq)
        if row_rescue == 1.0 and query_rescue == 1.0:
            return _one_minus_cosine(product, row_sq, query_sq)
        row_scale, query_scale = row_scale * row_rescue, query_scale * query_rescue
    return 1.0


@routine(WEIGH)
def _weigh(row: Entries, terms: Array, weights: Array) -> int:
    count = read_entries(row, terms, weights)
    normalise(weights[:count])
    return count


@routine(LEAST_SCORE)
def _least_score(cutoff: float, _: float, key_count: int, line: Array) -> None:
    # The score is the cosine. It is off by at most (3 key_count + 8) u, from the two unit vectors
    # and their sum, and the distance by 4 (key_count + 8) u, as in `_feature_radius`.
    line[SLOPE], line[INTERCEPT] = 0.0, 1 - cutoff - 8 * (key_count + 8) * ROUNDOFF_64


class SparseCosine(SparseMetric):
    """Cosine distance between sparse vectors."""

    name = "cosine"
    distance_routine, weigh_routine, least_score_routine = _sparse_distance, _weigh, _least_score
    disjoint_is_one = True


class Cosine(EuclideanLike):
    """One minus the cosine of the angle. A zero vector is at distance 1 from everything."""

    name = "cosine"
    aliases = ("cos",)
    distance_routine, to_euclidean_routine, feature_radius_routine = (
        _distance,
        _to_euclidean,
        _feature_radius,
    )
    sparse_form = SparseCosine

    @staticmethod
    def definition(rows: Array, queries: Array) -> Array:
        (rows_sq, row_scales), (queries_sq, query_scales) = map(rescued_sums_sq, (rows, queries))
        if (row_scales != 1).any() or (query_scales != 1).any():
            rows, queries = rows * row_scales[:, None], queries * query_scales[:, None]
        lengths = np.sqrt(rows_sq * queries_sq)
        cosines = np.where(lengths == 0, 0.0, row_sums(rows * queries) / lengths)
        distances: Array = np.minimum(np.maximum(1.0 - cosines, 0.0), 2.0)
        return distances
