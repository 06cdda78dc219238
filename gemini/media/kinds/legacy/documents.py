"""Documents as releases 0.1.0 and 0.2.0 described them."""

from collections.abc import Iterable, Iterator
from pathlib import Path

from gemini.index import Index
from gemini.media import wording
from gemini.media.errors import EmptyFileError
from gemini.media.kinds.base import Described, Link, file_metadata, find_each, id_path, path_id
from gemini.media.kinds.by_model.base import ModelKind, near_files, spread
from gemini.media.kinds.document_files import DocumentFiles, DocumentSource
from gemini.media.kinds.moments import nearest_files
from gemini.media.kinds.term_vectors import TermVectors
from gemini.media.passages import marked, passages_of
from gemini.media.readers.documents import legacy
from gemini.media.readers.documents.document import Document
from gemini.media.results import Match, Preview, Query
from gemini.media.terms import terms_v1
from gemini.search.request import Request


class _EarlierReading(DocumentFiles):
    """Fewer formats and less of each are read, a mailbox is one match, and copies go by wording."""

    suffixes = legacy.SUFFIXES

    @classmethod
    def takes(cls, path: Path) -> bool:
        return path.suffix.lower() in cls.suffixes

    def read(self, path: Path) -> Document:
        return legacy.read_document(path, self.settings.get("encoding"))

    def read_source(self, id_: object) -> Document:
        return self.read(id_path(id_))

    def sources(self, path: Path, with_fingerprints: bool = True) -> Iterator[DocumentSource]:
        document = self.read(path)
        fingerprints = {}
        if with_fingerprints:
            fingerprint = wording.fingerprint(document.text, legacy.other_content(path))
            fingerprints[wording.FINGERPRINT] = fingerprint
        yield DocumentSource(path_id(path), document, file_metadata(path), fingerprints)

    def is_streamed(self, path: Path) -> bool:
        return False

    def copy_links(self, index: Index) -> list[Link]:
        ids = index.ids({wording.FINGERPRINT: {"$exists": True}}).tolist()
        rows = zip(ids, index.metadata(ids) if ids else [], strict=True)
        return wording.equal((row.get("path", id_), row[wording.FINGERPRINT]) for id_, row in rows)


class DocumentsV2(_EarlierReading, TermVectors):
    """TF-IDF vectors of whole files."""

    def _texts(self, document: Document) -> Iterator[str]:
        return iter(document.pages)


class DocumentsV1(DocumentsV2):
    """Terms keep their accents, and duplicates are judged by distance alone."""

    duplicate_radius = 0.1
    terms_of = staticmethod(terms_v1)

    def sources(self, path: Path, with_fingerprints: bool = True) -> Iterator[DocumentSource]:
        return super().sources(path, with_fingerprints=False)

    def links(self, index: Index, radius: float) -> list[Link]:
        return self.near_pairs(index, radius)


class PassagesV1(_EarlierReading, ModelKind):
    """Passages are cut by their bytes alone, whatever the model, and ranked by meaning alone."""

    unit = "passages"

    def shown_metadata(self) -> tuple[str, ...]:
        return *super().shown_metadata(), "page", "passage"

    def _passages(self, page: str) -> Iterator[str]:
        return passages_of(page)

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
                hit.moment.pop(wording.FINGERPRINT, None)
            return [hit.as_match(query.label, None) for hit in hits]

        return find_each(matches, queries, request)

    def near_pairs(self, index: Index, radius: float) -> list[Link]:
        return near_files(index, radius)

    def preview_match(self, index: Index, match: Match, query: Query | None) -> Preview:
        row = match.metadata or {}
        if "passage" not in row:
            return self.opening(match.id)
        return marked(row["passage"], query)._replace(page=row.get("page"))
