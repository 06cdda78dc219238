"""Minus the inner product, made Euclidean by one more coordinate.

An object x no longer than M becomes the unit vector (x/M, sqrt(1 - |x/M|^2)) and a query q becomes
(q/|q|, 0). Their squared distance is 2 - 2 x.q / (M |q|). A longer object is always measured.
"""

import math
import sys

import numpy as np
from numpy.typing import NDArray

from gemini.metrics.cosine import normalise
from gemini.metrics.euclidean import length_of
from gemini.metrics.families.dense import DISTANCE
from gemini.metrics.families.euclidean_like import FEATURE_RADIUS, TO_EUCLIDEAN, EuclideanLike
from gemini.metrics.families.lanes import row_sums
from index_store.native import simd
from index_store.native.dtypes import read_and_fetch, read_one, read_row
from index_store.native.jit import kernel, routine
from index_store.native.rounding import ROUNDOFF_64, SMALLEST_64
from index_store.native.simd import LANES
from index_store.rows import Array, Dense

_NO_OVERFLOW = 2.0**-520  # Products of two values scaled by this have a finite sum.
_LONG_SHARE = 0.005  # Of the rows, at most, may be longer than M.
_HEADROOM = 1 + 2.0**-16  # So that M also serves later rows that were scaled to the same length.
_LOWEST = -sys.float_info.max


@routine(DISTANCE)
def _distance(row: Array, kind: int, query: Array, _: Array, __: float, ahead: int) -> float:
    """-sum(x * q); infinite if float64 cannot hold it, but never NaN."""
    whole = len(query) - len(query) % LANES
    for scale in (1.0, _NO_OVERFLOW):
        products = simd.splat(0.0)
        for column in range(0, whole, LANES):
            xs = read_and_fetch(row, kind, column, ahead) * scale
            products += xs * (simd.load(query, column) * scale)
        product: float = simd.total(products)
        for column in range(whole, len(query)):
            product += (read_one(row, kind, column) * scale) * (query[column] * scale)
        if math.isfinite(product):
            break
    return 0.0 - product / scale / scale


@routine(TO_EUCLIDEAN)
def _to_euclidean(row: Array, kind: int, is_query: int, parameters: Array, point: Array) -> float:
    width = len(point) - 1
    vector = point[:width]
    read_row(row, kind, width, vector)
    if is_query:
        normalise(vector)
        point[width] = 0.0
        return (width + 4) * ROUNDOFF_64
    for column in range(width):
        vector[column] /= parameters[0]
    # The squared rest is off by at most `doubt`, and |a - b| = |a^2 - b^2| / (a + b).
    rest_sq, doubt = 1.0 - length_of(vector) ** 2, 2 * (width + 12) * ROUNDOFF_64
    if not rest_sq >= 0:
        for column in range(width + 1):
            point[column] = 0.0
        return math.inf
    rest = point[width] = math.sqrt(rest_sq)
    return 4 * ROUNDOFF_64 + (doubt / rest if rest * rest > doubt else math.sqrt(doubt))


@routine(FEATURE_RADIUS)
def _feature_radius(cutoff: float, query: Array, parameters: Array) -> float:
    length = length_of(query)
    if length == 0:
        return math.inf
    # The product is off by 2 width u of M |q|, and by the smallest number for each term that
    # underflowed. |q| and the quotients add (width + 12) u, and may underflow too.
    lifted = max(cutoff, _LOWEST) + len(query) * SMALLEST_64
    doubt = 4 * (len(query) + 8) * ROUNDOFF_64 + 4 * SMALLEST_64 / length
    return math.sqrt(2 * max(1 + max(lifted / parameters[0] / length, -1.0) + doubt, 0.0))


@kernel
def _write_lengths(rows: Array, kind: int, vector: Array, lengths: Array) -> None:
    for row in range(len(rows)):
        read_row(rows[row], kind, len(vector), vector)
        lengths[row] = length_of(vector)


class InnerProduct(EuclideanLike):
    """Minus the inner product, so that the largest product comes first."""

    name = "inner_product"
    aliases = ("ip", "dot")
    least = -math.inf
    distance_routine, to_euclidean_routine, feature_radius_routine = (
        _distance,
        _to_euclidean,
        _feature_radius,
    )

    @staticmethod
    def definition(rows: Array, queries: Array) -> Array:
        products = row_sums(rows * queries)
        if len(over := (~np.isfinite(products)).nonzero()[0]):
            scaled = row_sums((rows[over] * _NO_OVERFLOW) * (queries[over] * _NO_OVERFLOW))
            products[over] = scaled / _NO_OVERFLOW / _NO_OVERFLOW
        return 0.0 - products

    def euclidean_width(self, width: int) -> int:
        return width + 1

    def n_euclidean_parameters(self, width: int) -> int:
        return 1

    def euclidean_parameters(self, objects: Dense) -> NDArray[np.float64]:
        """M, which leaves out a few very long rows: they would squeeze the others together."""
        lengths = np.empty(len(objects))
        _write_lengths(*objects.raw, np.empty(objects.width), lengths)
        usual = np.quantile(lengths, 1 - _LONG_SHARE, method="lower")
        greatest = lengths[lengths / 2 <= usual].max()
        return np.array([greatest * _HEADROOM + SMALLEST_64])
