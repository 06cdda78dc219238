"""Reading queries and answering them, for `FileIndex`, the command line and the server."""

import os
import unicodedata
import warnings
from collections.abc import Iterable, Mapping, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any

from gemini.arguments import check_count
from gemini.base_index import Where
from gemini.media import html
from gemini.media.duplicates import duplicate_groups
from gemini.media.errors import UnreadableFileError, warn
from gemini.media.file_table import FileTable, present
from gemini.media.inputs import absolute, gather
from gemini.media.kinds.base import AnyIndex, AnyKind, id_path, path_id
from gemini.media.results import Match, Preview, Query, Section
from gemini.metrics.base import Distance
from gemini.search.request import Request
from gemini.search.results import Explanation
from index_store.native.threads import parallel_map
from index_store.storage.location import PathLike


class _Default(int):
    """A default value, which can be told from the same number given by a caller."""


DEFAULT_K: int = _Default(10)


class FileSearcher:
    """Reads and answers queries on a collection of files, with the options of one call.

    Only `read` guesses whether text names a file. Text from anyone but the collection's owner
    belongs in `kind.typed_query` or `stored_queries`, and an upload in `kind.file_queries`.
    """

    def __init__(self, index: AnyIndex, file_table: FileTable, kind: AnyKind) -> None:
        self.index = index
        self.kind = kind
        self._file_table = file_table

    @property
    def metric(self) -> Distance:
        """The collection's metric."""
        return self.kind.metric_of(self.index)

    def request(self, **arguments: Any) -> Request:
        """The request for arguments that mean what those of `Index.query` do."""
        return Request.checked(self.metric, **arguments)

    def nearest_or_within(
        self,
        k: int | None = DEFAULT_K,
        radius: float | None = None,
        where: Where = None,
        weights: Mapping[str, float] | None = None,
    ) -> Request:
        """The request for the arguments of `FileIndex.search`, whose radius replaces its k."""
        if radius is None:
            return self.request(k=check_count("k", k), where=where, weights=weights)
        if k is not None and k is not DEFAULT_K:
            warnings.warn(
                f"k={check_count('k', k)} is not applied, since a radius gives all matches within "
                "it; leave out one of the two",
                stacklevel=3,
            )
        return self.request(radius=radius, where=where, weights=weights)

    def search(
        self,
        queries: Sequence[PathLike | int],
        request: Request,
        typed: bool,
        stored: bool,
        page: PathLike | None,
    ) -> list[Section]:
        """Read the queries and answer them, and write the results to a page if one is named."""
        sections = self.answer(self.read(queries, typed, stored), request)
        if page is not None:
            self.write_page(page, sections)
        return sections

    def read(
        self, queries: Sequence[PathLike | int], typed: bool = False, stored: bool = False
    ) -> list[Query]:
        """Describe each query: typed text, a file, each file of a folder, or a stored id."""
        if typed and stored:
            raise ValueError("a query is either typed or stored, not both")
        if stored:
            return [query for id_ in queries for query in self.stored_queries(id_)]
        sources: list[tuple[PathLike, str]] = []
        for query in queries:
            if not isinstance(query, str | os.PathLike):
                raise TypeError(f"a query is a path or text, not {type(query).__name__}")
            if typed or not self._means_files(query):
                sources.append((query, "typed"))
            elif Path(query).expanduser().is_dir():
                if not (paths := list(filter(self.kind.takes_query, gather([query]).files))):
                    raise ValueError(f"{query}: holds no {self.kind.name} to search with")
                sources += ((path, "folder") for path in paths)
            else:
                sources.append((query, "named"))
        described = parallel_map(self._describe, sources, self.kind.threads)
        return [query for part in described for query in part]

    def _means_files(self, query: PathLike) -> bool:
        if not isinstance(query, str):
            return True
        # These, unlike Path's methods, answer no for text that is too long to be a name.
        name = os.path.expanduser(query)  # noqa: PTH111
        is_file, is_folder = os.path.isfile(name), os.path.isdir(name)  # noqa: PTH112, PTH113
        suffix = Path(query).suffix
        if not self.kind.accepts_text:
            return os.path.lexists(name) or os.sep in query or suffix[1:].isalnum()
        # A mistyped name must be an error, not a search for its letters.
        is_mistyped = " " not in query and bool(suffix) and self.kind.takes_query(Path(query))
        return is_file or (is_folder and os.sep in query) or is_mistyped

    def _describe(self, source: tuple[PathLike, str]) -> list[Query]:
        query, origin = source
        try:
            if origin == "typed":
                return [self.kind.typed_query(str(query))]
            return self.kind.file_queries(Path(query).expanduser())
        except UnreadableFileError as error:
            if origin != "folder":
                raise
            warn(Path(query), f"skipped: {str(error).removeprefix(f'{query}: ')}")
            return []

    def stored_queries(self, target: PathLike | int) -> list[Query]:
        """The queries for more like a stored object or file. No other file is ever opened."""
        id_ = stored_id(self.index, target)
        row = {} if id_ is None else self.index.metadata(id_) or {}
        names = [str(target), row.get("path")] if id_ is not None else [str(target)]
        with suppress(OSError, RuntimeError, ValueError):  # It may be no path at all.
            names += [path_id(absolute(str(target)))] if id_ is None else []
        file = next((n for n in names if isinstance(n, str) and self._file_table.entry(n)), "")
        ids = present(self.index, self._file_table.ids([file]))
        # A table is recorded too, but what is found in it is a row and never the file.
        if ids and file in (ids[0], (self.index.metadata(ids[0]) or {}).get("path")):
            return self.kind.stored_queries(self.index, id_path(file), ids)
        if message := self.objects_of_message(str(row.get("path", target))):
            return self.kind.stored_queries(self.index, id_path(row.get("path", target)), message)
        if id_ is not None:
            return [self.kind.object_query(self.index, id_)]
        raise KeyError(f"{str(target)!r} is no id of the collection")

    def objects_of_message(self, id_: str) -> list[Any]:
        """The stored objects of a message in a mailbox, if that is what the id names."""
        if not (self.kind.hits_are_files and self._file_table.entry(id_.rpartition("#")[0])):
            return []
        return [id_] if id_ in self.index else list(self.index.ids({"path": id_}).tolist())

    def queries_like(self, id_: str | int, offset: int) -> list[Query]:
        """The queries for more like a match. Only a window of a series needs the offset."""
        if not self.kind.hits_are_windows:
            return self.stored_queries(id_)
        if (held := stored_id(self.index, id_)) is None:
            raise KeyError(f"{str(id_)!r} is no id of the collection")
        return [self.kind.window_query(self.index, held, offset)]

    def find(self, queries: list[Query], request: Request) -> Iterable[Iterable[Match]]:
        """Each query's matches, which may be found and read only as they are taken."""
        return self.kind.find(self.index, queries, request) if queries else []

    def answer(self, queries: list[Query], request: Request) -> list[Section]:
        """Each query with all its matches."""
        found = zip(queries, self.find(queries, request), strict=True)
        return [Section(query, list(matches)) for query, matches in found]

    def explain(self, query: Query, request: Request) -> Explanation:
        """What each stage of a query's search did."""
        return self.kind.explain(self.index, query, request)

    def objects_with(self, ids: list[Any]) -> list[Any]:
        """The stored object of each id."""
        if self.kind.hits_are_windows:  # Series differ in length, so they make no batch.
            return [self.index.get(id_) for id_ in ids]
        batch = self.index.get(ids)
        return [batch[at] for at in range(len(ids))]

    def count_pairs(self, radius: float | None) -> Iterable[int]:
        """Numbers that add up to the pairs that `duplicates` would hold, unless those are few."""
        return self.kind.count_pairs(self.index, self._duplicate_radius(radius))

    def _duplicate_radius(self, given: float | None) -> float:
        return self.kind.duplicate_radius if given is None else given

    def duplicates(self, radius: float | None = None) -> list[list[Match]]:
        """The groups of copies, the largest first."""
        kind = self.kind
        links = kind.links(self.index, self._duplicate_radius(radius))
        return [
            kind.members(self.index, list(group), list(group.values()))
            for group in duplicate_groups(links, self._file_table, kind.shares_ids)
        ]

    def preview(self, match: Match | None, query: Query | None) -> Preview:
        """How a page shows a match, or without one the query. A duplicate has no query."""
        try:
            if match is not None:
                return self.kind.preview_match(self.index, match, query)
            return self.kind.preview_query(query) if query else Preview()
        except UnreadableFileError:
            return Preview(text="(The file has been moved or can no longer be read.)")

    def write_page(self, path: PathLike, sections: list[Section], title: str = "Matches") -> None:
        """Write results as a page that needs no other file."""
        html.write_page(Path(path), title, sections, self.preview)


def stored_id(index: AnyIndex, target: PathLike | int) -> str | int | None:
    """The id that a target spells, if the index holds it. A number may be given as text."""
    text = str(target)
    number = int(text) if text.removeprefix("-").isdecimal() else text
    spellings = (text, unicodedata.normalize("NFC", text), number)
    return next((id_ for id_ in spellings if id_ in index), None)
