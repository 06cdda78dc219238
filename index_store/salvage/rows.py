"""Which rows of a damaged segment file are whole, by the checksums of its blocks."""

import mmap
import zlib
from collections.abc import Mapping
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from index_store.columns.by_key import Columns
from index_store.columns.metadata import Metadata
from index_store.rows import Array, add_prefix
from index_store.segment import Entries, Indexer, Segment
from index_store.serialization import arrays_in, span_of
from index_store.storage.segment_file import damaged_blocks

Flags = NDArray[np.bool_]


class Remains(NamedTuple):
    """A segment without its searcher, and by rank: what is whole, and whose id can be read."""

    segment: Segment
    is_whole: Flags
    has_id: Flags
    is_placed: Flags  # Whether its storage row is known, by which removals go.
    is_intact: bool

    @classmethod
    def intact(cls, segment: Segment) -> "Remains":
        """Those of a segment that has come to no harm."""
        every = np.ones(len(segment), np.bool_)
        return cls(segment, every, every, every, True)


class CheckedArrays:
    """A file's arrays, and which of their items lie wholly in trusted bytes."""

    def __init__(self, content: Any, layout: Any, block: int, is_bad: Flags) -> None:
        self.arrays = arrays_in(content, layout)
        self._layout = layout
        self._block = block
        self._bad_before = np.cumsum(np.r_[False, is_bad])

    def _trusted(self, name: str, starts: Array, stops: Array) -> Flags:
        """For spans of an array's rows."""
        array, base = self.arrays[name], self._layout[name][2]
        size = array.nbytes // max(len(array), 1)
        first, last = (
            (base + starts * size) // self._block,
            -(-(base + stops * size) // self._block),
        )
        is_clean: Flags = (self._bad_before[last] == self._bad_before[first]) | (starts == stops)
        return is_clean

    def items(self, name: str) -> Flags:
        """For each row of an array."""
        starts = np.arange(len(self.arrays[name]))
        return self._trusted(name, starts, starts + 1)

    def column(self, prefix: str, count: int) -> tuple[dict[str, Array], Flags]:
        """The arrays of a column, made safe to read, and which of its rows are whole."""
        own = {
            name: array
            for name, array in self.arrays.items()
            if name.rpartition(".")[0] == prefix and name != "ids.order"
        }
        is_whole, offsets_name = np.ones(count, np.bool_), f"{prefix}.offsets"
        fields = [name for name in own if name.startswith(f"{prefix}.field")]
        if offsets_name in own:
            is_known, end = self.items(offsets_name), len(own[fields[0]])
            offsets = np.maximum.accumulate(np.where(is_known, own[offsets_name], 0).clip(0, end))
            offsets[0], offsets[-1] = 0, end
            own[offsets_name] = offsets
            is_whole &= is_known[:-1] & is_known[1:]
            for name in fields:
                is_whole &= self._trusted(name, offsets[:-1], offsets[1:])
        for name in own.keys() - {offsets_name, *fields}:
            is_whole &= self.items(name)
        return own, is_whole

    def storage_rows(self, count: int) -> tuple[Array, Flags]:
        """Each rank's storage row, from either of the two arrays that tell, and if it is known."""
        if "rows" not in self.arrays:
            return np.arange(count), np.ones(count, np.bool_)
        is_known = self.items("rows")
        rows = np.where(is_known, self.arrays["rows"], 0)
        legible = np.flatnonzero(self.items("ranks"))
        ranks = self.arrays["ranks"][legible]
        rows[ranks], is_known[ranks] = legible, True
        return rows, is_known


def _objects_in(
    found: CheckedArrays, count: int, indexer: Indexer
) -> tuple[dict[str, Array], Flags]:
    """The objects' `column`. An indexer whose objects are not one column reads them itself."""
    salvage_objects = getattr(indexer, "salvage_objects", None)
    if salvage_objects is None:
        return found.column("objects", count)
    objects, is_whole = salvage_objects(found, count)
    return add_prefix("objects", objects.to_arrays()), is_whole


def remains_of(name: str, content: mmap.mmap, form: Mapping[str, Any], indexer: Indexer) -> Remains:
    """What is left of a file, given its manifest or its footer.

    A file of format 1 has a single checksum, and one that was cut short has lost those of its
    blocks. Then no row can be proved whole, and the ids are given as they now read.
    """
    layout, size = form["arrays"], len(content)
    end = max(span_of(item).stop for item in layout.values())
    is_intact = (size, zlib.crc32(content)) == (form.get("size"), form.get("checksum"))
    block, blocks_end = form.get("blocks", (max(end, 1), end))
    is_bad = np.zeros(-(-blocks_end // block), np.bool_)
    has_checksums = "blocks" in form and blocks_end + 4 * len(is_bad) <= size
    if has_checksums and not is_intact:
        is_bad[list(damaged_blocks(content, (block, blocks_end)))] = True
        is_intact = "checksum" not in form and not is_bad.any()
    if is_intact or has_checksums:
        found = CheckedArrays(content, layout, block, is_bad)
    else:
        padded = np.zeros(max(end, size), np.uint8)
        padded[:size] = np.frombuffer(content, np.uint8)
        found = CheckedArrays(padded, layout, 64, np.arange(1, end // 64 + 2) * 64 > size)

    count = len(found.arrays["ids.keys"])
    ids, has_id = found.column("ids", count)
    metadata, has_metadata = found.column("metadata", count)
    objects, has_object = _objects_in(found, count, indexer)
    entries = Entries.from_arrays(ids | metadata | objects, indexer, name)
    # Blank columns, since deriving them would parse the damaged rows too.
    segment = Segment(name, replace(entries, metadata=Metadata(entries.metadata.rows, Columns({}))))
    try:
        rows, is_placed = found.storage_rows(count)
    except IndexError:  # Only bytes without a checksum can be so wrong.
        rows, is_placed = np.zeros(count, np.int64), np.zeros(count, np.bool_)
    segment.rows = rows.clip(0, count - 1).astype(np.int32)
    is_whole = has_id & has_metadata & is_placed & has_object[segment.rows]
    return Remains(segment, is_whole & (is_intact or has_checksums), has_id, is_placed, is_intact)
