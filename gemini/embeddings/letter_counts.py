"""Strings as their length and their counts of letters."""

from typing import TYPE_CHECKING, Any

import numpy as np

from gemini.bounds.base import Bound
from gemini.bounds.letter_counts import _RESIDUES, LENGTH, Buckets
from gemini.embeddings.families.transformer import Transformer
from gemini.metrics.base import Distance
from gemini.metrics.levenshtein import Levenshtein
from index_store.rows import Array, Arrays, Rows, checked_array

if TYPE_CHECKING:
    from sklearn.utils import Tags

DEFAULT_BUCKETS = 32


class LetterCounts(Transformer):
    """A string's length, then its counts of letters in a few buckets.

    Half the Manhattan distance between two points is a lower bound on Levenshtein distance.

    Parameters
    ----------
    n_components : int, optional
        The most buckets to use; by default 32.

    Examples
    --------
    >>> LetterCounts(2).fit_transform(["aab", "b"]).tolist()
    [[3.0, 2.0, 1.0], [1.0, 0.0, 1.0]]
    """

    def __init__(self, n_components: int | None = None) -> None:
        self.n_components = n_components

    @property
    def _accepts_sparse(self) -> bool:
        return False

    def _fit(self, objects: Any) -> None:
        self.buckets_ = self._bind(Levenshtein(), Levenshtein().read(objects).rows)

    @property
    def _input_width(self) -> int | None:
        return None

    @property
    def _output_width(self) -> int:
        return self.buckets_.n_coordinates

    def _transform(self, objects: Any) -> Array:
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

    def __sklearn_tags__(self) -> "Tags":
        tags = super().__sklearn_tags__()
        tags.input_tags.two_d_array, tags.input_tags.string = False, True
        return tags
