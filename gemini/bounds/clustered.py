"""A bound for each cluster of a segment."""

import numpy as np

from gemini.bounds.base import Bound, Features
from index_store.native.threads import spans
from index_store.rows import Array, Rows, add_prefix

_ASSIGNED_AT_ONCE = 4096


def nearest_centres(points: Array, centres: Array) -> Array:
    """For each point, the row of the nearest centre. Both must be near the origin."""
    with np.errstate(all="ignore"):
        return np.asarray((np.square(centres).sum(axis=1) / 2 - points @ centres.T).argmin(axis=1))


class Clustered(Bound):
    """A bound for each cluster, beside an overview that tells the clusters apart.

    As a bound it is the overview: the projection on the span of the centres. Each of the `parts`
    holds for all objects, so no choice of clusters can make a search wrong.
    """

    def __init__(self, overview: Bound, centres: Array, parts: list[Bound]) -> None:
        self.overview, self.centres, self.parts = overview, centres, parts

    @property
    def n_coordinates(self) -> int:
        return self.overview.n_coordinates

    def embed(self, objects: Rows, is_query: bool) -> Features:
        return self.overview.embed(objects, is_query)

    def feature_radius(self, cutoff: float, queries: Rows, query: int) -> float:
        return self.overview.feature_radius(cutoff, queries, query)

    def clusters_of(self, points: Array) -> Array:
        """The cluster of each of the overview's points."""
        return nearest_centres(points[:, : self.centres.shape[1]], self.centres)

    def survey(self, objects: Rows) -> tuple[Features, Array]:
        """The overview's points of many objects, and their clusters."""
        pieces = spans(len(objects), _ASSIGNED_AT_ONCE)
        embedded = [self.embed(objects.part(span), False) for span in pieces]
        labels = np.concatenate([self.clusters_of(each.points) for each in embedded])
        return Features(*map(np.concatenate, zip(*embedded, strict=True))), labels

    def to_arrays(self) -> dict[str, Array]:
        arrays = {"centres": self.centres} | add_prefix("overview", self.overview.to_arrays())
        for at, part in enumerate(self.parts):
            arrays |= add_prefix(f"part{at}", part.to_arrays())
        return arrays
