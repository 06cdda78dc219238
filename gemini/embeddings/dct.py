"""The discrete cosine transform."""

import numpy as np

from gemini.embeddings.families.linear import LinearEmbedding
from gemini.embeddings.families.tables import Table
from index_store.rows import Array


def cosine_waves(count: int, width: int) -> Array:
    """The first `count` rows of the orthonormal DCT-II matrix."""
    # Whole periods are taken off in integers, which keeps long rows orthogonal.
    quarters = np.outer(np.arange(count), 2 * np.arange(width) + 1) % (4 * width)
    waves = np.cos(quarters * (np.pi / (2 * width))) * np.sqrt(2 / width)
    waves[0] = np.sqrt(1 / width)
    return np.asarray(waves)


class DCT(LinearEmbedding):
    """The lowest frequencies of a series. Contractive for Euclidean and cosine distance.

    >>> DCT(1).fit_transform([[1, 1, 1, 1]]).tolist()
    [[2.0]]
    """

    def __init__(self, n_components: int | None = None, seed: int | None = 0) -> None:
        self.n_components = n_components
        self.seed = seed

    def _axes(self, values: Table, count: int) -> Array:
        return cosine_waves(count, values.shape[1])
