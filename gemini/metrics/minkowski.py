"""The Minkowski distances other than the Euclidean: Manhattan, Chebyshev and any power between."""

import math
from numbers import Real
from typing import Any

import numpy as np

from gemini.metrics.base import Distance
from gemini.metrics.euclidean import SAFE_SUM_HIGH, SAFE_SUM_LOW, Euclidean
from gemini.metrics.families.dense import CHECK_EVERY, DISTANCE, VectorMetric
from index_store.native import simd
from index_store.native.dtypes import read_lanes, read_one
from index_store.native.jit import frozen, inlined, routine
from index_store.native.rounding import ROUNDOFF_64
from index_store.native.simd import LANES, Vector
from index_store.rows import Array

_MULTIPLIED_UP_TO = 32  # Whole powers up to this are quicker as products.
_ROUGHNESS = 1e-8
_LOG2_E, _LOG2_1_5 = math.log2(math.e), math.log2(1.5)


@inlined
def _gaps(row: Array, kind: int, query: Array, column: int) -> Vector:
    return simd.absolute(read_lanes(row, kind, column) - simd.load(query, column))


@inlined
def _gap(row: Array, kind: int, query: Array, column: int) -> float:
    gap: float = abs(read_one(row, kind, column) - query[column])
    return gap


@routine(DISTANCE)
def _manhattan(row: Array, kind: int, query: Array, _: Array, cutoff: float, _ahead: int) -> float:
    """sum(|x - q|). Stopping early is safe: even rounded, a partial sum is at most the whole."""
    whole, sums = len(query) - len(query) % LANES, simd.splat(0.0)
    for column in range(0, whole, LANES):
        sums += _gaps(row, kind, query, column)
        if (column + LANES) % CHECK_EVERY == 0 and simd.total(sums) > cutoff:
            break
    total: float = simd.total(sums)
    for column in range(whole, len(query)):
        total += _gap(row, kind, query, column)
    return total


@inlined
def _largest_gap(row: Array, kind: int, query: Array, cutoff: float) -> float:
    whole, gaps = len(query) - len(query) % LANES, simd.splat(0.0)
    for column in range(0, whole, LANES):
        gaps = simd.maximum(gaps, _gaps(row, kind, query, column))
        if (column + LANES) % CHECK_EVERY == 0 and simd.largest(gaps) > cutoff:
            break
    largest: float = simd.largest(gaps)
    for column in range(whole, len(query)):
        largest = max(largest, _gap(row, kind, query, column))
    return largest


@routine(DISTANCE)
def _chebyshev(row: Array, kind: int, query: Array, _: Array, cutoff: float, _ahead: int) -> float:
    """max(|x - q|)."""
    return _largest_gap(row, kind, query, cutoff)


@inlined
def _rough_powers(gaps: Vector, p: float) -> Vector:
    """At most gaps**p * (1 + (p + 1) * _ROUGHNESS / 2) + 2**-999, by two Taylor series.

    A gap is 1.5 (1 + t) 2**e with |t| <= 1/3, where 15 terms of ln(1 + t) are within 3e-9. The
    power is 2**n exp(f) with |f| < 0.35, where 9 terms are within 4e-10 of it.
    """
    bits = simd.reinterpret(gaps, np.int64)
    exponents = simd.convert((bits >> 52) - 1023, np.float64)
    ts = simd.reinterpret(bits & (1 << 52) - 1 | 1023 << 52, np.float64) * (1 / 1.5) - 1.0
    series = simd.splat(0.0)
    for term in range(15, 0, -1):
        series = simd.multiply_add(series, ts, (1 if term % 2 else -1) / term)
    logarithms = (series * ts * _LOG2_E + _LOG2_1_5 + exponents) * p
    logarithms = simd.minimum(simd.maximum(logarithms, -1000.0), 900.0)
    nearest = simd.rint(logarithms)
    fs, series = (logarithms - nearest) * (1 / _LOG2_E), simd.splat(1.0)
    for term in range(8, 0, -1):
        series = simd.multiply_add(series, fs * (1 / term), 1.0)
    return series * simd.reinterpret(simd.convert(nearest, np.int64) + 1023 << 52, np.float64)


@inlined
def _is_beyond(row: Array, kind: int, query: Array, p: float, cutoff: float) -> bool:
    """Whether rough powers, which are ten times as quick, put the distance above the cutoff."""
    limit = (cutoff * (1 + 2 * _ROUGHNESS)) ** p  # That also covers the distance's own rounding.
    if not (SAFE_SUM_LOW <= limit <= SAFE_SUM_HIGH and p <= _MULTIPLIED_UP_TO):
        return False
    sums = simd.splat(0.0)
    for column in range(0, len(query) - LANES + 1, LANES):
        sums += _rough_powers(_gaps(row, kind, query, column), p)
    return bool(simd.total(sums) > limit)


@routine(DISTANCE)
def _minkowski(
    row: Array, kind: int, query: Array, parameters: Array, cutoff: float, _ahead: int
) -> float:
    """sum(|x - q|**p)**(1/p); in units of the largest gap if the plain sum is out of range."""
    p: float = parameters[0]
    whole = len(query) - len(query) % LANES if p <= _MULTIPLIED_UP_TO and p == int(p) else 0
    if not whole and len(query) >= LANES and _is_beyond(row, kind, query, p, cutoff):
        return math.inf
    sums = simd.splat(0.0)
    for column in range(0, whole, LANES):
        powers = gaps = _gaps(row, kind, query, column)
        for _power in range(int(p) - 1):
            powers = powers * gaps
        sums += powers
    unit, total = 1.0, simd.total(sums)
    for column in range(whole, len(query)):
        total += _gap(row, kind, query, column) ** p
    if not SAFE_SUM_LOW <= total <= SAFE_SUM_HIGH:
        unit, total = _largest_gap(row, kind, query, math.inf), 0.0
        for column in range(len(query) if unit else 0):
            total += (_gap(row, kind, query, column) / unit) ** p
    return float(unit * total ** (1 / p))


class PowerMetric(VectorMetric):
    """The p-norm of the difference."""

    p: float
    is_metric = True

    @property
    def relative_error(self) -> float:
        # The power multiplies a gap's relative error by p, and the root divides it by p again.
        # That leaves one rounding u per column, and a few more. Rounding the exponent 1/p adds
        # u |ln(sum)|, which is below 347 u for a sum in the safe range.
        return 2 * ((self.width or 0) + 360) * ROUNDOFF_64


class Manhattan(PowerMetric):
    """The sum of the absolute differences."""

    name = "manhattan"
    aliases = ("cityblock", "l1", "cblock", "cb", "c")
    distance_routine, p = _manhattan, 1.0


class Chebyshev(PowerMetric):
    """The largest absolute difference."""

    name = "chebyshev"
    aliases = ("chebychev", "linf", "infinity", "cheby", "cheb", "ch")
    distance_routine, p = _chebyshev, math.inf


class Minkowski(PowerMetric):
    """The distance `sum(abs(x - y) ** p) ** (1 / p)`.

    Parameters
    ----------
    p : float, default 2
        The power, from 1 (Manhattan) through 2 (Euclidean) to infinity (Chebyshev). Whole powers
        up to 32 are much quicker than others.

    Raises
    ------
    TypeError
        If `p` is not a number.
    ValueError
        If `p` is less than 1.

    Examples
    --------
    >>> import gemini
    >>> gemini.Index.build([[3, 4, 5]], Minkowski(3)).search([0, 0, 0]).distances.round(9).tolist()
    [6.0]
    """

    name = "minkowski"
    aliases = ("pnorm", "mi", "m")
    distance_routine = _minkowski

    def __init__(self, p: float = 2) -> None:
        if isinstance(p, bool) or not isinstance(p, Real):
            raise TypeError(f"p must be a number, not {p!r}")
        if not float(p) >= 1:
            raise ValueError(f"p must be at least 1, not {p}")
        self.p = float(p)
        self.parameters = frozen(np.array([self.p]))

    def canonical(self) -> Distance:
        special = {1: Manhattan, 2: Euclidean, math.inf: Chebyshev}.get(self.p)
        return self if special is None else special()

    def settings(self) -> dict[str, Any]:
        return super().settings() | {"p": self.p}

    def __repr__(self) -> str:
        return f"Minkowski({self.p:g})"
