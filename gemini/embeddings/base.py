"""An embedding as users configure it, and the bound that it becomes on one segment."""

import copy
import inspect
from abc import ABC, abstractmethod
from numbers import Integral
from typing import Any, Self

import numpy as np

from gemini.bounds.base import Bound
from gemini.extras import require
from gemini.metrics.base import Distance
from gemini.metrics.registry import resolve_metric
from index_store.rows import Array, Arrays, Rows


class Embedding(ABC):
    """A way to reduce objects to a few coordinates.

    The constructor only stores its arguments. An index never changes the embedding it is given:
    it fits a copy to each segment.
    """

    @abstractmethod
    def fit(self, objects: Any, y: Any = None) -> Self:
        """Learn the map from `objects`. `y` is ignored."""

    @abstractmethod
    def transform(self, objects: Any) -> Array:
        """The coordinates of `objects`, one row each."""

    def fit_transform(self, objects: Any, y: Any = None) -> Array:
        """`fit`, then `transform` the same objects."""
        return self.fit(objects).transform(objects)

    def is_contractive(self, metric: Any = "euclidean") -> bool:
        """Whether an index under `metric` is exact with this embedding."""
        self._check()
        return self._lower_bounds(resolve_metric(metric))

    @abstractmethod
    def _lower_bounds(self, metric: Distance) -> bool:
        """Whether this embedding is contractive for `metric`."""

    def _applies_to(self, metric: Distance) -> bool:
        """Whether it can be bound to `metric` at all, contractive or not."""
        return True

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

    def _require_fitted(self, attribute: str) -> None:
        if not hasattr(self, attribute):
            raise ValueError(f"this {type(self).__name__} is not fitted yet; call fit first")

    def get_params(self, deep: bool = True) -> dict[str, Any]:
        """The constructor's arguments."""
        return {name: getattr(self, name) for name in inspect.signature(type(self)).parameters}

    def set_params(self, **params: Any) -> Self:
        """Change constructor arguments."""
        for name, value in params.items():
            if name not in self.get_params():
                raise ValueError(f"{type(self).__name__} has no parameter {name!r}")
            setattr(self, name, value)
        return self

    def _unfitted(self, **changes: Any) -> Self:
        """A new embedding with the same arguments, but for `changes`."""
        return type(self)(**(copy.deepcopy(self.get_params(deep=False)) | changes))

    def __sklearn_tags__(self) -> Any:
        utils = require("sklearn.utils", "scikit-learn")
        tags = utils.Tags(None, utils.TargetTags(required=False), utils.TransformerTags())
        tags.input_tags.pairwise = getattr(self, "metric", None) == "precomputed"
        return tags

    def __repr__(self) -> str:
        defaults = inspect.signature(type(self)).parameters
        given = self.get_params(deep=False).items()
        shown = (f"{k}={v!r}" for k, v in given if not np.array_equal(v, defaults[k].default))
        return f"{type(self).__name__}({', '.join(shown)})"
