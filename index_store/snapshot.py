"""One consistent state of a collection. It never changes, so any thread may read it."""

from bisect import bisect_right
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from itertools import chain
from operator import itemgetter
from typing import Any, NamedTuple

import numpy as np

from index_store.cache import Cache, RepeatCache, cached_property
from index_store.columns import filters, masks
from index_store.columns.ids import Ids, read_ids, read_known_ids, read_sought_ids
from index_store.columns.json_rows import decode
from index_store.columns.ordering import sort_key
from index_store.columns.row_set import RowSet
from index_store.columns.selection import aggregates
from index_store.columns.selection.selector import Selector
from index_store.columns.selection.sorted_metadata import CACHED_FILTERS
from index_store.columns.selection.sources import MetadataSource
from index_store.columns.values import Record
from index_store.commit_data import CommitData, decode_note
from index_store.errors import DamagedStoreError
from index_store.native.threads import spans
from index_store.rows import Array, Rows
from index_store.segment import Indexer, Segment

CACHED_ID_LISTS = 4
_BATCH_ROWS, _BATCH_BYTES = 1024, 1 << 20


class LiveSegment(NamedTuple):
    """The `count` storage rows of a segment that are in `selection`.

    A row's position is `base` + its rank.
    """

    segment: Segment
    base: int
    selection: RowSet
    count: int  # type: ignore[assignment]

    @classmethod
    def whole(cls, segment: Segment) -> "LiveSegment":
        """All of a segment's rows."""
        return cls(segment, 0, RowSet.full(len(segment)), len(segment))

    @property
    def mask(self) -> masks.Mask:
        """The rows as a mask. For a narrow selection that takes longer than to list them."""
        return self.selection.mask

    def sources(self) -> list[MetadataSource]:
        """Where the present metadata of these rows is."""
        return [source.within(self.selection) for source in self.segment.sources()]

    def with_rows(self, selection: RowSet) -> "LiveSegment":
        """Other rows of the same segment."""
        return LiveSegment(self.segment, self.base, selection, selection.count)

    def narrowed(self, mask: masks.Mask) -> "LiveSegment":
        """Only the rows that are in `mask` too."""
        return self.with_rows(self.selection & RowSet.of_mask(mask, self.selection.size))

    def without(self, rows: Array) -> "LiveSegment":
        """All but the given storage rows."""
        size = self.selection.size
        if self.selection.is_listed:
            return self.with_rows(self.selection - RowSet.of_rows(rows, size))
        return self.with_rows(RowSet.of_mask(masks.without(self.mask, rows), size))

    def without_positions(self, positions: Array) -> "LiveSegment":
        """All but the rows at these positions, of which some may lie in other segments."""
        ranks = positions - self.base
        return self.without(self.segment.rows[ranks[(ranks >= 0) & (ranks < len(self.segment))]])

    def grown(self, segment: Segment) -> "LiveSegment":
        """This part of a tail, and the rows that `segment` has added to it."""
        before, after = len(self.segment), len(segment)
        count = self.count + after - before
        selection = RowSet(after, count, masks.with_span(self.mask, before, after))
        return LiveSegment(segment, self.base, selection, count)


Place = tuple[Segment, int]  # An object's segment, and its rank there.


class Found(NamedTuple):
    """Where some of the ids asked for are: `wanted[i]` has `ranks[i]` and `rows[i]` in `part`."""

    part: LiveSegment
    wanted: Array
    ranks: Array
    rows: Array


@dataclass(frozen=True, eq=False)
class Snapshot:
    """The live rows, oldest part first. `generation` counts the commits that led here."""

    settings: dict[str, Any]
    indexer: Indexer
    parts: tuple[LiveSegment, ...] = ()
    id_kind: str | None = None
    next_id: int = 0
    notes: CommitData = field(default_factory=lambda: CommitData.of({}))
    generation: int = 0
    scratch: dict[Any, Any] = field(default_factory=dict, init=False)  # For the engine's caches.

    def with_parts(self, parts: Iterable[LiveSegment], **changes: Any) -> "Snapshot":
        """A snapshot of other parts, with the empty ones dropped and the positions renumbered."""
        placed, base = [], 0
        for segment, _, selection, count in parts:
            if count:
                placed.append(LiveSegment(segment, base, selection, count))
                base += len(segment)
        return replace(self, parts=tuple(placed), **changes)

    def __len__(self) -> int:
        return self._size

    @cached_property
    def _size(self) -> int:
        return sum(part.count for part in self.parts)

    @cached_property
    def _bases(self) -> list[int]:
        return [part.base for part in self.parts]

    @cached_property
    def _selections(self) -> Cache[tuple[LiveSegment, ...]]:
        return RepeatCache(CACHED_FILTERS)

    @cached_property
    def _id_lists(self) -> list[tuple[Any, Any, tuple[LiveSegment, ...]]]:
        return []

    @cached_property
    def _selector(self) -> Selector:
        return _selector_of(self.parts)

    def select(self, where: Any = None, among: Any = None) -> tuple[LiveSegment, ...]:
        """The parts, narrowed to the rows that pass `where` and whose ids are in `among`."""
        filter_ = None if where is None else filters.parse(where)
        if among is not None:
            return self._among(among, filter_)
        if filter_ is None:
            return self.parts
        return self._selections.get(filter_, self._filtered, filter_)

    def _filtered(self, filter_: filters.Filter) -> tuple[LiveSegment, ...]:
        either_path = getattr(self.indexer, "either_path", None)
        return _with_rows(self.parts, self._selector.select(filter_, either_path))

    def _among(self, among: Any, filter_: filters.Filter | None) -> tuple[LiveSegment, ...]:
        # Comparing with the last few lists is far cheaper than hashing a long one.
        for known, known_filter, selected in self._id_lists:
            if known_filter == filter_ and _same_ids(known, among):
                return selected
        ids = read_sought_ids(among, self.id_kind if self.parts else None)
        selected = tuple(
            part.with_rows(RowSet.of_rows(rows, len(part.segment)))
            for part, _, _, rows in self.find(ids)
        )
        if filter_ is not None:
            selected = passing(selected, filter_)
        if type(among) in (list, np.ndarray):
            self._id_lists.insert(0, (among.copy(), filter_, selected))
            del self._id_lists[CACHED_ID_LISTS:]
        return selected

    def find(self, ids: Ids) -> Iterator[Found]:
        """The live rows of those ids that have one, part by part."""
        missing = len(ids) if ids.kind == self.id_kind else 0
        for part in self.parts:
            if not missing:
                return
            wanted, ranks = part.segment.ids.find(ids)
            if len(wanted):
                rows = part.segment.rows[ranks]
                if part.count < len(part.segment):
                    live = part.selection.holds(rows)
                    wanted, ranks, rows = wanted[live], ranks[live], rows[live]
                if len(wanted):
                    missing -= len(wanted)
                    yield Found(part, wanted, ranks, rows)

    def find_all(self, given: Any) -> list[Found]:
        """Like `find`, but for a user's ids, of which an unknown one is a `KeyError`."""
        ids = read_known_ids(given)
        found = list(self.find(ids))
        if sum(len(hits.wanted) for hits in found) < len(ids):
            unknown = np.ones(len(ids), np.bool_)
            for hits in found:
                unknown[hits.wanted] = False
            raise KeyError(f"no object has the id {ids.describe(np.flatnonzero(unknown))}")
        return found

    def ids_at(self, positions: Array) -> Array:
        """The ids at an array of positions, in its shape: int64, or `str` objects."""
        parts = self.parts
        if len(parts) == 1:
            return parts[0].segment.ids.at(positions)
        if self.id_kind == "integer" and positions.size <= 16 * len(parts):
            bases, keys = self._bases, []
            for position in positions.ravel().tolist():
                part = parts[bisect_right(bases, position) - 1]
                keys.append(part.segment.ids.keys.item(position - part.base))
            return np.array(keys, np.int64).reshape(positions.shape)
        ids = np.empty(positions.shape, object if self.id_kind == "string" else np.int64)
        owners = np.searchsorted(self._bases, positions, "right") - 1
        for owner in np.flatnonzero(np.bincount(owners.ravel())).tolist():
            owned = owners == owner
            ids[owned] = parts[owner].segment.ids.at(positions[owned] - parts[owner].base)
        return ids

    def places_at(self, positions: Iterable[int]) -> list[Place]:
        """Where the objects at these positions are."""
        parts, bases = self.parts, self._bases
        return [
            (parts[at].segment, position - bases[at])
            for position in positions
            for at in [bisect_right(bases, position) - 1]
        ]

    def count(self, where: Any = None) -> int:
        """How many objects pass `where`."""
        return sum(part.count for part in self.select(where))

    def ids(
        self,
        where: Any = None,
        offset: int = 0,
        limit: int | None = None,
        order_by: str | None = None,
        descending: bool = False,
    ) -> Array:
        """The ids of the objects that pass `where`, or a page of those.

        They are in the order of `ordered` for the key `order_by`, or else in order of insertion.
        """
        stop = len(self) if limit is None else offset + limit
        if order_by is not None:
            return self.ids_at(self.ordered(order_by, where, stop, descending)[0][offset:])
        step = -1 if descending else 1
        pieces = []
        for segment, _, selection, count in self.select(where)[::step]:
            if offset < count and stop > 0:
                page = slice(max(offset, 0), min(stop, count))
                pieces.append(segment.ids.at(segment.ranks_in(selection)[::step][page]))
            offset -= count
            stop -= count
        return np.concatenate(pieces) if pieces else self.ids_at(np.empty(0, np.int64))

    def ordered(
        self, key: str, where: Any = None, stop: int | None = None, descending: bool = False
    ) -> tuple[Array, list[Any]]:
        """The positions of the first `stop` objects that pass `where` by a key, and their values.

        Values go by `sort_key` and ties by order of insertion. Of a list's values, the one that
        comes first counts. Objects that have no value, or only `None`, are last in both directions.
        """
        parts = self.select(where)
        stop = len(self) if stop is None else stop
        found = [
            (value, part.base + rank)
            for part in parts
            for source in part.sources()
            for value, rank in aggregates.leading(source, part.segment.ranks, key, stop, descending)
        ]
        found.sort(key=itemgetter(1))
        found.sort(key=lambda each: sort_key(each[0]), reverse=descending)
        values: dict[int, Any] = {}
        for value, position in found:
            if len(values) < stop:
                values.setdefault(position, value)
        with_value = np.array(list(values), np.int64)
        for part in parts:
            if len(values) < stop:
                ranks = part.segment.ranks_in(part.without_positions(with_value).selection)
                values |= dict.fromkeys((part.base + ranks[: stop - len(values)]).tolist())
        return np.array(list(values), np.int64), list(values.values())

    def facets(
        self, key: str, where: Any = None, limit: int | None = None
    ) -> list[tuple[Any, int]]:
        """The values under a key, each with how many objects that pass `where` have it.

        The commonest is first, and ties go by `sort_key`. Lists and dicts are no values themselves.
        """
        sources = (part.sources() for part in self.select(where))
        return aggregates.facets(chain.from_iterable(sources), key)[:limit]

    def batches(self, where: Any = None) -> Iterator[tuple[Array, Rows, list[Record]]]:
        """The ids, objects and metadata of those that pass `where`, a few at a time, in order."""
        return chain.from_iterable(map(_batches, self.select(where)))

    def contains(self, id_: Any) -> bool:
        """Whether an object has this id. What cannot be an id is simply not there."""
        try:
            ids = read_ids([id_])
        except (TypeError, ValueError):
            return False
        return any(self.find(ids))

    def objects(self, ids: Any) -> Rows | None:
        """Copies of the objects with these ids; `None` for no ids."""
        found = self.find_all(ids)
        if not found:
            return None
        pieces = [hits.part.segment.objects.take(hits.rows) for hits in found]
        return _in_order(pieces, [hits.wanted for hits in found])

    def metadata(self, ids: Any) -> list[Record]:
        """Copies of the metadata of the objects with these ids."""
        places: dict[int, Place] = {}
        for part, wanted, ranks, _ in self.find_all(ids):
            own = [(part.segment, rank) for rank in ranks.tolist()]
            places.update(zip(wanted.tolist(), own, strict=True))
        return metadata_at([places[at] for at in range(len(places))])

    def note(self, name: str) -> dict[str, Any] | None:
        """A copy of a note, if there is one of that name. Its arrays are read-only."""
        blob = self.notes.get(name)
        return None if blob is None else decode_note(blob)

    def note_names(self, prefix: str = "") -> list[str]:
        """The names of the notes that start with `prefix`, sorted."""
        return sorted(name for name in self.notes.to_dict() if name.startswith(prefix))


def metadata_at(places: Sequence[Place]) -> list[Record]:
    """New dicts with the present metadata of some objects."""
    rows = [segment.json_at(rank) for segment, rank in places]
    try:
        return decode(rows, "one of its segments")
    except DamagedStoreError:
        for (segment, _), row in zip(places, rows, strict=True):  # To name the file.
            decode([row], segment.metadata.origin)
        raise


def objects_at(places: Sequence[Place]) -> Rows:
    """Copies of one or more objects."""
    by_segment: dict[Segment, list[int]] = {}
    for at, (segment, _) in enumerate(places):
        by_segment.setdefault(segment, []).append(at)
    pieces = [
        segment.objects.take(segment.rows[[places[at][1] for at in own]])
        for segment, own in by_segment.items()
    ]
    return _in_order(pieces, list(by_segment.values()))


def _in_order(pieces: Sequence[Rows], wanted: Sequence[Any]) -> Rows:
    """The pieces as one, with row j of piece i at the place `wanted[i][j]`."""
    first, *others = pieces
    return first.concat(others).take(np.argsort(np.hstack(wanted))) if others else first


def _batches(part: LiveSegment) -> Iterator[tuple[Array, Rows, list[Record]]]:
    segment = part.segment
    ranks = segment.ranks_in(part.selection)
    for span in spans(
        len(ranks), min(_BATCH_ROWS, _BATCH_BYTES * len(segment) // segment.nbytes + 1)
    ):
        entries = segment.take(ranks[span])  # Unlike `json_at`, it lets the system read ahead.
        texts = [entries.metadata.rows.view_of(row) for row in range(len(entries.ids))]
        yield segment.ids.at(ranks[span]), entries.objects, decode(texts, segment.metadata.origin)


def passing(parts: Sequence[LiveSegment], filter_: filters.Filter) -> tuple[LiveSegment, ...]:
    """The parts, narrowed to the rows that pass a filter. No other rows are tested."""
    return _with_rows(parts, _selector_of(parts).narrow(filter_))


def _selector_of(parts: Sequence[LiveSegment]) -> Selector:
    return Selector([part.segment.sources() for part in parts], [part.selection for part in parts])


def _with_rows(
    parts: Sequence[LiveSegment], selections: Sequence[RowSet | None]
) -> tuple[LiveSegment, ...]:
    pairs = zip(parts, selections, strict=True)
    return tuple([part.with_rows(rows) for part, rows in pairs if rows is not None and rows.count])


def _same_ids(known: Any, given: Any) -> bool:
    """Whether `given` equals a list or array that was accepted before."""
    if type(known) is not type(given):
        return False
    try:
        if isinstance(known, list):  # True equals 1, but a list of flags is no list of ids.
            return bool(known == given) and list(map(type, known[:1])) == list(map(type, given[:1]))
        return known.dtype == given.dtype and np.array_equal(known, given)
    except (TypeError, ValueError):
        return False
