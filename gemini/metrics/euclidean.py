"""Euclidean distance."""

import math

from gemini.metrics.flat import FLATTEN, REACH, FlatMetric
from gemini.metrics.vector import DISTANCE
from index_store.native import simd
from index_store.native.jit import inlined, routine
from index_store.native.numbers import read_lanes, read_one, read_row
from index_store.native.rounding import ROUNDOFF_64, SMALLEST_64
from index_store.native.simd import LANES
from index_store.rows import Array

# A sum of squares in this range did not overflow, and what underflowed is far below its rounding.
SAFE_SUM_LOW, SAFE_SUM_HIGH = 2.0**-500, 2.0**500


@inlined
def rescue_factor(sum_sq: float) -> float:
    """The power of two that moves the terms of an unsafe sum of squares toward the safe range.

    Scaling by it changes no significant bit. Three rescues cover all of float64.
    """
    if sum_sq > SAFE_SUM_HIGH:
        return 2.0**-333
    return 2.0**333 if sum_sq < SAFE_SUM_LOW else 1.0


@routine(DISTANCE)
def _distance(row: Array, kind: int, query: Array, _: Array, __: float) -> float:
    """sqrt(sum((x - q)**2)), summed in one fixed order."""
    whole = len(query) - len(query) % LANES
    scale = 1.0
    for attempt in range(4):
        sums = simd.splat(0.0)
        for column in range(0, whole, LANES):
            gaps = (read_lanes(row, kind, column) - simd.load(query, column)) * scale
            sums += gaps * gaps
        sum_sq: float = simd.total(sums)
        for column in range(whole, len(query)):
            gap = (read_one(row, kind, column) - query[column]) * scale
            sum_sq += gap * gap
        if attempt == 3 or rescue_factor(sum_sq) == 1.0:
            break
        scale *= rescue_factor(sum_sq)
    return math.sqrt(sum_sq) / scale


@routine(FLATTEN)
def _flatten(row: Array, kind: int, _: int, __: Array, point: Array) -> float:
    read_row(row, kind, len(point), point)
    return 0.0


@routine(REACH)
def _reach(cutoff: float, query: Array, _: Array) -> float:
    # A term is rounded at most width + 7 times, and the root halves that. A subnormal result is
    # rounded once more, by less than the smallest number.
    return cutoff * (1 + 2 * (len(query) + 8) * ROUNDOFF_64) + SMALLEST_64


class Euclidean(FlatMetric):
    """The root of the summed squared differences."""

    name = "euclidean"
    aliases = ("l2", "euclid", "eu", "e")
    distance_routine, flatten_routine, reach_routine = _distance, _flatten, _reach
    is_metric = is_euclidean = True

    @property
    def relative_error(self) -> float:
        return ((self.width or 0) + 8) * ROUNDOFF_64
