"""scikit-learn's neighbour estimators, answered by an `Index`."""

from typing import Any

from gemini.extras import require

_theirs = require("sklearn.neighbors", "scikit-learn")

from gemini.neighbors.estimators import (  # noqa: E402
    KNeighborsClassifier,
    KNeighborsRegressor,
    KNeighborsTransformer,
    LocalOutlierFactor,
    NearestNeighbors,
    RadiusNeighborsClassifier,
    RadiusNeighborsRegressor,
    RadiusNeighborsTransformer,
)
from gemini.neighbors.graphs import kneighbors_graph, radius_neighbors_graph  # noqa: E402

__all__ = [
    "KNeighborsClassifier",
    "KNeighborsRegressor",
    "KNeighborsTransformer",
    "LocalOutlierFactor",
    "NearestNeighbors",
    "RadiusNeighborsClassifier",
    "RadiusNeighborsRegressor",
    "RadiusNeighborsTransformer",
    "kneighbors_graph",
    "radius_neighbors_graph",
]


def __getattr__(name: str) -> Any:
    """The rest of `sklearn.neighbors`, such as `KDTree`, so that a whole import line can change."""
    if name not in _theirs.__all__:
        raise AttributeError(f"module 'gemini.neighbors' has no attribute {name!r}")
    return getattr(_theirs, name)
