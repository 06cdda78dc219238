"""Laplacian eigenmaps (Belkin and Niyogi, 2003)."""

import numpy as np
import scipy

from gemini.embeddings.families.landmarks import GraphEmbedding, neighbour_graph
from gemini.extras import require
from gemini.metrics.base import Distance
from index_store.rows import Array


class LaplacianEigenmaps(GraphEmbedding):
    """The smoothest functions on the graph of near neighbours. Not contractive.

    `metric` and `n_landmarks` are as for `MDS`. The coordinates have no unit.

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
