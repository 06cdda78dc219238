"""Maps from objects to a few coordinates, for an index or as scikit-learn transformers."""

from gemini.embeddings.chain import Chain
from gemini.embeddings.dct import DCT
from gemini.embeddings.fastmap import FastMap
from gemini.embeddings.group_sums import GroupSums
from gemini.embeddings.isomap import Isomap
from gemini.embeddings.k_landmarks import KLandmarks
from gemini.embeddings.kernel_pca import KernelPCA
from gemini.embeddings.laplacian import LaplacianEigenmaps
from gemini.embeddings.letter_counts import LetterCounts
from gemini.embeddings.lle import LLE
from gemini.embeddings.local_pca import LocalPCA
from gemini.embeddings.lower_bound import LowerBound
from gemini.embeddings.lsi import LSI
from gemini.embeddings.mds import MDS
from gemini.embeddings.mvu import MVU
from gemini.embeddings.paa import PAA
from gemini.embeddings.pca import PCA
from gemini.embeddings.pivots import Pivots
from gemini.embeddings.query_based import QueryBased
from gemini.embeddings.random_projection import RandomProjection

# Listing a class here registers it: stores, `quality.compare` and the command line read this list.
__all__ = [
    "DCT",
    "LLE",
    "LSI",
    "MDS",
    "MVU",
    "PAA",
    "PCA",
    "Chain",
    "FastMap",
    "GroupSums",
    "Isomap",
    "KLandmarks",
    "KernelPCA",
    "LaplacianEigenmaps",
    "LetterCounts",
    "LocalPCA",
    "LowerBound",
    "Pivots",
    "QueryBased",
    "RandomProjection",
]
