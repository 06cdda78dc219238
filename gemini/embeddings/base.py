"""An embedding as users configure it, and the bound that it becomes on one segment."""

import copy
import inspect
from abc import ABC, abstractmethod
from numbers import Integral
from typing import TYPE_CHECKING, Any, Self

from gemini.bounds.base import Bound
from gemini.extras import require
from gemini.metrics.base import Distance
from gemini.metrics.registry import MetricLike, resolve_metric
from index_store.rows import Array, Arrays, Rows

if TYPE_CHECKING:
    from sklearn.utils import Tags


def check_choice(name: str, value: object, choices: tuple[object, ...]) -> None:
    """Refuse an argument that is none of the choices."""
    if value not in choices:
        raise ValueError(f"{name} must be one of {', '.join(map(repr, choices))}, not {value!r}")


class Embedding(ABC):
    """A way to reduce objects to a few coordinates.

    The constructor only stores its arguments. An index never changes the embedding it is given:
    it fits a copy to each segment.
    """

    @abstractmethod
    def fit(self, objects: Any, y: object = None) -> Self:
        """Learn the map from `objects`. `y` is ignored."""

    @abstractmethod
    def transform(self, objects: Any) -> Array:
        """The coordinates of `objects`, one row each."""

    def fit_transform(self, objects: Any, y: object = None) -> Array:
        """Learn the map from objects, and give their coordinates.

        Parameters
        ----------
        objects : array_like, sparse array, data frame or list
            One object per row, in a form that the method takes.
        y : ignored
            Accepted for scikit-learn's pipelines.

        Returns
        -------
        ndarray or data frame
            What `transform` gives for the same objects.

        Raises
        ------
        TypeError, ValueError
            As `fit` does.

        Examples
        --------
        >>> import numpy as np
        >>> from gemini.embeddings import PCA
        >>> PCA(2).fit_transform(np.eye(5)).shape
        (5, 2)
        """
        return self.fit(objects).transform(objects)

    def is_contractive(self, metric: MetricLike = "euclidean") -> bool:
        """Say whether an index under a metric is exact with this embedding.

        Parameters
        ----------
        metric : str, metric object or callable, default "euclidean"
            Any metric that an index takes.

        Returns
        -------
        bool
            Whether the coordinates give a proven lower bound on that distance.

        Raises
        ------
        TypeError, ValueError
            If the metric is unknown, or an argument of the constructor is bad.

        Examples
        --------
        >>> from gemini.embeddings import PCA
        >>> PCA().is_contractive("cosine"), PCA().is_contractive("manhattan")
        (True, False)
        """
        self._check()
        return self._lower_bounds(resolve_metric(metric))

    @abstractmethod
    def _lower_bounds(self, metric: Distance) -> bool:
        """Whether this embedding is contractive for `metric`."""

    def _applies_to(self, metric: Distance) -> bool:
        """Whether it can be bound to `metric` at all, contractive or not."""
        return True

    def _variants_to_compare(self, metric: Distance) -> list[Self]:
        """What `quality.compare` tries by default; asked of an embedding with no arguments."""
        return [self] if self._lower_bounds(metric) else []

    @abstractmethod
    def _bind(self, metric: Distance, objects: Rows) -> Bound:
        """Fit a bound to one or more objects, leaving this embedding as it is."""

    @abstractmethod
    def _restore(self, metric: Distance, arrays: Arrays) -> Bound:
        """The bound that gave `arrays`. Raises `ValueError` if they are malformed."""

    def _check(self) -> None:
        """Refuse bad constructor arguments."""
        count = getattr(self, "n_components", None)
        if count is None:
            return
        if isinstance(count, bool) or not isinstance(count, Integral):
            raise TypeError(f"n_components must be a whole number or None, not {count!r}")
        if int(count) < 1:
            raise ValueError(f"n_components must be at least 1, not {count}")

    def get_params(self, deep: bool = True) -> dict[str, Any]:
        """Give the constructor's arguments.

        Parameters
        ----------
        deep : bool, default True
            Whether to add those of an inner embedding, under names such as `reducer__seed`.

        Returns
        -------
        dict
            The arguments by name.

        Examples
        --------
        >>> from gemini.embeddings import DCT
        >>> DCT(4).get_params()
        {'n_components': 4, 'seed': 0}
        """
        params = {name: getattr(self, name) for name in inspect.signature(type(self)).parameters}
        for name, part in list(params.items()):
            if deep and isinstance(part, Embedding):
                params |= {f"{name}__{key}": value for key, value in part.get_params().items()}
        return params

    def set_params(self, **params: object) -> Self:
        """Change the constructor's arguments. They take effect at the next `fit`.

        Parameters
        ----------
        **params
            New values, under the names that `get_params` gives.

        Returns
        -------
        self
            This embedding.

        Raises
        ------
        ValueError
            If there is no argument of such a name.

        Examples
        --------
        >>> from gemini.embeddings import DCT
        >>> DCT(4).set_params(n_components=8)
        DCT(n_components=8)
        """
        for name in sorted(params):  # So that `reducer` is set before `reducer__seed`.
            owner, _, inner = name.partition("__")
            if inner and isinstance(part := getattr(self, owner, None), Embedding):
                part.set_params(**{inner: params[name]})
            elif name in self.get_params(deep=False):
                setattr(self, name, params[name])
            else:
                raise ValueError(f"{type(self).__name__} has no parameter {name!r}")
        return self

    def _unfitted(self, **changes: object) -> Self:
        """A new embedding with the same arguments, but for `changes`."""
        return type(self)(**(copy.deepcopy(self.get_params(deep=False)) | changes))

    def __sklearn_tags__(self) -> "Tags":
        utils = require("sklearn.utils", "scikit-learn")
        tags = utils.Tags(None, utils.TargetTags(required=False), utils.TransformerTags())
        # Input is checked by this library's rules and not scikit-learn's: a 1-D array is one
        # object, and an error names the row.
        tags.no_validation = True
        return tags

    def __repr__(self) -> str:
        defaults = inspect.signature(type(self)).parameters
        given = self.get_params(deep=False).items()
        shown = (f"{k}={v!r}" for k, v in given if repr(v) != repr(defaults[k].default))
        return f"{type(self).__name__}({', '.join(shown)})"
