"""Maps from objects to a few coordinates, in scikit-learn's manner."""

from gemini.embeddings.fastmap import FastMap
from gemini.embeddings.group_sums import GroupSums
from gemini.embeddings.letter_counts import LetterCounts
from gemini.embeddings.lower_bound import LowerBound
from gemini.embeddings.pca import PCA
from gemini.embeddings.pivots import Pivots
from gemini.embeddings.random_projection import RandomProjection

__all__ = [
    "PCA",
    "FastMap",
    "GroupSums",
    "LetterCounts",
    "LowerBound",
    "Pivots",
    "RandomProjection",
]
