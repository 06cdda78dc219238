"""From pairs of like objects to groups of which all members but one can be deleted."""

import warnings
from collections import defaultdict
from typing import Any

from gemini.media.copies.groups import components
from gemini.media.errors import ReadingWarning
from gemini.media.file_table import FileTable
from gemini.media.identity import inode_of
from gemini.media.kinds.base import Link, id_path


def duplicate_groups(
    links: list[Link], table: FileTable, shares_ids: bool
) -> list[dict[Any, float]]:
    """The connected groups, largest first. Each maps its ids, sorted, to their shortest link."""
    connected = components(links)
    # Members go after the grouping, since two true copies may be linked only through them.
    stand_ins = {} if shares_ids or not links else _stand_ins(set().union(*connected), table)
    shortest: dict[Any, float] = {}
    for left, right, distance in links:
        if len(ends := {stand_ins.get(left, left), stand_ins.get(right, right)}) > 1:
            shortest |= {id_: min(distance, shortest.get(id_, distance)) for id_ in ends}
    kept = ([id_ for id_ in ids if id_ not in stand_ins] for ids in connected)
    groups = [ids for ids in kept if len(ids) > 1]
    groups.sort(key=lambda ids: (-len(ids), ids[0]))
    return [{id_: shortest.get(id_, 0.0) for id_ in ids} for ids in groups]


def _stand_ins(ids: set[Any], table: FileTable) -> dict[Any, Any]:
    """The ids that are no copy of their own. Each maps to its file's chosen name, or to None."""
    recorded = table.files()
    files = sorted(ids.intersection(recorded))
    if not files:  # The objects are rows, which outlive their tables.
        return dict.fromkeys(table.ids(_other_names(recorded, table)))
    outdated = []
    # If no file is there, their drive is away, and the record is all that there is to go by.
    if any(id_path(file).exists() for file in recorded):
        entries = ((file, table.entry(file)) for file in files)
        outdated = [file for file, e in entries if not (e and e.identity.is_current(id_path(file)))]
    if outdated:
        warnings.warn(
            f"left out {len(outdated):,} of the files, such as {outdated[0]}, as changed or gone "
            "since they were added; add and remove --missing bring the collection up to date",
            ReadingWarning,
            stacklevel=5,
        )
    return dict.fromkeys(outdated) | _other_names(sorted(set(files) - set(outdated)), table)


def _other_names(files: list[str], table: FileTable) -> dict[str, str]:
    """Symbolic and hard links to another of the files, each with the name that stands for it."""
    names = defaultdict(list)
    for file in files:
        path = id_path(file)
        if path.exists():
            key = tuple(inode_of(path) or [path.resolve()])
        else:
            was = entry.identity if (entry := table.entry(file)) else None
            key = (*was.inode, *was.stamp) if was and was.inode else (file,)
        names[key].append(file)
    ordered = (sorted(same, key=lambda f: id_path(f).is_symlink()) for same in names.values())
    return {other: first for first, *others in ordered for other in others}
