"""Distances to a few chosen objects, the pivots."""

import math
from typing import Any, Self, cast

import numpy as np

from gemini.bounds.base import Bound
from gemini.bounds.pivots import PivotDistances
from gemini.bounds.sparse_projection import ON_THE_SPHERE
from gemini.embeddings.families.columns import column_names
from gemini.embeddings.families.reduction import bind_scaled, restore_scaled
from gemini.embeddings.families.transformer import Transformer
from gemini.metrics.axioms import all_distances
from gemini.metrics.base import Distance
from gemini.metrics.bm25 import BM25
from gemini.metrics.euclidean import Euclidean
from gemini.metrics.families.euclidean_like import EuclideanLike
from gemini.metrics.registry import MetricLike, resolve_metric
from index_store.rows import Array, Arrays, Rows

DEFAULT_PIVOTS = 40
_CANDIDATES_PER_PIVOT, _WITNESSES, _PAIRS = 16, 512, 8192


def _choose(metric: Distance, objects: Rows, count: int, seed: int | None) -> Array:
    """The rows of `count` pivots, each the best at parting the pairs that are still close.

    Choosing costs at most half as many distances as embedding the objects then does.
    """
    rng, size = np.random.default_rng(seed), len(objects)
    side = math.isqrt(size * count // 2)
    wanted = max(min(_CANDIDATES_PER_PIVOT * count, side), count)
    candidates = rng.choice(size, min(size, wanted), replace=False)
    if len(candidates) <= count:
        return candidates
    witnesses = objects.take(rng.choice(size, min(_WITNESSES, side), replace=False))
    distances = all_distances(metric, objects.take(candidates), witnesses)
    is_finite = np.isfinite(distances)
    largest = distances.max(where=is_finite, initial=0) or 1
    distances = (np.where(is_finite, distances, largest) / largest).astype(np.float32)
    left, right = rng.integers(len(witnesses), size=(2, min(_PAIRS, len(witnesses) ** 2)))
    gaps = np.abs(distances[:, left] - distances[:, right])
    # A smooth stand-in for "this pivot would not rule the pair out", whatever the radius.
    closeness = np.exp(-np.minimum(gaps / (gaps.mean() or 1), 60))
    left_close, chosen = np.ones(len(left), np.float32), list[int]()
    for _ in range(count):
        scores = np.minimum(closeness, left_close).sum(axis=1)
        scores[chosen] = np.inf
        chosen.append(int(scores.argmin()))
        left_close = np.minimum(left_close, closeness[chosen[-1]])
    return candidates[chosen]


def _needs_scaler(metric: Distance) -> bool:
    """Whether pivots must work on the metric's Euclidean points, whose rounding is known."""
    return isinstance(metric, EuclideanLike) and not isinstance(metric, Euclidean)


class Pivots(Transformer):
    """An object's distances to a few well-chosen others.

    It is contractive for any true metric, with points compared by their largest difference.

    Parameters
    ----------
    n_components : int, optional
        How many pivots. By default the root of the number of objects, up to 40.
    seed : int or None, default 0
        Draws the candidates for pivots. `None` gives a different result each time.

    Examples
    --------
    >>> Pivots(2).fit(["cat", "cart"], metric="levenshtein").transform("art").sum().item()
    3.0
    """

    def __init__(self, n_components: int | None = None, seed: int | None = 0) -> None:
        self.n_components = n_components
        self.seed = seed

    def fit(self, objects: Any, y: object = None, *, metric: MetricLike = "euclidean") -> Self:
        """Choose the pivots among objects.

        Parameters
        ----------
        objects : array_like, sparse array, data frame or list
            The objects, in a form that the metric takes.
        y : ignored
            Accepted for scikit-learn's pipelines.
        metric : str, metric object or callable, default "euclidean"
            Any metric that an index takes. An index passes its own.

        Returns
        -------
        self
            This embedding, fitted.

        Raises
        ------
        TypeError, ValueError
            If an argument or an object is bad, or there are no objects.

        Examples
        --------
        >>> Pivots(1).fit([[0, 0]], metric="manhattan").transform([[3, 4]]).tolist()
        [[7.0]]
        """
        self._check()
        self._fit(objects, metric)
        self._names = column_names(objects)
        return self

    def _fit(self, objects: Any, metric: MetricLike = "euclidean") -> None:
        adapted = resolve_metric(metric).adapted_to(objects)
        if isinstance(adapted, BM25):
            raise ValueError("a BM25 score depends on a whole index, so Pivots cannot measure it")
        rows = adapted.read(objects).rows
        if not len(rows):
            raise ValueError("Pivots needs at least one object to fit")
        self.pivots_ = self._among(adapted, rows)

    @property
    def _input_width(self) -> int | None:
        return getattr(self.pivots_.metric, "width", None)

    @property
    def _output_width(self) -> int:
        return self.pivots_.n_coordinates

    def _transform(self, objects: Any) -> Array:
        rows, single = self.pivots_.metric.read_queries(objects)
        points = all_distances(self.pivots_.metric, rows, self.pivots_.pivots)
        return points[0] if single else points

    def fit_transform(
        self, objects: Any, y: object = None, *, metric: MetricLike = "euclidean"
    ) -> Array:
        """Choose the pivots among objects, and give each object's distances to them.

        Parameters
        ----------
        objects : array_like, sparse array, data frame or list
            The objects, in a form that the metric takes.
        y : ignored
            Accepted for scikit-learn's pipelines.
        metric : str, metric object or callable, default "euclidean"
            Any metric that an index takes. An index passes its own.

        Returns
        -------
        ndarray or data frame
            One row per object and one column per pivot.

        Raises
        ------
        TypeError, ValueError
            If an argument or an object is bad, or there are no objects.

        Examples
        --------
        >>> Pivots(2).fit_transform(["cat", "cart", "dog"], metric="levenshtein").shape
        (3, 2)
        """
        return self.fit(objects, metric=metric).transform(objects)

    def _lower_bounds(self, metric: Distance) -> bool:
        return metric.is_metric

    def _variants_to_compare(self, metric: Distance) -> list[Self]:
        has_projections = isinstance(metric, EuclideanLike) or type(metric) in ON_THE_SPHERE
        return [] if has_projections else super()._variants_to_compare(metric)

    def _among(self, metric: Distance, objects: Rows) -> PivotDistances:
        # Every query pays for every pivot, so a small segment gets fewer.
        count = self.n_components or min(DEFAULT_PIVOTS, math.isqrt(len(objects)))
        return PivotDistances(metric, objects.take(_choose(metric, objects, count, self.seed)))

    def _bind(self, metric: Distance, objects: Rows) -> Bound:
        if _needs_scaler(metric):
            return bind_scaled(cast(EuclideanLike, metric), objects, self._among)
        return self._among(metric, objects)

    def _restore(self, metric: Distance, arrays: Arrays) -> Bound:
        if _needs_scaler(metric):
            return restore_scaled(cast(EuclideanLike, metric), arrays, self._restore)
        pivots = metric.load(arrays)
        if not len(pivots):
            raise ValueError("the pivots are missing")
        return PivotDistances(metric, pivots)
