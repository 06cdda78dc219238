"""Where the present metadata of a segment's rows is: in the segment itself, or in an update."""

from collections.abc import Iterable, Sequence
from typing import NamedTuple
from weakref import WeakKeyDictionary

import numpy as np

from index_store.columns.metadata import Metadata
from index_store.columns.row_set import RowList, RowSet
from index_store.columns.selection.sorted_metadata import SortedMetadata
from index_store.columns.updates import UpdateLayer


class MetadataSource(NamedTuple):
    """Metadata, of which the `visible` rows have not been updated since.

    Its row r is the segment's row `targets[r]`, and those ascend. The segment's own metadata needs
    no targets.
    """

    metadata: SortedMetadata
    visible: RowSet
    targets: RowList | None = None

    def within(self, wanted: RowSet) -> "MetadataSource":
        """The source with only some of the segment's rows visible."""
        return MetadataSource(self.metadata, self.visible & self._own_rows(wanted), self.targets)

    def without(self, updated: RowSet) -> "MetadataSource":
        """The source with some of the segment's rows hidden."""
        return MetadataSource(self.metadata, self.visible - self._own_rows(updated), self.targets)

    def _own_rows(self, rows: RowSet) -> RowSet:
        if (targets := self.targets) is None:
            return rows
        if rows.listed is None or rows.count > len(targets):
            return RowSet.of_ascending(np.flatnonzero(rows.holds(targets)), len(targets))
        places = targets[:-1].searchsorted(rows.listed)
        return RowSet.of_ascending(places[targets[places] == rows.listed], len(targets))


class SegmentSources:
    """The sorted metadata of a segment and of its updates, kept through all its versions."""

    def __init__(self, metadata: Metadata) -> None:
        self._metadata = metadata
        self._own: list[MetadataSource] = []
        # A layer always lies on the same earlier ones, so the top one stands for a whole version.
        self._by_top: WeakKeyDictionary[UpdateLayer, list[MetadataSource]] | None = None

    def of(
        self, ranks: RowList, rows: RowList, updates: Sequence[UpdateLayer]
    ) -> list[MetadataSource]:
        """The sources of a version: its own metadata, and then its updates."""
        if not self._own:
            own = SortedMetadata(self._metadata, ranks, rows)
            self._own = [MetadataSource(own, own.every_row)]
        if not updates:
            return self._own
        if self._by_top is None:
            self._by_top = WeakKeyDictionary()
        *earlier, top = updates
        if (sources := self._by_top.get(top)) is None:
            sources = self._by_top[top] = _overlaid(self.of(ranks, rows, earlier), top, rows)
        return sources


def _overlaid(
    sources: list[MetadataSource], layer: UpdateLayer, rows: RowList
) -> list[MetadataSource]:
    """The sources with one more layer on top, which hides its rows in the others."""
    if not len(layer.ranks):
        return sources
    targets = rows[layer.ranks]
    order = targets.argsort()
    updated = RowSet.of_ascending(targets[order], len(rows))
    metadata = SortedMetadata(layer.metadata, order, order.argsort())
    newest = MetadataSource(metadata, metadata.every_row, updated.rows)
    return [*(source.without(updated) for source in sources), newest]


def joined(found: Iterable[tuple[MetadataSource, RowSet]]) -> RowSet:
    """The segment's rows, given some rows of each of its sources. Its own source is the first."""
    (_, rows), *updated = found
    for source, own in updated:
        if own.count and source.targets is not None:
            rows |= own.mapped(source.targets, rows.size)
    return rows
