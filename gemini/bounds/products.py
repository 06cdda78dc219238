"""Lower bounds on vector distances from one matrix product, which BLAS may sum in any order.

Each row gets a *key* for each query. If their computed distance is at most a cutoff, the key is at
most that cutoff's *limit*.

Below, u is the unit roundoff of the type that BLAS works in, and g = 2 (width + 1) u bounds the
error of a dot product, as a share of the two lengths, when one side was rounded to that type (see
`rounding`). `doubt` is 4 (width + 8) u = 2 g + 28 u. A vector is *safe* if its squared length is
within `high` and, where it is divided by its length, at least `low`. Then nothing overflows, and
all that underflows, or is flushed to zero, is far below doubt * low. Other vectors are always
measured.
"""

from abc import ABC, abstractmethod
from typing import Any, ClassVar, NamedTuple

import numpy as np

from gemini.metrics.base import Distance
from gemini.metrics.cosine import Cosine
from gemini.metrics.euclidean import Euclidean
from gemini.metrics.inner_product import InnerProduct
from index_store.native.rounding import ROUNDOFF_32, ROUNDOFF_64
from index_store.rows import Array

_WIDEST_IN_FLOAT32 = 1 << 16  # Beyond it the doubt would leave little to prune.


class Directions(NamedTuple):
    """Queries, ready to be multiplied by rows."""

    vectors: Array  # Zero for an unsafe query.
    lengths_sq: Array
    is_safe: Array


class ProductBound(ABC):
    """Keys of the form `combine(row . direction, the row's term)`."""

    combine: ClassVar[np.ufunc] = np.add
    zero_ties_all: ClassVar[bool] = True  # A query of zeros is equally far from every row.

    def __init__(self, stored: np.dtype[Any], width: int) -> None:
        is_single = np.can_cast(stored, np.float32) and width <= _WIDEST_IN_FLOAT32
        self.dtype = np.dtype(np.float32 if is_single else np.float64)
        self.doubt = 4 * (width + 8) * (ROUNDOFF_32 if is_single else ROUNDOFF_64)
        self.doubt_64 = 4 * (width + 8) * ROUNDOFF_64
        self.largest_term = np.inf  # Of the safe rows, if the caller knows it.
        self.high = 2.0**60 if is_single else 2.0**400
        self.low = 1 / self.high

    def terms(self, rows: Array) -> Array:
        """The term of each row, which is of `self.dtype`. That of an unsafe row is NaN."""
        lengths_sq = np.einsum("ij,ij->i", rows, rows)
        return np.where(lengths_sq <= self.high, self._terms(lengths_sq), np.nan)

    def directions(self, queries: Array) -> Directions:
        """What the rows are multiplied by, for float64 queries."""
        lengths_sq = np.einsum("ij,ij->i", queries, queries)
        factors = self._factors(lengths_sq)
        is_safe = (lengths_sq <= self.high) & ~np.isnan(factors)
        vectors = queries * np.where(is_safe, factors, 0.0)[:, None]
        return Directions(vectors.astype(self.dtype), lengths_sq, is_safe)

    def limits(self, cutoffs: Array, directions: Directions) -> Array:
        """The limit for each query. Rounding it to the keys' type keeps it above those below it."""
        limits = self._limits(cutoffs, directions.lengths_sq)
        return np.where(directions.is_safe, limits, np.inf).astype(self.dtype)

    def _inverse_lengths(self, lengths_sq: Array) -> Array:
        return np.where(lengths_sq >= self.low, 1 / np.sqrt(lengths_sq), np.nan)

    def _factors(self, lengths_sq: Array) -> Array:
        """What each query is scaled by, or NaN if it cannot be."""
        return -self._inverse_lengths(lengths_sq)

    @abstractmethod
    def _terms(self, lengths_sq: Array) -> Array: ...

    @abstractmethod
    def _limits(self, cutoffs: Array, lengths_sq: Array) -> Array: ...


class _EuclideanBound(ProductBound):
    """|x - q|^2 = |x|^2 - 2 x.q + |q|^2, with each square shrunk by the doubt.

    2 x.q is off by g (|x|^2 + |q|^2), each square by g of itself, and the steps that join them by
    6 u of the squares. More closely, all that involves q is off by less than the doubt of |x| |q|,
    which is far less for a query that is longer than every row. |q|^2 and the computed distance,
    squared, are float64, and off by less than that type's doubt of themselves.
    """

    zero_ties_all = False

    def _factors(self, lengths_sq: Array) -> Array:
        return np.full(len(lengths_sq), -2.0)

    def _terms(self, lengths_sq: Array) -> Array:
        return lengths_sq * (1 - self.doubt)

    def _limits(self, cutoffs: Array, lengths_sq: Array) -> Array:
        longest_sq = 2 * self.largest_term + self.low
        mixed = np.minimum(lengths_sq, np.sqrt(lengths_sq * longest_sq))
        reach_sq = cutoffs * cutoffs * (1 + self.doubt_64) + self.doubt * (mixed + self.low)
        limits: Array = reach_sq - lengths_sq * (1 - self.doubt_64)
        return limits


class _CosineBound(ProductBound):
    """The key is minus the cosine.

    The product is off by g, each inverse length by g / 2 + 3 u, and the computed distance by at
    most the doubt.
    """

    combine = np.multiply

    def _terms(self, lengths_sq: Array) -> Array:
        return self._inverse_lengths(lengths_sq)

    def _limits(self, cutoffs: Array, lengths_sq: Array) -> Array:
        return np.asarray(cutoffs - 1 + 3 * self.doubt)


class _InnerProductBound(ProductBound):
    """The key is -x.q / |q|, less a share of |x| that covers all rounding.

    As shares of |x|, the product is off by 1.5 g + 3 u and the computed distance by g. The limit is
    off by g + 4 u while it is within 2 |x|; farther out, that cannot change which side x is on.
    """

    def _terms(self, lengths_sq: Array) -> Array:
        terms: Array = -3 * self.doubt * np.sqrt(np.maximum(lengths_sq, self.low))
        return terms

    def _limits(self, cutoffs: Array, lengths_sq: Array) -> Array:
        limits: Array = cutoffs / np.sqrt(lengths_sq)
        return limits


PRODUCT_BOUNDS: dict[type[Distance], type[ProductBound]] = {
    Cosine: _CosineBound,
    Euclidean: _EuclideanBound,
    InnerProduct: _InnerProductBound,
}
