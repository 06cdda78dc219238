"""Noticing that a new file is a recorded one under another name, and following it."""

from collections import defaultdict
from collections.abc import Container
from pathlib import Path
from typing import Any, NamedTuple

from gemini.index import Index
from gemini.media.file_table import FileTable, present
from gemini.media.identity import Identity, Stamp, identity_of, inode_of
from gemini.media.kinds.base import AnyIndex, file_metadata, id_path, path_id


class Move(NamedTuple):
    """A recorded file that is now elsewhere."""

    old: str
    new: Path
    identity: Identity
    keeps_objects: bool
    """Whether its content is known well enough that it need not be read again."""


def find_moves(table: FileTable, fresh: dict[Path, Stamp], seen: Container[str]) -> list[Move]:
    """The moves among new or changed files. `seen` holds ids of files that are known to exist."""
    vanished = defaultdict(list)
    for file in table.files():
        if file not in seen and not id_path(file).exists() and (entry := table.entry(file)):
            vanished[entry.identity.content_key()].append((file, entry))
    sizes = {entry.identity.stamp[0] for same in vanished.values() for _, entry in same}
    moves = []
    for path, stamp in fresh.items():
        if not stamp or stamp[0] not in sizes:
            continue
        now = identity_of(path, stamp)
        same = vanished.get(now.content_key()) or vanished.get(Identity(stamp).content_key(), [])
        # Of several copies, take the one that is this very file.
        same.sort(key=lambda each: each[1].identity.inode != now.inode)
        for old, entry in same:
            if not _is_on_absent_drive(id_path(old), entry.identity, now):
                is_read_alike = Path(old).suffix.lower() == path.suffix.lower()
                is_sure = entry.identity.digest is not None and entry.total is None
                moves.append(Move(old, path, now, is_sure and is_read_alike))
                same.remove((old, entry))
                break
    return moves


def _is_on_absent_drive(old: Path, was: Identity, now: Identity) -> bool:
    """Whether a file may only be unplugged, so that the one which equals it is a copy."""
    if was.inode is None or (now.inode is not None and now.inode[1] == was.inode[1]):
        return False
    nearest = next(filter(None, map(inode_of, old.parents)), None)
    return nearest is None or nearest[0] != was.inode[0]


def follow(index: AnyIndex, table: FileTable, moves: list[Move], shares_ids: bool) -> None:
    """Give the objects of moved files their new names, or remove those that must be read again."""
    with index.transaction():
        moves = [move for move in moves if table.entry(move.old)]
        kept = [move for move in moves if move.keeps_objects]
        overwritten = [path_id(move.new) for move in kept if table.entry(path_id(move.new))]
        table.forget([m.old for m in moves if not m.keeps_objects] + overwritten, shares_ids)
        owners = {} if shares_ids else {id_: m for m in kept for id_ in table.ids([m.old])}
        renamed = _rename_objects(index, owners)
        for move in kept:
            table.rename(move.old, path_id(move.new), move.identity, renamed)


def _rename_objects(index: AnyIndex, owners: dict[Any, Move]) -> dict[str, str]:
    """Rewrite the ids and the metadata that name a moved file, and return the changed ids."""
    ids = present(index, list(owners))
    names = {
        m.old: (file_metadata(Path(m.old)).items(), file_metadata(m.new), path_id(m.new))
        for m in {move.old: move for move in owners.values()}.values()
    }
    renamed, rows, changes = {}, [], {}
    for id_, row in zip(ids, index.metadata(ids) if ids else [], strict=True):
        old, row = owners[id_].old, row or {}
        was, now, new = names[old]
        change = dict(now) if was <= row.items() else {}
        if change and "path" in row:  # That of a message in a mailbox ends with its number.
            change["path"] = new + str(row["path"]).removeprefix(old)
        if isinstance(id_, str) and (id_ == old or id_.startswith(f"{old}#")):
            renamed[id_] = new + id_.removeprefix(old)
            rows.append(row | change)
        elif change:
            changes[id_] = change
    if changes:
        index.update(list(changes), list(changes.values()))
    if renamed:
        olds = list(renamed)
        objects = index.get(olds) if isinstance(index, Index) else list(map(index.get, olds))
        index.add(objects, list(renamed.values()), rows)
        index.remove(olds)
    return renamed
