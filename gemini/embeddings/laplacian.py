"""Laplacian eigenmaps (Belkin and Niyogi, 2003)."""

import numpy as np
import scipy

from gemini.embeddings.families.landmarks import GraphEmbedding, neighbour_graph
from gemini.extras import require
from gemini.metrics.base import Distance
from index_store.rows import Array


class LaplacianEigenmaps(GraphEmbedding):
    """The smoothest functions on the graph of near neighbours.

    It is not contractive, and its coordinates have no unit. It needs the `scikit-learn` extra.

    Parameters
    ----------
    n_components : int, default 2
        How many coordinates to give.
    seed : int or None, default 0
        Draws the landmarks. `None` gives a different result each time.
    n_neighbors : int, default 10
        How many of its nearest others each landmark is joined to.
    metric : str, metric object or callable, default "euclidean"
        Any metric that an index takes, or "precomputed". With that, `fit` takes a square
        distance matrix, and `transform` each object's distances to the fitted ones. Inside an
        index, the index's metric is used.
    n_landmarks : int, default 2000
        The most objects to arrange, up to 10,000. The others are placed among those.

    Attributes
    ----------
    landmarks_ : ndarray of int
        The rows of the fitted objects that were arranged.

    Examples
    --------
    >>> LaplacianEigenmaps(2).fit_transform(np.random.default_rng(0).random((30, 5))).shape
    (30, 2)
    """

    _KEEPS_SCALE = False

    def _arrange(self, metric: Distance, between: Array, count: int) -> Array:
        linked = scipy.sparse.csr_array(
            neighbour_graph(between, self.n_neighbors), dtype=np.float64
        )
        embed = require("sklearn.manifold", "scikit-learn").spectral_embedding
        self._table = np.square(between)
        return np.asarray(
            embed((linked + linked.T) / 2, n_components=count, random_state=self.seed)
        )
