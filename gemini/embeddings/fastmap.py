"""FastMap (Faloutsos and Lin, 1995): coordinates from distances alone."""

import numpy as np

from gemini.bounds.pivot_axes import AxisFinder
from gemini.embeddings.base import check_choice
from gemini.embeddings.families.linear import DEFAULT_AXES, Projecting
from gemini.embeddings.families.pivot_embedding import PivotEmbedding
from gemini.embeddings.families.reduction import FIT_SAMPLE, euclidean
from gemini.embeddings.families.spectrum import orthonormal
from gemini.metrics.base import Distance
from gemini.metrics.registry import MetricLike
from index_store.rows import Array, Dense, Rows

_STARTS = 4


class FastMap(Projecting, PivotEmbedding):
    """Coordinates along lines through far-apart pivots, from O(n * n_components) distances.

    It is contractive for distances that embed in a Euclidean space, such as Euclidean and cosine.
    Under other metrics the squared distance that the axes leave over can turn negative.

    Parameters
    ----------
    n_components : int, optional
        How many coordinates to give. By default as many as the data has, up to 32.
    seed : int or None, default 0
        Starts the search for pivots. `None` gives a different result each time.
    metric : str, metric object or callable, default "euclidean"
        Any metric that an index takes, or "precomputed". With that, `fit` takes a square
        distance matrix, and `transform` each object's distances to the fitted ones. Inside an
        index, the index's metric is used.
    signed : bool, default False
        Whether negative residuals get axes of their own. The squared distance between points p
        and q is then estimated by `(signs_ * (p - q) ** 2).sum()`.

    Attributes
    ----------
    pivots_ : ndarray of shape (axes, 2)
        The two ends of each axis, as rows of the fitted objects.
    signs_ : ndarray
        -1 for each axis that holds a negative residual, and 1 for the others.

    Examples
    --------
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
        metric: MetricLike = "euclidean",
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
