"""What the kinds of documents share, however they rank: reading files, and telling copies."""

import re
from abc import abstractmethod
from collections import Counter
from collections.abc import Callable, Iterable, Iterator
from pathlib import Path
from typing import Any, NamedTuple

from gemini.index import Index
from gemini.media import wording
from gemini.media.copies.documents import copy_links, fingerprints
from gemini.media.errors import EmptyFileError
from gemini.media.identity import stamp_of
from gemini.media.kinds.base import Described, Kind, Link, file_metadata, id_path, path_id
from gemini.media.kinds.moments import whole_files
from gemini.media.passages import slices, snippet
from gemini.media.readers import documents
from gemini.media.readers.documents.document import Document
from gemini.media.readers.limits import MIB
from gemini.media.readers.text import check_encoding
from gemini.media.results import Match, Preview, Query

_LEAST_STREAMED_BYTES = 8 * MIB
_MESSAGES_A_PART = 4096
_CHARACTERS_A_PART = 16_000_000
_MESSAGE_ID = re.compile(r"(.*)#([1-9]\d*)", re.DOTALL)


class DocumentSource(NamedTuple):
    """What one match can be: a file, or a message in a mailbox."""

    id: str
    """The file's path, with "#" and the number of the message if it is one."""
    document: Document
    metadata: dict[str, Any]
    fingerprints: dict[str, str]
    """Metadata that exactly one of the source's stored objects must have, for `links`."""

    def passage_rows(self, cut: Callable[[str], Iterable[str]]) -> list[dict[str, Any]]:
        """The metadata of each passage that `cut` makes of the pages. Its "path" is the id."""
        shared = self.metadata | {"path": self.id}
        rows = [
            shared | {"passage": passage} | ({} if number is None else {"page": number})
            for number, page in self.document.numbered()
            for passage in cut(page)
        ]
        if rows:
            rows[0] |= self.fingerprints
        return rows


class DocumentFiles(Kind):
    """A kind of documents. A subclass turns sources into objects, and ranks them."""

    name = "documents"
    suffixes = documents.SUFFIXES
    accepts_text = True

    def __init__(self, settings: dict[str, Any]) -> None:
        super().__init__(settings)
        check_encoding(settings.get("encoding"))

    @abstractmethod
    def describe_sources(self, sources: Iterable[DocumentSource]) -> Described:
        """The objects of some of a file's sources."""

    @abstractmethod
    def near_pairs(self, index: Index, radius: float) -> list[Link]:
        """The pairs of sources that may be drafts of one another."""

    @classmethod
    def takes(cls, path: Path) -> bool:
        return documents.is_document(path)

    @classmethod
    def suggests(cls, path: Path) -> bool:
        suffix = path.suffix.lower()
        if suffix in documents.SPREADSHEET_SUFFIXES | documents.SUBTITLE_SUFFIXES:
            return False  # These are more often tables, or beside videos.
        return cls.takes(path) if suffix else documents.is_mail(path)

    def shown_metadata(self) -> tuple[str, ...]:
        return "subject", "sender", "date"

    def read(self, path: Path) -> Document:
        """A whole file."""
        return documents.read_document(path, self.settings.get("encoding"))

    def read_source(self, id_: object) -> Document:
        """The document that a match stands for. A whole mailbox gives its first message."""
        path, number = _place_of(id_)
        found = documents.read_documents(path, self.settings.get("encoding"), number or 1)
        if (document := next(found, None)) is None:
            raise EmptyFileError(f"{path}: has no message {number}")
        return document

    def sources(self, path: Path, with_fingerprints: bool = True) -> Iterator[DocumentSource]:
        """A file's one source, or one for each message. Raises `UnreadableFileError`."""
        file = path_id(path)
        shared = file_metadata(path)
        for document in documents.read_documents(path, self.settings.get("encoding")):
            metadata = shared | document.headers
            id_ = file
            if document.number is not None:
                id_ = f"{file}#{document.number}"
                metadata["page"] = document.number
            is_marked = with_fingerprints and document.has_words()
            yield DocumentSource(
                id_, document, metadata, fingerprints(path, document) if is_marked else {}
            )
            with_fingerprints = with_fingerprints and not is_marked

    def is_streamed(self, path: Path) -> bool:
        size = (stamp_of(path) or [0])[0]
        return size >= _LEAST_STREAMED_BYTES and documents.is_mail(path)

    def describe(self, path: Path) -> Described:
        described = self._described(self.sources(path))
        if not described.n_objects():
            raise EmptyFileError(f"{path}: holds no words")
        return described

    def describe_in_parts(self, path: Path) -> Iterator[Described]:
        return map(self._described, _in_parts(self.sources(path)))

    def _described(self, sources: Iterable[DocumentSource]) -> Described:
        unread: Counter[str] = Counter()

        def counted() -> Iterator[DocumentSource]:
            for source in sources:
                unread.update(source.document.unread)
                yield source

        return self.describe_sources(counted())._replace(unread=unread)

    def links(self, index: Index, radius: float) -> list[Link]:
        near = self.near_pairs(index, radius) if radius else []
        # A message cannot be deleted as a file can.
        files = [link for link in near if not any(_place_of(id_)[1] for id_ in link[:2])]
        drafts = wording.confirmed(files, radius, lambda id_: self.read_source(id_).text)
        return self.copy_links(index) + drafts

    def copy_links(self, index: Index) -> list[Link]:
        """The pairs of files that look the same."""
        return copy_links(index)

    def members(self, index: Index, ids: list[Any], distances: list[float]) -> list[Match]:
        if all(id_ in index for id_ in ids):  # A mailbox, or a file of passages, is no one object.
            return super().members(index, ids, distances)
        return whole_files(ids, distances)

    def preview_query(self, query: Query) -> Preview:
        return self.opening(path_id(query.path)) if query.path else Preview()

    def opening(self, id_: object) -> Preview:
        """The start of a source's text."""
        return snippet(next(slices(self.read_source(id_).text), ""), {})


def _place_of(id_: object) -> tuple[Path, int | None]:
    """The file that an id names, and the number of the message in it, if any."""
    message = _MESSAGE_ID.fullmatch(str(id_))
    if message is None or id_path(id_).exists():
        return id_path(id_), None
    return id_path(message[1]), int(message[2])


def _in_parts(sources: Iterable[DocumentSource]) -> Iterator[list[DocumentSource]]:
    part = []
    length = 0
    for source in sources:
        part.append(source)
        length += sum(map(len, source.document.pages))
        if len(part) == _MESSAGES_A_PART or length >= _CHARACTERS_A_PART:
            yield part
            part = []
            length = 0
    if part:
        yield part
