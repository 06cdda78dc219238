"""Axes through pairs of objects, on which others are placed from their distances alone.

Axis j runs through two pivots a and b. By the law of cosines, an object x lies at
(r(a,x)^2 + r(a,b)^2 - r(b,x)^2) / (2 r(a,b)) along it, where r is the distance that the earlier
axes leave unexplained. That recursion is linear in h_j(x) = (d(a,x)^2 - d(b,x)^2) / 2, so it is
kept as a triangular matrix: coordinates = mixing @ (h(x) - shift).
"""

import math
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from gemini.bounds.base import Bound, Features, known_only, tails
from gemini.bounds.scaling import unit_for
from gemini.metrics.base import Distance
from gemini.metrics.distance_tables import distance_table, embeddable
from index_store.native.rounding import ROUNDOFF_64, SMALLEST_64
from index_store.rows import Array, Arrays, Rows, add_prefix, checked_array, strip_prefix

# An axis this much shorter than the first is nothing but rounding.
_SHORTEST_AXIS = 1e-6
# An index leaves out the axes whose rounding would cost the others more than this share.
_MOST_DOUBT = 0.01


@dataclass
class PivotAxes(Bound):
    """Axes through pivots and, if `has_height`, the distance from the first that they leave.

    Under a metric whose distances are those of a Euclidean space, h(x) - h(y) = V (x - y), where
    row j of V is b_j - a_j. So the map is a contraction once `mixing @ V` has spectral norm at most
    1, which `AxisFinder.proven` makes sure of. The height is the tail of `projection.py`.
    """

    metric: Distance
    pivots: Rows
    pairs: Array  # [axis, a or b], as rows of `pivots`
    mixing: Array
    shift: Array
    unit: float
    has_height: bool

    @classmethod
    def from_arrays(cls, metric: Distance, arrays: Arrays) -> Self:
        """The inverse of `to_arrays`."""
        pivots = metric.load(strip_prefix("pivots", arrays))
        pairs = checked_array(arrays, "pairs", np.int64, None, 2)
        if not len(pivots) or ((pairs < 0) | (pairs >= len(pivots))).any():
            raise ValueError(f"an axis runs through none of the {len(pivots)} pivots")
        mixing = checked_array(arrays, "mixing", np.float64, len(pairs), len(pairs))
        shift = checked_array(arrays, "shift", np.float64, len(pairs))
        unit, has_height = checked_array(arrays, "form", np.float64, 2).tolist()
        return cls(metric, pivots, pairs, mixing, shift, unit, bool(has_height) or not len(pairs))

    def to_arrays(self) -> dict[str, Array]:
        own = {"pairs": self.pairs, "mixing": self.mixing, "shift": self.shift}
        own["form"] = np.array([self.unit, self.has_height])
        return own | add_prefix("pivots", self.pivots.to_arrays())

    @property
    def n_coordinates(self) -> int:
        return len(self.pairs) + self.has_height

    def embed(self, objects: Rows, is_query: bool) -> Features:
        distances = distance_table(self.metric, objects, self.pivots)
        relative = _relative_error(self.metric, len(self.pairs))
        with np.errstate(all="ignore"):
            squares = np.square(distances * self.unit)
            from_a, from_b = squares[:, self.pairs[:, 0]], squares[:, self.pairs[:, 1]]
            points = ((from_a - from_b) / 2 - self.shift) @ self.mixing.T
            sizes = (from_a + from_b) / 2 + np.abs(self.shift)
            errors = relative * (sizes @ np.abs(self.mixing).sum(axis=0))
            if self.has_height:
                heights, height_errors = tails(squares[:, 0], points, errors, relative)
                points, errors = np.column_stack([points, heights]), errors + height_errors
            # Undoing the unit, a power of two, rounds only what becomes subnormal.
            underflow = (self.n_coordinates + 1) * SMALLEST_64
            return known_only(points / self.unit, errors / self.unit + underflow)

    def feature_radius(self, cutoff: float, queries: Rows, query: int) -> float:
        return cutoff * (1 + 2 * self.metric.relative_error + 2 * ROUNDOFF_64) + SMALLEST_64


def _relative_error(metric: Distance, axes: int) -> float:
    """Squaring doubles the metric's error; the arithmetic adds a rounding per axis, and four."""
    return 3 * metric.relative_error + 4 * (axes + 4) * ROUNDOFF_64


class AxisFinder:
    """Adds axes one by one. It measures the distances from an object to all others at most once.

    Residuals are squared and keep their sign, which distances that are not Euclidean can turn.
    """

    def __init__(self, metric: Distance, objects: Rows, most_axes: int) -> None:
        self.metric, self.objects = metric, objects
        self.pairs: list[tuple[int, int]] = []
        self.signs: list[float] = []
        self._coordinates = np.zeros((min(most_axes, len(objects)), len(objects)))
        self._lengths_sq = np.zeros(len(objects))
        self._squares: dict[int, Array] = {}
        self._unit = self._longest_sq = 0.0

    @property
    def is_full(self) -> bool:
        """Whether there is no room for another axis."""
        return len(self.pairs) == len(self._coordinates)

    def residuals_sq(self, at: int) -> Array:
        """What the axes so far leave of the squared distances from one object."""
        if at not in self._squares:
            everyone = np.arange(len(self.objects))
            distances = embeddable(self.metric.distances(self.objects, at, self.objects, everyone))
            self._unit = self._unit or unit_for(float(distances.max()))
            self._squares[at] = np.square(distances * self._unit)
        known = self._coordinates[: len(self.pairs)]
        explained_sq = (
            self._lengths_sq + self._lengths_sq[at] - 2 * (known[:, at] * self.signs) @ known
        )
        return np.asarray(self._squares[at] - explained_sq)

    def add(self, a: int, b: int, may_be_imaginary: bool = False) -> bool:
        """Add the axis from a to b, unless it has no length."""
        from_a = self.residuals_sq(a)
        length_sq = float(from_a[b])
        size_sq = abs(length_sq) if may_be_imaginary else length_sq
        if a == b or not size_sq > _SHORTEST_AXIS**2 * self._longest_sq:
            return False
        shares = (from_a + length_sq - self.residuals_sq(b)) / (2 * length_sq)
        self._coordinates[len(self.pairs)] = along = shares * math.sqrt(size_sq)
        self.pairs.append((a, b))
        self.signs.append(math.copysign(1.0, length_sq))
        self._lengths_sq += self.signs[-1] * np.square(along)
        self._longest_sq = max(self._longest_sq, size_sq)
        return True

    def pivots(self, count: int) -> list[int]:
        """The objects that the first `count` axes run through, each once; with no axes, any one."""
        ends = [end for pair in self.pairs[:count] for end in pair]
        return list(dict.fromkeys(ends)) or [next(iter(self._squares))]

    def axes(self, has_height: bool, count: int | None = None) -> PivotAxes:
        """The first `count` axes, or all. With a height, all must start at the same pivot."""
        count = len(self.pairs) if count is None else count
        pivots, known = self.pivots(count), self._coordinates[:count]
        a, b = np.array(self.pairs[:count], np.int64).reshape(-1, 2).T
        steps = np.tril((known[:, b] - known[:, a]).T) * self.signs[:count]  # V, on the new axes.
        shift = self._halved_differences(count, pivots[:1])[:, 0]
        if not has_height:
            shift = shift - steps @ known[:, pivots[0]]
        pairs = np.array(
            [pivots.index(end) for pair in self.pairs[:count] for end in pair], np.int64
        )
        chosen, mixing = self.objects.take(np.array(pivots)), np.tril(np.linalg.inv(steps))
        form = self._unit, has_height or not count
        return PivotAxes(self.metric, chosen, pairs.reshape(-1, 2), mixing, shift, *form)

    def _halved_differences(self, count: int, objects: list[int]) -> Array:
        """h, as [axis, object]."""
        rows = [
            self._squares[a][objects] - self._squares[b][objects] for a, b in self.pairs[:count]
        ]
        halved: Array = np.array(rows).reshape(count, len(objects)) / 2
        return halved

    def proven(self, has_height: bool) -> PivotAxes:
        """The axes worth having, shrunk by a bound on the spectral norm of `mixing @ V`."""
        axes = self.axes(has_height)
        if not self.pairs:
            return axes
        # Each entry of V V' is half of four squared distances between pivots.
        pivots = self.pivots(len(self.pairs))
        largest_sq = max(self._squares[pivot][pivots].max() for pivot in pivots)
        entry_error = 2 * _relative_error(self.metric, len(self.pairs)) * largest_sq
        doubts = entry_error * np.square(np.abs(axes.mixing).sum(axis=1)).cumsum()
        count = max(int(np.searchsorted(doubts, _MOST_DOUBT)), 1)
        mixing = np.ascontiguousarray(axes.mixing[:count, :count])
        a, b = map(list, zip(*self.pairs[:count], strict=True))
        gram = self._halved_differences(count, b) - self._halved_differences(count, a)
        # A spectral norm is at most the largest sum of magnitudes in a row or column.
        product = np.abs(mixing @ gram @ mixing.T)
        norm_sq = max(product.sum(axis=0).max(), product.sum(axis=1).max()) + 2 * doubts[count - 1]
        # Rounding the division moves each entry by u of itself, which the doubled doubt covers.
        return replace(self.axes(has_height, count), mixing=mixing / math.sqrt(max(norm_sq, 1.0)))
