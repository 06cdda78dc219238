"""K-Landmarks (Magdalinos, Doulkeridis and Vazirgiannis, 2006)."""

import numpy as np

from gemini.bounds.pivot_axes import AxisFinder
from gemini.embeddings.families.pivot_embedding import PivotEmbedding
from gemini.metrics.base import Distance
from gemini.metrics.registry import MetricLike
from index_store.rows import Array, Rows


class KLandmarks(PivotEmbedding):
    """Place k landmarks, then each object so that its distances to all of them are kept.

    The landmarks span k - 1 axes, and the last coordinate is the height above them. Each landmark
    is the object highest above the earlier ones. It is contractive for distances that embed in a
    Euclidean space; others may not be kept.

    Parameters
    ----------
    n_components : int, optional
        The number k of landmarks and of coordinates. By default as many as the data needs, up
        to 32.
    seed : int or None, default 0
        Starts the search for the first landmark. `None` gives a different result each time.
    metric : str, metric object or callable, default "euclidean"
        Any metric that an index takes, or "precomputed". With that, `fit` takes a square
        distance matrix, and `transform` each object's distances to the fitted ones. Inside an
        index, the index's metric is used.

    Attributes
    ----------
    landmarks_ : ndarray of int
        Their rows among the fitted objects; fewer than k if they span all the data.

    Examples
    --------
    >>> KLandmarks(2).fit_transform([[0, 0, 0], [20, 0, 0], [9, 3, 4]])[2, 1].round(9).item()
    5.0
    """

    _HAS_HEIGHT = True
    landmarks_: Array  # As rows of the fitted objects; fewer than k if they span all the data.

    def __init__(
        self,
        n_components: int | None = None,
        seed: int | None = 0,
        *,
        metric: MetricLike = "euclidean",
    ) -> None:
        self.n_components = n_components
        self.seed = seed
        self.metric = metric

    def _find(self, metric: Distance, objects: Rows, count: int) -> AxisFinder:
        finder = AxisFinder(metric, objects, count - 1)
        start = int(np.random.default_rng(self.seed).integers(len(objects)))
        first = int(finder.residuals_sq(start).argmax())
        while not finder.is_full and finder.add(first, int(finder.residuals_sq(first).argmax())):
            pass
        return finder

    def _publish(self, finder: AxisFinder) -> None:
        self.landmarks_ = np.array(finder.pivots(len(finder.pairs)))
