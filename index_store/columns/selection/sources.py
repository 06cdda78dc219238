"""Where the present metadata of a segment's rows is: in the segment itself, or in an update."""

from collections.abc import Iterable
from typing import NamedTuple
from weakref import WeakKeyDictionary

import numpy as np

from index_store.columns.metadata import Metadata
from index_store.columns.row_set import RowList, RowSet
from index_store.columns.selection.sorted_metadata import SortedMetadata
from index_store.columns.updates import UpdateLayer
from index_store.native.jit import frozen


class MetadataSource(NamedTuple):
    """Metadata, of which the `visible` rows are wanted and have not been updated since.

    Its row r is the segment's row `targets[r]`. The segment's own metadata needs no targets.
    """

    metadata: SortedMetadata
    visible: RowSet
    targets: RowList | None = None


class SegmentSources:
    """The sorted metadata of a segment and of its updates, kept through all its versions."""

    def __init__(self, metadata: Metadata) -> None:
        self._metadata = metadata
        self._own: SortedMetadata | None = None
        self._layers: WeakKeyDictionary[UpdateLayer, tuple[SortedMetadata, RowList]] | None = None
        self._kept: tuple[RowSet, tuple[UpdateLayer, ...], list[MetadataSource]] | None = None

    def of(
        self,
        ranks: RowList,
        rows: RowList,
        updates: tuple[UpdateLayer, ...],
        wanted: RowSet,
        is_kept: bool,
    ) -> list[MetadataSource]:
        """The sources of the `wanted` rows of a version: its own metadata, and then its updates.

        If `is_kept`, the next call for the same rows and updates costs nothing.
        """
        if (kept := self._kept) is not None and kept[0] is wanted and kept[1] is updates:
            return kept[2]
        if self._own is None:
            self._own = SortedMetadata(self._metadata, ranks, rows)
        sources = []
        rest = wanted
        for layer in reversed(updates):
            metadata, targets = self._of_layer(layer, rows)
            if rest.is_listed and rest.count < len(targets):
                sought = ranks[rest.rows]
                places = np.minimum(layer.ranks.searchsorted(sought), len(targets) - 1)
                visible = RowSet.of_rows(places[layer.ranks[places] == sought], len(targets))
            else:
                visible = RowSet.of_ascending(np.flatnonzero(rest.holds(targets)), len(targets))
            if visible.count:
                sources.append(MetadataSource(metadata, visible, targets))
                rest -= visible.mapped(targets, rest.size)
        sources.insert(0, MetadataSource(self._own, rest))
        if is_kept:
            self._kept = wanted, updates, sources
        return sources

    def _of_layer(self, layer: UpdateLayer, rows: RowList) -> tuple[SortedMetadata, RowList]:
        if self._layers is None:
            self._layers = WeakKeyDictionary()
        if (known := self._layers.get(layer)) is None:
            places = np.arange(len(layer.ranks), dtype=np.int32)
            known = SortedMetadata(layer.metadata, places, places), frozen(rows[layer.ranks])
            self._layers[layer] = known
        return known


def joined(found: Iterable[tuple[MetadataSource, RowSet]]) -> RowSet:
    """The segment's rows, given some rows of each of its sources. Its own source is the first."""
    (_, rows), *updated = found
    for source, own in updated:
        if own.count and source.targets is not None:
            rows |= own.mapped(source.targets, rows.size)
    return rows
