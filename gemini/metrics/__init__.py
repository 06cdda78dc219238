"""The true distances. Those without parameters are chosen by name, as in `metric="cosine"`."""

from gemini.metrics.bm25 import BM25
from gemini.metrics.dtw import DTW
from gemini.metrics.mahalanobis import Mahalanobis
from gemini.metrics.minkowski import Minkowski

__all__ = [
    "BM25",
    "DTW",
    "Mahalanobis",
    "Minkowski",
]
