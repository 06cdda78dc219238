"""One reduction after another."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from gemini.bounds.base import Bound
from gemini.bounds.composed import Composed
from gemini.embeddings.families.linear import Projecting
from gemini.embeddings.families.reduction import FIT_SAMPLE, Reduction, euclidean
from gemini.metrics.base import Distance
from index_store.rows import Array, Arrays, Dense, Rows, strip_prefix

if TYPE_CHECKING:
    from sklearn.utils import Tags


class Chain(Projecting):
    """Apply several reductions, each to what the one before gave.

    It is contractive for a metric if the first step is, and the others are for Euclidean distance.

    Parameters
    ----------
    steps : list of embeddings
        The reductions in order. They are left unfitted. `LocalPCA` can only be the last.

    Attributes
    ----------
    steps_ : list of embeddings
        The fitted copies of the steps.

    Examples
    --------
    >>> from gemini.embeddings import PCA, RandomProjection
    >>> Chain([RandomProjection(4), PCA(2)]).fit_transform(np.eye(9)).shape
    (9, 2)
    """

    steps_: list[Reduction]

    def __init__(self, steps: Sequence[Reduction]) -> None:
        self.steps = steps

    def _check(self) -> None:
        if not isinstance(self.steps, list | tuple):
            raise TypeError(f"steps must be a list of reductions, not {self.steps!r}")
        if not self.steps:
            raise ValueError("a Chain needs at least one step")
        for step in self.steps:
            if not isinstance(step, Reduction):
                raise TypeError(f"{step!r} is not a reduction that can be chained")
            step._check()
        for step in self.steps[:-1]:
            if not step._has_one_space:
                raise ValueError(f"{step!r} gives local coordinates, so it must be the last step")

    @property
    def _has_one_space(self) -> bool:
        return self.steps[-1]._has_one_space

    @property
    def _accepts_sparse(self) -> bool:
        return self.steps[0]._accepts_sparse

    def _fresh_steps(self) -> list[Reduction]:
        return [step._unfitted().set_output(transform="default") for step in self.steps]

    def _fit(self, objects: Any) -> None:
        steps = self._fresh_steps()
        for step in steps[:-1]:
            objects = step.fit_transform(objects)
        self.steps_, self.n_components_ = steps, steps[-1].fit(objects).n_components_

    def _fit_transform(self, objects: Any) -> Array:
        steps = self._fresh_steps()
        for step in steps:
            objects = step.fit_transform(objects)
        self.steps_, self.n_components_ = steps, steps[-1].n_components_
        return np.asarray(objects)

    @property
    def _input_width(self) -> int | None:
        return self.steps_[0]._input_width

    def _transform(self, objects: Any) -> Array:
        for step in self.steps_:
            objects = step._transform(objects)
        return np.asarray(objects)

    @property
    def _is_orthonormal(self) -> bool:
        return all(isinstance(step, Projecting) and step._is_orthonormal for step in self.steps)

    @property
    def _takes_sparse(self) -> bool:
        return isinstance(self.steps[0], Projecting) and self.steps[0]._takes_sparse

    def _index_axes(self, sample: Array, n_objects: int) -> Array:
        product = None
        for step in self.steps:
            axes = step._index_axes(sample, n_objects)  # type: ignore[attr-defined]
            sample, product = sample @ axes.T, axes if product is None else axes @ product
        return np.asarray(product)

    def _lower_bounds(self, metric: Distance) -> bool:
        first, *later = self.steps
        return first._lower_bounds(metric) and all(step.is_contractive() for step in later)

    def _applies_to(self, metric: Distance) -> bool:
        return self.steps[0]._applies_to(metric)

    def _bind(self, metric: Distance, objects: Rows) -> Bound:
        if self._projects(metric):
            return super()._bind(metric, objects)
        bound = self.steps[0]._bind(metric, objects)
        for step in self.steps[1:]:
            points = Dense(bound.embed(objects.sample(FIT_SAMPLE), False).points)
            bound = Composed(bound, step._bind(euclidean(points.width), points))
        return bound

    def _restore(self, metric: Distance, arrays: Arrays) -> Bound:
        if self._projects(metric):
            return super()._restore(metric, arrays)
        return _restored(self.steps, metric, arrays)

    def __sklearn_tags__(self) -> "Tags":
        tags = super().__sklearn_tags__()
        tags.input_tags = self.steps[0].__sklearn_tags__().input_tags
        return tags


def _restored(steps: Sequence[Reduction], metric: Distance, arrays: Arrays) -> Bound:
    if len(steps) == 1:
        return steps[0]._restore(metric, arrays)
    first = _restored(steps[:-1], metric, strip_prefix("first", arrays))
    return Composed(
        first, steps[-1]._restore(euclidean(first.n_coordinates), strip_prefix("then", arrays))
    )
