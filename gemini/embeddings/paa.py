"""Piecewise aggregate approximation."""

import numpy as np

from gemini.embeddings.axis_count import affordable_axes
from gemini.embeddings.dct import cosine_waves
from gemini.embeddings.linear import LinearEmbedding
from gemini.embeddings.tables import Table
from index_store.rows import Array

_MOST_PIECES = 64  # That an index takes unasked.


class PAA(LinearEmbedding):
    """The mean of each of `n_components` pieces of a series, times the root of its length.

    That factor makes it contractive, and tight, for Euclidean and cosine distance. The pieces'
    lengths differ by at most one.

    >>> PAA(2).fit_transform([[1, 1, 1, 1, 2, 2, 4, 4]]).tolist()
    [[2.0, 6.0]]
    """

    def __init__(self, n_components: int | None = None, seed: int | None = 0) -> None:
        self.n_components = n_components
        self.seed = seed

    def _axes(self, values: Table, count: int) -> Array:
        width = values.shape[1]
        pieces = np.arange(width) * count // width == np.arange(count)[:, None]
        return np.asarray(pieces / np.sqrt(pieces.sum(axis=1, keepdims=True)))

    def _index_axes(self, sample: Array, n_objects: int) -> Array:
        width = sample.shape[1]
        count = min(
            self.n_components or min(affordable_axes(n_objects, width), _MOST_PIECES), width
        )
        # The same bound, turned so that the tree's few axes each see the whole series.
        return np.asarray(cosine_waves(count, count) @ self._axes(sample, count))
