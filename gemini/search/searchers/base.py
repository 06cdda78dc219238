"""The interface of a way to search one segment.

A new metric needs no searcher: given a `Bound` it gets the multi-step search, and without one a
scan. A searcher of its own, listed in `planner.SEARCHERS`, is for compiled speed.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Hashable, Sequence
from typing import Any, ClassVar, NamedTuple, Self

import numpy as np
from numpy.typing import NDArray

from gemini.bounds.base import Bound
from gemini.embeddings.base import Embedding
from gemini.metrics.base import Distance
from gemini.search.collect.buffers import LiveRows
from gemini.search.collect.collector import Collector
from gemini.search.copies import Copies
from index_store.columns import masks
from index_store.rows import Array, Arrays, Rows
from index_store.workspace import Workspace


class Plan(NamedTuple):
    """How an index's segments are built."""

    metric: Distance
    embedding: Embedding | None
    tree: str


class Built(NamedTuple):
    """A segment as a searcher lays it out."""

    order: NDArray[np.int32]  # Storage row -> row of the objects given.
    objects: Rows  # A copy in storage order, as `objects.take(order, workspace.allocate)` makes.
    arrays: Arrays


class SegmentPlan(NamedTuple):
    """How one segment is searched."""

    searcher: "Searcher"
    live_rows: LiveRows
    objects: Rows


# (queries, collector, threads): `Searcher.search` on segments and live rows that are already chosen
Search = Callable[[Rows, Collector, int], None]


class Searcher(ABC):
    """The search structure of one immutable segment. Many threads may search it at once."""

    name: ClassVar[str]  # Stored with the segment.
    scan_below: int = 0  # A filter that leaves fewer rows than this goes straight to them.
    is_outdated: bool = False  # It has an earlier format's layout, which compacting replaces.
    copies: Copies | None = None  # Set by the planner, if the segment has many.
    scanner: Any = None  # The `ScanSearcher` of its segment, kept by the first plan that needs it.
    most_together: ClassVar[int] = 1  # How many segments `together` takes.

    @classmethod
    @abstractmethod
    def build(cls, plan: Plan, bound: Bound | None, objects: Rows, workspace: Workspace) -> Built:
        """Lay out one or more objects. The bound is stored by the caller."""

    def build_alike(self, objects: Rows, workspace: Workspace) -> tuple[Bound, Built] | None:
        """This segment's bound and a layout of other objects under it, if it suits them too."""
        return None

    @classmethod
    @abstractmethod
    def load(cls, plan: Plan, bound: Bound | None, objects: Rows, arrays: Arrays) -> Self:
        """The searcher for what `build` gave, in memory or reopened. It reads no objects.

        Raises `ValueError` if the arrays are malformed. No value in them may crash a kernel.
        """

    def group_key(self) -> Hashable:
        """Segments with equal keys are searched `together`."""
        return self

    @classmethod
    def together(cls, plans: Sequence[SegmentPlan]) -> Search:
        """One search of all these segments, which shares what can be shared."""
        ((searcher, live_rows, _),) = plans
        return lambda queries, collector, threads: searcher.search(
            queries, live_rows, collector, threads
        )

    def order_of(self, queries: Rows) -> Array | None:
        """An order for a batch in which like queries come together and share what is cached."""
        return None

    @abstractmethod
    def search(
        self, queries: Rows, live_rows: LiveRows, collector: Collector, threads: int
    ) -> None:
        """Collect every live row within each query's cutoff, once.

        Batches come in tiles, each on its own thread; `threads` exceeds 1 only for a single one.
        """


def rows_of(live_rows: LiveRows) -> NDArray[np.int64]:
    """The rows that a query may return, ascending."""
    return masks.to_rows(live_rows.mask)
