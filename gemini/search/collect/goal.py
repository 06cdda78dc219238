"""What a collector is asked to gather."""

import math
from collections.abc import Hashable
from typing import Any, NamedTuple

import numpy as np

from gemini.search.collect.collector import Collector
from index_store.rows import Array


class Goal(NamedTuple):
    """What a tile of queries is searched for: the k nearest within the radius, or with k = 0 all.

    `known` has, for each query, k ascending distances that were found in other indexes. The other
    fields are those of `Collector`.
    """

    k: int
    radius: float = math.inf
    known: Array | None = None
    capacity: int = 0
    explaining: bool = False
    memo: dict[Hashable, Any] | None = None

    def collector(self, kind: type[Collector], count: int) -> Collector:
        """A new collector for so many queries."""
        collector = kind(count, self.k, self.radius, self.explaining, self.capacity)
        collector.memo = self.memo
        if self.known is not None:
            collector.start_from(np.minimum(self.known, self.radius))
        elif self.k and self.radius < math.inf:
            collector.allow_fewer(self.radius)
        return collector
