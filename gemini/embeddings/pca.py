"""Principal component analysis."""

import numpy as np

from gemini.embeddings.frame import unit_for
from gemini.embeddings.linear import LinearEmbedding
from index_store.rows import Array

# Past this many rows and columns, an exact decomposition costs more than it gains.
_EXACT_LIMIT = 2048
_OVERSAMPLING, _POWER_STEPS = 16, 2


class PCA(LinearEmbedding):
    """Project on the axes of largest variance. Contractive for Euclidean and cosine distance.

    With `n_components=None` an index picks the number from the data. `seed` drives the randomised
    method used on very wide data.

    >>> PCA(1).fit_transform([[0, 0], [3, 4], [6, 8]]).round(9).ravel().tolist()
    [-5.0, 0.0, 5.0]
    """

    def __init__(self, n_components: int | None = None, seed: int | None = 0) -> None:
        self.n_components = n_components
        self.seed = seed

    def _axes(self, centred: Array, count: int) -> Array:
        points = centred * unit_for(max(centred.max(), -centred.min()))
        rows, width = points.shape
        if width <= min(rows, _EXACT_LIMIT):
            axes = np.linalg.eigh(points.T @ points)[1][:, ::-1].T
        else:
            if count + _OVERSAMPLING < rows and width > _EXACT_LIMIT:
                points = self._sketch(points, count + _OVERSAMPLING)
            # The eigenvectors of the smaller Gram matrix mix the rows into the axes.
            mixes = np.linalg.eigh(points @ points.T)[1][:, ::-1][:, :count]
            axes = np.linalg.qr(points.T @ mixes)[0].T
        axes = axes[:count]
        signs = np.sign(axes[np.arange(len(axes)), np.abs(axes).argmax(axis=1)])
        return np.asarray(axes * signs[:, None])

    def _sketch(self, points: Array, size: int) -> Array:
        """`size` mixtures of the rows that keep their leading axes (a randomised range finder)."""
        mixes = np.random.default_rng(self.seed).standard_normal((len(points), size))
        for _ in range(_POWER_STEPS):
            mixes = np.linalg.qr(points @ (points.T @ mixes))[0]
        return np.asarray(mixes.T @ points)
