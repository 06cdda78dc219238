"""Projection on random axes."""

import numpy as np

from gemini.embeddings.linear import LinearEmbedding
from index_store.rows import Array


class RandomProjection(LinearEmbedding):
    """Project on random orthonormal axes. Contractive for Euclidean and cosine distance.

    It learns nothing from the data, so it is the quickest to fit and the loosest bound.

    >>> RandomProjection(2).fit_transform(np.eye(5)).shape
    (5, 2)
    """

    def __init__(self, n_components: int | None = None, seed: int | None = 0) -> None:
        self.n_components = n_components
        self.seed = seed

    def _axes(self, centred: Array, count: int) -> Array:
        directions = np.random.default_rng(self.seed).standard_normal((centred.shape[1], count))
        return np.asarray(np.linalg.qr(directions)[0].T)
