"""Documents as releases 0.1.0 and 0.2.0 described them."""

from collections.abc import Iterator
from pathlib import Path

from gemini.index import Index
from gemini.media import wording
from gemini.media.kinds.base import Link, file_metadata, id_path, path_id
from gemini.media.kinds.by_model.documents import Passages
from gemini.media.kinds.document_files import DocumentFiles, DocumentSource
from gemini.media.kinds.documents import Documents
from gemini.media.passages import passages_of
from gemini.media.readers.documents import legacy
from gemini.media.readers.documents.document import Document
from gemini.media.terms import terms_v1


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


class DocumentsV2(_EarlierReading, Documents):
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


class PassagesV1(_EarlierReading, Passages):
    """Passages are cut by their bytes alone, whatever the model."""

    def _passages(self, page: str) -> Iterator[str]:
        return passages_of(page)
