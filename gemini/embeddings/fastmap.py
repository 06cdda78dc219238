"""FastMap (Faloutsos and Lin, 1995): coordinates from distances alone.

Axis j runs through two far-apart pivots a and b. By the law of cosines, an object x lies at
(r(a,x)^2 + r(a,b)^2 - r(b,x)^2) / (2 r(a,b)) along it, where r is the distance that the earlier
axes leave unexplained. That recursion is linear in h_j(x) = (d(a,x)^2 - d(b,x)^2) / 2, so it is
kept as a triangular matrix: coordinates = mixing @ (h(x) - shift).
"""

import math
from typing import Any, Self

import numpy as np

from gemini.embeddings.base import Bound, Embedding, Features
from gemini.embeddings.frame import Frame, Framed, unit_for
from gemini.metrics.arrays import as_matrix
from gemini.metrics.base import Distance
from gemini.metrics.euclidean import Euclidean
from gemini.metrics.flat import FlatMetric
from index_store.native.rounding import ROUNDOFF_64
from index_store.rows import Array, Arrays, Dense, Rows, expect, nested, under

DEFAULT_AXES = 32
PIVOT_SAMPLE = 4096
# An axis this much shorter than the first would amplify rounding more than it tells.
_SHORTEST_AXIS = 1e-3


class PivotAxes(Bound):
    """FastMap's axes under a metric whose distances are those of some Euclidean space.

    There h(x) - h(y) = V (x - y), where row j of V is b_j - a_j. So the map is a contraction
    once `mixing @ V` has spectral norm at most 1, which `_contracting` makes sure of.
    """

    def __init__(self, metric: Distance, pivots: Rows, mixing: Array, shift: Array, unit: float):
        self.metric, self.pivots = metric, pivots  # a_0, b_0, a_1, b_1, ...
        self.mixing, self.shift, self.unit = mixing, shift, unit

    @classmethod
    def fit(cls, metric: Distance, objects: Rows, count: int, seed: int | None) -> Self:
        """Up to `count` axes, from three distances an object and axis."""
        everyone, rng = np.arange(len(objects)), np.random.default_rng(seed)
        coordinates, unit = np.zeros((len(objects), count)), 0.0
        chosen: list[int] = []
        pivot_rows_sq: list[Array] = []
        lengths: list[float] = []
        # `_contracting` allows about 12 errors / share^2 for an axis: this keeps that below 1%.
        shortest = max(_SHORTEST_AXIS, 50 * math.sqrt(metric.relative_error))
        for axis in range(count):
            hops, hop_rows_sq, residuals_sq = [int(rng.integers(len(objects)))], [], []
            for _ in range(3):  # From anywhere to the farthest, a, and on to its farthest, b.
                distances = metric.distances(objects, hops[-1], objects, everyone)
                unit = unit or unit_for(float(distances.max()))
                hop_rows_sq.append(np.square(distances * unit))
                explained = coordinates[:, :axis] - coordinates[hops[-1], :axis]
                residuals_sq.append(hop_rows_sq[-1] - np.einsum("ij,ij->i", explained, explained))
                hops.append(int(residuals_sq[-1].argmax()))
            length_sq = float(residuals_sq[1][hops[2]])
            if length_sq <= (shortest * lengths[0] if lengths else 0.0) ** 2:
                break
            lengths.append(math.sqrt(length_sq))
            coordinates[:, axis] = (residuals_sq[1] + length_sq - residuals_sq[2]) / lengths[-1] / 2
            chosen += hops[1:3]
            pivot_rows_sq += hop_rows_sq[1:]
        if not chosen:  # All objects coincide: one axis that puts everything at 0.
            return cls(metric, objects.take(np.zeros(2, int)), np.zeros((1, 1)), np.zeros(1), unit)
        at_pivots = coordinates[chosen, : len(lengths)]
        between_sq = np.array(pivot_rows_sq)[:, chosen]
        steps = np.tril(at_pivots[1::2] - at_pivots[::2])  # V in the new coordinates.
        mixing = _contracting(np.linalg.inv(steps), between_sq, metric.relative_error)
        first_pivot = (between_sq[::2, 0] - between_sq[1::2, 0]) / 2
        shift = first_pivot - steps @ at_pivots[0]
        return cls(metric, objects.take(np.array(chosen)), mixing, shift, unit)

    @classmethod
    def from_arrays(cls, metric: Distance, arrays: Arrays) -> Self:
        """The inverse of `to_arrays`."""
        pivots = metric.load(under("pivots", arrays))
        count = max(len(pivots) // 2, 1)
        if len(pivots) != 2 * count:
            raise ValueError(f"{len(pivots)} pivots cannot be paired")
        mixing = expect(arrays, "mixing", np.float64, count, count)
        shift = expect(arrays, "shift", np.float64, count)
        return cls(metric, pivots, mixing, shift, float(expect(arrays, "unit", np.float64, 1)[0]))

    def to_arrays(self) -> dict[str, Array]:
        own = {"mixing": self.mixing, "shift": self.shift, "unit": np.array([self.unit])}
        return own | nested("pivots", self.pivots.to_arrays())

    @property
    def n_coordinates(self) -> int:
        return len(self.shift)

    def embed(self, objects: Rows, is_query: bool) -> Features:
        pivots, everyone = np.arange(len(self.pivots)), np.arange(len(objects))
        measure = self.metric.distances
        if len(objects) < len(pivots):
            distances = np.array([measure(objects, at, self.pivots, pivots) for at in everyone])
        else:
            distances = np.array([measure(self.pivots, at, objects, everyone) for at in pivots]).T
        with np.errstate(over="ignore", invalid="ignore"):
            squares = np.square(distances.reshape(-1, len(pivots)) * self.unit)
            from_a, from_b = squares[:, ::2], squares[:, 1::2]
            points = ((from_a - from_b) / 2 - self.shift) @ self.mixing.T
            # Squaring doubles the metric's error; the arithmetic adds a rounding an axis and four.
            relative = 3 * self.metric.relative_error + 2 * (len(self.shift) + 4) * ROUNDOFF_64
            sizes = (from_a + from_b) / 2 + np.abs(self.shift)
            errors = relative * (sizes @ np.abs(self.mixing).T).sum(axis=1)
        overflowed = ~(np.isfinite(points).all(axis=1) & np.isfinite(errors))
        points[overflowed], errors[overflowed] = 0, np.inf
        return Features(points / self.unit, errors / self.unit)

    def reach(self, cutoff: float, queries: Rows, query: int) -> float:
        return cutoff * (1 + 2 * self.metric.relative_error)


def _contracting(mixing: Array, between_sq: Array, relative_error: float) -> Array:
    """`mixing`, shrunk by a bound on the spectral norm of `mixing @ V`."""
    h = (between_sq[::2] - between_sq[1::2]) / 2
    gram = h[:, 1::2] - h[:, ::2]  # V V', whose entries are each half of four squared distances.
    relative = 3 * relative_error + 4 * (len(mixing) + 4) * ROUNDOFF_64
    weights = np.abs(mixing).sum(axis=1)
    doubt = 2 * relative * between_sq.max() * (weights @ weights)
    norm_sq = np.abs(mixing @ gram @ mixing.T).sum(axis=1).max() + doubt  # By Gershgorin.
    return np.asarray(mixing / math.sqrt(max(norm_sq, 1.0)))


class FastMap(Embedding):
    """Coordinates along lines through far-apart pivots, from O(n * n_components) distances.

    Contractive for distances that embed in a Euclidean space, such as Euclidean and cosine, and
    not for metrics in general. It gives fewer axes than asked for once the data has no more.

    >>> np.ptp(FastMap(1).fit_transform([[0, 0], [3, 4], [6, 8]])).round(9).item()
    10.0
    """

    def __init__(self, n_components: int | None = None, seed: int | None = 0) -> None:
        self.n_components = n_components
        self.seed = seed

    def _axes(self, metric: Distance, objects: Rows) -> PivotAxes:
        count = min(self.n_components or DEFAULT_AXES, len(objects))
        return PivotAxes.fit(metric, objects, count, self.seed)

    def fit(self, objects: Any, y: Any = None) -> Self:
        self._check()
        values = as_matrix(objects)[0]
        if not len(values):
            raise ValueError("FastMap needs at least one object to fit")
        self.axes_ = self._axes(Euclidean().adapted_to(values), Dense(values))
        return self

    def transform(self, objects: Any) -> Array:
        self._require_fitted("axes_")
        rows, single = self.axes_.metric.read(objects)
        points = self.axes_.embed(rows, is_query=False).points
        return points[0] if single else points

    def _lower_bounds(self, metric: Distance) -> bool:
        return isinstance(metric, FlatMetric) or metric.is_euclidean

    def _bind(self, metric: Distance, objects: Rows) -> Bound:
        if not isinstance(metric, FlatMetric):
            return self._axes(metric, objects.sample(PIVOT_SAMPLE))
        frame, sample = Frame.fit(metric, objects)
        points = Dense(sample).sample(PIVOT_SAMPLE)
        return Framed(frame, self._axes(Euclidean().adapted_to(sample), points))

    def _restore(self, metric: Distance, arrays: Arrays) -> Bound:
        if not isinstance(metric, FlatMetric):
            return PivotAxes.from_arrays(metric, arrays)
        frame = Frame.from_arrays(metric, under("frame", arrays))
        in_frame = Euclidean.from_settings({"width": frame.width})
        return Framed(frame, PivotAxes.from_arrays(in_frame, under("inner", arrays)))
