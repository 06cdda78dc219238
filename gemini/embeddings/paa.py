"""Piecewise aggregate approximation."""

from typing import Self, cast

import numpy as np

from gemini.bounds.base import Bound
from gemini.bounds.envelope import Envelope
from gemini.embeddings.dct import cosine_waves
from gemini.embeddings.families.axis_count import affordable_axes
from gemini.embeddings.families.linear import LinearEmbedding
from gemini.embeddings.families.tables import Table
from gemini.metrics.base import Distance
from gemini.metrics.dtw import DTW
from gemini.metrics.families.sparse import SparseMetric
from index_store.rows import Array, Arrays, Dense, Rows

_MOST_PIECES = 64  # The most that an index picks by itself.


class PAA(LinearEmbedding):
    """The mean of each piece of a series, times the root of the piece's length.

    That factor makes piecewise aggregate approximation contractive, and tight, for Euclidean and
    cosine distance. Taken against a query's envelope, it bounds DTW too.

    Parameters
    ----------
    n_components : int, optional
        How many pieces; their lengths differ by at most one. By default `fit` makes every step
        a piece, and an index picks the number.
    seed : int or None, default 0
        Unused, since nothing is random. It is accepted so that methods can be swapped.

    Attributes
    ----------
    components_ : ndarray of shape (n_components_, width)
        The axes, one per row.

    Examples
    --------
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
        # A rotation keeps the bound, and lets each of the tree's few axes span the whole series.
        return np.asarray(cosine_waves(count, count) @ self._axes(sample, count))

    def _lower_bounds(self, metric: Distance) -> bool:
        return isinstance(metric, DTW) or super()._lower_bounds(metric)

    def _variants_to_compare(self, metric: Distance) -> list[Self]:
        return [] if isinstance(metric, SparseMetric) else super()._variants_to_compare(metric)

    def _bind(self, metric: Distance, objects: Rows) -> Bound:
        if not isinstance(metric, DTW):
            return super()._bind(metric, objects)
        series = cast(Dense, objects)
        return Envelope.fit(metric, series.width, self.n_components, series.values)

    def _restore(self, metric: Distance, arrays: Arrays) -> Bound:
        if not isinstance(metric, DTW):
            return super()._restore(metric, arrays)
        return Envelope.from_arrays(metric, metric.width or 0, arrays)
