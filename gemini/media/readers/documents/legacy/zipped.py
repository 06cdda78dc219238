"""DOCX, ODT and EPUB, which are all archives of XML."""

import re
from pathlib import Path
from typing import NamedTuple
from zipfile import BadZipFile, ZipFile

from gemini.extras import require
from gemini.media.readers.documents.archive import Archive, open_archive
from gemini.media.readers.documents.epub import chapters
from gemini.media.readers.documents.legacy.markup import visible_text

_WORD_PART = re.compile(r"word/(document|footnotes|endnotes|comments|header|footer)\d*\.xml")
# Pictures and embedded objects, less the thumbnail of the first page.
_ENCLOSURE = re.compile(
    r"(?!docProps/|Thumbnails/).*\.(png|jpe?g|gif|svg|webp|tiff?|bmp|[ew]mf|mp[34])"
    r"|(word/(media|embeddings|charts|diagrams)|Pictures|Object[^/]*)/.*[^/]",
    re.IGNORECASE,
)


class _Dialect(NamedTuple):
    """What the elements of a format mean, by their names less the namespace."""

    holders: set[str]
    """Only text within one of these counts."""
    hidden: set[str]
    paragraphs: set[str]
    characters: dict[str, str]


_WORD = _Dialect(
    holders={"t"},
    hidden={"Fallback", "del", "moveFrom", "rt"},  # A fallback repeats a text box.
    paragraphs={"p"},
    characters={"tab": " ", "ptab": " ", "br": "\n", "cr": "\n", "noBreakHyphen": "-"},
)
_OPEN_DOCUMENT = _Dialect(
    holders={"p", "h"},
    hidden={"tracked-changes", "note-citation", "binary-data", "creator", "ruby-text"},
    paragraphs={"p", "h"},
    characters={"s": " ", "tab": " ", "line-break": "\n"},
)


class _TextCollector:
    """A target for an XML parser."""

    def __init__(self, dialect: _Dialect) -> None:
        self._dialect = dialect
        self._parts: list[str] = []
        self._n_holders = self._n_hidden = 0

    def start(self, tag: str, _attributes: object) -> None:
        name = self._cross(tag, 1)
        if name in self._dialect.characters and not self._n_hidden:
            self._parts.append(self._dialect.characters[name])

    def end(self, tag: str) -> None:
        self._cross(tag, -1)

    def _cross(self, tag: str, step: int) -> str:
        name = tag.rpartition("}")[2]
        self._n_holders += step * (name in self._dialect.holders)
        self._n_hidden += step * (name in self._dialect.hidden)
        if name in self._dialect.paragraphs and not self._n_hidden:
            self._parts.append("\n")
        return name

    def data(self, text: str) -> None:
        if self._n_holders and not self._n_hidden:
            self._parts.append(text)

    def close(self) -> str:
        return "".join(self._parts)


def _text(archive: Archive, name: str, dialect: _Dialect) -> str:
    parser = require("defusedxml.ElementTree", "documents").XMLParser(
        target=_TextCollector(dialect)
    )
    parser.feed(archive.read(name))
    return str(parser.close())


def enclosures(path: Path) -> str:
    """The checksums and sizes of an archive's pictures and embedded objects."""
    with ZipFile(path) as file:
        members = (each for each in file.infolist() if _ENCLOSURE.fullmatch(each.filename))
        return " ".join(sorted(f"{each.CRC}:{each.file_size}" for each in members))


def read_docx(path: Path, _encoding: str | None) -> str:
    """The body of a Word file, then its comments, notes, headers and footers."""
    with open_archive(path, "a Word document") as archive:
        parts = sorted(filter(_WORD_PART.fullmatch, archive.names))
        if not (bodies := [name for name in parts if name.startswith("word/document")]):
            raise BadZipFile
        return "\n".join(_text(archive, name, _WORD) for name in dict.fromkeys(bodies + parts))


def read_odt(path: Path, _encoding: str | None) -> str:
    """The body of an OpenDocument text, then its headers and footers."""
    with open_archive(path, "an OpenDocument text") as archive:
        manifest = "META-INF/manifest.xml"
        if manifest in archive.names and archive.attributes(manifest, "encryption-data"):
            raise ValueError("is protected by a password")
        parts = ["content.xml", *{"styles.xml"}.intersection(archive.names)]
        return "\n".join(_text(archive, name, _OPEN_DOCUMENT) for name in parts)


def read_epub(path: Path, encoding: str | None) -> str:
    """The chapters of a book in reading order."""
    with open_archive(path, "an EPUB book") as archive:
        return "\n\n".join(map(visible_text, chapters(archive, path, encoding)))
