"""FastMap (Faloutsos and Lin, 1995): coordinates from distances alone."""

from typing import Any

import numpy as np

from gemini.bounds.pivot_axes import AxisFinder
from gemini.embeddings.families.linear import DEFAULT_AXES, Projecting
from gemini.embeddings.families.pivot_embedding import PivotEmbedding
from gemini.embeddings.families.reduction import FIT_SAMPLE, check_choice, euclidean
from gemini.embeddings.families.spectrum import orthonormal
from gemini.metrics.base import Distance
from index_store.rows import Array, Dense, Rows

_STARTS = 4


class FastMap(Projecting, PivotEmbedding):
    """Coordinates along lines through far-apart pivots, from O(n * n_components) distances.

    `metric` is any that an index takes, a function, or "precomputed" for a distance matrix.
    Contractive for distances that embed in a Euclidean space, such as Euclidean and cosine, and
    not for metrics in general: under those the squared distance that the axes leave can turn
    negative. `signed=True` gives such residuals axes of their own, marked -1 in `signs_`, and a
    squared distance is then estimated by `(signs_ * (p - q) ** 2).sum()`.

    >>> FastMap(1).fit_transform([[0, 0], [3, 4], [6, 8]]).round(9).ravel().tolist()
    [0.0, 5.0, 10.0]
    """

    _HAS_HEIGHT = False
    pivots_: Array  # [axis, its two ends], as rows of the fitted objects
    signs_: Array

    def __init__(
        self,
        n_components: int | None = None,
        seed: int | None = 0,
        *,
        metric: Any = "euclidean",
        signed: bool = False,
    ) -> None:
        self.n_components = n_components
        self.seed = seed
        self.metric = metric
        self.signed = signed

    def _check(self) -> None:
        super()._check()
        check_choice("signed", self.signed, (False, True))

    def _find(self, metric: Distance, objects: Rows, count: int) -> AxisFinder:
        finder, rng = AxisFinder(metric, objects, count), np.random.default_rng(self.seed)
        # Where a proof is wanted, a negative residual is only rounding.
        signed = self.signed and not metric.is_euclidean

        def farthest(start: int) -> int:
            residuals_sq = finder.residuals_sq(start)
            return int((np.abs(residuals_sq) if signed else residuals_sq).argmax())

        # Without the triangle inequality one start can be a dead end while others are not.
        tries = 1 if metric.is_euclidean else _STARTS
        while not finder.is_full:
            for start in rng.choice(len(objects), min(_STARTS, len(objects)), replace=False)[
                :tries
            ]:
                a = farthest(int(start))
                b = farthest(a)
                if finder.add(min(a, b), max(a, b), signed):
                    break
            else:
                break
        return finder

    def _publish(self, finder: AxisFinder) -> None:
        self.pivots_ = np.array(finder.pairs, int).reshape(-1, 2)
        self.signs_ = np.ones(self.n_components_)
        self.signs_[: len(finder.signs)] = finder.signs

    @property
    def _takes_sparse(self) -> bool:
        return False

    def _lower_bounds(self, metric: Distance) -> bool:
        return PivotEmbedding._lower_bounds(self, metric)

    def _index_axes(self, sample: Array, n_objects: int) -> Array:
        # Between vectors, FastMap's axes are the pivots' differences after Gram-Schmidt.
        points, width = Dense(sample).sample(FIT_SAMPLE), sample.shape[1]
        count = min(self.n_components or DEFAULT_AXES, width)
        pairs = self._find(euclidean(width), points, count).pairs
        if not pairs:
            return np.eye(1, width)
        a, b = np.array(pairs).T
        return orthonormal((points.values[b] - points.values[a]).T).T
