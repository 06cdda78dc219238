"""Each field of a segment as a segment of its own, which the plain engine can search."""

from collections.abc import Sequence
from typing import cast
from weakref import WeakKeyDictionary

from gemini.fields.columns import FieldColumn
from gemini.fields.rows import FieldRows
from gemini.search.searchers.base import Searcher
from index_store.cache import Cache, cached_property
from index_store.columns.row_set import RowSet
from index_store.rows import Array, Rows
from index_store.segment import Segment
from index_store.snapshot import LiveSegment

_CACHED_SELECTIONS = 4


class FieldSegment:
    """One field's values in one segment. It has what a `QueryPlan` needs of a `Segment`."""

    def __init__(self, column: FieldColumn, searcher: Searcher | None) -> None:
        self.column = column
        self.objects = cast(Rows, column.values)
        self.searcher = searcher
        self._selections: Cache[RowSet] = Cache(_CACHED_SELECTIONS)

    def __len__(self) -> int:
        return len(self.objects)

    @property
    def is_indexed(self) -> bool:
        """Whether the values have a searcher."""
        return self.searcher is not None

    @property
    def ranks(self) -> Array:
        """For each storage row, its object's rank in the whole segment."""
        return self.column.ranks

    @cached_property
    def _everything(self) -> RowSet:
        return RowSet.full(len(self))

    @cached_property
    def holders(self) -> RowSet:
        """The objects of the whole segment that have a value."""
        if len(self) == self.column.size:
            return self._everything
        return RowSet.of_rows(self.column.ranks, self.column.size)

    def rows_of(self, objects: RowSet) -> RowSet:
        """The storage rows of some objects of the whole segment."""
        if self.column.is_in_order:
            return objects
        if objects.count == objects.size:
            return self._everything
        return self._selections.get(objects, objects.mapped, self.column.rows, len(self))


class FieldSegments(tuple[FieldSegment | None, ...]):
    """The fields of a segment, with `None` for one that has no values. It is the `searcher`."""

    __slots__ = ()

    @classmethod
    def of(cls, rows: FieldRows, searchers: Sequence[Searcher | None]) -> "FieldSegments":
        """The fields of these rows, each with its searcher."""
        return cls(
            None if column.values is None else FieldSegment(column, searcher)
            for column, searcher in zip(rows.columns, searchers, strict=True)
        )

    @property
    def is_outdated(self) -> bool:
        """Whether compacting would give one of the fields a better layout."""
        return any(each and each.searcher and each.searcher.is_outdated for each in self)


_unindexed: WeakKeyDictionary[FieldRows, FieldSegments] = WeakKeyDictionary()


def fields_of(segment: Segment) -> FieldSegments:
    """The fields of any segment, indexed or not."""
    if segment.searcher is not None:
        return cast(FieldSegments, segment.searcher)
    rows = cast(FieldRows, segment.objects)
    if rows not in _unindexed:
        _unindexed[rows] = FieldSegments.of(rows, [None] * len(rows.columns))
    return _unindexed[rows]


def field_parts(parts: Sequence[LiveSegment], field: int) -> tuple[LiveSegment, ...]:
    """The parts as those of one field. Their positions stay those of the whole snapshot."""
    own = []
    for part in parts:
        segment = fields_of(part.segment)[field]
        if segment is not None and (rows := segment.rows_of(part.selection)).count:
            own.append(LiveSegment(cast(Segment, segment), part.base, rows, rows.count))
    return tuple(own)


def having_all(parts: Sequence[LiveSegment], fields: Sequence[int]) -> tuple[LiveSegment, ...]:
    """The parts, narrowed to the objects that have a value in each of these fields."""
    narrowed = []
    for part in parts:
        selection = part.selection
        for field in fields:
            segment = fields_of(part.segment)[field]
            if segment is None:
                break
            selection = selection & segment.holders
        else:
            if selection.count:
                narrowed.append(part.with_rows(selection))
    return tuple(narrowed)
