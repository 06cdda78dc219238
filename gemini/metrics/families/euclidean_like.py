"""Metrics that are Euclidean distance in disguise, so that any orthonormal projection bounds them.

Such a metric supplies two routines. `to_euclidean` maps a vector to a point of a Euclidean space.
`feature_radius` turns a cutoff into a radius there: if the computed distance of a pair is at most
the cutoff, their exact points are at most that radius apart.
"""

from typing import ClassVar

import numpy as np
from numpy.typing import NDArray

from gemini.metrics.families.dense import VectorMetric
from index_store.native.dtypes import BYTES, FLOATS, OUTPUT
from index_store.native.intrinsics import caller
from index_store.native.jit import Routine
from index_store.native.signatures import Signature
from index_store.rows import Dense

# (row, kind, is_query, parameters, point out) -> how far the point may be from the exact one
TO_EUCLIDEAN = Signature(float, BYTES, int, int, FLOATS, OUTPUT)
# (cutoff, query, parameters) -> radius
FEATURE_RADIUS = Signature(float, float, FLOATS, FLOATS)
call_to_euclidean, call_feature_radius = caller(TO_EUCLIDEAN), caller(FEATURE_RADIUS)


class EuclideanLike(VectorMetric):
    """A vector metric that a map into Euclidean space turns into plain distance."""

    to_euclidean_routine: ClassVar[Routine]
    feature_radius_routine: ClassVar[Routine]

    def euclidean_width(self, width: int) -> int:
        """How many coordinates the point of a vector of `width` numbers has."""
        return width

    def n_euclidean_parameters(self, width: int) -> int:
        """How many numbers `euclidean_parameters` gives."""
        return len(self.euclidean_parameters(Dense(np.zeros((1, width)))))

    def distance_cost(self, width: int) -> float:
        """About how many processor cycles one true distance takes."""
        return 100 + width / 2

    def euclidean_parameters(self, objects: Dense) -> NDArray[np.float64]:
        """What the two routines need to know about the metric and one segment's objects.

        How many numbers that is must not depend on the objects' values.
        """
        return self.parameters
