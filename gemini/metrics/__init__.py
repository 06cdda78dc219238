"""The true distances. Those without parameters are chosen by name, as in `metric="cosine"`."""

from gemini.metrics.dtw import DTW
from gemini.metrics.mahalanobis import Mahalanobis
from gemini.metrics.minkowski import Minkowski

__all__ = [
    "DTW",
    "Mahalanobis",
    "Minkowski",
]
