"""Documents as passages, so that a match is a file, its best passage and its page."""

from collections.abc import Iterable, Iterator
from pathlib import Path

from gemini.index import Index
from gemini.media.copies.documents import APPEARANCE
from gemini.media.errors import EmptyFileError
from gemini.media.kinds.base import Described, Link, find_each, path_id
from gemini.media.kinds.by_model.base import ModelKind, near_files, spread
from gemini.media.kinds.document_files import DocumentFiles, DocumentSource
from gemini.media.kinds.moments import nearest_files
from gemini.media.passages import PASSAGE_BYTES, fitted_passages, snippet
from gemini.media.results import Match, Preview, Query
from gemini.media.terms import terms_of
from gemini.media.wording import FINGERPRINT
from gemini.search.request import Request

_SHORTEST_MARKED_WORD = 4  # Shorter English ones are mostly "the" and "of".


def marked(text: str, query: Query | None) -> Preview:
    """A passage, with those of the typed words marked that it happens to hold."""
    terms = terms_of(query.label) if query and not query.path else []
    telling = [t for t in terms if len(t) >= _SHORTEST_MARKED_WORD or not t.isascii()] or terms
    return snippet(text, {term: len(term) for term in telling}, PASSAGE_BYTES)


class Passages(ModelKind, DocumentFiles):
    """A document's distance from a query is that of its nearest passage."""

    unit = "passages"

    def shown_metadata(self) -> tuple[str, ...]:
        return *super().shown_metadata(), "page", "passage"

    def _passages(self, page: str) -> Iterator[str]:
        return fitted_passages(page, self.model.fits)

    def describe_sources(self, sources: Iterable[DocumentSource]) -> Described:
        rows = [row for source in sources for row in source.passage_rows(self._passages)]
        return Described([row["passage"] for row in rows], None, rows)

    def file_queries(self, path: Path) -> list[Query]:
        passages = [passage for page in self.read(path).pages for passage in self._passages(page)]
        if not passages:
            raise EmptyFileError(f"{path}: holds no words")
        return [Query(path_id(path), self.encode(spread(passages)), path)]

    def find(self, index: Index, queries: list[Query], request: Request) -> Iterator[list[Match]]:
        def matches(query: Query, request: Request) -> list[Match]:
            hits = nearest_files(index, query.objects, request)
            for hit in hits:
                hit.moment.pop(FINGERPRINT, None)
                hit.moment.pop(APPEARANCE, None)
            return [hit.as_match(query.label, None) for hit in hits]

        return find_each(matches, queries, request)

    def near_pairs(self, index: Index, radius: float) -> list[Link]:
        return near_files(index, radius)

    def preview_match(self, index: Index, match: Match, query: Query | None) -> Preview:
        row = match.metadata or {}
        if "passage" not in row:
            return self.opening(match.id)
        return marked(row["passage"], query)._replace(page=row.get("page"))
