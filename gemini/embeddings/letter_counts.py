"""Strings as their length and their counts of letters."""

from typing import Any, Self

import numpy as np

from gemini.bounds.base import Bound
from gemini.bounds.letter_counts import _RESIDUES, LENGTH, Buckets
from gemini.embeddings.base import Embedding
from gemini.metrics.base import Distance
from gemini.metrics.levenshtein import Levenshtein
from index_store.rows import Array, Arrays, Rows, checked_array

DEFAULT_BUCKETS = 32


class LetterCounts(Embedding):
    """A string's length, then its counts of letters in up to `n_components` buckets.

    Half the Manhattan distance of two points is a lower bound on Levenshtein distance.

    >>> LetterCounts(2).fit_transform(["aab", "b"]).tolist()
    [[3.0, 2.0, 1.0], [1.0, 0.0, 1.0]]
    """

    def __init__(self, n_components: int | None = None) -> None:
        self.n_components = n_components

    def fit(self, objects: Any, y: Any = None) -> Self:
        self._check()
        self.buckets_ = self._bind(Levenshtein(), Levenshtein().read(objects).rows)
        return self

    def transform(self, objects: Any) -> Array:
        self._require_fitted("buckets_")
        rows, single = Levenshtein().read(objects)
        points = self.buckets_.points(rows)
        return points[0] if single else points

    def _lower_bounds(self, metric: Distance) -> bool:
        return isinstance(metric, Levenshtein)

    def _applies_to(self, metric: Distance) -> bool:
        return self._lower_bounds(metric)

    def _bind(self, metric: Distance, objects: Rows) -> Buckets:
        if not self._lower_bounds(metric):
            raise ValueError(f"LetterCounts needs the metric levenshtein, not {metric!r}")
        return Buckets.fit(objects, self.n_components or DEFAULT_BUCKETS)

    def _restore(self, metric: Distance, arrays: Arrays) -> Bound:
        axis_of = checked_array(arrays, "axis_of", np.uint8, _RESIDUES)
        if axis_of.min() == LENGTH:
            raise ValueError("the array 'axis_of' counts a letter as the length")
        return Buckets(axis_of)
