"""The lower-bounding lemma as an interface: an embedding fitted to one segment."""

from abc import ABC, abstractmethod
from typing import NamedTuple

import numpy as np

from index_store.native.rounding import SMALLEST_64
from index_store.rows import Array, Rows


class Features(NamedTuple):
    """Embedded objects. Each point is within its error of where exact arithmetic would put it."""

    points: Array  # [object, coordinate]
    errors: Array  # [object], under the bound's norm; infinite if nothing is known


class QueryBoxes(NamedTuple):
    """Embedded queries. Most are points, whose two corners coincide."""

    lows: Array  # [query, coordinate]
    highs: Array
    errors: Array


class Bound(ABC):
    """An embedding fitted to one segment, with all that makes it a proof.

    If the true distance of a query and an object is at most a cutoff, their exact points are
    within `feature_radius(cutoff)` of each other under the Minkowski `norm`.
    """

    norm: float = 2.0

    @property
    @abstractmethod
    def n_coordinates(self) -> int:
        """How many coordinates a point has; at least 1, the most telling first."""

    @abstractmethod
    def embed(self, objects: Rows, is_query: bool) -> Features:
        """The points of objects or of queries."""

    def query_boxes(self, queries: Rows) -> QueryBoxes:
        """The boxes from which `feature_radius` is measured."""
        points, errors = self.embed(queries, True)
        return QueryBoxes(points, points, errors)

    @abstractmethod
    def feature_radius(self, cutoff: float, queries: Rows, query: int) -> float:
        """How far from `queries[query]` a point can be whose object is within `cutoff` of it."""

    def spot_check(self, objects: Rows) -> None:  # noqa: B027
        """Raise `ValueError` if some of the objects refute a bound that a user has written."""

    @abstractmethod
    def to_arrays(self) -> dict[str, Array]:
        """What `Embedding._restore` needs."""


def known_only(points: Array, errors: Array) -> Features:
    """Features in which whatever overflowed lies at the origin with an infinite error."""
    overflowed = ~(np.isfinite(points).all(axis=1) & np.isfinite(errors))
    points[overflowed], errors[overflowed] = 0, np.inf
    return Features(points, errors)


def tails(whole_sq: Array, points: Array, errors: Array, relative: float) -> tuple[Array, Array]:
    """sqrt(whole^2 - |point|^2), and by how much it may be off.

    `relative` covers the error of `whole_sq` and the rounding of a sum over the coordinates.
    """
    along_sq = np.square(points).sum(axis=1)
    tails_sq = whole_sq - along_sq
    # Each square that underflowed is off by less than the smallest number.
    doubt = relative * (whole_sq + along_sq) + (points.shape[1] + 2) * SMALLEST_64
    doubt += errors * (2 * np.sqrt(along_sq) + errors)
    # The root would blow up the rounding of a tail that is really zero.
    lengths = np.sqrt(np.where(tails_sq > np.minimum(doubt, 2.0**-40 * whole_sq), tails_sq, 0))
    # |a - b| = |a^2 - b^2| / (a + b). Where the square is within doubt of 0, both are small.
    return lengths, np.where(tails_sq > doubt, doubt / lengths, np.sqrt(2 * doubt))


def enclosing_box(lows: Array, highs: Array, errors: Array) -> tuple[Array, Array]:
    """Computed corners, moved out to hold the exact ones; infinite where nothing is known."""
    with np.errstate(all="ignore"):
        lows = np.nextafter(np.asarray(lows, np.float64) - errors[..., None], -np.inf)
        highs = np.nextafter(np.asarray(highs, np.float64) + errors[..., None], np.inf)
    is_known = np.isfinite(lows) & np.isfinite(highs)
    return np.where(is_known, lows, -np.inf), np.where(is_known, highs, np.inf)
