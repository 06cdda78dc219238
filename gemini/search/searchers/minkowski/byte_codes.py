"""Points as one byte per coordinate, on a grid with the same step along every axis.

Clipping to the grid brings no two points farther apart under any Minkowski norm, and rounding moves
each by its error. So the distance of two codes, less both errors, bounds that of their points.
"""

import math
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from gemini.bounds.base import Features
from gemini.search.searchers.minkowski.absdiff import RUN_BYTES, max_absdiff, sum_absdiff
from index_store.native.integers import round_up
from index_store.native.jit import frozen, inlined, kernel, subroutine
from index_store.native.rounding import ROUNDOFF_32, ROUNDOFF_64
from index_store.rows import Array

_TOP = 255  # The largest code.
_LEAST_POWER = 2.0**-900  # A smaller one counts as 0, since it nears underflow.
_CLIPPED_SHARE = 0.002  # Of a sample at each end of an axis, so that outliers do not set the step.
_FINEST_STEP = 2.0**-100  # Points have a spread of about 1, unless they all coincide.


class Grid(NamedTuple):
    """The grid of a segment's codes. Code c on axis a stands for `lows[a] + c / density`."""

    lows: NDArray[np.float64]
    density: float
    norm: float
    powers: NDArray[np.float64]  # [gap]: (gap / 255) ** norm, or 0 where that nears underflow


def make_grid(lows: Array, density: float, norm: float) -> Grid:
    """A grid with its table of powers."""
    with np.errstate(under="ignore"):
        powers = (np.arange(_TOP + 1) / _TOP) ** norm
    return Grid(frozen(lows), density, norm, frozen(np.where(powers > _LEAST_POWER, powers, 0.0)))


def fit_grid(sample: Array, norm: float) -> Grid:
    """The finest grid that holds nearly all of the sample's points."""
    lows, highs = np.quantile(sample, [_CLIPPED_SHARE, 1 - _CLIPPED_SHARE], 0, method="nearest")
    span = max(float((highs - lows).max()), _FINEST_STEP * _TOP)
    return make_grid(lows, _TOP / span, norm)


def code_bytes(axes: int) -> int:
    """How long a code is: whole runs, padded with zeros."""
    return round_up(axes, RUN_BYTES)


@subroutine
def encode(grid: Grid, point: Array, error: float, code: Array) -> float:
    """Write the code of a point that has the given error. Returns the total error, in steps."""
    total = 0.0
    largest = 0.0
    for axis in range(len(grid.lows)):
        place = min(max((point[axis] - grid.lows[axis]) * grid.density, 0.0), float(_TOP))
        code[axis] = int(place + 0.5)
        moved = abs(place - code[axis])
        total += moved
        largest = max(largest, moved)
    for axis in range(len(grid.lows), len(code)):
        code[axis] = 0
    # A p-norm is at most the 1-norm to the 1/p times the largest to the 1 - 1/p. A place on the
    # grid is rounded twice. The last factor covers the rest, and narrowing the error to float32.
    moved = total ** (1 / grid.norm) * largest ** (1 - 1 / grid.norm)
    misplaced = 4 * _TOP * ROUNDOFF_64 * len(code)
    return float((moved + misplaced + error * grid.density) * (1 + 4 * ROUNDOFF_32))


@kernel
def encode_rows(grid: Grid, features: Features, codes: Array, quantisation_errors: Array) -> None:
    """`encode` for each point."""
    for at in range(len(codes)):
        quantisation_errors[at] = encode(grid, features.points[at], features.errors[at], codes[at])


@inlined
def are_beyond(grid: Grid, left: Array, right: Array, steps: float) -> bool:
    """Whether two codes are surely more than `steps` apart."""
    if grid.norm == 1:
        total = 0
        for start in range(0, len(left), RUN_BYTES):
            total += sum_absdiff(left, right, start)
        return total > steps
    if grid.norm == math.inf:
        for start in range(0, len(left), RUN_BYTES):
            if max_absdiff(left, right, start) > steps:
                return True
        return False
    # The root of the sum is off by a rounding a term and a few more.
    limit = (steps * (1 + 2 * (len(left) + 8) * ROUNDOFF_64) / _TOP) ** grid.norm
    powers = 0.0
    for start in range(0, len(left), RUN_BYTES):
        evens = odds = 0.0
        for axis in range(np.uint64(start), np.uint64(start + RUN_BYTES), np.uint64(2)):
            evens += _power(grid, left, right, axis)
            odds += _power(grid, left, right, axis + np.uint64(1))
        powers += evens + odds
        if powers > limit:
            return True
    return False


@inlined
def _power(grid: Grid, left: Array, right: Array, axis: Any) -> float:
    """One axis's term of the p-norm of the difference between two codes."""
    power: float = grid.powers[np.uint64(abs(np.int64(left[axis]) - np.int64(right[axis])))]
    return power
