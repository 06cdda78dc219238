"""Reductions that see objects only through their distances."""

from abc import abstractmethod
from typing import Any

import numpy as np

from gemini.embeddings.families.precomputed import Precomputed
from gemini.embeddings.families.reduction import Reduction
from gemini.metrics.base import Distance
from gemini.metrics.registry import MetricLike, resolve_metric
from index_store.rows import Array, Rows


def read_objects(objects: Any, metric: MetricLike) -> tuple[Distance, Rows]:
    """The metric that `metric` names and the checked objects; "precomputed" takes a matrix."""
    if isinstance(metric, str) and metric == Precomputed.name:
        return Precomputed.read_square(objects)
    distance = resolve_metric(metric).adapted_to(objects)
    if distance.compiled and distance.least < 0:  # A Python function is checked as it runs.
        raise ValueError(f"{distance!r} can be negative, so no coordinates have it as a distance")
    return distance, distance.read(objects).rows


class Measured(Reduction):
    """A reduction under any `metric` that an index takes, or "precomputed".

    With "precomputed", `fit` takes a square distance matrix and `transform` each object's distances
    to the fitted ones. Inside an index, the index's metric is used.
    """

    metric: MetricLike = "euclidean"

    @abstractmethod
    def _fit_rows(self, metric: Distance, objects: Rows) -> None: ...

    @abstractmethod
    def _transform_rows(self, metric: Distance, objects: Rows) -> Array: ...

    @property
    def _accepts_sparse(self) -> bool:
        return self.metric != Precomputed.name

    def _applies_to(self, metric: Distance) -> bool:
        return True

    def _refuse_size(self, count: int) -> None:
        self._refuse_empty(count)

    def _fit(self, objects: Any) -> Rows:
        metric, rows = read_objects(objects, self.metric)
        self._refuse_size(len(rows))
        self._fit_rows(metric, rows)
        self._fitted_metric = metric
        return rows

    def _coordinates(self, objects: Rows) -> Array:
        with np.errstate(over="ignore", invalid="ignore"):
            points = self._transform_rows(self._fitted_metric, objects)
        for row in np.flatnonzero(~np.isfinite(points).all(axis=1))[:1]:
            raise ValueError(f"row {row} is too far from the fitted objects to be placed")
        return points

    def _fit_transform(self, objects: Any) -> Array:
        return self._coordinates(self._fit(objects))

    @property
    def _input_width(self) -> int | None:
        return getattr(self._fitted_metric, "width", None)

    def _transform(self, objects: Any) -> Array:
        rows, single = self._fitted_metric.read(objects)
        points = self._coordinates(rows)
        return points[0] if single else points
