"""Kernel PCA (Schölkopf, Smola and Müller, 1998)."""

from numbers import Real
from typing import Any, Literal

import numpy as np
import scipy

from gemini.arguments import check_count
from gemini.bounds.scaling import unit_for
from gemini.embeddings.base import check_choice
from gemini.embeddings.families.landmarks import (
    PLACED_AT_ONCE,
    draw_landmarks,
    from_inner_products,
    real_axes,
    refuse_too_many,
)
from gemini.embeddings.families.reduction import Reduction, widened
from gemini.embeddings.families.tables import Table, densified, read_table, refuse_unless_finite
from gemini.extras import require
from index_store.native.threads import spans
from index_store.rows import Array

_SHIFTLESS = ("rbf", "laplacian")  # These depend on differences alone.


class KernelPCA(Reduction):
    """PCA in the feature space of a kernel.

    It is not contractive. It needs the `scikit-learn` extra.

    Parameters
    ----------
    n_components : int, default 2
        How many coordinates to give.
    seed : int or None, default 0
        Draws the landmarks. `None` gives a different result each time.
    kernel : {"rbf", "laplacian", "poly", "sigmoid", "cosine", "linear"}, default "rbf"
        The kernel, as scikit-learn defines it.
    gamma : float, optional
        The kernel's coefficient. By default one over the data's total variance, so that its
        scale does not matter.
    degree : int, default 3
        The power of the "poly" kernel.
    coef0 : float, default 1
        The constant term of the "poly" and "sigmoid" kernels.
    n_landmarks : int, default 2000
        The most objects to arrange, up to 10,000. The others are placed among those.

    Attributes
    ----------
    landmarks_ : ndarray of int
        The rows of the fitted objects that were arranged.

    Examples
    --------
    >>> KernelPCA(2).fit_transform(np.eye(5)).shape
    (5, 2)
    """

    _STORED = ("_landmarks", "_places", "_mean_products", "_gamma", "_unit")

    def __init__(
        self,
        n_components: int = 2,
        seed: int | None = 0,
        *,
        kernel: Literal["rbf", "laplacian", "poly", "sigmoid", "cosine", "linear"] = "rbf",
        gamma: float | None = None,
        degree: int = 3,
        coef0: float = 1.0,
        n_landmarks: int = 2000,
    ) -> None:
        self.n_components = n_components
        self.seed = seed
        self.kernel = kernel
        self.gamma = gamma
        self.degree = degree
        self.coef0 = coef0
        self.n_landmarks = n_landmarks

    def _check(self) -> None:
        check_count("n_components", self.n_components)
        check_count("n_landmarks", self.n_landmarks, self.n_components + 2)
        check_count("degree", self.degree)
        check_choice("kernel", self.kernel, (*_SHIFTLESS, "poly", "sigmoid", "cosine", "linear"))
        if self.gamma is not None and not (isinstance(self.gamma, Real) and self.gamma > 0):
            raise ValueError(f"gamma must be a positive number or None, not {self.gamma!r}")
        if not isinstance(self.coef0, Real):
            raise TypeError(f"coef0 must be a number, not {self.coef0!r}")
        super()._check()

    def _scales(self) -> tuple[float, float]:
        """Gamma, and the factor that the vectors get before the kernel sees them."""
        if self.gamma is not None or self.kernel == "linear":
            return self.gamma or 1.0, 1.0
        unit = unit_for(float(np.abs(self._landmarks).max()))
        spreads = (self._landmarks * unit).std(axis=0)
        size = spreads.sum() if self.kernel == "laplacian" else spreads @ spreads
        return 1 / float(size or 1), unit

    def _products(self, values: Table) -> Array:
        """The kernel between the rows and the landmarks."""
        values, landmarks = values.astype(np.float64) * self._unit[0], self._landmarks * self._unit
        if self.kernel in _SHIFTLESS and not scipy.sparse.issparse(values):
            # Near the origin, less precision is lost to cancellation.
            values, landmarks = values - landmarks[0], landmarks - landmarks[0]
        kernels = require("sklearn.metrics", "scikit-learn").pairwise_kernels
        options = {"gamma": float(self._gamma[0]), "degree": self.degree, "coef0": self.coef0}
        with np.errstate(all="ignore"):
            products = kernels(values, landmarks, self.kernel, filter_params=True, **options)
        if not np.isfinite(products).all():
            raise ValueError(f"the {self.kernel} kernel overflows on this data; scale it first")
        return np.asarray(products)

    def _fit(self, objects: Any) -> None:
        values = read_table(objects)[0]
        self._refuse_empty(values.shape[0])
        refuse_too_many(self, values.shape[0])
        refuse_unless_finite(values)
        self.landmarks_ = draw_landmarks(values.shape[0], self.n_landmarks, self.seed)
        self._landmarks = densified(values[self.landmarks_]).astype(np.float64)
        self._gamma, self._unit = np.array(self._scales())[:, None]
        products = self._products(self._landmarks)
        model = require("sklearn.decomposition", "scikit-learn").KernelPCA
        places = products[:, :0]
        if np.ptp(products, axis=0).any():
            places = real_axes(
                lambda axes: model(axes, kernel="precomputed", eigen_solver="dense").fit_transform(
                    products
                ),
                min(self.n_components, len(products) - 1),
            )
        self._places, self._mean_products = (
            widened(places, self.n_components),
            products.mean(axis=0),
        )
        self.n_components_ = self.n_components

    @property
    def _input_width(self) -> int | None:
        return int(self._landmarks.shape[1])

    def _transform(self, objects: Any) -> Array:
        values, single = read_table(objects, self._landmarks.shape[1])
        refuse_unless_finite(values)
        points = np.empty((values.shape[0], self._places.shape[1]))
        for span in spans(len(points), PLACED_AT_ONCE):
            products = self._products(values[span]) - self._mean_products
            points[span] = from_inner_products(products, self._places)
        return points[0] if single else points
