"""Documents as passages, so that a match is a file, its best passage and its page."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any

from gemini.index import Index
from gemini.media import wording
from gemini.media.kinds.base import Described, Link, file_metadata, find_each, id_path, path_id
from gemini.media.kinds.by_model.base import ModelKind, near_files, spread
from gemini.media.kinds.moments import nearest_files, whole_files
from gemini.media.passages import PASSAGE_BYTES, passages_of, snippet
from gemini.media.readers.documents import SUFFIXES, Document, other_content, read_document
from gemini.media.readers.text import check_encoding
from gemini.media.results import Match, Preview, Query
from gemini.media.terms import terms_of
from gemini.search.request import Request

_SHORTEST_MARKED_WORD = 4  # Shorter English ones are mostly "the" and "of".


def marked(text: str, query: Query | None) -> Preview:
    """A passage, with those of the typed words marked that it happens to hold."""
    terms = terms_of(query.label) if query and not query.path else []
    telling = [t for t in terms if len(t) >= _SHORTEST_MARKED_WORD or not t.isascii()] or terms
    return snippet(text, {term: len(term) for term in telling}, PASSAGE_BYTES)


class Passages(ModelKind):
    """A document's distance from a query is that of its nearest passage."""

    name = "documents"
    suffixes = SUFFIXES
    unit = "passages"

    def __init__(self, settings: dict[str, Any]) -> None:
        super().__init__(settings)
        check_encoding(settings.get("encoding"))

    def shown_metadata(self) -> tuple[str, ...]:
        return "page", "passage"

    def _read(self, path: Path) -> Document:
        return read_document(path, self.settings.get("encoding"))

    def describe(self, path: Path) -> Described:
        document, shared = self._read(path), file_metadata(path) | {"path": path_id(path)}
        rows = [
            shared | {"passage": passage} | ({} if number is None else {"page": number})
            for number, page in document.numbered()
            for passage in passages_of(page)
        ]
        rows[0][wording.FINGERPRINT] = wording.fingerprint(document.text, other_content(path))
        return Described([row["passage"] for row in rows], None, rows)

    def file_queries(self, path: Path) -> list[Query]:
        return [Query(path_id(path), self.encode(spread(self.describe(path).objects)), path)]

    def find(self, index: Index, queries: list[Query], request: Request) -> Iterator[list[Match]]:
        def matches(query: Query, request: Request) -> list[Match]:
            hits = nearest_files(index, query.objects, request)
            for hit in hits:
                hit.moment.pop(wording.FINGERPRINT, None)
            return [hit.as_match(query.label, None) for hit in hits]

        return find_each(matches, queries, request)

    def links(self, index: Index, radius: float) -> list[Link]:
        near = near_files(index, radius) if radius else []
        drafts = wording.confirmed(near, radius, lambda id_: self._read(id_path(id_)).text)
        return wording.same_wording(index) + drafts

    def members(self, index: Index, ids: list[Any], distances: list[float]) -> list[Match]:
        return whole_files(ids, distances)

    def preview_query(self, query: Query) -> Preview:
        return snippet(self._read(query.path).text, {}) if query.path else Preview()

    def preview_match(self, index: Index, match: Match, query: Query | None) -> Preview:
        row = match.metadata or {}
        if "passage" not in row:
            return snippet(self._read(id_path(match.id)).text, {})
        return marked(row["passage"], query)._replace(page=row.get("page"))
