"""Maximum variance unfolding (Weinberger and Saul, 2004).

The semidefinite programme maximises the trace of a centred Gram matrix K while no two neighbours
grow farther apart. Its solutions have low rank, so it is solved on a thin factor, K = Y Y' (Burer
and Monteiro), by the method of multipliers.
"""

import numpy as np
import scipy

from gemini.embeddings.families.landmarks import GraphEmbedding, neighbour_graph
from gemini.metrics.base import Distance
from gemini.metrics.registry import MetricLike
from index_store.rows import Array

_SPARE_AXES = 4
_ROUNDS, _STEPS_A_ROUND = 16, 150
_TOLERANCE = 1e-3  # By what share a neighbour's squared distance may end up too long.


def _start(between: Array, ends: tuple[Array, ...], rank: int, seed: int | None) -> Array:
    """Isomap's answer, which is nearly unfolded, shaken so that no axis starts at a saddle."""
    lengths = scipy.sparse.csr_array((between[ends], ends), between.shape)
    products = -np.square(scipy.sparse.csgraph.shortest_path(lengths, "D", directed=False)) / 2
    products -= products.mean(axis=0)
    products -= products.mean(axis=1, keepdims=True)
    values, vectors = np.linalg.eigh(products)
    points = vectors[:, -rank:] * np.sqrt(values[-rank:].clip(0))
    shake = np.random.default_rng(seed).normal(0, between[ends].mean() / 100, points.shape)
    return np.asarray(points + shake)


def _unfold(start: Array, ends: tuple[Array, ...], limits_sq: Array) -> Array:
    """The points of largest variance whose edges have at most these squared lengths."""
    edges, (count, rank) = len(limits_sq), start.shape
    entries = np.repeat([1.0, -1.0], edges), (np.tile(np.arange(edges), 2), np.concatenate(ends))
    gaps_of = scipy.sparse.csr_array(entries, (edges, count))
    sums_of = gaps_of.T.tocsr()
    sizes = limits_sq + limits_sq.mean() / 10  # Excesses are divided by these, so none is 0.
    reward = edges / np.square(start - start.mean(axis=0)).sum()  # Makes multipliers about 1.
    multipliers, penalty = np.zeros(edges), 10.0

    def excesses(gaps: Array) -> Array:
        return np.asarray((np.einsum("ij,ij->i", gaps, gaps) - limits_sq) / sizes)

    def lagrangian(flat: Array) -> tuple[float, Array]:
        points = flat.reshape(count, rank)
        centred, gaps = points - points.mean(axis=0), gaps_of @ points
        tensions = (multipliers + penalty * excesses(gaps)).clip(0)
        value = tensions @ tensions / (2 * penalty) - reward * np.square(centred).sum()
        slope = 2 * (sums_of @ (gaps * (tensions / sizes)[:, None]) - reward * centred)
        return float(value), slope.ravel()

    points, options = start, {"maxiter": _STEPS_A_ROUND, "ftol": 1e-12}
    for _ in range(_ROUNDS):
        found = scipy.optimize.minimize(
            lagrangian, points.ravel(), (), "L-BFGS-B", True, options=options
        )
        points = found.x.reshape(count, rank)
        excess = excesses(gaps_of @ points)
        if excess.max() < _TOLERANCE:
            break
        multipliers, penalty = (multipliers + penalty * excess).clip(0), 2 * penalty
    return np.asarray(points - points.mean(axis=0))


class MVU(GraphEmbedding):
    """Pull the objects as far apart as the distances between neighbours allow.

    Maximum variance unfolding is not contractive. A graph in pieces is joined at their nearest
    ends.

    Parameters
    ----------
    n_components : int, default 2
        How many coordinates to give.
    seed : int or None, default 0
        Draws the landmarks. `None` gives a different result each time.
    n_neighbors : int, default 6
        How many of its nearest others each landmark is joined to.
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
    >>> corner = [[0, 0], [2, 0], [3, 0], [3, 4]]
    >>> np.ptp(MVU(1, n_neighbors=1).fit_transform(corner)).round(1).item()
    7.0
    """

    def __init__(
        self,
        n_components: int = 2,
        seed: int | None = 0,
        *,
        n_neighbors: int = 6,
        metric: MetricLike = "euclidean",
        n_landmarks: int = 1000,
    ) -> None:
        super().__init__(
            n_components, seed, n_neighbors=n_neighbors, metric=metric, n_landmarks=n_landmarks
        )

    def _arrange(self, metric: Distance, between: Array, count: int) -> Array:
        linked = neighbour_graph(between, self.n_neighbors)
        ends = np.nonzero(np.triu(linked | linked.T))
        self._table = np.square(between)
        start = _start(between, ends, min(count + _SPARE_AXES, len(between)), self.seed)
        points = _unfold(start, ends, self._table[ends])
        return np.asarray(points @ np.linalg.svd(points, full_matrices=False)[2][:count].T)
