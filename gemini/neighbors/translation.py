"""What scikit-learn means by a metric's name, in the terms of an `Index`."""

from collections.abc import Callable
from typing import Any

import numpy as np
from scipy.sparse import issparse

from gemini.metrics import Mahalanobis, Minkowski
from gemini.metrics.base import Distance
from gemini.metrics.bm25 import BM25
from gemini.metrics.families.dense import VectorMetric
from gemini.metrics.haversine import LIMITS
from index_store.rows import Array


class Translation:
    """A metric for an `Index`, and the way between its terms and scikit-learn's."""

    def __init__(self, metric: str | Distance, takes_sparse: bool = False) -> None:
        self.metric, self._takes_sparse = metric, takes_sparse

    def objects(self, samples: Any) -> Any:
        """Validated samples as the index takes them; None if it cannot measure them."""
        return None if issparse(samples) and not self._takes_sparse else samples

    def distances(self, measured: Array) -> Array:
        """scikit-learn's distances for the index's."""
        return measured

    def index_radius(self, radius: float) -> float:
        """A radius for the index that finds everything within scikit-learn's."""
        return radius


class _Sets(Translation):
    """Every value other than zero marks a member."""

    def objects(self, samples: Any) -> Any:
        return None if issparse(samples) else samples != 0


class _ShareOfBits(Translation):
    """The share of columns that differ, which is a count of bits if the values are 0 and 1."""

    def __init__(self, width: int) -> None:
        super().__init__("hamming")
        self._width = width

    def objects(self, samples: Any) -> Any:
        if issparse(samples):
            return None
        bits = samples != 0
        return bits if np.array_equal(bits, samples) else None

    def distances(self, measured: Array) -> Array:
        return measured / self._width

    def index_radius(self, radius: float) -> float:
        return radius * self._width + 0.5  # Counts are whole, so this covers the rounding.


class _Places(Translation):
    """Latitudes and longitudes. Angles out of their range are left to scikit-learn."""

    def objects(self, samples: Any) -> Any:
        return None if issparse(samples) or (np.abs(samples) > LIMITS).any() else samples


class _Own(Translation):
    """One of this library's metric objects, for which scikit-learn cannot stand in."""

    def objects(self, samples: Any) -> Any:
        if issparse(samples) and not isinstance(self.metric, VectorMetric):
            raise TypeError(f"{self.metric!r} takes dense data: call toarray()")
        return samples


def _quadratic_form(matrix: Array, width: int) -> Translation | None:
    try:
        metric = Mahalanobis(matrix)
    except ValueError:  # scikit-learn also accepts matrices that give no metric.
        return None
    return Translation(metric) if metric.width == width else None


def _mahalanobis(width: int, VI: Any = None, V: Any = None) -> Translation | None:
    return _quadratic_form(np.linalg.inv(V) if VI is None else VI, width)


def _standardised(width: int, V: Any) -> Translation | None:
    with np.errstate(divide="ignore"):
        return _quadratic_form(np.diag(1 / np.asarray(V, np.float64)), width)


# The key is a metric's name, then the keys of its `metric_params`. The value is called with the
# data's width and those parameters.
_MAKERS: dict[tuple[str, ...], Callable[..., Translation | None]] = {
    ("euclidean",): lambda _: Translation("euclidean", takes_sparse=True),
    ("l2",): lambda _: Translation("euclidean", takes_sparse=True),
    ("cosine",): lambda _: Translation("cosine", takes_sparse=True),
    ("manhattan",): lambda _: Translation("manhattan"),
    ("cityblock",): lambda _: Translation("manhattan"),
    ("l1",): lambda _: Translation("manhattan"),
    ("chebyshev",): lambda _: Translation("chebyshev"),
    ("minkowski", "p"): lambda _, p: Translation(Minkowski(p), takes_sparse=p == 2),
    ("mahalanobis", "VI"): _mahalanobis,
    ("mahalanobis", "V"): _mahalanobis,
    ("seuclidean", "V"): _standardised,
    ("hamming",): _ShareOfBits,
    ("haversine",): lambda width: _Places("haversine") if width == 2 else None,
    ("jaccard",): lambda _: _Sets("jaccard"),
}


def translator(metric: Any, p: Any, params: Any) -> Callable[[int], Translation | None] | None:
    """A function from the data's width to a translation; None if these arguments have none."""
    if isinstance(metric, BM25):
        raise ValueError("the estimators take numbers and BM25 ranks texts; use gemini.Index")
    if isinstance(metric, Distance):
        return lambda _: _Own(metric)
    if not isinstance(metric, str) or not isinstance(params, dict | None):
        return None
    given = ({"p": p} if metric == "minkowski" else {}) | (params or {})
    try:
        Minkowski(given.get("p", 2))
    except (TypeError, ValueError):
        return None
    make = _MAKERS.get((metric, *given))
    return None if make is None else lambda width: make(width, **given)
