"""Removals and updates, as functions from a snapshot to its new parts."""

from collections.abc import Iterable, Iterator, Mapping
from typing import Any

import numpy as np

from index_store.columns import masks
from index_store.columns.ids import read_known_ids, read_sought_ids
from index_store.columns.metadata import read_metadata
from index_store.columns.paths import drop_path, set_path
from index_store.columns.records import is_one_record
from index_store.columns.values import Record
from index_store.rows import Array
from index_store.snapshot import Found, LiveSegment, Snapshot, metadata_at


def check_removal(ids: Any, where: Any) -> None:
    """Refuse a removal that names nothing, which must not be taken for one of everything."""
    if ids is None and where is None:
        raise TypeError("remove needs `ids` or `where`; to remove everything, pass where={}")


def removed(
    snapshot: Snapshot, ids: Any, where: Any, missing_ok: bool
) -> tuple[list[LiveSegment], int]:
    """The parts without the objects that have these ids and pass `where`, and how many went."""
    check_removal(ids, where)
    if ids is None:
        doomed = {part.base: masks.to_rows(part.mask) for part in snapshot.select(where)}
    else:
        if missing_ok:
            found = list(snapshot.find(read_sought_ids(ids, snapshot.id_kind)))
        else:
            found = snapshot.find_all(ids)
        doomed = {hits.part.base: hits.rows for hits in _passing(snapshot, found, where)}
    parts = [
        part.without(doomed[part.base]) if len(doomed.get(part.base, ())) else part
        for part in snapshot.parts
    ]
    return parts, len(snapshot) - sum(part.count for part in parts)


def _passing(snapshot: Snapshot, found: list[Found], where: Any) -> Iterator[Found]:
    """Those of the found objects that pass `where`."""
    if where is None:
        yield from found
        return
    selected = {part.base: part.mask for part in snapshot.select(where)}
    for part, wanted, ranks, rows in found:
        if part.base in selected and (kept := masks.holds(selected[part.base], rows)).any():
            yield Found(part, wanted[kept], ranks[kept], rows[kept])


def check_update(ids: Any, metadata: Any, where: Any) -> None:
    """Refuse an update that does not say which objects get which metadata."""
    if ids is None and where is None:
        raise TypeError("update needs `ids` or `where`; to update everything, pass where={}")
    if ids is None and not is_shared(metadata):
        raise TypeError("an update without `ids` takes one dict, for all that match `where`")


def updated(
    snapshot: Snapshot, ids: Any, metadata: Any, drop: Any, where: Any = None
) -> tuple[list[LiveSegment], int]:
    """The parts with new metadata for the objects that have these ids and pass `where`.

    Also returns how many objects that is.
    """
    check_update(ids, metadata, where)
    if ids is None:
        ids = snapshot.ids(where)
        where = None
    given = read_known_ids(ids)
    given.refuse_repeats()
    dropped = read_dropped(drop)
    changes = read_changes(metadata, len(given))
    parts = {part.base: part for part in snapshot.parts}
    count = 0
    for part, wanted, ranks, _ in _passing(snapshot, snapshot.find_all(given), where):
        records = _changed_records(part, ranks, [changes[at] for at in wanted.tolist()], dropped)
        parts[part.base] = part._replace(
            segment=part.segment.updated(ranks, read_metadata(records))
        )
        count += len(records)
    return list(parts.values()), count


def _changed_records(
    part: LiveSegment, ranks: Array, changes: list[Record], dropped: list[str]
) -> list[Record]:
    """The metadata at each rank, with its change made and then the dropped paths deleted."""
    records = metadata_at([(part.segment, rank) for rank in ranks.tolist()])
    for rank, record, change in zip(ranks.tolist(), records, changes, strict=True):
        for path, value in change.items():
            try:
                set_path(record, path, value)
            except ValueError as error:
                id_ = part.segment.ids.item(rank)
                raise ValueError(f"{path!r:.200} cannot be set for {id_!r}: {error}") from None
        for path in dropped:
            drop_path(record, path)
    return records


def is_shared(metadata: Any) -> bool:
    """Whether an update's metadata is for all its objects, and not one dict for each."""
    return metadata is None or is_one_record(metadata)


def read_dropped(drop: Any) -> list[str]:
    """The keys and paths that an update deletes."""
    if isinstance(drop, Mapping):
        raise TypeError(f"drop takes the names of keys, not the dict {drop!r:.200}")
    keys = list(drop) if isinstance(drop, Iterable) and not isinstance(drop, str) else [drop]
    for key in keys:
        if not isinstance(key, str):
            raise TypeError(f"drop takes the names of keys, not {key!r}")
    return keys


def read_changes(metadata: Any, count: int) -> list[Record]:
    """A checked dict for each of `count` ids. A single dict is for them all."""
    if is_shared(metadata):
        return read_metadata([metadata]).records(np.arange(1)) * count
    checked = read_metadata(metadata)
    if len(checked) != count:
        raise ValueError(f"got {len(checked)} metadata dicts for {count} ids")
    return checked.records(np.arange(count))
