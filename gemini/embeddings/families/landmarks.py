"""Quadratic methods: they arrange a sample of landmarks, and place every object among those."""

from abc import abstractmethod
from collections.abc import Callable
from typing import Any, ClassVar

import numpy as np
import scipy

from gemini.arguments import check_count
from gemini.bounds.scaling import unit_for
from gemini.embeddings.families.measured import Measured
from gemini.embeddings.families.reduction import widened
from gemini.metrics.base import Distance
from gemini.metrics.distance_tables import distance_table, distances_between
from gemini.metrics.registry import MetricLike
from index_store.native.threads import spans
from index_store.rows import Array, Arrays, Rows, add_prefix, strip_prefix

MOST_LANDMARKS = 10_000
PLACED_AT_ONCE = 512
REGULARISATION = 1e-3
_LEAST_VARIANCE = 1e-10  # An axis with less, as a share of the first's, is rounding.


def refuse_too_many(method: Any, count: int) -> None:
    """Refuse, before any work, more landmarks than their square tables have room for."""
    landmarks = min(count, method.n_landmarks)
    if landmarks > MOST_LANDMARKS:
        raise ValueError(
            f"{type(method).__name__} would hold several tables of {landmarks:,} x {landmarks:,} "
            f"numbers ({8e-9 * landmarks**2:.1f} GB each); set n_landmarks to at most "
            f"{MOST_LANDMARKS:,}, and the other objects are placed among those"
        )


def draw_landmarks(count: int, most: int, seed: int | None) -> Array:
    """Up to `most` rows of `count`, ascending."""
    return np.sort(np.random.default_rng(seed).choice(count, min(most, count), replace=False))


def real_axes(arrange: Callable[[int], Array], count: int) -> Array:
    """`arrange(count)`, or as many axes as scikit-learn finds positive eigenvalues for."""
    try:
        with np.errstate(invalid="ignore"):
            places = np.nan_to_num(arrange(count))
    except ValueError as error:
        if "eigenvalues" not in str(error) or count == 1:
            raise
        return real_axes(arrange, count * 7 // 8)
    variances = np.square(places).sum(axis=0)
    return np.asarray(places * (variances > _LEAST_VARIANCE * variances.max(initial=0)))


def from_inner_products(products: Array, places: Array) -> Array:
    """Points whose inner products with centred, principal `places` are nearest those given."""
    variances = np.square(places).sum(axis=0)
    centred = products - products.mean(axis=1, keepdims=True)
    return np.asarray(centred @ (places / np.where(variances > 0, variances, 1)))


def nearest(distances: Array, count: int) -> Array:
    """The columns of the `count` least distances in each row."""
    count = min(count, distances.shape[1])
    return np.argpartition(distances, count - 1, axis=1)[:, :count]


def neighbour_graph(between: Array, count: int) -> Array:
    """Links from each object to its `count` nearest, plus bridges if the graph is in pieces."""
    apart = between + np.diag(np.full(len(between), np.inf))
    linked = np.zeros(between.shape, bool)
    np.put_along_axis(linked, nearest(apart, min(count, len(between) - 1)), True, axis=1)
    if scipy.sparse.csgraph.connected_components(linked, directed=False)[0] > 1:
        # Existing links are the cheapest, so the tree adds bridges only. To SciPy, 0 is no edge.
        linked[
            scipy.sparse.csgraph.minimum_spanning_tree(np.where(linked, 1, between + 2)).nonzero()
        ] = True
    return linked


def snapped(points: Array, distances: Array, places: Array) -> Array:
    """The points, but with each object that is a landmark at that landmark's place."""
    is_landmark = distances.min(axis=1) == 0
    points[is_landmark] = places[distances[is_landmark].argmin(axis=1)]
    return points


class LandmarkEmbedding(Measured):
    """Not contractive. Subclasses work on distances scaled to about 1."""

    _KEEPS_SCALE: ClassVar[bool] = True  # Coordinates are in the distances' unit.
    _STORED = ("_places", "_unit", "_table")
    n_components: int
    n_landmarks: int
    seed: int | None
    landmarks_: Array  # As rows of the fitted objects.
    _table: Array  # Whatever else `_place` needs to know about the landmarks.

    @abstractmethod
    def _arrange(self, metric: Distance, between: Array, count: int) -> Array:
        """Up to `count` coordinates of the landmarks, given the distances between them."""

    @abstractmethod
    def _place(self, distances: Array) -> Array:
        """The coordinates of objects, given their distances to the landmarks."""

    def _check(self) -> None:
        check_count("n_components", self.n_components)
        check_count("n_landmarks", self.n_landmarks, self.n_components + 2)
        super()._check()

    def _refuse_size(self, count: int) -> None:
        super()._refuse_size(count)
        refuse_too_many(self, count)

    def _most_axes(self, landmarks: int) -> int:
        return landmarks - 1

    def _fit_rows(self, metric: Distance, objects: Rows) -> None:
        self.landmarks_ = draw_landmarks(len(objects), self.n_landmarks, self.seed)
        self._landmarks = objects.take(self.landmarks_)
        between = distances_between(metric, self._landmarks)
        self._unit, self._table = np.array([unit_for(between.max())]), np.zeros(1)
        between *= self._unit
        count = min(self.n_components, self._most_axes(len(between)))
        has_shape = count > 0 and between.any()
        places = self._arrange(metric, between, count) if has_shape else between[:, :0]
        self._places, self.n_components_ = widened(places, self.n_components), self.n_components

    def _transform_rows(self, metric: Distance, objects: Rows) -> Array:
        points = np.zeros((len(objects), self._places.shape[1]))
        for span in spans(len(objects) if self._places.any() else 0, PLACED_AT_ONCE):
            distances = distance_table(metric, objects.part(span), self._landmarks)
            points[span] = self._place(distances * self._unit)
        return points / self._unit if self._KEEPS_SCALE else points

    def _fitted_arrays(self) -> dict[str, Array]:
        return super()._fitted_arrays() | add_prefix("landmarks", self._landmarks.to_arrays())

    def _load_fitted(self, metric: Distance, arrays: Arrays) -> None:
        super()._load_fitted(metric, arrays)
        self._landmarks = metric.load(strip_prefix("landmarks", arrays))


class GraphEmbedding(LandmarkEmbedding):
    """A method on the graph that joins each landmark to its `n_neighbors` nearest.

    By default a new object is placed as in LLE: find the weights that best rebuild it from its
    nearest landmarks, and mix their places by those. `_table` holds the squared distances.
    """

    def __init__(
        self,
        n_components: int = 2,
        seed: int | None = 0,
        *,
        n_neighbors: int = 10,
        metric: MetricLike = "euclidean",
        n_landmarks: int = 2000,
    ) -> None:
        self.n_components = n_components
        self.seed = seed
        self.n_neighbors = n_neighbors
        self.metric = metric
        self.n_landmarks = n_landmarks

    def _check(self) -> None:
        check_count("n_neighbors", self.n_neighbors)
        super()._check()

    def _refuse_size(self, count: int) -> None:
        super()._refuse_size(count)
        if count < 3:
            raise ValueError(
                f"{type(self).__name__} needs at least 3 objects, but n_samples={count}"
            )

    def _most_axes(self, landmarks: int) -> int:
        return landmarks - 2

    def _place(self, distances: Array) -> Array:
        near = nearest(distances, self.n_neighbors)
        squares = np.square(np.take_along_axis(distances, near, axis=1))
        between_sq = self._table[near[:, :, None], near[:, None, :]]
        grams = (squares[:, :, None] + squares[:, None, :] - between_sq) / 2
        traces = squares.sum(axis=1)[:, None, None]
        values, vectors = np.linalg.eigh(np.nan_to_num(grams / np.where(traces > 0, traces, 1)))
        # Solves (gram + regularisation) w = 1. Only distances that are not Euclidean need the clip.
        weights = np.einsum(
            "nij,nj->ni", vectors, vectors.sum(1) / (values.clip(0) + REGULARISATION)
        )
        weights /= weights.sum(axis=1, keepdims=True)
        points = np.einsum("ni,nij->nj", weights, self._places[near])
        return snapped(points, distances, self._places)
