"""`FileIndex`: an index that takes files in and answers queries that are files or text."""

import os
import shutil
import unicodedata
from collections.abc import Iterator
from pathlib import Path
from typing import Any, Self

import numpy as np

from gemini.arguments import check_count
from gemini.media.file_table import FileTable, Record
from gemini.media.html import Section, write_page
from gemini.media.ingest import Ingest
from gemini.media.inputs import PathLike, absolute, choose_kind, gather, read_queries
from gemini.media.kinds.base import AnyIndex, AnyKind, Link, Where, id_path, path_id
from gemini.media.options import Scope, in_scope
from gemini.media.results import Match, Query, Summary
from gemini.search.results import Explanation
from gemini.series.collection import open_any


class FileIndex:
    """A collection of files of one kind. It records how it describes them.

    Search is exact over the descriptors. `index` is the `gemini.Index` that holds them.
    """

    def __init__(self, index: AnyIndex) -> None:
        self.index = index
        self.summary = Summary()
        """What the latest `build` or `add` did."""
        self._file_table = FileTable(index)

    @classmethod
    def build(
        cls,
        path: PathLike | None,
        *inputs: PathLike,
        kind: str | None = None,
        metric: Any = None,
        progress: bool = False,
        **options: Any,
    ) -> Self:
        """Make a collection at `path`, or in memory if that is None, of files and folders.

        `kind` is "pictures", "sound", "documents", "words", "vectors" or "series"; by default,
        what most of the files are. The options are those of `read_table`, `lsi` for documents, and
        `window` and `normalize` for series.
        """
        found = gather(inputs)
        options = {name: value for name, value in options.items() if value is not None}
        chosen = choose_kind(found, kind, metric, options)
        spelling = in_scope(chosen.options, options, Scope.CALL)
        settings = {name: value for name, value in options.items() if name not in spelling}
        record = Record(chosen, len(chosen.versions), settings)
        describer = record.kind(options)
        if not (paths := found.of_kind(describer)):
            raise ValueError(f"found no {chosen.name} in {', '.join(map(str, inputs))}")
        had_folder = path is not None and absolute(path).exists()
        files = cls(describer.new_index(metric or describer.default_metric(paths), path))
        try:
            files._file_table.write(record)
            files.summary = Ingest(files.index, files._file_table, spelling).run(found, progress)
            if not files.summary.added:
                raise ValueError(f"none of the {len(paths):,} files could be read as {chosen.name}")
        except Exception:
            # Once something is stored the collection stays, so that `add` can carry on.
            is_empty, folder = not len(files.index), files.index.path
            files.close()
            if is_empty and folder is not None:
                _clear(folder, had_folder)
            raise
        return files

    @classmethod
    def open(cls, path: PathLike, read_only: bool = False) -> Self:
        """Open a collection. One that `Index` or `SeriesIndex` built takes tables or words."""
        return cls(open_any(path, read_only))

    def add(self, *inputs: PathLike, progress: bool = False, **options: Any) -> Summary:
        """Add new files, replace changed ones and pass over the rest.

        An unreadable file in a folder is skipped with a warning; one named itself is an error.
        """
        intake = Ingest(self.index, self._file_table, self._spelling(options))
        self.summary = intake.run(gather(inputs), progress)
        return self.summary

    def _spelling(self, options: dict[str, Any]) -> dict[str, Any]:
        """The options of one call. Those that shape the descriptors may only be repeated."""
        record = self._file_table.read()
        for option in record.registration.options:
            if option.scope in (Scope.BUILD, Scope.FIXED) and option.name in options:
                was = record.settings.get(option.name)
                if options[option.name] != was and self._file_table.files():
                    raise ValueError(f"{option.flag} was {was!r} at build, and cannot change")
        return options

    def remove(self, *targets: PathLike | int, missing: bool = False) -> int:
        """Remove objects by id, files by path or all files below a folder, and count them.

        `missing` also removes the files that no longer exist. If a target is unknown, nothing is
        removed. No file is deleted.
        """
        with self.index.transaction():
            recorded = self._file_table.files()
            files = {file for file in recorded if missing and not id_path(file).exists()}
            ids = set()
            for target in targets:
                held, id_ = _files_at(target, recorded), self._as_id(target)
                if id_ is not None and held != [id_]:
                    ids.add(id_)
                elif held:
                    files.update(held)
                else:
                    raise KeyError(f"{str(target)!r} is no id, file or folder of the collection")
            if ids:
                self.index.remove(list(ids))
            self._file_table.forget(sorted(files), self._file_table.kind().shares_ids)
        return len(files) + len(ids)

    def _as_id(self, target: PathLike | int) -> str | int | None:
        text = str(target)
        number = int(text) if text.removeprefix("-").isdecimal() else text
        spellings = (text, unicodedata.normalize("NFC", text), number)
        return next((id_ for id_ in spellings if id_ in self.index), None)

    def search(
        self,
        *queries: PathLike,
        k: int = 10,
        radius: float | None = None,
        where: Where = None,
        html: PathLike | None = None,
        typed: bool = False,
        **options: Any,
    ) -> list[Match]:
        """Each query's `k` nearest, or all within `radius`, nearest first, query after query.

        A query is a file, a folder, or a string that names neither: words, or numbers such as
        "1.5,2". With `typed`, no string names a file. `html` is where to write a page of results.
        """
        check_count("k", k)
        kind = self._file_table.kind(options)
        described = read_queries(queries, kind, typed)
        answers = kind.find(self.index, described, k, radius, where) if described else []
        if html is not None:
            sections = [Section(*pair) for pair in zip(described, answers, strict=True)]
            self._write_page(html, "Matches", sections, kind)
        return [match for matches in answers for match in matches]

    def explain(
        self,
        *queries: PathLike,
        k: int = 10,
        radius: float | None = None,
        where: Where = None,
        typed: bool = False,
        **options: Any,
    ) -> Iterator[tuple[str, Explanation]]:
        """Each query's label and `Index.explain`. For a sound clip, that is of its first window."""
        kind = self._file_table.kind(options)
        for query in read_queries(queries, kind, typed):
            yield query.label, kind.explain(self.index, query, k, radius, where)

    def duplicates(
        self, radius: float | None = None, html: PathLike | None = None
    ) -> list[list[Match]]:
        """Groups joined by distances within `radius`, which by default suits the kind of file.

        A member's `query` is the group's first id, and its `distance` is to the nearest member.
        """
        kind = self._file_table.kind()
        links = kind.links(self.index, kind.duplicate_radius if radius is None else radius)
        groups = [kind.members(self.index, list(g), list(g.values())) for g in _groups(links)]
        if html is not None:
            self._write_page(html, "Duplicates", [Section(None, g) for g in groups], kind)
        return groups

    def _write_page(
        self, path: PathLike, title: str, sections: list[Section], kind: AnyKind
    ) -> None:
        def preview_match(match: Match, query: Query | None) -> Any:
            return kind.preview_match(self.index, match, query)

        write_page(Path(path), title, sections, kind.preview_query, preview_match)

    def info(self) -> dict[str, Any]:
        """The kind, the number of files, and `Index.info`."""
        kind = self._file_table.kind()
        own = {"kind": kind.name, "files": len(self._file_table.files())}
        return own | kind.facts() | self.index.info()

    def close(self) -> None:
        """Release the collection's files."""
        self.index.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()


def _clear(folder: Path, keep_folder: bool) -> None:
    """Undo the creation of an empty collection."""
    shutil.rmtree(folder, ignore_errors=True)
    if keep_folder:
        folder.mkdir(exist_ok=True)


def _files_at(target: PathLike | int, recorded: list[str]) -> list[str]:
    """The recorded files that are, or are below, `target`."""
    if isinstance(target, int | np.integer) or target == "":
        return []
    name = path_id(absolute(target))
    below = name.rstrip(os.sep) + os.sep
    return [file for file in recorded if file == name or file.startswith(below)]


def _groups(links: list[Link]) -> list[dict[Any, float]]:
    """The connected groups, largest first. Each maps its ids, sorted, to their shortest link."""
    from scipy.cluster.hierarchy import DisjointSet  # Slow to import.

    shortest: dict[Any, float] = {}
    for left, right, distance in links:
        for id_ in (left, right):
            shortest[id_] = min(distance, shortest.get(id_, distance))
    sets = DisjointSet(shortest)
    for left, right, _ in links:
        sets.merge(left, right)
    groups = sorted(map(sorted, sets.subsets()), key=lambda ids: (-len(ids), ids[0]))
    return [{id_: shortest[id_] for id_ in ids} for ids in groups]
