"""Maps from objects to a few coordinates, in scikit-learn's manner."""

from gemini.embeddings.fastmap import FastMap
from gemini.embeddings.pca import PCA
from gemini.embeddings.random_projection import RandomProjection

__all__ = [
    "PCA",
    "FastMap",
    "RandomProjection",
]
