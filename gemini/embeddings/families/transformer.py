"""scikit-learn's protocol for transformers, without inheriting from its classes.

Importing scikit-learn takes a second, and every index imports the embeddings. So scikit-learn is
only looked up in `sys.modules`: a program that has not imported it cannot have changed its
configuration, and cannot be waiting to catch one of its errors.
"""

import sys
from abc import abstractmethod
from collections.abc import Callable, Hashable, Sequence
from importlib import import_module
from typing import TYPE_CHECKING, Any, Literal, Self, TypeVar, cast

import numpy as np

from gemini.embeddings.base import Embedding, check_choice
from gemini.embeddings.families.columns import check_columns, column_names
from index_store.rows import Array

if TYPE_CHECKING:
    from sklearn.utils import Tags

_OUTPUTS = ("default", "pandas", "polars")
Result = TypeVar("Result")


class Transformer(Embedding):
    """The public calls of every built-in embedding. A subclass writes `_fit` and `_transform`."""

    _names: Sequence[Hashable] = ()  # Of the fitted columns.

    @abstractmethod
    def _fit(self, objects: Any) -> object:
        """Learn from users' objects. The constructor's arguments have been checked."""

    @abstractmethod
    def _transform(self, objects: Any) -> Array:
        """The coordinates of users' objects."""

    def _fit_transform(self, objects: Any) -> Array:
        self._fit(objects)
        return self._transform(objects)

    @property
    @abstractmethod
    def _input_width(self) -> int | None:
        """How many columns the fitted objects had, if they were vectors."""

    @property
    @abstractmethod
    def _output_width(self) -> int:
        """How many coordinates `transform` gives. Before `fit`, an `AttributeError`."""

    @property
    def _accepts_sparse(self) -> bool:
        return True

    def fit(self, objects: Any, y: object = None) -> Self:
        """Learn the map from objects.

        Parameters
        ----------
        objects : array_like, sparse array, data frame or list
            One object per row, in a form that the method takes.
        y : ignored
            Accepted for scikit-learn's pipelines.

        Returns
        -------
        self
            This embedding, fitted.

        Raises
        ------
        TypeError, ValueError
            If an argument of the constructor or an object is bad, or there are no objects.

        Examples
        --------
        >>> from gemini.embeddings import PCA
        >>> PCA(1).fit([[0, 0], [3, 4], [6, 8]]).components_.round(9).tolist()
        [[0.6, 0.8]]
        """
        self._check()
        self._check_form(objects)
        self._fit(objects)
        self._names = column_names(objects)
        return self

    def transform(self, objects: Any) -> Array:
        """Give the coordinates of objects, which need not be the fitted ones.

        Parameters
        ----------
        objects : array_like, sparse array, data frame or list
            One object per row, or a single object.

        Returns
        -------
        ndarray or data frame
            One row per object, in the container that `set_output` chose. A single object gives
            a 1-D array.

        Raises
        ------
        ValueError
            If the embedding is not fitted, an object is bad, or the columns differ from the
            fitted ones in number, names or order.

        Examples
        --------
        >>> from gemini.embeddings import PCA
        >>> PCA(1).fit([[0, 0], [3, 4], [6, 8]]).transform([[9, 12]]).round(9).tolist()
        [[10.0]]
        """
        self._require_fitted()
        return self._in_container(self._checked(self._transform, objects), objects)

    def fit_transform(self, objects: Any, y: object = None) -> Array:
        self._check()
        self._check_form(objects)
        points = self._fit_transform(objects)
        self._names = column_names(objects)
        return self._in_container(points, objects)

    def get_feature_names_out(self, input_features: Sequence[str] | None = None) -> Array:
        """Name the coordinates, after the method and their position.

        Parameters
        ----------
        input_features : sequence of str, optional
            The names of the fitted columns.

        Returns
        -------
        ndarray of str objects
            One name per coordinate.

        Raises
        ------
        ValueError
            If the embedding is not fitted, or `input_features` are not the fitted columns.

        Examples
        --------
        >>> from gemini.embeddings import PCA
        >>> PCA(2).fit(np.eye(3)).get_feature_names_out().tolist()
        ['pca0', 'pca1']
        """
        self._require_fitted()
        names = getattr(self, "feature_names_in_", None)
        if input_features is not None:
            if names is not None and list(names) != list(input_features):
                raise ValueError("input_features is not equal to feature_names_in_")
            if self._input_width not in (None, len(input_features)):
                raise ValueError(
                    "input_features should have length equal to number of features "
                    f"({self._input_width}), got {len(input_features)}"
                )
            names = input_features
        return np.array(self._output_names(names), object)

    def set_output(
        self, *, transform: Literal["default", "pandas", "polars"] | None = None
    ) -> Self:
        """Choose what `transform` and `fit_transform` return.

        Until this is called, scikit-learn's `transform_output` setting decides.

        Parameters
        ----------
        transform : {"default", "pandas", "polars"}, optional
            An array, or a data frame of that library. `None` changes nothing.

        Returns
        -------
        self
            This embedding.

        Raises
        ------
        ValueError
            If `transform` is none of the choices.

        Examples
        --------
        >>> from gemini.embeddings import PCA
        >>> PCA(2).set_output(transform="pandas").fit_transform(np.eye(3)).columns.tolist()
        ['pca0', 'pca1']
        """
        if transform is not None:
            check_choice("transform", transform, _OUTPUTS)
            self._sklearn_output_config = {"transform": transform}  # `clone` copies this name.
        return self

    @property
    def n_features_in_(self) -> int:
        """How many columns the fitted objects had. It exists only if they were vectors."""
        if not self.__sklearn_is_fitted__() or self._input_width is None:
            raise AttributeError(f"this {type(self).__name__} has not been fitted to vectors")
        return self._input_width

    @property
    def feature_names_in_(self) -> Array:
        """The names of the fitted columns. It exists only if they were all strings."""
        is_named = self._names and all(isinstance(name, str) for name in self._names)
        if not is_named or len(self._names) != self.n_features_in_:
            raise AttributeError(f"this {type(self).__name__} has not been fitted to named columns")
        return np.array(self._names, object)

    def _output_names(self, input_names: Sequence[str] | None) -> list[str]:
        return [f"{type(self).__name__.lower()}{at}" for at in range(self._output_width)]

    def _check_form(self, objects: object) -> None:
        if hasattr(objects, "tocsr") and not self._accepts_sparse:
            raise TypeError(f"{self!r} does not take sparse data: call toarray()")

    def _checked(self, use: Callable[[Any], Result], objects: Any) -> Result:
        """`use(objects)`, unless their columns are not the fitted ones."""
        self._check_form(objects)
        check_columns(objects, self._names)
        try:
            return use(objects)
        except ValueError as error:
            shape: Sequence[int] = () if column_names(objects) else getattr(objects, "shape", ())
            if len(shape) != 2 or self._input_width in (None, shape[1]):
                raise
            raise ValueError(
                f"X has {shape[1]} features, but {type(self).__name__} is expecting "
                f"{self._input_width} features as input ({error})"
            ) from None

    def _in_container(self, points: Array, objects: Any) -> Array:
        output = getattr(self, "_sklearn_output_config", {}).get("transform")
        # Another thread may be half way through importing it.
        if output is None and (config := getattr(sys.modules.get("sklearn"), "get_config", None)):
            output = config()["transform_output"]
        if output in (None, "default") or points.ndim == 1:
            return points
        check_choice("transform_output", output, _OUTPUTS)
        library, names = import_module(output), self.get_feature_names_out().tolist()
        if output == "polars":
            return cast(Array, library.DataFrame(points, schema=names, orient="row"))
        labels = objects.index if hasattr(objects, "iloc") and len(objects) == len(points) else None
        return cast(Array, library.DataFrame(points, index=labels, columns=names))

    def _require_fitted(self) -> None:
        if not self.__sklearn_is_fitted__():
            error = getattr(sys.modules.get("sklearn.exceptions"), "NotFittedError", ValueError)
            raise error(f"this {type(self).__name__} is not fitted yet; call fit first")

    def __sklearn_is_fitted__(self) -> bool:
        return hasattr(self, "_output_width")

    def __sklearn_tags__(self) -> "Tags":
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = self._accepts_sparse
        tags.input_tags.pairwise = getattr(self, "metric", None) == "precomputed"
        tags.input_tags.positive_only = tags.input_tags.pairwise
        return tags
