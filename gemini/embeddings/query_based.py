"""Query-based reduction (Nsang and Ralescu)."""

from collections.abc import Iterable, Sequence
from numbers import Integral
from typing import Any

import numpy as np

from gemini.embeddings.families.columns import column_names
from gemini.embeddings.families.linear import LinearEmbedding
from gemini.embeddings.families.tables import Table, densified, refuse_unless_finite
from gemini.embeddings.pca import PCA
from gemini.metrics.base import Distance
from index_store.rows import Array


class QueryBased(LinearEmbedding):
    """Keep some columns as they are and reduce the others, so a query on the former still runs.

    It is contractive if the reducer is.

    Parameters
    ----------
    keep : list of int or str
        The positions of the columns to keep, or their names if the table is a data frame. They
        come first, in this order.
    reducer : linear embedding, optional
        Reduces the other columns; by default `PCA(0.95)`.

    Attributes
    ----------
    reducer_ : linear embedding
        The fitted copy of the reducer.

    Examples
    --------
    >>> QueryBased([2], PCA(1)).fit_transform([[0, 0, 7], [3, 4, 5]]).round(9).tolist()
    [[7.0, -2.5], [5.0, 2.5]]
    """

    reducer_: LinearEmbedding

    def __init__(self, keep: Sequence[int | str], reducer: LinearEmbedding | None = None) -> None:
        self.keep = keep
        self.reducer = reducer

    @property
    def _reducer(self) -> LinearEmbedding:
        return PCA(0.95) if self.reducer is None else self.reducer

    @property
    def _is_orthonormal(self) -> bool:
        return self._reducer._is_orthonormal

    def _check(self) -> None:
        if isinstance(self.keep, str) or not isinstance(self.keep, Iterable):
            raise TypeError(f"keep must be a list of columns, not {self.keep!r}")
        for column in self.keep:
            if isinstance(column, bool) or not isinstance(column, Integral | str):
                raise TypeError(f"keep must hold positions or names of columns, not {column!r}")
        if not isinstance(self._reducer, LinearEmbedding):
            raise TypeError(
                f"reducer must be linear, like PCA or RandomProjection, not {self.reducer!r}"
            )
        self._reducer._check()

    def _columns(self, width: int) -> tuple[Array, Array]:
        """The positions of the kept columns, and of the others."""
        kept: list[int] = []
        for column in self.keep:
            if isinstance(column, str):
                if column not in self._names:
                    known = ", ".join(map(repr, self._names)) or "unnamed here, so give positions"
                    raise ValueError(f"there is no column {column!r}; the columns are {known}")
                position = self._names.index(column)
            elif -width <= column < width:
                position = int(column) % width
            else:
                raise ValueError(f"there is no column {column}; the table has {width}")
            if position in kept:
                raise ValueError(f"keep names column {column!r} twice")
            kept.append(position)
        return np.array(kept, int), np.setdiff1d(np.arange(width), kept)

    def _joined(self, width: int, others: Array) -> Array:
        """One axis for each kept column, then the axes of the other columns."""
        kept, rest = self._columns(width)
        axes = np.zeros((len(kept) + len(others), width))
        axes[np.arange(len(kept)), kept] = 1
        axes[len(kept) :, rest] = others
        return axes

    def _fit(self, objects: Any) -> None:
        self._names = column_names(objects)  # `keep` may refer to them.
        super()._fit(objects)

    def _fit_transform(self, objects: Any) -> Array:
        self._fit(objects)  # Not on a float copy, which would lose the names and large integers.
        return self._transform(objects)

    def _output_names(self, input_names: Sequence[str] | None) -> list[str]:
        kept = self._columns(len(self.mean_))[0]
        names = [f"x{at}" if input_names is None else input_names[at] for at in kept]
        return names + super()._output_names(input_names)[: self.n_components_ - len(kept)]

    def _transform(self, objects: Any) -> Array:
        coordinates = super()._transform(objects)
        for at, column in enumerate(self._columns(len(self.mean_))[0]):
            if (np.abs(coordinates[..., at]) >= 2.0**53).any():
                _refuse_rounding(objects, column)
        return coordinates

    def _learn(self, values: Table) -> None:
        refuse_unless_finite(values)
        width = values.shape[1]
        rest, mean, others = self._columns(width)[1], np.zeros(width), np.empty((0, 0))
        if len(rest):
            self.reducer_ = self._reducer._unfitted().fit(values[:, rest])
            mean[rest], others = self.reducer_.mean_, self.reducer_.components_
            self._is_far = self.reducer_._is_far
        self._adopt(self._joined(width, others), mean)

    def _lower_bounds(self, metric: Distance) -> bool:
        # An index asks as soon as it knows the width, which is the time to refuse a bad column.
        if (width := getattr(metric, "width", None)) is not None:
            self._unfitted()._columns(width)
        return super()._lower_bounds(metric)

    def _axes(self, values: Table, count: int) -> Array:
        return self._index_axes(values, values.shape[0])[:count]

    def _index_axes(self, sample: Array, n_objects: int) -> Array:
        rest, others = self._columns(sample.shape[1])[1], np.empty((0, 0))
        if len(rest):
            others = self._reducer._index_axes(sample[:, rest], n_objects)
        return self._joined(sample.shape[1], others)


def _refuse_rounding(objects: Any, column: int) -> None:
    """Refuse a kept column of whole numbers, such as ids, that float64 would change."""
    if hasattr(objects, "iloc") and objects.ndim == 2:
        numbers = objects.iloc[:, column].tolist()
    elif hasattr(objects, "tocsr"):
        numbers = np.atleast_2d(densified(objects))[:, column].tolist()
    else:
        numbers = np.atleast_2d(np.asarray(objects, object))[:, column].tolist()
    for row, number in enumerate(numbers):
        if isinstance(number, Integral) and float(number) != int(number):
            raise ValueError(
                f"row {row} holds {number} in kept column {column}, which float64 would round"
            )
