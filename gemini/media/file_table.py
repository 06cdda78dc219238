"""What a collection remembers of its files. It is written in the same commits as their objects."""

from collections.abc import Iterable
from pathlib import Path
from secrets import token_hex
from typing import Any

import numpy as np

from gemini.base_index import BaseIndex, collection_of
from gemini.media.kinds import KINDS
from gemini.media.kinds.base import AnyIndex, Kind, path_id
from index_store.errors import NewerFormatError

DESCRIPTOR_VERSION = 1
"""Rises if a descriptor changes, since old and new ones could not be compared."""

_HEAD, _SETTINGS, _FILE = "media", "media settings", "media file "

Stamp = list[int]


def stamp_of(path: Path) -> Stamp:
    """What changes when a file does; empty if it cannot be reached."""
    try:
        status = path.stat()
    except OSError:
        return []
    return [status.st_size, status.st_mtime_ns]


class FileTable:
    """The kind of a collection, its settings, and each file's stamp and ids."""

    def __init__(self, index: AnyIndex) -> None:
        self._index, self._collection = index, collection_of(index)
        self._cached: tuple[dict[str, Any] | None, dict[str, Any]] = (None, {})

    def kind(self, options: dict[str, Any] | None = None) -> Kind:
        """How files are described now. An index that was not built from files has no record."""
        head = self._collection.snapshot().note(_HEAD)
        if head is None:
            info = self._index.info()
            name = "words" if "levenshtein" in info["metric"].lower() else "vectors"
            name = "series" if "window" in info else name
            settings = {key: info[key] for key in ("width", "window") if info.get(key)}
            settings |= {"normalize": info["normalize"]} if "normalize" in info else {}
        elif head["version"] > DESCRIPTOR_VERSION or head["kind"] not in KINDS:
            raise NewerFormatError(f"{self._index.path} describes files as a later release does")
        else:
            if head != self._cached[0]:
                self._cached = head, self._collection.snapshot().note(_SETTINGS) or {}
            name, settings = head["kind"], self._cached[1]
        check_options(KINDS[name], options or {})
        return KINDS[name](settings | (options or {}))

    def update_settings(self, name: str, changes: dict[str, Any]) -> None:
        """Record the kind, and add to its settings."""
        with self._index.transaction():
            head = {"kind": name, "version": DESCRIPTOR_VERSION, "revision": token_hex(8)}
            self._collection.set_note(_HEAD, head)
            self._collection.set_note(
                _SETTINGS, (self._collection.snapshot().note(_SETTINGS) or {}) | changes
            )

    def files(self) -> list[str]:
        """The ids of the recorded files."""
        return [name.removeprefix(_FILE) for name in self._collection.snapshot().note_names(_FILE)]

    def stamp(self, path: Path) -> Stamp | None:
        """The stamp that a file had when it was read, if it is recorded."""
        entry = self._collection.snapshot().note(_FILE + path_id(path))
        return None if entry is None else entry["stamp"]

    def ids(self, files: Iterable[str]) -> list[Any]:
        """The ids of the objects that came from these files."""
        entries = (self._collection.snapshot().note(_FILE + file) or {} for file in files)
        return [id_ for e in entries for id_ in e.get("ids") or range(*e.get("numbers", (0, 0)))]

    def record(self, path: Path, stamp: Stamp, ids: Any) -> None:
        """Note that a file gave the objects with these ids: strings, or a run of numbers."""
        if isinstance(ids[0], str):
            held = {"ids": list(ids)}
        else:
            held = {"numbers": np.add([ids[0], ids[-1]], [0, 1]).tolist()}
        self._collection.set_note(_FILE + path_id(path), {"stamp": stamp, **held})

    def forget(self, files: list[str], shares_ids: bool) -> None:
        """Remove files and the objects that only they hold."""
        ids = dict.fromkeys(self.ids(files))
        for file in files:
            self._collection.set_note(_FILE + file, None)
        kept = set(self.ids(self.files())) if shares_ids and ids else set()
        gone = present(self._index, [id_ for id_ in ids if id_ not in kept])
        if gone:
            self._index.remove(gone)


def present(index: BaseIndex, ids: list[Any]) -> list[Any]:
    """Those of the ids that the index holds."""
    # One look-up costs about as much as listing a hundred ids.
    held = set(index.ids().tolist()) if 100 * len(ids) > len(index) else index
    return [id_ for id_ in ids if id_ in held]


def check_options(kind: type[Kind], options: dict[str, Any]) -> None:
    """Refuse an option that this kind of file has no use for."""
    for name in options.keys() - set(kind.options):
        raise ValueError(f"{flag(name)} does not apply to {kind.name}")


def flag(option: str) -> str:
    """How the command line spells an option."""
    return "--no-normalize" if option == "normalize" else "--" + option.replace("_", "-")
