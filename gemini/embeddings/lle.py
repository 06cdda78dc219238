"""Locally linear embedding (Roweis and Saul, 2000)."""

import numpy as np

from gemini.embeddings.families.landmarks import REGULARISATION, GraphEmbedding
from gemini.embeddings.families.reduction import Reduction
from gemini.embeddings.families.tables import densified
from gemini.extras import require
from gemini.metrics.base import Distance
from index_store.rows import Array


class LLE(GraphEmbedding):
    """Coordinates in which each vector is the same mixture of its neighbours as before.

    Locally linear embedding is not contractive, and its coordinates have no unit. It needs the
    `scikit-learn` extra.

    Parameters
    ----------
    n_components : int, default 2
        How many coordinates to give.
    seed : int or None, default 0
        Draws the landmarks. `None` gives a different result each time.
    n_neighbors : int, default 10
        How many of its nearest others each landmark is joined to.
    n_landmarks : int, default 2000
        The most objects to arrange, up to 10,000. The others are placed among those.

    Attributes
    ----------
    landmarks_ : ndarray of int
        The rows of the fitted objects that were arranged.

    Examples
    --------
    >>> LLE(2).fit_transform(np.random.default_rng(0).random((30, 5))).shape
    (30, 2)
    """

    _KEEPS_SCALE = False

    def __init__(
        self,
        n_components: int = 2,
        seed: int | None = 0,
        *,
        n_neighbors: int = 10,
        n_landmarks: int = 2000,
    ) -> None:
        super().__init__(n_components, seed, n_neighbors=n_neighbors, n_landmarks=n_landmarks)

    def _applies_to(self, metric: Distance) -> bool:
        return Reduction._applies_to(self, metric)

    def _arrange(self, metric: Distance, between: Array, count: int) -> Array:
        vectors = densified(metric.export(self._landmarks)).astype(np.float64)
        model = require("sklearn.manifold", "scikit-learn").LocallyLinearEmbedding(
            n_neighbors=min(self.n_neighbors, len(between) - 1),
            n_components=min(count, vectors.shape[1]),
            reg=REGULARISATION,
            eigen_solver="dense",
        )
        self._table = np.square(between)
        return np.asarray(model.fit_transform((vectors - vectors[0]) * self._unit))
