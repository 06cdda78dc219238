"""The one form that a search's arguments take, from every front down to the engine."""

import math
from typing import Any, NamedTuple

import numpy as np

from gemini.arguments import check_count, check_radius, check_threads
from gemini.metrics.base import Batch, Distance


class TooManyHitsError(ValueError):
    """An answer would hold more than its request's `most_hits`."""


class Request(NamedTuple):
    """What is wanted of a search, apart from the query itself.

    The fields mean what the arguments of `Index.query` mean. With `combined`, the queries of a
    batch are views of one thing: they give one list of hits, each at its least distance from any.
    `without` is the id of an object that is no hit. `most_hits` limits the hits of all queries
    together, with those that `offset` skips.
    """

    k: int | None = None
    radius: float = math.inf
    where: Any = None
    among: Any = None
    offset: int = 0
    group_by: str | None = None
    objects: bool = False
    threads: int | None = None
    weights: Any = None
    combined: bool = False
    without: Any = None
    most_hits: int | None = None

    @classmethod
    def checked(
        cls,
        metric: Distance,
        k: Any = None,
        radius: Any = None,
        where: Any = None,
        among: Any = None,
        offset: Any = 0,
        group_by: Any = None,
        objects: Any = False,
        threads: Any = None,
        weights: Any = None,
    ) -> "Request":
        """The request that a user's arguments make. The filters and weights are checked in use."""
        if k is None and radius is None:
            raise ValueError("k=None needs a radius; to rank every object, use `nearest`")
        if group_by is not None and not isinstance(group_by, str):
            raise TypeError(f"group_by must be the name of a metadata key, not {group_by!r}")
        if not isinstance(objects, bool | np.bool_):
            raise TypeError(f"objects must be True or False, not {objects!r:.80}")
        return cls(
            None if k is None else check_count("k", k),
            math.inf if radius is None else check_radius(radius, metric),
            where,
            among,
            check_count("offset", offset, least=0),
            group_by,
            bool(objects),
            check_threads(threads),
            weights,
        )

    @classmethod
    def within(
        cls,
        metric: Distance,
        radius: Any,
        where: Any,
        among: Any,
        threads: Any = None,
        weights: Any = None,
    ) -> "Request":
        """The request of a call that must have a radius, and takes no k."""
        radius = check_radius(radius, metric)
        return cls(None, radius, where, among, threads=check_threads(threads), weights=weights)

    def read(self, metric: Distance, queries: Any) -> Batch:
        """Check one query or a batch, with this request's weights."""
        if self.weights is None:
            return metric.read_queries(queries)
        return metric.read_weighted_queries(queries, self.weights)

    @property
    def stop(self) -> int | None:
        """How many hits there are up to the end of the page, or `None` for no limit."""
        return None if self.k is None else self.offset + self.k

    def from_the_top(self) -> "Request":
        """The request for this page and all those before it."""
        return self._replace(k=self.stop, offset=0)

    def check_size(self, n_hits: int) -> None:
        """Refuse an answer of this many hits, if they are too many."""
        if self.most_hits is not None and n_hits > self.most_hits:
            raise TooManyHitsError(
                f"over the limit of {self.most_hits:,} hits in an answer; "
                "lower k, offset or radius, or send fewer queries"
            )
