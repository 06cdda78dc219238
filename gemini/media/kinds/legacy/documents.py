"""The first version of documents."""

from pathlib import Path
from typing import Any

from gemini.index import Index
from gemini.media.kinds.base import Kind, Link, file_metadata
from gemini.media.kinds.documents import Documents
from gemini.media.terms import terms_v1


class DocumentsV1(Documents):
    """Terms keep their accents, and duplicates are judged by distance alone."""

    duplicate_radius = 0.1
    terms_of = staticmethod(terms_v1)

    def _metadata(self, path: Path, text: str) -> dict[str, Any]:
        return file_metadata(path)

    def links(self, index: Index, radius: float) -> list[Link]:
        return Kind.links(self, index, radius)
