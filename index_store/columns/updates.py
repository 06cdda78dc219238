"""New metadata for some rows of a segment, laid over it so that nothing in it is rewritten."""

from collections.abc import Sequence
from typing import Self

import numpy as np

from index_store.columns.metadata import Metadata
from index_store.rows import Allocate, Array, Arrays, add_prefix, checked_array, strip_prefix


class UpdateLayer:
    """What a segment's updates numbered `first` to `last` gave to `ranks`, which ascend."""

    def __init__(self, first: int, last: int, ranks: Array, metadata: Metadata) -> None:
        self.first, self.last, self.ranks, self.metadata = first, last, ranks, metadata

    @classmethod
    def of(cls, number: int, ranks: Array, metadata: Metadata) -> Self:
        """The layer of one update, whose distinct ranks are in any order."""
        order = np.argsort(ranks)
        is_sorted = (ranks[order] == ranks).all()
        in_order = metadata if is_sorted else metadata.take(order)
        return cls(number, number, ranks[order].astype(np.int64), in_order)

    @classmethod
    def from_arrays(cls, first: int, last: int, arrays: Arrays, size: int, origin: str) -> Self:
        """The inverse of `to_arrays`, for a segment of `size` rows. Raises `ValueError`."""
        ranks = checked_array(arrays, "ranks", np.int64, None)
        if (np.diff(ranks, prepend=-1, append=size) <= 0).any():
            raise ValueError("an update names rows that its segment lacks")
        metadata = Metadata.from_arrays(strip_prefix("metadata", arrays), len(ranks), origin)
        return cls(int(first), int(last), ranks, metadata)

    def to_arrays(self) -> dict[str, Array]:
        """Plain numeric arrays, for storing."""
        return {"ranks": self.ranks, **add_prefix("metadata", self.metadata.to_arrays())}

    def place_of(self, rank: int) -> int | None:
        """Which row of the layer's metadata is this rank's, if any."""
        place = int(self.ranks.searchsorted(rank))
        return place if place < len(self.ranks) and self.ranks.item(place) == rank else None


def folded(layers: Sequence[UpdateLayer], newest: UpdateLayer) -> UpdateLayer:
    """A new layer, after it has absorbed those below it that are less than twice its size.

    So the layers are logarithmically few, and so are the times that an update is stored again.
    """
    for older in reversed(layers):
        if len(older.ranks) >= 2 * len(newest.ranks):
            break
        # `unique` gives the first place of each rank, so the newer go first.
        ranks, places = np.unique(np.concatenate([newest.ranks, older.ranks]), return_index=True)
        metadata = newest.metadata.concat([older.metadata]).take(places)
        newest = UpdateLayer(older.first, newest.last, ranks, metadata)
    return newest


def overlaid(
    base: Metadata, layers: Sequence[UpdateLayer], ranks: Array, allocate: Allocate = np.empty
) -> Metadata:
    """A copy of the present metadata of distinct ranks."""
    if not layers:
        return base.take(ranks, allocate)
    # Each rank's row among those of the taken base and then of all the layers.
    sources, start = np.arange(len(ranks)), len(ranks)
    for layer in layers:
        places = np.minimum(layer.ranks.searchsorted(ranks), len(layer.ranks) - 1)
        sources = np.where(layer.ranks[places] == ranks, start + places, sources)
        start += len(layer.ranks)
    joined = base.take(ranks, allocate).concat([layer.metadata for layer in layers], allocate)
    return joined.take(sources, allocate)
