"""What a collection remembers of its files. It is written in the same commits as their objects."""

from collections.abc import Iterable, Mapping
from secrets import token_hex
from typing import Any, NamedTuple

from gemini.base_index import BaseIndex, collection_of
from gemini.fields.schema import Schema
from gemini.media.identity import Identity
from gemini.media.kinds import KINDS, Registration
from gemini.media.kinds.base import AnyIndex, AnyKind
from gemini.media.kinds.stored_fields import StoredFields
from gemini.search.query import metric_of
from gemini.series.collection import SeriesCollection
from index_store.errors import NewerFormatError

_HEAD, _SETTINGS, _FILE = "media", "media settings", "media file "


class Entry(NamedTuple):
    """What is recorded of a file, besides its objects' ids."""

    identity: Identity
    total: int | None
    """How many objects it holds, while only the first of them are stored."""


class Record(NamedTuple):
    """How a collection describes its files."""

    registration: Registration
    version: int
    settings: dict[str, Any]

    def kind(self, options: dict[str, Any] | None = None) -> AnyKind:
        """What describes files, given the options of one call."""
        self.registration.check(options or {})
        return self.registration.load(self.version)(self.settings | (options or {}))


def _record_by_form(index: AnyIndex) -> Record:
    """The record for an index that was not built from files, from the form of its objects."""
    info = index.info()
    settings = {key: info[key] for key in ("width", "window") if info.get(key)}
    if isinstance(index, SeriesCollection):
        name, settings = "series", settings | {"normalize": info["normalize"]}
    elif isinstance(schema := metric_of(collection_of(index).snapshot()), Schema):
        name = "texts"
        settings = StoredFields.settings_for(schema)
    else:
        # Vectors come back as an array, even if there are none, and strings as a list.
        is_list = isinstance(index.get([]), list)
        is_text = is_list and all(isinstance(each, str) for each in index.get(index.ids(limit=1)))
        name = "words" if is_text else "vectors"
    return Record(KINDS[name], len(KINDS[name].versions), settings)


class FileTable:
    """The kind of a collection, its settings, and each file's identity and ids."""

    def __init__(self, index: AnyIndex) -> None:
        self._index, self._collection = index, collection_of(index)
        self._cached: tuple[dict[str, Any] | None, dict[str, Any]] = (None, {})
        self._last_kind: tuple[dict[str, Any], dict[str, Any], AnyKind] | None = None

    def read(self) -> Record:
        """How files are described now."""
        snapshot = self._collection.snapshot()
        if (head := snapshot.note(_HEAD)) is None:
            return _record_by_form(self._index)
        registration = KINDS.get(head["kind"])
        if registration is None or head["version"] > len(registration.versions):
            raise NewerFormatError(f"{self._index.path} describes files as a later release does")
        if head != self._cached[0]:
            self._cached = head, snapshot.note(_SETTINGS) or {}
        return Record(registration, head["version"], self._cached[1])

    def write(self, record: Record) -> None:
        """Record the kind, its version and its settings."""
        head = {"kind": record.registration.name, "version": record.version}
        with self._index.transaction():
            self._collection.set_note(_HEAD, head | {"revision": token_hex(8)})
            self._collection.set_note(_SETTINGS, record.settings)

    def kind(self, options: dict[str, Any] | None = None) -> AnyKind:
        """What describes files now, given the options of one call."""
        record, options = self.read(), options or {}
        if options.keys() - {"model"}:
            return record.kind(options)
        # Kept between calls, since a kind may work much out from its settings, as a vocabulary.
        last = self._last_kind
        if last is None or last[0] is not record.settings or last[1] != options:
            last = self._last_kind = record.settings, dict(options), record.kind(options)
        return last[2]

    def update_settings(self, changes: dict[str, Any]) -> None:
        """Add to the settings. An index that had no record of its kind gets one."""
        with self._index.transaction():
            if changes or self._collection.snapshot().note(_HEAD) is None:
                record = self.read()
                self.write(record._replace(settings=record.settings | changes))

    def files(self) -> list[str]:
        """The ids of the recorded files."""
        return [name.removeprefix(_FILE) for name in self._collection.snapshot().note_names(_FILE)]

    def _note(self, file: str) -> dict[str, Any]:
        return self._collection.snapshot().note(_FILE + file) or {}

    def entry(self, file: str) -> Entry | None:
        """What a file was when it was read, if it is recorded."""
        if not (note := self._note(file)):
            return None
        identity = Identity(note["stamp"], note.get("inode"), note.get("digest"))
        return Entry(identity, note.get("total"))

    def ids(self, files: Iterable[str]) -> list[Any]:
        """The ids of the objects that came from these files."""
        ids: list[Any] = []
        for note in map(self._note, files):
            ids += note.get("ids", ())
            ends = note.get("numbers", ())
            for start, stop in zip(ends[::2], ends[1::2], strict=True):
                ids += range(start, stop)
        return ids

    def record(self, file: str, identity: Identity, ids: Any, total: int | None) -> None:
        """Note more objects of a file, by their ids: strings, or a run of numbers."""
        key, more = "ids", ids
        if not isinstance(ids[0], str):
            key, more = "numbers", [int(ids[0]), int(ids[-1]) + 1]
        note = identity._asdict() | {key: [*self._note(file).get(key, ()), *more]}
        self._collection.set_note(_FILE + file, note | ({"total": total} if total else {}))

    def rename(self, old: str, new: str, identity: Identity, ids: Mapping[str, str]) -> None:
        """Move a file's record to its new name. `ids` maps the ids that changed with it."""
        note = self._note(old) | identity._asdict()
        if "ids" in note:
            note["ids"] = [ids.get(id_, id_) for id_ in note["ids"]]
        self._collection.set_note(_FILE + old, None)
        self._collection.set_note(_FILE + new, note)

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
