"""Projection on random axes."""

import math
from numbers import Real
from typing import Literal, Self

import numpy as np
from numpy.typing import DTypeLike

from gemini.arguments import check_count
from gemini.embeddings.base import check_choice
from gemini.embeddings.families.linear import LinearEmbedding
from gemini.embeddings.families.spectrum import orthonormal
from gemini.embeddings.families.tables import Table, refuse_unless_finite
from gemini.metrics.base import Distance
from index_store.native.threads import spans
from index_store.rows import Array

# Equally likely entries, each set of mean 0 and variance 1.
_ENTRIES = {"sign": (1.0, -1.0), "sparse": (math.sqrt(3), -math.sqrt(3), 0.0, 0.0, 0.0, 0.0)}


def _check_eps(eps: object) -> None:
    if not isinstance(eps, Real):
        raise TypeError(f"eps must be a number, not {eps!r}")
    if not 0 < float(eps) < 1:
        raise ValueError(f"eps must be between 0 and 1, not {eps}")


def _normals(rng: np.random.Generator, count: int, dtype: DTypeLike) -> Array:
    """By Box and Muller's method, which vectorises where NumPy's own does not."""
    normals = np.empty((2, -(-count // 2)), dtype)
    for span in spans(normals.shape[1], 1 << 14):
        radii, angles = rng.random((2, span.stop - span.start), np.float32)
        radii, angles = np.sqrt(-2 * np.log(1 - radii)), angles * np.float32(2 * np.pi)
        normals[0, span], normals[1, span] = radii * np.cos(angles), radii * np.sin(angles)
    return normals.ravel()[:count]


class RandomProjection(LinearEmbedding):
    """Project on random axes. It learns nothing from the data, so it is the loosest bound.

    Parameters
    ----------
    n_components : int, optional
        How many axes. By default `fit` takes one per column, and an index picks the number.
    seed : int or None, default 0
        Draws the axes. `None` gives a different result each time.
    matrix : {"gaussian", "sign", "sparse"}, default "gaussian"
        The entries: normal, +1 or -1, or Achlioptas's, of which two thirds are zero.
    scaling : {"orthonormal", "jl"}, default "orthonormal"
        Orthonormal rows are contractive for Euclidean and cosine distance. "jl" divides the
        rows by sqrt(n_components), as Johnson and Lindenstrauss do. That keeps distances on
        average, so it expands about half of them.
    eps : float, optional
        In place of `n_components`, take the `dimension` for the number of objects fitted.

    Attributes
    ----------
    components_ : ndarray of shape (n_components_, width)
        The axes, one per row.

    Examples
    --------
    >>> RandomProjection(2).fit_transform(np.eye(5)).shape
    (5, 2)
    """

    def __init__(
        self,
        n_components: int | None = None,
        seed: int | None = 0,
        *,
        matrix: Literal["gaussian", "sign", "sparse"] = "gaussian",
        scaling: Literal["orthonormal", "jl"] = "orthonormal",
        eps: float | None = None,
    ) -> None:
        self.n_components = n_components
        self.seed = seed
        self.matrix = matrix
        self.scaling = scaling
        self.eps = eps

    @staticmethod
    def dimension(n_objects: int, eps: float) -> int:
        """Count the axes that can keep all squared distances within 1 ± eps (Dasgupta and Gupta).

        Parameters
        ----------
        n_objects : int
            How many objects there are.
        eps : float
            The share by which a squared distance may change, between 0 and 1.

        Returns
        -------
        int
            The number of axes.

        Raises
        ------
        TypeError, ValueError
            If an argument is not a number in its range.

        Examples
        --------
        >>> RandomProjection.dimension(10_000, 0.5)
        443
        """
        check_count("n_objects", n_objects)
        _check_eps(eps)
        return max(math.ceil(4 * math.log(n_objects) / (eps**2 / 2 - eps**3 / 3)), 1)

    def _check(self) -> None:
        super()._check()
        check_choice("matrix", self.matrix, ("gaussian", *_ENTRIES))
        check_choice("scaling", self.scaling, ("orthonormal", "jl"))
        if self.eps is not None:
            _check_eps(self.eps)
            if self.n_components is not None:
                raise ValueError("give n_components or eps, not both")

    @property
    def _is_orthonormal(self) -> bool:
        return self.scaling == "orthonormal"

    def _variants_to_compare(self, metric: Distance) -> list[Self]:
        return [self, self._unfitted(scaling="jl")] if self._lower_bounds(metric) else []

    def _axes(self, values: Table, count: int) -> Array:
        rng, shape = np.random.default_rng(self.seed), (values.shape[1], count)
        if self.matrix == "gaussian":
            columns = _normals(rng, math.prod(shape), values.dtype).reshape(shape)
        else:
            entries = np.array(_ENTRIES[self.matrix], values.dtype)
            columns = entries[rng.integers(len(entries), size=shape, dtype=np.uint8)]
        if self._is_orthonormal:
            return orthonormal(columns).T
        columns /= math.sqrt(count)
        return np.asarray(columns.T)

    def _learn(self, values: Table) -> None:
        refuse_unless_finite(values)
        rows, width = values.shape
        count = self.n_components or (self.dimension(rows, self.eps) if self.eps else width)
        if count > width and self.n_components is None:
            raise ValueError(
                f"eps={self.eps} takes {count} dimensions for {rows} objects, but they have only "
                f"{width}; allow a larger eps"
            )
        axes = self._axes(values, min(count, width) if self._is_orthonormal else count)
        self._adopt(axes, np.zeros(width))

    def _index_axes(self, sample: Array, n_objects: int) -> Array:
        if self.eps is None:
            return super()._index_axes(sample, n_objects)
        return self._axes(sample, min(self._default_count(n_objects), sample.shape[1]))

    def _default_count(self, n_objects: int) -> int:
        return (
            self.dimension(n_objects, self.eps) if self.eps else super()._default_count(n_objects)
        )
