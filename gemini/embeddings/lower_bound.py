"""The base class for a user's own embedding, and what turns one into a bound."""

import copy
from abc import abstractmethod
from numbers import Real
from typing import TYPE_CHECKING, Any, Self, cast

import numpy as np

from gemini.bounds.base import Bound, Features
from gemini.embeddings.base import Embedding
from gemini.inputs.objects import Objects
from gemini.metrics.axioms import refusal, show, spot_sample, worst
from gemini.metrics.base import Distance
from gemini.metrics.families.dense import VectorMetric
from gemini.metrics.python import check_tolerance
from index_store.native.rounding import ROUNDOFF_64, SMALLEST_64
from index_store.rows import Array, Arrays, Rows, add_prefix, checked_array, strip_prefix

if TYPE_CHECKING:
    from sklearn.utils import Tags

_FIT_SAMPLE = 10_000


class LowerBound(Embedding):
    """The base class for your own embedding: subclass it and write `transform`.

    Two points must be no farther apart than their objects are under the index's metric. An index
    tests that on a sample.

    Attributes
    ----------
    norm : float, default 2
        The Minkowski norm, from 1 to infinity, under which points are compared.
    tolerance : float, default 1e-6
        The share of a point's size by which rounding may move it.

    Examples
    --------
    >>> class Ends(LowerBound):
    ...     def transform(self, objects):
    ...         return objects[:, [0, -1]]
    >>> Ends().fit_transform(np.array([[1, 2, 3]])).tolist()
    [[1, 3]]
    """

    norm: float = 2.0
    tolerance: float = 1e-6
    _compiled = False

    def fit(self, objects: Any, y: object = None) -> Self:
        """Learn from a sample of the objects. Overriding this is optional.

        An index runs it on a copy for each segment, and stores the attributes that it sets.

        Parameters
        ----------
        objects : ndarray or list
            Vectors as a float64 array, or other objects as a list.
        y : ignored
            Accepted for scikit-learn's pipelines.

        Returns
        -------
        self
            This embedding.

        Examples
        --------
        >>> class Widest(LowerBound):
        ...     def fit(self, objects, y=None):
        ...         self.column_ = objects.std(axis=0).argmax()
        ...         return self
        ...     def transform(self, objects):
        ...         return objects[:, [self.column_]]
        >>> Widest().fit_transform(np.array([[1, 0], [2, 9]])).tolist()
        [[0], [9]]
        """
        return self

    @abstractmethod
    def transform(self, objects: Any) -> Array:
        """Map a batch of objects to one point each. A subclass must write this.

        Parameters
        ----------
        objects : ndarray or list
            Vectors as a float64 array, or other objects as a list.

        Returns
        -------
        array_like
            One row of finite coordinates, or one number, per object.

        Examples
        --------
        >>> class Length(LowerBound):
        ...     def transform(self, objects):
        ...         return [len(word) for word in objects]
        >>> import gemini
        >>> index = gemini.Index.build(["cat", "horse"], "levenshtein", embedding=Length())
        >>> index.search("house", k=1).ids.tolist()
        [1]
        """

    def _check(self) -> None:
        if not isinstance(self.norm, Real) or not self.norm >= 1:
            raise ValueError(f"the norm of {self!r} must be from 1 to infinity, not {self.norm!r}")
        check_tolerance(self.tolerance)

    def _lower_bounds(self, metric: Distance) -> bool:
        return True  # The subclass promises it, and `OwnBound.spot_check` tests it on a sample.

    def _learned(self, metric: Distance, objects: Rows) -> dict[str, Any]:
        """The attributes that `fit` may have set or changed."""
        if type(self).fit is LowerBound.fit:
            return {}
        fitted, given = copy.deepcopy(self), vars(self)
        fitted.fit(_exported(metric, objects.sample(_FIT_SAMPLE)))
        return {
            name: value
            for name, value in vars(fitted).items()
            if name.endswith("_") or name not in given or value is not given[name]
        }

    def _bind(self, metric: Distance, objects: Rows) -> Bound:
        learned = [part for pair in self._learned(metric, objects).items() for part in pair]
        bound = OwnBound(self, metric, Objects.encoding(learned), None)
        bound.embed(objects.part(slice(0, 1)), False)
        return bound

    def _restore(self, metric: Distance, arrays: Arrays) -> Bound:
        width = int(checked_array(arrays, "width", np.int64, 1)[0])
        return OwnBound(self, metric, Objects.from_arrays(strip_prefix("learned", arrays)), width)

    def __sklearn_tags__(self) -> "Tags":
        tags = super().__sklearn_tags__()
        tags.requires_fit = type(self).fit is not LowerBound.fit
        return tags

    def __repr__(self) -> str:
        return type(self).__name__


def _exported(metric: Distance, objects: Rows) -> Any:
    """Vectors go to a user's code as a float64 copy, which cannot wrap or reach the store."""
    batch = metric.export(objects)
    return np.array(batch, np.float64) if isinstance(metric, VectorMetric) else batch


class OwnBound(Bound):
    """A `LowerBound` with the attributes `learned`, as names and values in turn."""

    def __init__(
        self, embedding: LowerBound, metric: Distance, learned: Objects, width: int | None
    ) -> None:
        self._embedding, self._metric = copy.copy(embedding), metric
        self._learned, self._width = learned, width
        parts = learned.copies(range(len(learned)))
        vars(self._embedding).update(zip(parts[::2], parts[1::2], strict=True))
        self.norm = float(self._embedding.norm)

    @property
    def n_coordinates(self) -> int:
        return cast(int, self._width)

    def _points(self, objects: Rows) -> Array:
        given = np.asarray(self._embedding.transform(_exported(self._metric, objects)))
        points, name = (
            given[:, None] if given.ndim == 1 else given,
            f"{self._embedding!r}.transform",
        )
        if points.dtype.kind not in "biuf":
            raise TypeError(f"{name} must give real numbers, not {show(given)}")
        if self._width is None and points.ndim == 2 and points.size:
            self._width = points.shape[1]
        if points.shape != (len(objects), self._width):
            raise ValueError(
                f"{name} gave shape {given.shape} for {len(objects)} objects; "
                f"expected ({len(objects)}, {self._width or 'coordinates'})"
            )
        if not np.isfinite(points).all():
            row = int(np.isfinite(points).all(axis=1).argmin())
            culprit = self._metric.export(objects)[row]
            raise ValueError(f"{name} gave {show(points[row])} for {show(culprit)}")
        return np.array(points, np.float64)

    def embed(self, objects: Rows, is_query: bool) -> Features:
        points = self._points(objects)
        share = self._embedding.tolerance + 2 * ROUNDOFF_64
        return Features(points, _lengths(points, self.norm) * share + SMALLEST_64)

    def feature_radius(self, cutoff: float, queries: Rows, query: int) -> float:
        return max(cutoff, 0.0) * (1 + 2 * (self._metric.relative_error + ROUNDOFF_64))

    def spot_check(self, objects: Rows) -> None:
        sample = spot_sample(self._metric, objects)
        points, errors = self.embed(sample.rows, False)
        gaps = _lengths(points[:, None] - points, self.norm)
        surely = gaps * (1 - 2 * (self.n_coordinates + 16) * ROUNDOFF_64) - errors - errors[:, None]
        if rows := worst(surely - sample.distances * (1 + 2 * self._metric.relative_error)):
            claim = (
                f"{self._embedding!r} is not a lower bound: it puts a and b {gaps[rows]} apart "
                f"under norm {self.norm:g}, but their distance is {sample.distances[rows]}"
            )
            raise refusal(claim, sample, rows, "Pass exact=False to accept missed neighbours.")

    def to_arrays(self) -> dict[str, Array]:
        width = np.array([self._width], np.int64)
        return {"width": width} | add_prefix("learned", self._learned.to_arrays())


def _lengths(vectors: Array, norm: float) -> Array:
    """Minkowski norms along the last axis, scaled so that no power overflows."""
    largest = np.abs(vectors).max(axis=-1)
    shares = vectors / np.where(largest > 0, largest, 1)[..., None]
    return np.asarray(largest * np.linalg.norm(shares, norm, axis=-1))
