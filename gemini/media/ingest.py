"""Adding files a batch at a time, so that an interrupted run keeps what it has done."""

import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from itertools import accumulate
from pathlib import Path
from typing import Any

from gemini.extras import require
from gemini.media.errors import ReadingWarning, UnreadableFileError
from gemini.media.file_table import FileTable, Stamp, present, stamp_of
from gemini.media.inputs import Inputs
from gemini.media.kinds.base import AnyIndex, Described, path_id
from gemini.media.results import Summary
from index_store.native.threads import parallel_map

_BATCH_FILES, _BATCH_BYTES = 256, 512 << 20
_ROWS_WORTH_A_BAR = 100_000


class Ingest:
    """One run of `add`."""

    def __init__(self, index: AnyIndex, file_table: FileTable, options: dict[str, Any]) -> None:
        self._index, self._file_table, self._options = index, file_table, options
        self._kind = file_table.kind(options)
        self._summary = Summary()
        self._named: dict[Path, bool] = {}

    def run(self, found: Inputs, progress: bool) -> Summary:
        """Add the files that are new or have changed."""
        self._named = found.files
        paths = found.of_kind(self._kind)
        self._summary.ignored = len(found.files) - len(paths)
        for problem in found.problems:
            self._skip(problem)
        # Taken before reading, so a file that changes meanwhile is read again next time.
        stamps = {path: stamp_of(path) for path in paths}
        stamps = {path: now for path, now in stamps.items() if now != self._file_table.stamp(path)}
        self._summary.unchanged = len(paths) - len(stamps)
        if stamps:
            with self._index.transaction():
                self._learn(self._file_table.kind(self._options).learn(list(stamps)))
        with _file_counter(len(stamps), progress) as advance:
            for batch in _batches(stamps):
                self._commit(self._describe(batch, advance), stamps, progress)
        return self._summary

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

    def _describe(self, batch: list[Path], advance: Callable[[], object]) -> dict[Path, Described]:
        def attempt(path: Path) -> Described | UnreadableFileError:
            try:
                described = self._kind.describe(path)
            except UnreadableFileError as error:
                return error
            finally:
                advance()
            if fixed := self._kind.learn_from(described):
                self._learn(fixed)
            return described

        files = {}
        outcomes = parallel_map(attempt, batch, self._kind.threads)
        for path, outcome in zip(batch, outcomes, strict=True):
            if isinstance(outcome, Described):
                files[path] = outcome
            else:
                self._refuse(path, outcome)
        return files

    def _commit(
        self, files: dict[Path, Described], stamps: dict[Path, Stamp], progress: bool
    ) -> None:
        with self._index.transaction():
            known = {path for path in files if self._file_table.stamp(path) is not None}
            if not self._kind.shares_ids:
                files = self._without_clashes(files, known)
            known &= files.keys()
            if files:
                self._file_table.update_settings({})
            self._file_table.forget([path_id(path) for path in known], self._kind.shares_ids)
            ids = self._insert(list(files.values()), progress) if files else []
            for path, own_ids in zip(files, ids, strict=True):
                self._file_table.record(path, stamps[path], own_ids)
        self._summary.updated += len(known)
        self._summary.added += len(files) - len(known)

    def _without_clashes(
        self, files: dict[Path, Described], known: set[Path]
    ) -> dict[Path, Described]:
        """Leave out files whose ids others hold. A file left out keeps its old objects."""
        while True:
            freed = set(self._file_table.ids(path_id(path) for path in known if path in files))
            wanted = [id_ for file in files.values() for id_ in file.ids or () if id_ not in freed]
            taken = set(present(self._index, wanted))
            for path, file in files.items():
                if clashes := taken.intersection(file.ids or ()):
                    cause = f"the id {min(clashes)!r} is already in the collection"
                    self._refuse(path, UnreadableFileError(f"{path}: {cause}"))
                    files = {other: kept for other, kept in files.items() if other != path}
                    break
                taken.update(file.ids or ())
            else:
                return files

    def _insert(self, files: list[Described], progress: bool) -> list[Any]:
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
        is_long = progress and sum(counts) > _ROWS_WORTH_A_BAR
        numbers = self._index.add(objects, ids, metadata, progress=is_long)
        if ids is not None:
            return [file.ids for file in files]
        return [numbers[end - n : end] for n, end in zip(counts, accumulate(counts), strict=True)]


def _batches(stamps: dict[Path, Stamp]) -> Iterator[list[Path]]:
    batch: list[Path] = []
    n_bytes = 0
    for path, stamp in stamps.items():
        size = stamp[0] if stamp else 0
        if batch and (len(batch) == _BATCH_FILES or n_bytes + size > _BATCH_BYTES):
            yield batch
            batch, n_bytes = [], 0
        batch.append(path)
        n_bytes += size
    if batch:
        yield batch


@contextmanager
def _file_counter(total: int, is_wanted: bool) -> Iterator[Callable[[], object]]:
    if not is_wanted or total < 2:
        yield lambda: None
        return
    with require("tqdm.auto", "progress").tqdm(total=total, unit=" files") as bar:
        yield bar.update
