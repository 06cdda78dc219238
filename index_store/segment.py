"""A segment: objects that never change, their ids and metadata, and what searches them."""

import uuid
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple, Protocol

import numpy as np
from numpy.typing import NDArray

from index_store.cache import Cache
from index_store.columns import masks
from index_store.columns.filters import Columns, Filter
from index_store.columns.ids import Ids
from index_store.columns.metadata import no_metadata
from index_store.errors import damaged
from index_store.native.jit import frozen
from index_store.rows import (
    Allocate,
    Array,
    Arrays,
    Ragged,
    Rows,
    add_prefix,
    checked_array,
    strip_prefix,
)
from index_store.write.workspace import Workspace

CACHED_FILTERS = 64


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

    def index(self, objects: Rows, workspace: Workspace) -> Indexed:
        """Index one or more objects, given in order of insertion."""

    def load_searcher(self, recipe: dict[str, Any], objects: Rows, arrays: Arrays) -> Any:
        """What searches the result of `index`. It must be cheap, and read no objects."""


@dataclass(frozen=True)
class Entries:
    """Objects with their ids and metadata, in order of insertion."""

    objects: Rows
    ids: Ids
    metadata: Ragged

    @classmethod
    def from_arrays(cls, arrays: Arrays, indexer: Indexer, origin: str) -> "Entries":
        """The inverse of `to_arrays`. Raises `ValueError` if the arrays do not fit together."""
        objects = indexer.load_objects(strip_prefix("objects", arrays))
        if stored := strip_prefix("metadata", arrays):
            checked_array(arrays, "metadata.offsets", np.int64, len(objects) + 1)
        metadata = Ragged.from_arrays(stored, np.uint8) if stored else no_metadata(len(objects))
        objects.origin = metadata.origin = origin
        return cls(
            objects, Ids.from_arrays(strip_prefix("ids", arrays), len(objects), origin), metadata
        )

    def to_arrays(self) -> dict[str, Array]:
        """Plain numeric arrays, for storing."""
        return {
            **add_prefix("ids", self.ids.to_arrays()),
            **add_prefix(
                "metadata", self.metadata.to_arrays() if len(self.metadata.fields[0]) else {}
            ),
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
    """

    recipe: dict[str, Any] | None = None
    searcher: Any = None
    # Set for a mapped segment: raises `DamagedStoreError` unless its checksum holds.
    check: Callable[[], None] | None = None

    def __init__(self, name: str, entries: Entries) -> None:
        self.name, self.entries = name, entries
        self.objects, self.ids, self.metadata = entries.objects, entries.ids, entries.metadata
        self.nbytes = self.objects.nbytes + self.metadata.nbytes
        self._index_arrays: Arrays = {}
        self._masks: Cache[masks.Mask] = Cache(CACHED_FILTERS)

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
        if recipe is not None:
            searcher = strip_prefix("searcher", arrays)
            orders = {
                key: checked_array(arrays, key, np.int32, len(segment)) for key in ("ranks", "rows")
            }
            segment.recipe, segment._index_arrays = (
                recipe,
                orders | add_prefix("searcher", searcher),
            )
            segment.searcher = indexer.load_searcher(recipe, segment.objects, searcher)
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

    @cached_property
    def _columns(self) -> Columns:
        return Columns(self.metadata, self.rows)

    def matching(self, filter_: Filter) -> masks.Mask:
        """The storage rows whose metadata passes, removed or not."""
        return self._masks.get(filter_, lambda: masks.from_flags(self._columns.matching(filter_)))

    def ranks_in(self, mask: masks.Mask) -> Array:
        """The ranks of a mask's rows, ascending."""
        return np.flatnonzero(masks.to_flags(mask, len(self))[self.rows])
