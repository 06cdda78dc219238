"""scikit-learn's graph functions, which are handed one of our fitted estimators."""

from collections.abc import Callable
from typing import Any, Literal

from scipy.sparse import csr_matrix
from sklearn import config_context
from sklearn.base import BaseEstimator
from sklearn.neighbors import kneighbors_graph as _sklearn_kneighbors_graph
from sklearn.neighbors import radius_neighbors_graph as _sklearn_radius_neighbors_graph

from gemini.embeddings.families.tables import Vectors
from gemini.metrics.base import Distance
from gemini.metrics.registry import MetricLike
from gemini.neighbors.estimators import NearestNeighbors


def _graph(
    function: Callable[..., csr_matrix],
    X: Vectors | BaseEstimator,
    shared: dict[str, Any],
    n_jobs: int | None,
    **options: object,
) -> csr_matrix:
    """`shared` holds the arguments that both the estimator and the function take."""
    fitted = X if isinstance(X, BaseEstimator) else NearestNeighbors(n_jobs=n_jobs, **shared).fit(X)
    # The function's check of its arguments would refuse a metric object. None changes nothing.
    with config_context(skip_parameter_validation=isinstance(shared["metric"], Distance) or None):
        return function(fitted, n_jobs=n_jobs, **shared, **options)


def kneighbors_graph(
    X: Vectors | BaseEstimator,
    n_neighbors: int,
    *,
    mode: Literal["connectivity", "distance"] = "connectivity",
    metric: MetricLike = "minkowski",
    p: float | None = 2,
    metric_params: dict[str, Any] | None = None,
    include_self: bool | Literal["auto"] = False,
    n_jobs: int | None = None,
) -> csr_matrix:
    """Join each sample to its nearest others, as scikit-learn's function does.

    Parameters
    ----------
    X : array_like, sparse array or fitted estimator
        The samples, one per row.
    n_neighbors : int
        How many neighbours each sample has.
    mode : {"connectivity", "distance"}, default "connectivity"
        Whether an edge holds 1, or its distance.
    metric : str, callable or metric object, default "minkowski"
        As in scikit-learn, or one of this library's metric objects.
    p : float, default 2
        The power of "minkowski".
    metric_params : dict, optional
        The metric's other arguments.
    include_self : bool or "auto", default False
        Whether a sample is its own neighbour. With "auto", it is for connectivity only.
    n_jobs : int, optional
        The most threads to use. By default, one per core.

    Returns
    -------
    sparse matrix of shape (n_samples, n_samples)
        In CSR format; row i holds the neighbours of sample i.

    Raises
    ------
    ValueError
        If a sample or an argument is bad.

    Examples
    --------
    >>> kneighbors_graph([[0], [1], [5]], 1, mode="distance").toarray().tolist()
    [[0.0, 1.0, 0.0], [1.0, 0.0, 0.0], [0.0, 4.0, 0.0]]
    """
    shared = {"n_neighbors": n_neighbors, "metric": metric, "p": p, "metric_params": metric_params}
    return _graph(
        _sklearn_kneighbors_graph, X, shared, n_jobs, mode=mode, include_self=include_self
    )


def radius_neighbors_graph(
    X: Vectors | BaseEstimator,
    radius: float,
    *,
    mode: Literal["connectivity", "distance"] = "connectivity",
    metric: MetricLike = "minkowski",
    p: float | None = 2,
    metric_params: dict[str, Any] | None = None,
    include_self: bool | Literal["auto"] = False,
    n_jobs: int | None = None,
) -> csr_matrix:
    """Join each sample to the others within a radius, as scikit-learn's function does.

    Parameters
    ----------
    X : array_like, sparse array or fitted estimator
        The samples, one per row.
    radius : float
        The greatest distance of a neighbour, inclusive.
    mode : {"connectivity", "distance"}, default "connectivity"
        Whether an edge holds 1, or its distance.
    metric : str, callable or metric object, default "minkowski"
        As in scikit-learn, or one of this library's metric objects.
    p : float, default 2
        The power of "minkowski".
    metric_params : dict, optional
        The metric's other arguments.
    include_self : bool or "auto", default False
        Whether a sample is its own neighbour. With "auto", it is for connectivity only.
    n_jobs : int, optional
        The most threads to use. By default, one per core.

    Returns
    -------
    sparse matrix of shape (n_samples, n_samples)
        In CSR format; row i holds the neighbours of sample i.

    Raises
    ------
    ValueError
        If a sample or an argument is bad.

    Examples
    --------
    >>> radius_neighbors_graph([[0], [1], [5]], 2).toarray().tolist()
    [[0.0, 1.0, 0.0], [1.0, 0.0, 0.0], [0.0, 0.0, 0.0]]
    """
    shared = {"radius": radius, "metric": metric, "p": p, "metric_params": metric_params}
    return _graph(
        _sklearn_radius_neighbors_graph, X, shared, n_jobs, mode=mode, include_self=include_self
    )
