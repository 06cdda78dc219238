"""Distances to a few chosen objects, the pivots."""

import math
from typing import Any, Self, cast

import numpy as np

from gemini.bounds.base import Bound
from gemini.bounds.pivots import PivotDistances
from gemini.embeddings.base import Embedding
from gemini.embeddings.families.reduction import bind_scaled, restore_scaled
from gemini.metrics.axioms import all_distances
from gemini.metrics.base import Distance
from gemini.metrics.euclidean import Euclidean
from gemini.metrics.families.euclidean_like import EuclideanLike
from gemini.metrics.registry import resolve_metric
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
    """Whether rounding is not a share of the distance, so only a scaled space can bound it."""
    return isinstance(metric, EuclideanLike) and not isinstance(metric, Euclidean)


class Pivots(Embedding):
    """An object's distances to `n_components` well-chosen others. Contractive for any true metric.

    >>> Pivots(2).fit(["cat", "cart"], metric="levenshtein").transform("art").sum().item()
    3.0
    """

    def __init__(self, n_components: int | None = None, seed: int | None = 0) -> None:
        self.n_components = n_components
        self.seed = seed

    def fit(self, objects: Any, y: Any = None, *, metric: Any = "euclidean") -> Self:
        """Choose pivots among `objects`. An index passes its own metric."""
        self._check()
        adapted = resolve_metric(metric).adapted_to(objects)
        rows = adapted.read(objects).rows
        if not len(rows):
            raise ValueError("Pivots needs at least one object to fit")
        self.pivots_ = self._among(adapted, rows)
        return self

    def transform(self, objects: Any) -> Array:
        self._require_fitted("pivots_")
        rows, single = self.pivots_.metric.read_queries(objects)
        points = all_distances(self.pivots_.metric, rows, self.pivots_.pivots)
        return points[0] if single else points

    def fit_transform(self, objects: Any, y: Any = None, *, metric: Any = "euclidean") -> Array:
        return self.fit(objects, metric=metric).transform(objects)

    def _lower_bounds(self, metric: Distance) -> bool:
        return metric.is_metric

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
