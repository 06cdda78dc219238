"""scikit-learn's neighbour estimators, answered by an `Index`."""

from gemini.extras import require

require("sklearn", "scikit-learn")

from gemini.neighbors.estimators import KNeighborsTransformer, NearestNeighbors  # noqa: E402

__all__ = ["KNeighborsTransformer", "NearestNeighbors"]
