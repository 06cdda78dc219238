"""What a kind of file provides: how it is described, searched and shown."""

import os
import re
from abc import ABC, abstractmethod
from collections.abc import Sequence
from pathlib import Path
from typing import Any, ClassVar, Generic, NamedTuple, TypeVar

import numpy as np

from gemini.base_index import PathLike
from gemini.index import Index
from gemini.media.kinds import with_model
from gemini.media.results import Match, Preview, Query
from gemini.search.results import Explanation
from gemini.series.collection import SeriesCollection

AnyIndex = Index | SeriesCollection
IndexT = TypeVar("IndexT", Index, SeriesCollection)
Where = dict[str, Any] | None
Link = tuple[Any, Any, float]
"""Two ids and their distance."""


class Described(NamedTuple):
    """The objects that one file holds."""

    objects: Any
    ids: list[str] | None
    """None lets the index number them."""
    metadata: list[dict[str, Any]] | None = None
    columns: list[str] | None = None

    def n_objects(self) -> int:
        """How many there are."""
        return len(self.ids if self.ids is not None else self.objects)

    def part(self, start: int, stop: int) -> "Described":
        """Some of them."""
        ids = self.ids and self.ids[start:stop]
        metadata = self.metadata and self.metadata[start:stop]
        return self._replace(objects=self.objects[start:stop], ids=ids, metadata=metadata)


def path_id(path: Path) -> str:
    """A path as an id. Bytes that are not UTF-8 are spelt out, since an id must be text."""
    return os.fsencode(path).decode(errors="backslashreplace")


def id_path(id_: object) -> Path:
    """The inverse of `path_id`."""
    spelt = Path(str(id_))
    raw = re.sub(rb"\\x([89a-f][0-9a-f])", lambda found: bytes([int(found[1], 16)]), bytes(spelt))
    return spelt if spelt.exists() else Path(os.fsdecode(raw))


def file_metadata(path: Path) -> dict[str, Any]:
    """What `where` can ask of any file."""
    named = Path(path_id(path))
    return {"name": named.name, "folder": str(named.parent), "suffix": named.suffix.lower()}


class BaseKind(ABC, Generic[IndexT]):
    """One version of one kind of file. An instance is one collection's way of describing files."""

    name: ClassVar[str]
    suffixes: ClassVar[frozenset[str]]
    metric: ClassVar[str] = "euclidean"
    duplicate_radius: ClassVar[float] = 0.0
    accepts_text: ClassVar[bool] = False
    """Whether a query may be typed."""
    shares_ids: ClassVar[bool] = False
    """Whether several files may hold one object, as word lists do."""
    threads: ClassVar[int | None] = 1
    """How many files to describe at once; None is one per core, for decoders that free the GIL."""
    batch_files: ClassVar[int | None] = None
    """How many files to commit at once, for a kind whose files are large or slow to describe."""

    def __init__(self, settings: dict[str, Any]) -> None:
        self.settings = settings
        """The options given, and all that `learn` found. The collection stores them."""

    @classmethod
    def takes(cls, path: Path) -> bool:
        """Whether a file's name says that it is of this kind."""
        return path.suffix.lower() in cls.suffixes

    @classmethod
    def takes_query(cls, path: Path) -> bool:
        """Whether a file's name says that it can be a query."""
        return cls.takes(path)

    def default_metric(self, paths: Sequence[Path]) -> str:
        """The metric for a new collection of these files."""
        return self.metric

    @abstractmethod
    def new_index(self, metric: Any, path: PathLike | None) -> IndexT:
        """An empty index for such objects."""

    def first_settings(self) -> dict[str, Any]:
        """The settings that a new collection records besides its options."""
        return {}

    def learn(self, paths: Sequence[Path]) -> dict[str, Any]:
        """The settings that must be added or changed before these files are described."""
        return {}

    def learn_from(self, described: Described) -> dict[str, Any]:
        """The settings that a file fixes for the ones after it."""
        return {}

    def shown_metadata(self) -> tuple[str, ...]:
        """The keys of a match's metadata that belong beside it in a table of results."""
        return ()

    def facts(self) -> dict[str, Any]:
        """What `info` should say about the settings."""
        return {}

    @abstractmethod
    def describe(self, path: Path) -> Described:
        """Read a file, or raise `UnreadableFileError`."""

    def join(self, batches: list[Any]) -> Any:
        """Several batches of objects as one."""
        return batches[0] if len(batches) == 1 else np.concatenate(batches)

    def file_queries(self, path: Path) -> list[Query]:
        """The queries that a file holds."""
        return [Query(path_id(path), self.describe(path).objects, path)]

    def typed_query(self, text: str) -> Query:
        """The query that typed text stands for."""
        hint = ""
        if with_model(self.name):
            hint = (
                "; for typed words, pip install 'gemini-search[models]' "
                "and build a collection with --model clip-ViT-B-32"
            )
        raise ValueError(f"a query among {self.name} must be a file, not the text {text!r}{hint}")

    def stored_queries(self, index: IndexT, path: Path, ids: list[Any]) -> list[Query]:
        """The queries for more like a file of the collection, whose objects have these ids."""
        return self.file_queries(path)

    def object_query(self, index: IndexT, id_: str | int) -> Query:
        """The query for more like a stored object that is not a file."""
        raise ValueError(f"a query among {self.name} cannot be a stored id")

    @abstractmethod
    def find(
        self, index: IndexT, queries: list[Query], k: int, radius: float | None, where: Where
    ) -> list[list[Match]]:
        """Each query's `k` nearest, or all within `radius` if that is given."""

    @abstractmethod
    def explain(
        self, index: IndexT, query: Query, k: int, radius: float | None, where: Where
    ) -> Explanation:
        """What each stage of a query's search did."""

    @abstractmethod
    def links(self, index: IndexT, radius: float) -> list[Link]:
        """The pairs that count as duplicates."""

    def members(self, index: IndexT, ids: list[Any], distances: list[float]) -> list[Match]:
        """A group of duplicates, given by the ids that `links` uses."""
        return as_matches(index, str(ids[0]), ids, distances)

    @abstractmethod
    def preview_query(self, query: Query) -> Preview:
        """How a page shows a query."""

    @abstractmethod
    def preview_match(self, index: IndexT, match: Match, query: Query | None) -> Preview:
        """How a page shows a match. A duplicate has no query."""


class Kind(BaseKind[Index]):
    """A kind whose descriptors are the objects of an `Index`, as all but long series are."""

    def new_index(self, metric: Any, path: PathLike | None) -> Index:
        return Index(metric=metric, path=path)

    def object_query(self, index: Index, id_: str | int) -> Query:
        return Query(str(id_), index.get([id_]))

    def find(
        self, index: Index, queries: list[Query], k: int, radius: float | None, where: Where
    ) -> list[list[Match]]:
        batch = self.join([query.objects for query in queries])
        results: Any
        if radius is None:
            results = zip(*index.search(batch, k=k, where=where), strict=True)
        else:
            results = index.range_search(batch, radius=radius, where=where)
        return [
            as_matches(index, query.label, ids.tolist(), distances.tolist())
            for query, (distances, ids) in zip(queries, results, strict=True)
        ]

    def explain(
        self, index: Index, query: Query, k: int, radius: float | None, where: Where
    ) -> Explanation:
        return index.explain(query.objects[:1], k, where, radius=radius)

    def links(self, index: Index, radius: float) -> list[Link]:
        return list(zip(*(part.tolist() for part in index.pairs(radius=radius)), strict=True))


AnyKind = BaseKind[Any]


def as_matches(index: AnyIndex, label: str, ids: list[Any], distances: list[float]) -> list[Match]:
    """Found objects, with their metadata."""
    found = zip(ids, distances, index.metadata(ids) if ids else [], strict=True)
    return [Match(label, id_, distance, None, metadata or {}) for id_, distance, metadata in found]
