"""Documents as passages ranked by BM25. A match is a file, its best passage and its page."""

import math
import re
import warnings
from collections import Counter
from collections.abc import Iterable, Iterator
from itertools import chain
from pathlib import Path
from typing import Any, cast

from gemini.base_index import collection_of
from gemini.fields.schema import Schema
from gemini.index import Index
from gemini.inputs.text.words import UNSPACED
from gemini.media.copies.documents import APPEARANCE
from gemini.media.errors import EmptyFileError, ReadingWarning
from gemini.media.kinds.base import Described, Link, find_each, path_id
from gemini.media.kinds.by_model.base import spread
from gemini.media.kinds.document_files import DocumentFiles, DocumentSource
from gemini.media.kinds.moments import both
from gemini.media.kinds.term_vectors import tf_idf_rows
from gemini.media.passages import PASSAGE_BYTES, fitted_passages, snippet
from gemini.media.readers.documents.cleaning import SOFT_HYPHEN, other_readings
from gemini.media.results import Match, Preview, Query, with_distances
from gemini.media.terms import terms_of
from gemini.media.wording import FINGERPRINT
from gemini.metrics.bm25 import BM25
from gemini.search.fields.terms import best_score_in
from gemini.search.query import explain, hits_at, locate, metric_of
from gemini.search.request import Request
from gemini.search.results import Explanation, Hit
from index_store.columns.ids import read_sought_ids
from index_store.rows import Rows
from index_store.snapshot import Snapshot

_OF_THE_STORED_ROW = ("path", FINGERPRINT, APPEARANCE)
# A passage has spaces in place of line ends, at which such scripts may be wrapped within a word.
_WRAP = re.compile(f"(?<=[{UNSPACED}]) (?=[{UNSPACED}])")
_RADIUS_MARGIN = 2.0**-40  # Far above the few roundings between a score and its distance, <= 1.


def shown_text(passage: str) -> str:
    """A passage as its reader sees it."""
    return passage.replace(SOFT_HYPHEN, "")


def searched_text(passage: str) -> str:
    """A passage with every reading of the words that were split at the ends of lines."""
    return " ".join([_WRAP.sub("", shown_text(passage)), *other_readings(passage)])


class Documents(DocumentFiles):
    """A file's distance is `1 - score / best` for its best passage, as in a sum of fields.

    `best` is the query's highest score in the collection. A query's objects are a batch of the
    index's own.
    """

    metric = "bm25"

    def shown_metadata(self) -> tuple[str, ...]:
        return *super().shown_metadata(), "page", "passage"

    def holds_lists(self, index: Index) -> bool:
        return False  # Text is a query for files, and not for the index's passages.

    def _passages(self, page: str) -> Iterator[str]:
        return fitted_passages(page, lambda _: True)

    def _inputs(self, passages: list[str]) -> list[str]:
        """What `describe` gives for passages."""
        return list(map(searched_text, passages))

    def describe_sources(self, sources: Iterable[DocumentSource]) -> Described:
        rows = [row for source in sources for row in source.passage_rows(self._passages)]
        inputs = self._inputs([row["passage"] for row in rows])
        for row in rows:
            row["passage"] = shown_text(row["passage"])
        return Described(inputs, None, rows)

    def join(self, batches: list[Any]) -> Any:
        return list(chain.from_iterable(batches))

    def file_queries(self, path: Path) -> list[Query]:
        passages = [passage for page in self.read(path).pages for passage in self._passages(page)]
        if not passages:
            raise EmptyFileError(f"{path}: holds no words")
        return [Query(path_id(path), self._inputs(spread(passages)), path)]

    def typed_query(self, text: str) -> Query:
        return Query(text, [text])

    def stored_queries(self, index: Index, path: Path, ids: list[Any]) -> list[Query]:
        return [Query(path_id(path), index.get(spread(ids)), path)]

    def find(self, index: Index, queries: list[Query], request: Request) -> Iterator[list[Match]]:
        def matches(query: Query, own: Request) -> list[Match]:
            by_file = own._replace(group_by=request.group_by or "path", weights=request.weights)
            hits = self._nearest(collection_of(index).snapshot(), query, by_file)
            return [_as_match(query.label, hit) for hit in hits]

        plain = _of_passages(request)._replace(group_by=None, weights=None)
        return find_each(matches, queries, plain)

    def _words_of(self, query: Query) -> Any:
        """One query of the index, with all the words of this one."""
        return " ".join(query.objects)

    def _nearest(self, snapshot: Snapshot, query: Query, request: Request) -> list[Hit]:
        rows, _ = request.read(metric_of(snapshot), [self._words_of(query)])
        if not (best := _best_score(snapshot, rows, request)):
            message = f"no word of {query.label!r} is in the collection, other than stop words"
            warnings.warn(message, ReadingWarning, stacklevel=2)
            return []
        (found,) = locate(snapshot, rows, _in_scores(request, best))
        distances = 1 + found.distances / best
        by_field = None if found.by_field is None else 1 + found.by_field / best
        found = found._replace(distances=distances, by_field=by_field)
        return hits_at(snapshot, found.take(distances <= request.radius), False)

    def explain(self, index: Index, query: Query, request: Request) -> Explanation:
        return self._explain(collection_of(index).snapshot(), query, _of_passages(request))

    def _explain(self, snapshot: Snapshot, query: Query, request: Request) -> Explanation:
        rows, _ = request.read(metric_of(snapshot), [self._words_of(query)])
        return explain(snapshot, rows, _in_scores(request, _best_score(snapshot, rows, request)))

    def _whole_files(self, index: Index) -> Index:
        """An index of one vector for each source, in which drafts are near to one another."""
        counts: dict[str, Counter[str]] = {}
        for _, text, row in index.items():
            counts.setdefault(row["path"], Counter()).update(terms_of(text))
        return Index.build(tf_idf_rows(list(counts.values())), "cosine", ids=list(counts))

    def near_pairs(self, index: Index, radius: float) -> list[Link]:
        with self._whole_files(index) as files:
            return list(zip(*(part.tolist() for part in files.pairs(radius)), strict=True))

    def count_pairs(self, index: Index, radius: float) -> Iterator[int]:
        if radius:
            with self._whole_files(index) as files:
                yield from (len(piece.left) for piece in files.iter_pairs(radius))

    def preview_match(self, index: Index, match: Match, query: Query | None) -> Preview:
        row = match.metadata or {}
        if "passage" not in row:
            return self.opening(match.id)
        marked = {}
        if query and not query.path:
            keywords = cast(BM25, cast(Schema, self.metric_of(index)).fields[0].metric)
            marked = {word: len(word) for word in _matched(keywords, query.label, row["passage"])}
        return snippet(row["passage"], marked, PASSAGE_BYTES)._replace(page=row.get("page"))


def _of_passages(request: Request) -> Request:
    """The request for passages, given one whose `among` names files."""
    if request.radius < 0:
        raise ValueError(f"radius must be at least 0, not {request.radius}")
    if request.among is None:
        return request
    files = read_sought_ids(request.among, "string").to_array().tolist()
    return request._replace(where=both(request.where, {"path": {"$in": files}}), among=None)


def _best_score(snapshot: Snapshot, words: Rows, request: Request) -> float:
    """A query's highest score among all passages, whatever the filter, or 0."""
    return best_score_in(locate(snapshot, words, Request(k=1, threads=request.threads))[0])


def _in_scores(request: Request, best: float) -> Request:
    """The request with its radius as minus a score, and a little wider than rounding needs."""
    if math.isinf(request.radius):
        return request
    return request._replace(radius=(request.radius - 1 + _RADIUS_MARGIN) * best)


def _as_match(label: str, hit: Hit) -> Match:
    shown = {key: value for key, value in hit.metadata.items() if key not in _OF_THE_STORED_ROW}
    match = Match(label, hit.metadata["path"], hit.distance, None, shown)
    return with_distances(match, hit.distances)


def _matched(keywords: BM25, typed: str, passage: str) -> list[str]:
    """The folded words of a passage that have the stem of a typed word."""
    wanted = set(keywords.terms(typed))
    as_typed = set(terms_of(typed))  # Without its accents, a word may have another stem.
    return [
        word
        for word in set(terms_of(passage))
        # The last term of a pair of letters is the pair, and a stop word has none.
        if (terms := keywords.terms(word)) and (terms[-1] in wanted or word in as_typed)
    ]
