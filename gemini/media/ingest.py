"""Adding files a batch at a time, so that an interrupted run keeps what it has done."""

import warnings
from collections import Counter
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from itertools import accumulate
from pathlib import Path
from typing import Any, NamedTuple

from gemini.extras import require
from gemini.media.errors import EmptyFileError, ReadingWarning, UnreadableFileError, cause_of
from gemini.media.file_table import FileTable, present
from gemini.media.identity import Identity, Stamp, identity_of, stamp_of
from gemini.media.ignored import notes_on
from gemini.media.inputs import Inputs
from gemini.media.kinds.base import AnyIndex, Described, path_id
from gemini.media.kinds.by_model.base import ModelKind
from gemini.media.moves import find_moves, follow
from gemini.media.readers.documents.document import ATTACHMENT, SCANNED_PAGE
from gemini.media.results import Summary, counted
from index_store.native.threads import parallel_map

_BATCH_FILES, _BATCH_BYTES = 256, 512 << 20
# A model's work is committed about this many inputs at a time. Each commit rewrites its file's
# list of ids, so a huge file has larger parts rather than more of them.
_BATCH_INPUTS, _MOST_PARTS = 1024, 64
_ROWS_WORTH_A_BAR = 100_000
_UNKNOWN_TOTAL = -1


class _Part(NamedTuple):
    """The objects of a file from `first` on. A model's work and a large mailbox come in parts."""

    described: Described
    identity: Identity
    first: int
    total: int


_Parts = dict[Path, _Part]


class Ingest:
    """One run of `add`."""

    def __init__(
        self, index: AnyIndex, file_table: FileTable, options: dict[str, Any], progress: bool
    ) -> None:
        self._index, self._file_table, self._options = index, file_table, options
        self._progress = progress
        self._kind = file_table.kind(options)
        self._summary = Summary()
        self._named: dict[Path, bool] = {}
        self._outcomes: dict[Path, str] = {}
        """The field of the summary that each file will count in."""

    def run(self, found: Inputs) -> Summary:
        """Add the files that are new or have changed."""
        self._named = found.files
        paths = found.of_kind(self._kind)
        self._note_ignored(sorted(found.files.keys() - set(paths)), found.folders)
        self._summary.excluded = len(found.excluded)
        for problem in found.problems:
            self._skip(problem)
        stamps = self._new_or_changed(paths)
        self._summary.unchanged = len(paths) - len(stamps)
        if stamps:
            self._follow_moves(stamps, {path_id(path) for path in paths})
        modelled = self._kind if isinstance(self._kind, ModelKind) else None
        if stamps and modelled:
            modelled.verify_model()  # Loading it is slow, so other writers must not wait for it.
        if stamps or (modelled and modelled.model.is_verified):
            with self._index.transaction():
                self._learn(self._file_table.kind(self._options).learn(list(stamps)))
        unit = modelled.unit if modelled else None
        with (
            _bar(self._progress and len(stamps) > 1, "files", len(stamps)) as files,
            _bar(self._progress and bool(unit and stamps), unit, None) as inputs,
        ):
            streamed = {
                path: stamps.pop(path) for path in list(filter(self._kind.is_streamed, stamps))
            }
            for batch in _batches(stamps, self._kind.batch_files or _BATCH_FILES):
                self._store(self._describe(batch, files.update), inputs)
            for path, stamp in streamed.items():
                self._stream(path, stamp, inputs)
                files.update()
        return self._summary

    def _note_ignored(self, paths: list[Path], folders: list[Path]) -> None:
        self._summary.ignored = len(paths)
        self._summary.ignored_suffixes = dict(Counter(path.suffix.lower() for path in paths))
        self._summary.advice = notes_on(paths, folders, self._kind.name, self._index.path)

    def _note_unread(self, path: Path, unread: Mapping[str, int] | None) -> None:
        if not unread:
            return
        message = f"{path}: read in part, without {counted(unread)}"
        if SCANNED_PAGE in unread:
            message += "; a picture of text needs text recognition (OCR) first"
        self._summary.partly_read.append(message)
        self._summary.unread = dict(Counter(self._summary.unread) + Counter(unread))
        if unread.keys() != {ATTACHMENT}:  # Which would be every other message of a folder.
            warnings.warn(message, ReadingWarning, stacklevel=2)

    def _new_or_changed(self, paths: list[Path]) -> dict[Path, Stamp]:
        stamps = {}
        for path in paths:
            # Taken before reading, so a file that changes meanwhile is read again next time.
            stamp, entry = stamp_of(path), self._file_table.entry(path_id(path))
            is_whole = entry is not None and entry.total is None
            if not (entry and is_whole and entry.identity.stamp == stamp):
                stamps[path], self._outcomes[path] = stamp, "updated" if is_whole else "added"
        return stamps

    def _follow_moves(self, stamps: dict[Path, Stamp], seen: set[str]) -> None:
        """Rename what has moved, and leave in `stamps` only what must still be read."""
        if moves := find_moves(self._file_table, stamps, seen):
            follow(self._index, self._file_table, moves, self._kind.shares_ids)
        for move in moves:
            self._outcomes[move.new] = "moved"
            if move.keeps_objects:
                self._summary.moved += 1
                del stamps[move.new]

    def _learn(self, changes: dict[str, Any]) -> None:
        if changes:
            self._file_table.update_settings(changes)
        self._kind = self._file_table.kind(self._options)

    def _skip(self, message: str) -> None:
        self._summary.skipped.append(message)
        warnings.warn(f"skipped {message}", ReadingWarning, stacklevel=2)

    def _refuse(self, path: Path, error: UnreadableFileError) -> None:
        if self._named[path]:
            raise error
        self._skip(str(error))

    def _describe(self, batch: dict[Path, Stamp], advance: Callable[[], object]) -> _Parts:
        def attempt(path: Path) -> _Part | UnreadableFileError:
            identity = identity_of(path, batch[path])
            try:
                described = self._kind.describe(path)
            except UnreadableFileError as error:
                return error
            except MemoryError as error:
                return UnreadableFileError(f"{path}: {cause_of(error)}")
            finally:
                advance()
            if fixed := self._kind.learn_from(described):
                self._learn(fixed)
            return _Part(described, identity, 0, described.n_objects())

        parts = {}
        errors = {}
        outcomes = parallel_map(attempt, list(batch), self._kind.threads)
        for path, outcome in zip(batch, outcomes, strict=True):
            if isinstance(outcome, _Part):
                parts[path] = outcome
                self._note_unread(path, outcome.described.unread)
            else:
                errors[path] = outcome
        self._drop_or_refuse(errors)
        return parts

    def _drop_or_refuse(self, errors: dict[Path, UnreadableFileError]) -> None:
        """Take the files that are now empty out of the collection, and refuse the others."""
        emptied = []
        for path, error in errors.items():
            if isinstance(error, EmptyFileError) and self._file_table.entry(path_id(path)):
                emptied.append(path_id(path))
            else:
                self._refuse(path, error)
        if emptied:
            with self._index.transaction():
                self._file_table.forget(emptied, self._kind.shares_ids)
            self._summary.emptied += len(emptied)

    def _stream(self, path: Path, stamp: Stamp, bar: Any) -> None:
        """Store a file part by part, as it is read."""
        identity = identity_of(path, stamp)
        unread: Counter[str] = Counter()
        held: _Part | None = None  # Each part waits for the next, since the last gives the total.
        count = 0
        try:
            for described in self._kind.describe_in_parts(path):
                unread.update(described.unread)
                if described.n_objects():
                    if held:
                        self._store({path: self._rest(path, held)}, bar)
                    held = _Part(described, identity, count, _UNKNOWN_TOTAL)
                    count += described.n_objects()
            if held is None:
                raise EmptyFileError(f"{path}: holds no words")
        except UnreadableFileError as error:
            self._drop_or_refuse({path: error})
            return
        self._store({path: self._rest(path, held._replace(total=count))}, bar)
        self._note_unread(path, unread)

    def _store(self, parts: _Parts, bar: Any) -> None:
        filled = {path: part for path, part in parts.items() if part.described.n_objects()}
        for group in self._encoded(filled, bar):
            self._commit(group)

    def _encoded(self, parts: _Parts, bar: Any) -> Iterator[_Parts]:
        """What to commit, one after another. Any model's inputs have become vectors."""
        kind = self._kind
        if not isinstance(kind, ModelKind) or not kind.unit:
            yield parts
            return
        # Checked now as well, so that no time is spent on a file that will be refused.
        parts = self._without_clashes(parts)
        groups = list(_grouped({path: self._rest(path, part) for path, part in parts.items()}))
        counts = [[part.described.n_objects() for part in group.values()] for group in groups]
        bar.total = (bar.total or 0) + sum(map(sum, counts))
        for group, sizes in zip(groups, counts, strict=True):
            inputs = [each for part in group.values() for each in part.described.objects]
            objects = kind.objects_for(inputs, bar.update)
            yield {
                path: part._replace(described=part.described._replace(objects=rows))
                for (path, part), rows in zip(group.items(), _split(objects, sizes), strict=True)
            }

    def _rest(self, path: Path, part: _Part) -> _Part:
        """A part, less what an interrupted run has stored of it."""
        first = max(self._n_stored(path, part), part.first)
        described = part.described.part(first - part.first, part.described.n_objects())
        return part._replace(described=described, first=first)

    def _n_stored(self, path: Path, part: _Part) -> int:
        entry = self._file_table.entry(path_id(path))
        if entry is None or entry.total is None or entry.identity.stamp != part.identity.stamp:
            return 0
        if entry.total == part.total or _UNKNOWN_TOTAL in (entry.total, part.total):
            return len(self._file_table.ids([path_id(path)]))
        return 0

    def _commit(self, parts: _Parts) -> None:
        with self._index.transaction():
            # A later part needs those before it, which may have been refused or removed.
            parts = {
                p: t for p, t in parts.items() if not t.first or t.first == self._n_stored(p, t)
            }
            if not self._kind.shares_ids:
                parts = self._without_clashes(parts)
            if not parts:
                return
            self._file_table.update_settings({})
            self._file_table.forget(self._replaced(parts), self._kind.shares_ids)
            ids = self._insert([part.described for part in parts.values()])
            whole = []
            for (path, part), own_ids in zip(parts.items(), ids, strict=True):
                is_whole = part.first + len(own_ids) == part.total
                total = None if is_whole else part.total
                self._file_table.record(path_id(path), part.identity, own_ids, total)
                whole += [self._outcomes[path]] * is_whole
        for outcome, count in Counter(whole).items():
            setattr(self._summary, outcome, getattr(self._summary, outcome) + count)

    def _replaced(self, parts: _Parts) -> list[str]:
        files = (path_id(path) for path, part in parts.items() if not part.first)
        return [file for file in files if self._file_table.entry(file)]

    def _without_clashes(self, parts: _Parts) -> _Parts:
        """Leave out files whose ids others hold. A file left out keeps its old objects."""
        while True:
            freed = set(self._file_table.ids(self._replaced(parts)))
            ids = {path: part.described.ids or () for path, part in parts.items()}
            wanted = [id_ for own in ids.values() for id_ in own if id_ not in freed]
            taken = set(present(self._index, wanted))
            for path, own in ids.items():
                if clashes := taken.intersection(own):
                    cause = f"the id {min(clashes)!r} is already in the collection"
                    self._refuse(path, UnreadableFileError(f"{path}: {cause}"))
                    parts = {other: kept for other, kept in parts.items() if other != path}
                    break
                taken.update(own)
            else:
                return parts

    def _insert(self, files: list[Described]) -> list[Any]:
        """Write the files' objects at once, and return each file's ids."""
        kind = self._kind
        ids = None if files[0].ids is None else [id_ for file in files for id_ in file.ids or ()]
        if kind.shares_ids and ids:  # Such objects are their own ids.
            held = set(present(self._index, ids))
            if fresh := [id_ for id_ in dict.fromkeys(ids) if id_ not in held]:
                self._index.add(fresh, fresh)
            return [file.ids for file in files]
        counts = [file.n_objects() for file in files]
        metadata = None
        if any(file.metadata for file in files):
            metadata = [row for file in files for row in file.metadata or [{}] * file.n_objects()]
        objects = kind.join([file.objects for file in files])
        is_long = self._progress and sum(counts) > _ROWS_WORTH_A_BAR
        numbers = self._index.add(objects, ids, metadata, progress=is_long)
        return _split(numbers, counts) if ids is None else [file.ids for file in files]


def _split(rows: Any, counts: list[int]) -> list[Any]:
    return [rows[end - n : end] for n, end in zip(counts, accumulate(counts), strict=True)]


def _batches(stamps: dict[Path, Stamp], most_files: int) -> Iterator[dict[Path, Stamp]]:
    batch: dict[Path, Stamp] = {}
    n_bytes = 0
    for path, stamp in stamps.items():
        size = stamp[0] if stamp else 0
        if batch and (len(batch) == most_files or n_bytes + size > _BATCH_BYTES):
            yield batch
            batch, n_bytes = {}, 0
        batch[path] = stamp
        n_bytes += size
    if batch:
        yield batch


def _grouped(parts: _Parts) -> Iterator[_Parts]:
    """Small files together and large ones cut up, so that commits hold like shares of work."""
    group: _Parts = {}
    n_inputs = 0
    for path, part in parts.items():
        step = max(_BATCH_INPUTS, part.total // _MOST_PARTS)
        for start in range(0, part.described.n_objects(), step):
            described = part.described.part(start, start + step)
            group[path] = part._replace(described=described, first=part.first + start)
            if (n_inputs := n_inputs + described.n_objects()) >= _BATCH_INPUTS:
                yield group
                group, n_inputs = {}, 0
    if group:
        yield group


class _NoBar:
    total = None

    def update(self, n: int = 1) -> None:
        """Show nothing."""


@contextmanager
def _bar(is_wanted: bool, unit: str | None, total: int | None) -> Iterator[Any]:
    if not is_wanted:
        yield _NoBar()
        return
    with require("tqdm.auto", "progress").tqdm(total=total, unit=f" {unit}") as bar:
        yield bar
