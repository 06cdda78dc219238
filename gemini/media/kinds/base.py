"""What a kind of file provides: how it is described, searched and shown."""

import filecmp
import os
import re
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any, ClassVar, Generic, NamedTuple, TypeVar

import numpy as np

from gemini.base_index import collection_of
from gemini.index import Index
from gemini.media.kinds import with_model
from gemini.media.results import Match, Preview, Query, with_distances
from gemini.metrics.base import Distance
from gemini.search.query import explain, hits_at, locate, metric_of
from gemini.search.ranking import Ranking
from gemini.search.request import Request
from gemini.search.results import Explanation
from gemini.series.collection import SeriesCollection
from index_store.native.threads import check_stop, spans
from index_store.rows import Array
from index_store.snapshot import Snapshot
from index_store.storage.database.place import Place

AnyIndex = Index | SeriesCollection
IndexT = TypeVar("IndexT", Index, SeriesCollection)
Link = tuple[Any, Any, float]
"""Two ids and their distance."""

_MATCHES_AT_ONCE = 256
_ASKED_OF_EVERY_KIND = ("k", "radius", "where", "offset", "threads", "most_hits")


class Described(NamedTuple):
    """The objects that one file holds."""

    objects: Any
    ids: list[str] | None
    """None lets the index number them."""
    metadata: list[dict[str, Any]] | None = None
    columns: list[str] | None = None
    unread: Mapping[str, int] | None = None
    """How many parts of each sort were passed over, such as scanned pages."""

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


def _has_same_bytes(first: Path, second: Path) -> bool:
    try:
        return filecmp.cmp(first, second, shallow=False)
    except OSError:
        return False


class BaseKind(ABC, Generic[IndexT]):
    """One version of one kind of file. An instance is one collection's way of describing files."""

    name: ClassVar[str]
    suffixes: ClassVar[frozenset[str]]
    metric: ClassVar[str] = "euclidean"
    duplicate_radius: ClassVar[float] = 0.0
    accepts_text: ClassVar[bool] = False
    """Whether a query may be typed."""
    hits_are_files: ClassVar[bool] = True
    """Whether a match is a file, and not a row or a stretch of one."""
    hits_are_windows: ClassVar[bool] = False
    """Whether a match is a stretch of a series, which takes its offset to identify."""
    player: ClassVar[str | None] = None
    """The HTML element that plays such a file."""
    has_thumbnails: ClassVar[bool] = False
    """Whether a match's preview is a picture, which is slow to make and depends on no query."""
    caps_candidates: ClassVar[bool] = False
    """Whether `links` considers only a few others for each file, however large the radius."""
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
    def suggests(cls, path: Path) -> bool:
        """Whether a file counts towards this kind when the user has named none."""
        return bool(path.suffix) and cls.takes(path)

    @classmethod
    def takes_query(cls, path: Path) -> bool:
        """Whether a file's name says that it can be a query."""
        return cls.takes(path)

    @property
    def converts_numbers(self) -> bool:
        """Whether numbers must go through `numbers_query`, instead of straight to the index."""
        return False

    def holds_lists(self, index: IndexT) -> bool:
        """Whether the objects are strings or sets themselves, so that text is no description."""
        return False

    @abstractmethod
    def metric_of(self, index: IndexT) -> Distance:
        """The metric that an index of this kind measures with."""

    def default_metric(self, paths: Sequence[Path]) -> str:
        """The metric for a new collection of these files."""
        return self.metric

    @abstractmethod
    def new_index(self, metric: Any, path: Place | None) -> IndexT:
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

    def is_streamed(self, path: Path) -> bool:
        """Whether a file may hold too much to describe at once."""
        return False

    def describe_in_parts(self, path: Path) -> Iterator[Described]:
        """`describe` for a file that `is_streamed`. A part may be empty."""
        yield self.describe(path)

    def join(self, batches: list[Any]) -> Any:
        """Several batches of objects as one."""
        return batches[0] if len(batches) == 1 else np.concatenate(batches)

    def file_queries(self, path: Path) -> list[Query]:
        """The queries that a file holds."""
        return [Query(path_id(path), self.describe(path).objects, path)]

    def counted_file_queries(self, path: Path, check: Callable[[int], None]) -> list[Query]:
        """`file_queries`, whose number `check` may refuse. A kind with many asks it early."""
        queries = self.file_queries(path)
        check(len(queries))
        return queries

    def typed_query(self, text: str) -> Query:
        """The query that typed text stands for."""
        hint = ""
        if with_model(self.name):
            hint = (
                "; for typed words, pip install 'gemini-search[models]' "
                "and build a collection with --model clip-ViT-B-32"
            )
        raise ValueError(f"a query among {self.name} must be a file, not the text {text!r}{hint}")

    def search_box_query(self, index: IndexT, text: str) -> Query:
        """The query for text from a page's search box."""
        return self.typed_query(text)

    def numbers_query(self, numbers: Array, label: str) -> Query:
        """The query that a list of numbers stands for."""
        raise ValueError(f"a query among {self.name} cannot be a list of numbers")

    def window_query(self, index: IndexT, id_: str | int, start: int) -> Query:
        """The query for more like a match, if `hits_are_windows`."""
        raise ValueError(f"a query among {self.name} cannot be a stored window")

    def stored_queries(self, index: IndexT, path: Path, ids: list[Any]) -> list[Query]:
        """The queries for more like a file of the collection, whose objects have these ids."""
        return self.file_queries(path)

    def object_query(self, index: IndexT, id_: str | int) -> Query:
        """The query for more like a stored object that is not a file."""
        raise ValueError(f"a query among {self.name} cannot be a stored id")

    @abstractmethod
    def find(
        self, index: IndexT, queries: list[Query], request: Request
    ) -> Iterable[Iterable[Match]]:
        """Each query's matches. A part of the request that cannot be acted on is refused."""

    @abstractmethod
    def explain(self, index: IndexT, query: Query, request: Request) -> Explanation:
        """What each stage of a query's search did."""

    @abstractmethod
    def links(self, index: IndexT, radius: float) -> list[Link]:
        """The pairs that count as duplicates."""

    def count_pairs(self, index: IndexT, radius: float) -> Iterable[int]:
        """Numbers that add up to the pairs that `links` would hold, if nothing else bounds them."""
        return ()

    def copies_among(self, query: Query, matches: list[Match]) -> set[Any]:
        """The ids of the matches that are proved to be copies of the query."""
        if not self.hits_are_files:
            return {match.id for match in matches if match.distance == 0}
        if query.path is None:
            return set()
        return {match.id for match in matches if _has_same_bytes(query.path, id_path(match.id))}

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

    def new_index(self, metric: Any, path: Place | None) -> Index:
        return Index(metric=metric, path=path)

    def object_query(self, index: Index, id_: str | int) -> Query:
        return Query(str(id_), index.get([id_]))

    def holds_lists(self, index: Index) -> bool:
        return isinstance(index.get([]), list)

    def metric_of(self, index: Index) -> Distance:
        return metric_of(collection_of(index).snapshot())

    def find(
        self, index: Index, queries: list[Query], request: Request
    ) -> Iterable[Iterable[Match]]:
        batch = self.join([query.objects for query in queries])
        snapshot, rankings = locate_in(index, batch, request)
        return [
            matches_at(snapshot, query.label, ranking)
            for query, ranking in zip(queries, rankings, strict=True)
        ]

    def explain(self, index: Index, query: Query, request: Request) -> Explanation:
        snapshot = collection_of(index).snapshot()
        rows, _ = request.read(metric_of(snapshot), query.objects[:1])
        return explain(snapshot, rows, request)

    def count_pairs(self, index: Index, radius: float) -> Iterable[int]:
        # At radius 0, files are paired by their fingerprints.
        if self.caps_candidates or (self.hits_are_files and not radius):
            return ()
        return (len(piece.left) for piece in index.iter_pairs(radius))

    def links(self, index: Index, radius: float) -> list[Link]:
        return list(zip(*(part.tolist() for part in index.pairs(radius=radius)), strict=True))


AnyKind = BaseKind[Any]


def as_matches(index: AnyIndex, label: str, ids: list[Any], distances: list[float]) -> list[Match]:
    """Found objects, with their metadata."""
    found = zip(ids, distances, index.metadata(ids) if ids else [], strict=True)
    return [Match(label, id_, distance, None, metadata or {}) for id_, distance, metadata in found]


def locate_in(index: Index, objects: Any, request: Request) -> tuple[Snapshot, Sequence[Ranking]]:
    """The hits of a batch in an index's latest snapshot, and that snapshot."""
    snapshot = collection_of(index).snapshot()
    rows, _ = request.read(metric_of(snapshot), objects)
    return snapshot, locate(snapshot, rows, request)


def matches_at(snapshot: Snapshot, label: str, ranking: Ranking) -> Iterator[Match]:
    """Hits as matches. Metadata is read as they are taken, so that a caller may stop early."""
    for span in spans(len(ranking.positions), _MATCHES_AT_ONCE):
        for hit in hits_at(snapshot, ranking.take(span), False):
            match = Match(label, hit.id, hit.distance, None, hit.metadata)
            yield with_distances(match, hit.distances)


def find_each(
    matches_of: Callable[[Query, Request], list[Match]], queries: list[Query], request: Request
) -> Iterator[list[Match]]:
    """`find` for a kind whose query or match is more than one stored object.

    `matches_of` answers one query, and is given no offset.
    """
    for name, default in Request._field_defaults.items():
        if name not in _ASKED_OF_EVERY_KIND and getattr(request, name) is not default:
            raise ValueError(f"{name} does not apply to this kind of query")
    count = 0
    for query in queries:
        check_stop()
        matches = matches_of(query, request.from_the_top())
        count += len(matches)
        request.check_size(count)
        yield matches[request.offset :]
