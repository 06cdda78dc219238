"""One reduction after another."""

from collections.abc import Sequence
from typing import Any, Self

import numpy as np

from gemini.bounds.base import Bound
from gemini.bounds.composed import Composed
from gemini.embeddings.families.linear import Projecting
from gemini.embeddings.families.reduction import FIT_SAMPLE, Reduction, euclidean
from gemini.metrics.base import Distance
from index_store.rows import Array, Arrays, Dense, Rows, strip_prefix


class Chain(Projecting):
    """Apply each of `steps` to what the one before gave. Contractive if they all are.

    The steps are left as they are; `steps_` holds their fitted copies.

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

    def fit(self, objects: Any, y: Any = None) -> Self:
        self._check()
        steps = [step._unfitted() for step in self.steps]
        for step in steps[:-1]:
            objects = step.fit_transform(objects)
        self.steps_, self.n_components_ = steps, steps[-1].fit(objects).n_components_
        return self

    def fit_transform(self, objects: Any, y: Any = None) -> Array:
        self._check()
        steps = [step._unfitted() for step in self.steps]
        for step in steps:
            objects = step.fit_transform(objects)
        self.steps_, self.n_components_ = steps, steps[-1].n_components_
        return np.asarray(objects)

    def transform(self, objects: Any) -> Array:
        self._require_fitted("steps_")
        for step in self.steps_:
            objects = step.transform(objects)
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


def _restored(steps: Sequence[Reduction], metric: Distance, arrays: Arrays) -> Bound:
    if len(steps) == 1:
        return steps[0]._restore(metric, arrays)
    first = _restored(steps[:-1], metric, strip_prefix("first", arrays))
    return Composed(
        first, steps[-1]._restore(euclidean(first.n_coordinates), strip_prefix("then", arrays))
    )
