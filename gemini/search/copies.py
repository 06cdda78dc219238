"""Which rows of a segment are exact copies of each other.

Copies tie with each other, so no bound can tell them apart. But ties go by order of insertion, so
only the first k live copies of a row can be among the k nearest, and a search may skip the rest.
"""

import math
import zlib
from itertools import pairwise
from typing import Self

import numpy as np

from index_store.cache import Cache
from index_store.columns import masks
from index_store.columns.row_set import RowSet
from index_store.errors import damaged
from index_store.native.threads import spans
from index_store.rows import CHUNK_BYTES, Array, Arrays, Dense, Ragged, Rows, checked_array
from index_store.snapshot import LiveSegment

_LEAST_ROWS = 256  # A smaller segment is quick to search, copies and all.
_USUAL_COPIES = 16  # They are recorded if a row has at least so many on average.
_LEAST_GROUP = 4  # Smaller groups are not worth recording.
_ROWS_AT_ONCE = 4096
_CACHED_MASKS = 8
_FEW_LIVE = 64  # Measuring a row costs about as much as passing over this many copies.


def _contents(objects: Rows, rows: Array) -> list[bytes]:
    """For each row, bytes that are equal only for equal rows."""
    taken = objects.take(rows)
    if isinstance(taken, Dense):
        return [row.tobytes() for row in taken.values]
    if not isinstance(taken, Ragged):
        raise TypeError(f"{type(taken).__name__} has no bytes")
    ends = pairwise(taken.offsets.tolist())
    return [b"".join(field[start:stop].tobytes() for field in taken.fields) for start, stop in ends]


def _has_many(objects: Rows) -> bool:
    """Whether rows have many copies on average, judged by a sample.

    Among 2 sqrt(n) rows, two pairs are expected to be equal for each copy that a row has.
    """
    count = len(objects)
    sample = np.random.default_rng(0).choice(count, 2 * math.isqrt(count), replace=False)
    seen: dict[bytes, int] = {}
    pairs = 0
    for content in _contents(objects, np.sort(sample)):
        pairs += seen.get(content, 0)
        seen[content] = seen.get(content, 0) + 1
    return pairs >= 2 * _USUAL_COPIES


def find_copies(objects: Rows, ranks: Array) -> dict[str, Array]:
    """The arrays of `Copies` for objects in storage order, or none if copies are rare."""
    count = len(objects)
    if count < _LEAST_ROWS or not isinstance(objects, Dense | Ragged) or not _has_many(objects):
        return {}
    step = min(CHUNK_BYTES * count // objects.nbytes + 1, _ROWS_AT_ONCE)
    checksums = np.empty(count, np.uint32)
    for span in spans(count, step):
        checksums[span] = list(map(zlib.crc32, _contents(objects, np.r_[span])))
    rows = np.lexsort((ranks, checksums))
    # Equal checksums prove nothing, so each row is compared with the one before it.
    is_first = np.r_[True, np.diff(checksums[rows]) != 0]
    alike = np.flatnonzero(~is_first)
    for span in spans(len(alike), step):
        places = np.union1d(alike[span] - 1, alike[span])
        differs = [a != b for a, b in pairwise(_contents(objects, rows[places]))]
        is_first[alike[span]] = np.array(differs)[places.searchsorted(alike[span]) - 1]
    sizes = np.diff(np.flatnonzero(is_first), append=count)
    is_kept = sizes >= min(_LEAST_GROUP, sizes.max())
    return {
        "rows": rows[is_kept.repeat(sizes)].astype(np.int32),
        "sizes": sizes[is_kept].astype(np.int32),
    }


class Copies:
    """Groups of equal rows of the given `sizes`, end to end in `rows`, each in order of rank."""

    def __init__(self, rows: Array, sizes: Array) -> None:
        self._rows = rows
        self._sizes = sizes
        self._firsts: Cache[RowSet] = Cache(_CACHED_MASKS)

    @classmethod
    def from_arrays(cls, arrays: Arrays) -> Self | None:
        """The copies that `find_copies` recorded, or `None` if it recorded none."""
        if not arrays:
            return None
        return cls(*(checked_array(arrays, name, np.int32, None) for name in ("rows", "sizes")))

    def first(self, part: LiveSegment, k: int) -> LiveSegment:
        """The live rows, without those that have k live copies before them."""
        if part.count <= max(k, len(self._rows) // _FEW_LIVE):
            return part
        return part.with_rows(self._firsts.get((part.selection, k), self._first, part, k))

    def _first(self, part: LiveSegment, k: int) -> RowSet:
        rows = self._rows
        sizes = self._sizes
        count = len(part.segment)
        if sizes.min() < 1 or sizes.sum() != len(rows) or rows.view(np.uint32).max() >= count:
            raise damaged(part.segment.objects.origin, "its list of copies is impossible")
        flags = masks.to_flags(part.mask, count)
        is_live = flags[rows]
        live_before: Array = np.cumsum(is_live) - is_live
        group_starts = np.cumsum(sizes) - sizes
        live_copies_before = live_before - live_before[group_starts].repeat(sizes)
        flags[rows] = is_live & (live_copies_before < k)
        return RowSet.of_mask(masks.from_flags(flags), count)
