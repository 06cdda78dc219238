"""The discrete cosine transform."""

from typing import Self

import numpy as np

from gemini.embeddings.families.linear import LinearEmbedding
from gemini.embeddings.families.tables import Table
from gemini.metrics.base import Distance
from gemini.metrics.families.sparse import SparseMetric
from index_store.rows import Array


def cosine_waves(count: int, width: int) -> Array:
    """The first `count` rows of the orthonormal DCT-II matrix."""
    # Whole periods are taken off in integers, which keeps long rows orthogonal.
    quarters = np.outer(np.arange(count), 2 * np.arange(width) + 1) % (4 * width)
    waves = np.cos(quarters * (np.pi / (2 * width))) * np.sqrt(2 / width)
    waves[0] = np.sqrt(1 / width)
    return np.asarray(waves)


class DCT(LinearEmbedding):
    """The lowest frequencies of a series, by the discrete cosine transform.

    It learns nothing from the data. It is contractive for Euclidean and cosine distance.

    Parameters
    ----------
    n_components : int, optional
        How many frequencies to keep. By default `fit` keeps all, and an index picks the number.
    seed : int or None, default 0
        Unused, since nothing is random. It is accepted so that methods can be swapped.

    Attributes
    ----------
    components_ : ndarray of shape (n_components_, width)
        The axes, one per row.

    Examples
    --------
    >>> DCT(1).fit_transform([[1, 1, 1, 1]]).tolist()
    [[2.0]]
    """

    def __init__(self, n_components: int | None = None, seed: int | None = 0) -> None:
        self.n_components = n_components
        self.seed = seed

    def _variants_to_compare(self, metric: Distance) -> list[Self]:
        return [] if isinstance(metric, SparseMetric) else super()._variants_to_compare(metric)

    def _axes(self, values: Table, count: int) -> Array:
        return cosine_waves(count, values.shape[1])
