"""scikit-learn's estimators, with their search replaced and all else inherited."""

from sklearn import neighbors

from gemini.neighbors.mixins import IndexedClassifier, IndexedKNeighbors, IndexedRadiusNeighbors


class NearestNeighbors(IndexedKNeighbors, IndexedRadiusNeighbors, neighbors.NearestNeighbors):  # type: ignore[misc]
    """Find the neighbours of queries among fitted samples.

    This is `sklearn.neighbors.NearestNeighbors` on an exact index, with the same methods,
    attributes and errors.

    Parameters
    ----------
    n_neighbors : int, default 5
        How many neighbours each query has.
    radius : float, default 1
        The greatest distance of a neighbour, inclusive.
    metric : str, callable or metric object, default "minkowski"
        As in scikit-learn, or one of this library's metric objects.
    p : float, default 2
        The power of "minkowski".
    metric_params : dict, optional
        The metric's other arguments.
    algorithm, leaf_size
        Used only for the metrics that are left to scikit-learn.
    n_jobs : int, optional
        The most threads to use. By default, one per core.

    Examples
    --------
    >>> model = NearestNeighbors(n_neighbors=2).fit([[0, 0], [3, 4], [6, 8]])
    >>> distances, indices = model.kneighbors([[3, 0]])
    >>> distances.tolist(), indices.tolist()
    ([[3.0, 4.0]], [[0, 1]])
    """


class KNeighborsTransformer(IndexedKNeighbors, neighbors.KNeighborsTransformer):  # type: ignore[misc]
    """Turn samples into the sparse graph of their nearest fitted samples.

    This is `sklearn.neighbors.KNeighborsTransformer` on an exact index, with the same methods,
    attributes and errors.

    Parameters
    ----------
    mode : {"distance", "connectivity"}, default "distance"
        Whether an edge holds its distance, or 1.
    n_neighbors : int, default 5
        How many neighbours each query has.
    metric : str, callable or metric object, default "minkowski"
        As in scikit-learn, or one of this library's metric objects.
    p : float, default 2
        The power of "minkowski".
    metric_params : dict, optional
        The metric's other arguments.
    algorithm, leaf_size
        Used only for the metrics that are left to scikit-learn.
    n_jobs : int, optional
        The most threads to use. By default, one per core.

    Examples
    --------
    >>> KNeighborsTransformer(n_neighbors=1).fit_transform([[0], [1], [5]]).toarray().tolist()
    [[0.0, 1.0, 0.0], [1.0, 0.0, 0.0], [0.0, 4.0, 0.0]]
    """


class RadiusNeighborsTransformer(IndexedRadiusNeighbors, neighbors.RadiusNeighborsTransformer):  # type: ignore[misc]
    """Turn samples into the sparse graph of the fitted samples within a radius.

    This is `sklearn.neighbors.RadiusNeighborsTransformer` on an exact index, with the same methods,
    attributes and errors.

    Parameters
    ----------
    mode : {"distance", "connectivity"}, default "distance"
        Whether an edge holds its distance, or 1.
    radius : float, default 1
        The greatest distance of a neighbour, inclusive.
    metric : str, callable or metric object, default "minkowski"
        As in scikit-learn, or one of this library's metric objects.
    p : float, default 2
        The power of "minkowski".
    metric_params : dict, optional
        The metric's other arguments.
    algorithm, leaf_size
        Used only for the metrics that are left to scikit-learn.
    n_jobs : int, optional
        The most threads to use. By default, one per core.

    Examples
    --------
    >>> RadiusNeighborsTransformer(radius=2).fit_transform([[0], [2], [5]]).toarray().tolist()
    [[0.0, 2.0, 0.0], [2.0, 0.0, 0.0], [0.0, 0.0, 0.0]]
    """


class KNeighborsClassifier(IndexedClassifier, IndexedKNeighbors, neighbors.KNeighborsClassifier):  # type: ignore[misc]
    """Classify by a vote of the nearest samples.

    This is `sklearn.neighbors.KNeighborsClassifier` on an exact index, with the same methods,
    attributes and errors.

    Parameters
    ----------
    n_neighbors : int, default 5
        How many neighbours each query has.
    weights : "uniform", "distance" or callable, default "uniform"
        Whether neighbours count alike, by the inverse of their distance, or by this function of it.
    metric : str, callable or metric object, default "minkowski"
        As in scikit-learn, or one of this library's metric objects.
    p : float, default 2
        The power of "minkowski".
    metric_params : dict, optional
        The metric's other arguments.
    algorithm, leaf_size
        Used only for the metrics that are left to scikit-learn.
    n_jobs : int, optional
        The most threads to use. By default, one per core.

    Examples
    --------
    >>> KNeighborsClassifier(3).fit([[0], [1], [5], [6]], list("aabb")).predict([[4]]).tolist()
    ['b']
    """


class RadiusNeighborsClassifier(
    IndexedClassifier,
    IndexedRadiusNeighbors,
    neighbors.RadiusNeighborsClassifier,  # type: ignore[misc]
):
    """Classify by a vote of the samples within a radius.

    This is `sklearn.neighbors.RadiusNeighborsClassifier` on an exact index, with the same methods,
    attributes and errors.

    Parameters
    ----------
    radius : float, default 1
        The greatest distance of a neighbour, inclusive.
    weights : "uniform", "distance" or callable, default "uniform"
        Whether neighbours count alike, by the inverse of their distance, or by this function of it.
    outlier_label : label or "most_frequent", optional
        The class of a query that has no neighbour. By default that is an error.
    metric : str, callable or metric object, default "minkowski"
        As in scikit-learn, or one of this library's metric objects.
    p : float, default 2
        The power of "minkowski".
    metric_params : dict, optional
        The metric's other arguments.
    algorithm, leaf_size
        Used only for the metrics that are left to scikit-learn.
    n_jobs : int, optional
        The most threads to use. By default, one per core.

    Examples
    --------
    >>> RadiusNeighborsClassifier(2).fit([[0], [1], [5], [6]], list("aabb")).predict([[4]]).tolist()
    ['b']
    """


class KNeighborsRegressor(IndexedKNeighbors, neighbors.KNeighborsRegressor):  # type: ignore[misc]
    """Predict the mean target of the nearest samples.

    This is `sklearn.neighbors.KNeighborsRegressor` on an exact index, with the same methods,
    attributes and errors.

    Parameters
    ----------
    n_neighbors : int, default 5
        How many neighbours each query has.
    weights : "uniform", "distance" or callable, default "uniform"
        Whether neighbours count alike, by the inverse of their distance, or by this function of it.
    metric : str, callable or metric object, default "minkowski"
        As in scikit-learn, or one of this library's metric objects.
    p : float, default 2
        The power of "minkowski".
    metric_params : dict, optional
        The metric's other arguments.
    algorithm, leaf_size
        Used only for the metrics that are left to scikit-learn.
    n_jobs : int, optional
        The most threads to use. By default, one per core.

    Examples
    --------
    >>> KNeighborsRegressor(2).fit([[0], [1], [5], [6]], [0, 0, 10, 20]).predict([[4]]).tolist()
    [15.0]
    """


class RadiusNeighborsRegressor(IndexedRadiusNeighbors, neighbors.RadiusNeighborsRegressor):  # type: ignore[misc]
    """Predict the mean target of the samples within a radius.

    This is `sklearn.neighbors.RadiusNeighborsRegressor` on an exact index, with the same methods,
    attributes and errors.

    Parameters
    ----------
    radius : float, default 1
        The greatest distance of a neighbour, inclusive.
    weights : "uniform", "distance" or callable, default "uniform"
        Whether neighbours count alike, by the inverse of their distance, or by this function of it.
    metric : str, callable or metric object, default "minkowski"
        As in scikit-learn, or one of this library's metric objects.
    p : float, default 2
        The power of "minkowski".
    metric_params : dict, optional
        The metric's other arguments.
    algorithm, leaf_size
        Used only for the metrics that are left to scikit-learn.
    n_jobs : int, optional
        The most threads to use. By default, one per core.

    Examples
    --------
    >>> RadiusNeighborsRegressor(2).fit([[0], [5], [6]], [0.0, 10.0, 20.0]).predict([[4]]).tolist()
    [15.0]
    """


class LocalOutlierFactor(IndexedKNeighbors, neighbors.LocalOutlierFactor):  # type: ignore[misc]
    """Find the samples that lie less densely than their neighbours do.

    This is `sklearn.neighbors.LocalOutlierFactor` on an exact index, with the same methods,
    attributes and errors.

    Parameters
    ----------
    n_neighbors : int, default 20
        How many neighbours each query has.
    contamination : "auto" or float, default "auto"
        The share of the samples that are outliers, up to 0.5.
    novelty : bool, default False
        Whether to judge new samples, with `predict`, and not the fitted ones.
    metric : str, callable or metric object, default "minkowski"
        As in scikit-learn, or one of this library's metric objects.
    p : float, default 2
        The power of "minkowski".
    metric_params : dict, optional
        The metric's other arguments.
    algorithm, leaf_size
        Used only for the metrics that are left to scikit-learn.
    n_jobs : int, optional
        The most threads to use. By default, one per core.

    Examples
    --------
    >>> LocalOutlierFactor(2).fit_predict([[0], [1], [2], [50]]).tolist()
    [1, 1, 1, -1]
    """
