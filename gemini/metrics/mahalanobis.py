"""The quadratic-form distance, which is Euclidean distance after a factor of its matrix.

Distances come from the matrix A itself, so they do not depend on how it was factored. Columns are
first scaled by powers of two, which changes no significant bit, to bring the diagonal near 1.
"""

import math
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from gemini.inputs.arrays import LARGEST_VALUE, as_real_array, check_finite
from gemini.metrics.euclidean import rescue_factor
from gemini.metrics.families.dense import DISTANCE
from gemini.metrics.families.euclidean_like import FEATURE_RADIUS, TO_EUCLIDEAN, EuclideanLike
from index_store.cache import cached_property
from index_store.native import simd
from index_store.native.dtypes import read_lanes, read_one
from index_store.native.jit import frozen, inlined, routine
from index_store.native.rounding import ROUNDOFF_64, SMALLEST_64
from index_store.native.simd import LANES
from index_store.rows import Array, Dense

# Asymmetry and negative eigenvalues below this share of the largest are taken for rounding.
_TOLERANCE = 1e-6
_CENTRE_SAMPLE = 255


@inlined
def _gap(row: Array, kind: int, other: Array, units: Array, column: int) -> float:
    gap: float = (read_one(row, kind, column) - other[column]) * units[column]
    return gap


@routine(DISTANCE)
def _distance(
    row: Array, kind: int, query: Array, parameters: Array, _: float, _ahead: int
) -> float:
    """sqrt((x - q) A (x - q)). The parameters are the units, then A folded into a triangle."""
    width = len(query)
    units, whole, largest = parameters[:width], width - width % LANES, 0.0
    for column in range(0, whole, LANES):
        gaps = (read_lanes(row, kind, column) - simd.load(query, column)) * simd.load(units, column)
        largest = max(largest, simd.largest(simd.absolute(gaps)))
    for column in range(whole, width):
        largest = max(largest, abs(_gap(row, kind, query, units, column)))
    if largest == 0 or largest == math.inf:
        return largest
    scale = 1.0
    for _attempt in range(3):
        scale *= rescue_factor((largest * scale) * (largest * scale))
    sums = simd.splat(0.0)
    for first in range(0, whole, 4):  # Four rows of the triangle share each vector of gaps.
        a = _gap(row, kind, query, units, first) * scale
        b = _gap(row, kind, query, units, first + 1) * scale
        c = _gap(row, kind, query, units, first + 2) * scale
        d = _gap(row, kind, query, units, first + 3) * scale
        weights, own = parameters[(first + 1) * width :], simd.splat(0.0)
        for column in range(first - first % LANES, whole, LANES):
            upper = simd.load(weights, column) * a + simd.load(weights, width + column) * b
            lower = simd.load(weights, 2 * width + column) * c
            lower += simd.load(weights, 3 * width + column) * d
            gaps = read_lanes(row, kind, column) - simd.load(query, column)
            own += gaps * simd.load(units, column) * scale * (upper + lower)
        sums += own
    form: float = simd.total(sums)
    for first in range(width if whole < width else 0):
        gap, mixed = _gap(row, kind, query, units, first) * scale, 0.0
        weights = parameters[(first + 1) * width :]
        for column in range(max(whole, first), width):
            mixed += _gap(row, kind, query, units, column) * scale * weights[column]
        form += gap * mixed
    return math.sqrt(max(form, 0.0)) / scale


@routine(TO_EUCLIDEAN)
def _to_euclidean(row: Array, kind: int, _: int, parameters: Array, point: Array) -> float:
    """point = (x - centre) F, in scaled columns. Returns how far rounding may have moved it.

    The parameters are the error per unit of length, the units, the centre, and the rows of F.
    """
    width = len(point)
    error_rate, units, centre = parameters[0], parameters[1:], parameters[1 + width :]
    for axis in range(width):
        point[axis] = 0.0
    largest = 0.0
    for column in range(width):
        largest = max(largest, abs(_gap(row, kind, centre, units, column)))
    if largest * width > LARGEST_VALUE:
        return math.inf
    shares_sq = 0.0
    for column in range(width):
        gap = _gap(row, kind, centre, units, column)
        if gap != 0:
            shares_sq += (gap / largest) ** 2
            factor = parameters[1 + (column + 2) * width :]
            for axis in range(np.uint64(width)):
                point[axis] += gap * factor[axis]
    # The last term covers underflow: SMALLEST_64 for each gap and product, here and in `_distance`.
    return float(error_rate * math.sqrt(shares_sq) * largest + 8 * width * width * SMALLEST_64)


@routine(FEATURE_RADIUS)
def _feature_radius(cutoff: float, _: Array, __: Array) -> float:
    # This covers the rounding of the square root. All other rounding is in the points' errors.
    return cutoff * (1 + 4 * ROUNDOFF_64) + SMALLEST_64


def _checked(matrix: ArrayLike) -> NDArray[np.float64]:
    """A symmetric, positive semi-definite matrix."""
    values = as_real_array(matrix)
    if values.ndim != 2 or values.shape[0] != values.shape[1] or not values.size:
        raise ValueError(f"the matrix must be square, not of shape {values.shape}")
    check_finite(values)
    values = values.astype(np.float64)
    largest, skew = np.abs(values).max() or 1.0, np.abs(values - values.T)
    if skew.max() > _TOLERANCE * largest:
        row, column = np.unravel_index(skew.argmax(), skew.shape)
        raise ValueError(
            f"the matrix must be symmetric, but holds {values[row, column]} at ({row}, {column}) "
            f"and {values[column, row]} at ({column}, {row})"
        )
    values = (values + values.T) / 2
    eigenvalues = np.linalg.eigvalsh(values / largest)
    if eigenvalues[0] < -_TOLERANCE * eigenvalues[-1]:
        raise ValueError(
            "the matrix must be positive semi-definite, "
            f"but has the eigenvalue {eigenvalues[0] * largest:.6g}"
        )
    return frozen(values)


def _balanced(matrix: Array) -> tuple[Array, Array]:
    """Powers of two, one per column, and the matrix divided by them on both sides."""
    largest = np.abs(matrix).max() or 1.0
    # Scaling by the diagonal is tried first. It would magnify the noise that a pseudo-inverse has
    # in place of zeros, so if the result is unsound, all columns get the same scale.
    for sizes in np.abs(matrix.diagonal()), np.full(len(matrix), largest):
        units = np.ldexp(1.0, np.frexp(np.where(sizes > 0, sizes, largest))[1] // 2)
        with np.errstate(over="ignore"):
            scaled = matrix / units / units[:, None]
        if np.abs(scaled).max() <= 4 and np.linalg.eigvalsh(scaled)[0] >= -_TOLERANCE:
            break
    return units * matrix.any(axis=0), scaled


class Mahalanobis(EuclideanLike):
    """The distance `sqrt((x - y) @ matrix @ (x - y))`.

    Parameters
    ----------
    matrix : array_like of shape (width, width)
        An inverse covariance (SciPy's `VI`), or the similarities between a histogram's bins. It
        is copied, and stored with the index.

    Raises
    ------
    ValueError
        If the matrix is missing, or is not square, finite, symmetric and positive semi-definite.
        The last two need hold only to within a millionth of its scale.

    Examples
    --------
    >>> import gemini
    >>> index = gemini.Index.build([[1, 0], [0, 1]], Mahalanobis([[4, 0], [0, 1]]))
    >>> index.search([0, 0], k=2).distances.tolist()
    [1.0, 2.0]
    """

    name = "mahalanobis"
    aliases = ("mahal", "mah")
    is_metric = True
    distance_routine, to_euclidean_routine, feature_radius_routine = (
        _distance,
        _to_euclidean,
        _feature_radius,
    )

    def __init__(self, matrix: ArrayLike | None = None) -> None:
        if matrix is None:
            raise ValueError("mahalanobis needs a matrix: pass gemini.metrics.Mahalanobis(matrix)")
        self.matrix = _checked(matrix)
        self.width = len(self.matrix)
        self._units, self._scaled = _balanced(self.matrix)
        folded = np.triu(self._scaled) + np.triu(self._scaled, 1)
        self.parameters = frozen(np.concatenate([self._units, folded.ravel()]))

    @cached_property
    def _factor(self) -> tuple[Array, float]:
        """F, with F F' near the scaled matrix B, and the error of a point per unit of length.

        For a scaled gap z, the computed form is off z B z by at most (2 width + 8) u |z| |B| |z|,
        and B is off F F' by the computed residual and its own rounding. If all three are at most
        e |z|^2, then |z F| exceeds the distance by at most sqrt(e) |z|, and |z| is at most the sum
        of the two vectors' lengths from the centre. A row sum bounds a symmetric matrix's norm.
        The rounding of a point, about e |z|, is far less, so a hundredth more covers it.
        """
        eigenvalues, axes = np.linalg.eigh(self._scaled)
        factor = axes[:, ::-1] * np.sqrt(eigenvalues[::-1].clip(0))
        magnitudes = np.abs(self._scaled) + np.abs(factor) @ np.abs(factor).T
        residual = np.abs(self._scaled - factor @ factor.T)
        excess = residual + 4 * (len(factor) + 4) * ROUNDOFF_64 * magnitudes
        return factor, 1.01 * math.sqrt(excess.sum(axis=1).max())

    def distance_cost(self, width: int) -> float:
        return super().distance_cost(width) + self._factor[0].size / 6

    def euclidean_parameters(self, objects: Dense) -> NDArray[np.float64]:
        factor, error_rate = self._factor
        centre = np.median(objects.sample(_CENTRE_SAMPLE).as_float64(), axis=0)
        return np.concatenate([[error_rate], self._units, centre, factor.ravel()])

    def settings(self) -> dict[str, Any]:
        return {"width": self.width, "matrix": self.matrix.tolist()}

    def __repr__(self) -> str:
        return f"Mahalanobis({self.width} x {self.width} matrix)"
