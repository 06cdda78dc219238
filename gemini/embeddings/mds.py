"""Multidimensional scaling."""

from typing import Literal

import numpy as np
import scipy

from gemini.embeddings.base import check_choice
from gemini.embeddings.families.landmarks import (
    LandmarkEmbedding,
    from_inner_products,
    real_axes,
    snapped,
)
from gemini.extras import require
from gemini.metrics.base import Distance
from gemini.metrics.registry import MetricLike
from index_store.rows import Array

_PLACING_STEPS = 30


def classical_scaling(between: Array, count: int) -> Array:
    """The principal coordinates of a distance matrix."""
    scaling = require("sklearn.manifold", "scikit-learn").ClassicalMDS
    return real_axes(lambda axes: scaling(axes, metric="precomputed").fit_transform(between), count)


class MDS(LandmarkEmbedding):
    """Coordinates whose distances resemble the objects', by multidimensional scaling.

    It is not contractive. It needs the `scikit-learn` extra.

    Parameters
    ----------
    n_components : int, default 2
        How many coordinates to give.
    seed : int or None, default 0
        Draws the landmarks. `None` gives a different result each time.
    method : {"classical", "stress"}, default "classical"
        "classical" matches inner products. "stress" goes on from there to minimise the squared
        errors of the distances (SMACOF).
    metric : str, metric object or callable, default "euclidean"
        Any metric that an index takes, or "precomputed". With that, `fit` takes a square
        distance matrix, and `transform` each object's distances to the fitted ones. Inside an
        index, the index's metric is used.
    n_landmarks : int, default 1000
        The most objects to arrange, up to 10,000. The others are placed among those.

    Attributes
    ----------
    landmarks_ : ndarray of int
        The rows of the fitted objects that were arranged.

    Examples
    --------
    >>> np.ptp(MDS(1).fit_transform([[0, 0], [3, 4], [6, 8]])).round(9).item()
    10.0
    """

    def __init__(
        self,
        n_components: int = 2,
        seed: int | None = 0,
        *,
        method: Literal["classical", "stress"] = "classical",
        metric: MetricLike = "euclidean",
        n_landmarks: int = 1000,
    ) -> None:
        self.n_components = n_components
        self.seed = seed
        self.method = method
        self.metric = metric
        self.n_landmarks = n_landmarks

    def _check(self) -> None:
        super()._check()
        check_choice("method", self.method, ("classical", "stress"))

    def _arrange(self, metric: Distance, between: Array, count: int) -> Array:
        places = classical_scaling(between, count)
        if self.method == "classical":
            self._table = np.square(between).mean(axis=0)
            return places
        smacof = require("sklearn.manifold", "scikit-learn").smacof
        places = smacof(between, n_components=count, init=places, random_state=self.seed)[0]
        places -= places.mean(axis=0)
        places = places @ np.linalg.svd(places, full_matrices=False)[2].T
        self._table = np.square(places).sum(axis=1)
        return real_axes(lambda _: places, count)

    def _place(self, distances: Array) -> Array:
        places = self._places
        points = from_inner_products((self._table - np.square(distances)) / 2, places)
        if self.method == "classical":
            return points
        for _ in range(_PLACING_STEPS):  # SMACOF's step with the landmarks held still.
            gaps = scipy.spatial.distance.cdist(points, places)
            pulls = np.divide(distances, gaps, out=gaps, where=gaps > 0)
            points = (pulls.sum(axis=1, keepdims=True) * points - pulls @ places) / len(places)
        return snapped(points, distances, places)
