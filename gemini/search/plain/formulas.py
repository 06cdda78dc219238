"""The distances that have no quick NumPy scan, as plain formulas.

They serve only where no kernel can run. They agree with the kernels to within rounding, and a
pair's distance does not depend on the rows beside it.
"""

import math
from collections.abc import Callable
from typing import Any, cast

import numpy as np

from gemini.inputs.tokens import decode_sets
from gemini.metrics.base import Distance
from gemini.metrics.cosine import SparseCosine
from gemini.metrics.dtw import DTW
from gemini.metrics.euclidean import SAFE_SUM_HIGH, SAFE_SUM_LOW, SparseEuclidean
from gemini.metrics.hamming import Hamming
from gemini.metrics.haversine import Haversine
from gemini.metrics.jaccard import Jaccard
from gemini.metrics.mahalanobis import Mahalanobis
from gemini.metrics.minkowski import Chebyshev, Manhattan, Minkowski
from index_store.rows import Array, Dense, Ragged, Rows

# (metric, objects, one query) -> the distance of each object
Formula = Callable[[Any, Rows, Rows], Array]


def _floats(rows: Rows) -> Array:
    return cast(Dense, rows).as_float64()


def _gaps(objects: Rows, query: Rows) -> Array:
    return np.asarray(np.abs(_floats(objects) - _floats(query)))


def _manhattan(_: Manhattan, objects: Rows, query: Rows) -> Array:
    return np.asarray(_gaps(objects, query).sum(axis=1))


def _chebyshev(_: Chebyshev, objects: Rows, query: Rows) -> Array:
    return np.asarray(_gaps(objects, query).max(axis=1))


def _minkowski(metric: Minkowski, objects: Rows, query: Rows) -> Array:
    """Where the plain sum is out of range, it is taken in units of the largest gap."""
    gaps = _gaps(objects, query)
    sums = (gaps**metric.p).sum(axis=1)
    largest = gaps.max(axis=1)
    is_plain = ((sums >= SAFE_SUM_LOW) & (sums <= SAFE_SUM_HIGH)) | (largest == 0)
    units = np.where(is_plain, 1.0, largest)
    return np.asarray(units * ((gaps / units[:, None]) ** metric.p).sum(axis=1) ** (1 / metric.p))


def _mahalanobis(metric: Mahalanobis, objects: Rows, query: Rows) -> Array:
    width = len(metric.matrix)
    units = metric.parameters[:width]
    triangle = metric.parameters[width:].reshape(width, width)
    gaps = (_floats(objects) - _floats(query)) * units
    largest = np.abs(gaps).max(axis=1)
    exponents = np.frexp(largest)[1]
    gaps = np.ldexp(gaps, -exponents[:, None])
    # One product for each row, since BLAS may sum a matrix's rows in different orders.
    forms = ((gaps[:, None] @ triangle)[:, 0] * gaps).sum(axis=1)
    return np.where(largest == np.inf, np.inf, np.ldexp(np.sqrt(forms.clip(0)), exponents))


def _haversine(_: Haversine, objects: Rows, query: Rows) -> Array:
    places = _floats(objects)
    (place,) = _floats(query)
    latitudes = places[:, 0].clip(-math.pi / 2, math.pi / 2)
    latitude = place[0].clip(-math.pi / 2, math.pi / 2)
    across = (places[:, 1] - place[1]) / 2
    weights = np.sqrt(np.cos(latitudes) * np.cos(latitude))
    sines = np.hypot(np.sin((latitudes - latitude) / 2), weights * np.sin(across))
    cosines = np.hypot(np.sin((latitudes + latitude) / 2), weights * np.cos(across))
    return np.asarray(2 * np.arctan2(sines, cosines))


def _dtw(metric: DTW, objects: Rows, query: Rows) -> Array:
    """The table holds the roots of the costs, so that no square overflows."""
    series = _floats(objects).T
    (steps,) = _floats(query)
    band = metric.band(len(steps))
    above = np.full((len(steps) + 1, len(objects)), np.inf)
    above[0] = 0
    for row, step in enumerate(steps):
        costs = np.full_like(above, np.inf)
        for column in range(max(row - band, 0), min(row + band + 1, len(steps))):
            best = np.minimum(np.minimum(above[column], above[column + 1]), costs[column])
            costs[column + 1] = np.hypot(best, series[column] - step)
        above = costs
    return np.asarray(above[-1])


def _hamming(_: Hamming, objects: Rows, query: Rows) -> Array:
    differing = cast(Dense, objects).values ^ cast(Dense, query).values
    return np.asarray(np.bitwise_count(differing).sum(axis=1), np.float64)


def _jaccard(_: Jaccard, objects: Rows, query: Rows) -> Array:
    (asked,) = decode_sets(cast(Ragged, query))
    stored = decode_sets(cast(Ragged, objects))
    return np.array([len(each ^ asked) / max(len(each | asked), 1) for each in stored])


def _sparse_pairs(metric: Distance, objects: Rows, query: Rows) -> tuple[Any, Any]:
    """The objects, and the query once for each of them, as float64 CSR arrays."""
    repeated = query.take(np.zeros(len(objects), np.int64))
    return metric.export(objects).astype(np.float64), metric.export(repeated).astype(np.float64)


def _row_of_each_entry(matrix: Any) -> Array:
    return np.repeat(np.arange(matrix.shape[0]), np.diff(matrix.indptr))


def _normalise(matrix: Any) -> Array:
    """Divide each row by a power of two near its largest magnitude. Returns the exponents."""
    rows = _row_of_each_entry(matrix)
    largest = np.zeros(matrix.shape[0])
    np.maximum.at(largest, rows, np.abs(matrix.data))
    exponents: Array = np.frexp(largest)[1]
    matrix.data = np.ldexp(matrix.data, -exponents[rows])
    return exponents


def _dot_products(left: Any, right: Any) -> Array:
    products = left.multiply(right)
    return np.bincount(_row_of_each_entry(products), products.data, products.shape[0])


def _sparse_euclidean(metric: SparseEuclidean, objects: Rows, query: Rows) -> Array:
    stored, asked = _sparse_pairs(metric, objects, query)
    gaps = stored - asked
    exponents = _normalise(gaps)
    return np.asarray(np.ldexp(np.sqrt(_dot_products(gaps, gaps)), exponents))


def _sparse_cosine(metric: SparseCosine, objects: Rows, query: Rows) -> Array:
    stored, asked = _sparse_pairs(metric, objects, query)
    _normalise(stored)
    _normalise(asked)
    lengths = np.sqrt(_dot_products(stored, stored) * _dot_products(asked, asked))
    cosines = np.where(lengths == 0, 0.0, _dot_products(stored, asked) / lengths)
    return np.asarray((1 - cosines).clip(0, 2))


FORMULAS: dict[type[Distance], Formula] = {
    Chebyshev: _chebyshev,
    DTW: _dtw,
    Hamming: _hamming,
    Haversine: _haversine,
    Jaccard: _jaccard,
    Mahalanobis: _mahalanobis,
    Manhattan: _manhattan,
    Minkowski: _minkowski,
    SparseCosine: _sparse_cosine,
    SparseEuclidean: _sparse_euclidean,
}
