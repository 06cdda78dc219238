"""Principal component analysis."""

import math
from numbers import Integral, Real
from typing import Self

import numpy as np

from gemini.arguments import check_count
from gemini.bounds.projection import Projection
from gemini.bounds.scaling import Scaler
from gemini.embeddings.base import check_choice
from gemini.embeddings.families.axis_count import affordable_axes, cheapest_count
from gemini.embeddings.families.columns import column_names
from gemini.embeddings.families.linear import LinearEmbedding
from gemini.embeddings.families.spectrum import Spectrum, leading_spectrum
from gemini.embeddings.families.tables import (
    Centred,
    Table,
    Vectors,
    densified,
    read_table,
    refuse_unless_finite,
)
from index_store.native.threads import spans
from index_store.rows import Array

_ONLINE_AXES = 1024  # `partial_fit` tracks every axis of data up to this wide.
_ONLINE_NUMBERS = 1 << 23


class PCA(LinearEmbedding):
    """Project dense or sparse vectors on the axes of largest variance.

    It is contractive for Euclidean, cosine, Mahalanobis and haversine distance, and for inner
    product.

    Parameters
    ----------
    n_components : int or float, optional
        A count of axes, or a share of the variance such as 0.85. By default `fit` keeps every
        axis, and an index picks the number from the data.
    seed : int or None, default 0
        Drives the randomised method used on large tables. `None` gives a different result each
        time.
    center : bool, default True
        Whether the axes pass through the mean, or else through the origin.

    Attributes
    ----------
    components_ : ndarray of shape (n_components_, width)
        The axes, one per row.
    mean_ : ndarray
        What is subtracted before projecting.
    explained_variance_ : ndarray
        The variance along each axis.
    explained_variance_ratio_ : ndarray
        The same, as shares of the total variance.
    singular_values_ : ndarray
        Those of the centred table, one per axis.
    n_samples_seen_ : int
        How many objects were fitted.

    Examples
    --------
    >>> PCA(1).fit_transform([[0, 0], [3, 4], [6, 8]]).round(9).ravel().tolist()
    [-5.0, 0.0, 5.0]
    """

    singular_values_: Array
    explained_variance_: Array
    explained_variance_ratio_: Array
    n_samples_seen_: int

    def __init__(
        self, n_components: float | None = None, seed: int | None = 0, *, center: bool = True
    ) -> None:
        self.n_components = n_components
        self.seed = seed
        self.center = center

    @property
    def _share(self) -> float | None:
        wanted = self.n_components
        is_share = isinstance(wanted, Real) and not isinstance(wanted, Integral)
        return float(wanted) if is_share else None

    def _check(self) -> None:
        check_choice("center", self.center, (True, False))
        if self._share is None:
            super()._check()
        elif not 0 < self._share < 1:
            raise ValueError(
                f"n_components must be a whole number or a share between 0 and 1, not {self._share}"
            )
        elif self.seed is not None:
            check_count("seed", self.seed, 0)

    def _axes(self, values: Table, count: int) -> Array:
        return leading_spectrum(Centred(values, centre=False), count, self.seed).axes[:count]

    def _projection(self, scaler: Scaler, sample: Array, n_objects: int) -> Projection:
        if self.n_components is not None:
            return super()._projection(scaler, sample, n_objects)
        axes = self._axes(sample, affordable_axes(n_objects, scaler.width))
        cost = scaler.metric.distance_cost(scaler.width)
        count, is_no_gain = cheapest_count(sample, axes, n_objects, cost)
        if is_no_gain:
            return Projection.unrotated(scaler)
        return Projection.onto(scaler, axes[:count], sample)

    def _index_axes(self, sample: Array, n_objects: int) -> Array:
        if self._share is None:
            return super()._index_axes(sample, n_objects)
        return self._unfitted().fit(sample).components_

    def _learn(self, values: Table) -> None:
        table, most = Centred(values, self.center), min(values.shape)
        if self._share is None:
            spectrum = leading_spectrum(table, self.n_components or most, self.seed, patient=True)
        else:
            spectrum = leading_spectrum(table, 128, self.seed)
            wanted_sq = self._share * table.total_sq
            while np.square(spectrum.values).sum() < wanted_sq and len(spectrum.values) < most:
                spectrum = leading_spectrum(table, 3 * len(spectrum.values), self.seed)
        self._is_far = table.is_far
        self._settle(spectrum, table.unit, math.sqrt(table.total_sq), table.mean, table.shape[0])

    def _settle(self, spectrum: Spectrum, unit: float, norm: float, mean: Array, rows: int) -> None:
        """Set the fitted attributes. `spectrum` and the Frobenius `norm` are scaled by `unit`."""
        shares = np.square(spectrum.values / (norm or 1.0))
        count = self.n_components or len(shares)
        if self._share is not None:
            count = int(np.searchsorted(shares.cumsum(), self._share)) + 1 if norm else 1
        self._adopt(spectrum.axes[:count], mean)
        with np.errstate(over="ignore"):
            self._tracked, self._norm = Spectrum(spectrum.values / unit, spectrum.axes), norm / unit
            self.singular_values_ = self._tracked.values[:count]
            self.explained_variance_ = np.square(self.singular_values_) / max(rows - 1, 1)
        self.explained_variance_ratio_, self.n_samples_seen_ = shares[:count], rows

    def partial_fit(self, objects: Vectors, y: object = None) -> Self:
        """Learn from one more batch, of any size, without keeping it.

        Up to 1,024 columns the result is that of one `fit` on all the batches. On wider data, and
        after a `fit` that found only the leading axes, the least axes are forgotten on the way.

        Parameters
        ----------
        objects : array_like or sparse array
            One vector per row.
        y : ignored
            Accepted for scikit-learn's pipelines.

        Returns
        -------
        self
            This embedding, fitted to all the batches so far.

        Raises
        ------
        ValueError
            If a value is not finite, or the columns differ from those of the first batch.

        Examples
        --------
        >>> PCA(1).partial_fit([[0, 0], [3, 4]]).partial_fit([[6, 8]]).mean_.tolist()
        [3.0, 4.0]
        """
        self._check()
        if is_first := not self.__sklearn_is_fitted__():
            values = read_table(objects)[0]
        else:
            values = self._checked(lambda batch: read_table(batch, len(self.mean_)), objects)[0]
        rows, width = values.shape
        self._refuse_empty(rows or getattr(self, "n_samples_seen_", 0))
        refuse_unless_finite(values)
        for span in spans(rows, max(_ONLINE_NUMBERS // width, 16)):
            self._absorb(densified(values[span]).astype(np.float64))
        if is_first:
            self._names = column_names(objects)
        return self

    def _absorb(self, batch: Array) -> None:
        """Decompose the batch together with a few rows that summarise the earlier ones."""
        (count, width), seen = batch.shape, getattr(self, "n_samples_seen_", 0)
        mean = batch.mean(axis=0) if self.center else np.zeros(width)
        batch -= mean
        forgotten = 0.0
        if seen:
            values, axes = self._tracked
            drift = (mean - self.mean_) * math.sqrt(seen * count / (seen + count))
            batch = np.vstack([values[:, None] * axes, batch, drift])
            mean = self.mean_ + (mean - self.mean_) * (count / (seen + count))
            tracked_share = np.square(values / (self._norm or 1.0)).sum()
            forgotten = self._norm * math.sqrt(max(1 - tracked_share, 0.0))
        wanted = _ONLINE_AXES
        if width > _ONLINE_AXES and self.n_components and self._share is None:
            wanted = 2 * self.n_components + 16
        table, wanted = Centred(batch, centre=False), min(wanted, seen + count)
        values, axes = leading_spectrum(table, wanted, self.seed)
        norm = math.hypot(math.sqrt(table.total_sq), forgotten * table.unit)
        self._is_far = self.center
        self._settle(Spectrum(values[:wanted], axes[:wanted]), table.unit, norm, mean, seen + count)
