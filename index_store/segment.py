"""A segment: objects that never change, their ids and metadata, and what searches them."""

import copy
import uuid
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple, Protocol

import numpy as np
from numpy.typing import NDArray

from index_store.cache import cached_property
from index_store.columns import masks
from index_store.columns.ids import Ids
from index_store.columns.metadata import Metadata
from index_store.columns.row_set import RowSet
from index_store.columns.selection.sources import MetadataSource, SegmentSources
from index_store.columns.updates import UpdateLayer, folded, overlaid
from index_store.errors import damaged
from index_store.native.jit import frozen
from index_store.rows import (
    Allocate,
    Array,
    Arrays,
    Rows,
    add_prefix,
    checked_array,
    strip_prefix,
)
from index_store.workspace import Workspace

LEAST_OUTDATED_BYTES = 1 << 20


class Indexed(NamedTuple):
    """Objects rearranged for searching. Storage row r is row `order[r]` of those passed in."""

    order: NDArray[np.int32]
    objects: Rows
    recipe: dict[str, Any]
    arrays: Arrays


class Indexer(Protocol):
    """What a collection needs from the layer that knows about metrics."""

    def load_objects(self, arrays: Arrays) -> Rows:
        """The objects that `Rows.to_arrays` gave. Raises `ValueError` if they are malformed."""

    def index(
        self, objects: Rows, workspace: Workspace, earlier: Sequence[Any] = ()
    ) -> Indexed | None:
        """Index one or more objects, given in order of insertion.

        What was fitted for the `earlier` searchers, those of other segments, may be used again.
        `None` leaves the objects to be scanned for now. An indexer that does so also has a method
        `postpones(objects)`, which says whether it would do so again.
        """

    def load_searcher(self, recipe: dict[str, Any], objects: Rows, arrays: Arrays) -> Any:
        """What searches the result of `index`. It must be cheap, and read no objects.

        `None` says that the segment is not indexed, although it has a recipe.
        """


@dataclass(frozen=True)
class Entries:
    """Objects with their ids and metadata, in order of insertion."""

    objects: Rows
    ids: Ids
    metadata: Metadata

    @classmethod
    def from_arrays(cls, arrays: Arrays, indexer: Indexer, origin: str) -> "Entries":
        """The inverse of `to_arrays`. Raises `ValueError` if the arrays do not fit together."""
        objects = indexer.load_objects(strip_prefix("objects", arrays))
        metadata = Metadata.from_arrays(strip_prefix("metadata", arrays), len(objects), origin)
        objects.origin = origin
        return cls(
            objects, Ids.from_arrays(strip_prefix("ids", arrays), len(objects), origin), metadata
        )

    def to_arrays(self) -> dict[str, Array]:
        """Plain numeric arrays, for storing."""
        return {
            **add_prefix("ids", self.ids.to_arrays()),
            **add_prefix("metadata", self.metadata.to_arrays()),
            **add_prefix("objects", self.objects.to_arrays()),
        }

    def part(self, span: slice) -> "Entries":
        """Consecutive entries, perhaps sharing memory with these."""
        return Entries(self.objects.part(span), self.ids.part(span), self.metadata.part(span))

    def copy(self) -> "Entries":
        """The entries in memory of their own."""
        return self.concat([])

    def concat(self, others: Sequence["Entries"], allocate: Allocate = np.empty) -> "Entries":
        """A copy of these entries and then the others'."""
        return Entries(
            self.objects.concat([other.objects for other in others], allocate),
            self.ids.concat([other.ids for other in others], allocate),
            self.metadata.concat([other.metadata for other in others], allocate),
        )


def new_name() -> str:
    """A name that no other segment has had, so that no file is ever written twice."""
    return uuid.uuid4().hex


class Segment:
    """`objects` are in storage order; `ids` and `metadata` go by rank, the order of insertion.

    A segment made directly from entries is not indexed: its two orders are one.

    `updates` lie over the metadata, oldest first. `entries`, `metadata` and `to_arrays` lack them;
    `take`, `json_at` and `sources` apply them.
    """

    updates: tuple[UpdateLayer, ...] = ()
    recipe: dict[str, Any] | None = None
    searcher: Any = None
    # Set for a mapped segment: raises `DamagedStoreError` unless its checksum holds.
    check: Callable[[], None] | None = None

    def __init__(self, name: str, entries: Entries) -> None:
        self.name, self.entries = name, entries
        self.objects, self.ids, self.metadata = entries.objects, entries.ids, entries.metadata
        self.nbytes = self.objects.nbytes + self.metadata.nbytes
        self._index_arrays: Arrays = {}
        self._sources = SegmentSources(self.metadata)  # Its later versions share this.

    @classmethod
    def from_arrays(
        cls,
        name: str,
        recipe: dict[str, Any] | None,
        arrays: Arrays,
        indexer: Indexer,
        origin: str = Rows.origin,
    ) -> "Segment":
        """The inverse of `to_arrays`. It checks the arrays' forms and reads none of them."""
        arrays = {key: frozen(array) for key, array in arrays.items()}
        segment = cls(name, Entries.from_arrays(arrays, indexer, origin))
        if recipe is None:
            return segment
        own = strip_prefix("searcher", arrays)
        orders = {
            key: checked_array(arrays, key, np.int32, len(segment)) for key in ("ranks", "rows")
        }
        segment.searcher = indexer.load_searcher(recipe, segment.objects, own)
        if segment.searcher is not None:
            segment.recipe = recipe
            segment._index_arrays = orders | add_prefix("searcher", own)
        return segment

    def to_arrays(self) -> dict[str, Array]:
        """Plain numeric arrays, for storing."""
        return {**self.entries.to_arrays(), **self._index_arrays}

    def __len__(self) -> int:
        return len(self.ids.keys)

    @property
    def is_indexed(self) -> bool:
        """False for the tail of fresh objects, which is scanned."""
        return self.recipe is not None

    @cached_property
    def ranks(self) -> NDArray[np.int32]:
        """For each storage row, its rank."""
        return self._order("ranks")

    @cached_property
    def rows(self) -> NDArray[np.int32]:
        """For each rank, its storage row."""
        return self._order("rows")

    def _order(self, name: str) -> NDArray[np.int32]:
        if not self.is_indexed:
            return frozen(np.arange(len(self), dtype=np.int32))
        order = self._index_arrays[name]
        if order.view(np.uint32).max() >= len(self):  # Kernels do not check bounds.
            raise damaged(self.objects.origin, f"its array {name!r} points outside the segment")
        return order

    def sources(self) -> list[MetadataSource]:
        """Where the present metadata of its rows is, removed or not."""
        return self._sources.of(self.ranks, self.rows, self.updates)

    def json_at(self, rank: int) -> memoryview:
        """The present metadata of one object."""
        for layer in self.updates[::-1]:
            if (place := layer.place_of(rank)) is not None:
                return layer.metadata.rows.view_of(place)
        return self.metadata.rows.view_of(rank)

    def take(self, ranks: Array, allocate: Allocate = np.empty) -> Entries:
        """A copy of the entries of these distinct ranks, with their present metadata."""
        return Entries(
            self.objects.take(self.rows[ranks], allocate),
            self.ids.take(ranks, allocate),
            overlaid(self.metadata, self.updates, ranks, allocate),
        )

    def extended(self, additions: Sequence[Entries]) -> "Segment":
        """This segment, which is not indexed, with more entries. It keeps its name and updates."""
        longer = Segment(self.name, self.entries.concat(additions))
        longer.updates = self.updates
        return longer

    @property
    def n_updates(self) -> int:
        """How many times `updated` was called on the way to this version of the segment."""
        return self.updates[-1].last if self.updates else 0

    @property
    def is_outdated(self) -> bool:
        """Whether the updates are so large that rewriting the segment costs little beside them."""
        size = sum(layer.metadata.nbytes for layer in self.updates)
        return size > max(self.nbytes // 2, LEAST_OUTDATED_BYTES)

    def updated(self, ranks: Array, metadata: Metadata) -> "Segment":
        """A version of the segment in which these distinct ranks have other metadata."""
        if not len(ranks):
            return self
        layer = UpdateLayer.of(self.n_updates + 1, ranks, metadata)
        return self.with_layer(folded(self.updates, layer))

    def with_layer(self, layer: UpdateLayer) -> "Segment":
        """A version with this layer on top, in place of those that it has absorbed."""
        version = copy.copy(self)
        version.updates = (*(old for old in self.updates if old.last < layer.first), layer)
        return version

    def updates_since(self, earlier: "Segment | None") -> list[UpdateLayer]:
        """The layers that an earlier version lacks, oldest first. They may repeat some of its."""
        known = 0 if earlier is None else earlier.n_updates
        return [layer for layer in self.updates if layer.last > known]

    def ranks_in(self, selection: RowSet) -> Array:
        """The ranks of some storage rows, ascending."""
        if selection.is_listed:
            return np.sort(self.ranks[selection.rows]).astype(np.int64)
        return np.flatnonzero(masks.to_flags(selection.mask, len(self))[self.rows])
