"""Removals and updates, as functions from a snapshot to its new parts."""

from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np

from index_store.columns import masks
from index_store.columns.ids import read_ids, read_known_ids
from index_store.columns.metadata import read_metadata
from index_store.columns.values import Record
from index_store.snapshot import LiveSegment, Snapshot, metadata_at


def check_removal(ids: Any, where: Any) -> None:
    """Refuse a removal that names nothing, which must not be taken for one of everything."""
    if ids is None and where is None:
        raise TypeError("remove needs `ids` or `where`; to remove everything, pass where={}")


def removed(
    snapshot: Snapshot, ids: Any, where: Any, missing_ok: bool
) -> tuple[list[LiveSegment], int]:
    """The parts without the objects that have these ids and pass `where`, and how many went."""
    check_removal(ids, where)
    passing = {part.base: part.mask for part in snapshot.select(where)}
    if ids is None:
        doomed = {base: masks.to_rows(mask) for base, mask in passing.items()}
    else:
        found = (
            snapshot.find(read_ids(ids, skip_huge=True)) if missing_ok else snapshot.find_all(ids)
        )
        doomed = {
            part.base: rows if where is None else rows[masks.holds(passing[part.base], rows)]
            for part, _, _, rows in found
            if part.base in passing
        }
    parts = [
        part.without(doomed[part.base]) if len(doomed.get(part.base, ())) else part
        for part in snapshot.parts
    ]
    return parts, len(snapshot) - sum(part.count for part in parts)


def updated(
    snapshot: Snapshot, ids: Any, metadata: Any, drop: Any
) -> tuple[list[LiveSegment], int]:
    """The parts with keys merged into some objects' metadata, and how many objects that is."""
    given, dropped = read_known_ids(ids), _read_keys(drop)
    given.refuse_repeats()
    changes = _read_changes(metadata, len(given))
    parts = {part.base: part for part in snapshot.parts}
    for part, wanted, ranks, _ in snapshot.find_all(given):
        records = metadata_at([(part.segment, rank) for rank in ranks.tolist()])
        for record, at in zip(records, wanted.tolist(), strict=True):
            record.update(changes[at])
            for key in dropped:
                record.pop(key, None)
        parts[part.base] = part._replace(
            segment=part.segment.updated(ranks, read_metadata(records))
        )
    return list(parts.values()), len(given)


def _read_keys(drop: Any) -> list[str]:
    keys = list(drop) if isinstance(drop, Iterable) and not isinstance(drop, str) else [drop]
    for key in keys:
        if not isinstance(key, str):
            raise TypeError(f"drop takes the names of keys, not {key!r}")
    return keys


def _read_changes(metadata: Any, count: int) -> list[Record]:
    """A checked dict for each of `count` ids. A lone dict is for them all."""
    is_shared = metadata is None or isinstance(metadata, Mapping)
    checked = read_metadata([metadata] if is_shared else metadata)
    if not is_shared and len(checked) != count:
        raise ValueError(f"got {len(checked)} metadata dicts for {count} ids")
    return checked.records(np.arange(len(checked))) * (count if is_shared else 1)
