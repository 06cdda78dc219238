"""The angle between two places on a sphere, given as latitude and longitude in radians.

Their unit vectors in space are 2 sin(angle / 2) apart, so the metric is Euclidean-like.
"""

import math
from typing import Any, cast

import numpy as np

from gemini.metrics.base import Batch
from gemini.metrics.families.dense import DISTANCE
from gemini.metrics.families.euclidean_like import FEATURE_RADIUS, TO_EUCLIDEAN, EuclideanLike
from index_store.native.dtypes import read_one
from index_store.native.jit import inlined, routine
from index_store.native.rounding import ROUNDOFF_64
from index_store.rows import Array, Dense

# The largest latitude and longitude. The margin admits a pole that was rounded to float16.
LIMITS = np.array([math.pi / 2, 2 * math.pi]) * 1.001


@inlined
def _clamped(latitude: float) -> float:
    return min(max(latitude, -math.pi / 2), math.pi / 2)


@routine(DISTANCE)
def _distance(row: Array, kind: int, query: Array, _: Array, __: float, _ahead: int) -> float:
    """2 atan2(sin, cos) of half the angle. Unlike the arcsine, it is accurate at the antipode."""
    latitude, other = _clamped(read_one(row, kind, 0)), _clamped(query[0])
    across = (read_one(row, kind, 1) - query[1]) / 2
    weight = math.sqrt(math.cos(latitude) * math.cos(other))
    sine = math.hypot(math.sin((latitude - other) / 2), weight * math.sin(across))
    cosine = math.hypot(math.sin((latitude + other) / 2), weight * math.cos(across))
    return 2 * math.atan2(sine, cosine)


@routine(TO_EUCLIDEAN)
def _to_euclidean(row: Array, kind: int, _: int, __: Array, point: Array) -> float:
    latitude, longitude = _clamped(read_one(row, kind, 0)), read_one(row, kind, 1)
    point[0] = math.cos(latitude) * math.cos(longitude)
    point[1] = math.cos(latitude) * math.sin(longitude)
    point[2] = math.sin(latitude)
    return 16 * ROUNDOFF_64  # Each coordinate is off by 2 u for each function and u for a product.


@routine(FEATURE_RADIUS)
def _feature_radius(cutoff: float, _: Array, __: Array) -> float:
    # Half a difference of longitudes is off by at most 7 u and the functions add 11 u, so the sine
    # and cosine are each within 18 u. The angle is then within 2 (26 + 4) u, and so is the chord.
    return 2 * math.sin(min(cutoff, math.pi) / 2) + 128 * ROUNDOFF_64


class Haversine(EuclideanLike):
    """The great-circle distance on a sphere of radius 1."""

    name = "haversine"
    distance_routine, to_euclidean_routine = _distance, _to_euclidean
    feature_radius_routine = _feature_radius
    is_metric = True
    width = 2

    def euclidean_width(self, width: int) -> int:
        return 3

    def read(self, objects: Any, first_row: int = 0) -> Batch:
        batch = super().read(objects, first_row)
        places = cast(Dense, batch.rows).values
        for row in np.flatnonzero(((places > LIMITS) | (places < -LIMITS)).any(axis=1))[:1]:
            raise ValueError(
                f"row {first_row + row} is {places[row].tolist()}, but haversine takes a latitude "
                "within ±π/2 and a longitude within ±2π; convert degrees with numpy.radians"
            )
        return batch
