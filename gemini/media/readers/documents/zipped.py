"""DOCX, ODT and EPUB, which are all archives of XML.

The XML is streamed through defusedxml. The libraries that model these formats leave out text
boxes, notes or tracked insertions, where a search must find every word.
"""

import posixpath
import re
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import NamedTuple
from urllib.parse import unquote
from zipfile import BadZipFile, ZipFile

from gemini.extras import require
from gemini.media.readers.documents.markup import visible_text
from gemini.media.readers.text import decode_text

MAX_TEXT_BYTES = 256 << 20

_OLD_OFFICE_MARK = b"\xd0\xcf\x11\xe0"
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


class _Archive:
    """The members of a ZIP file, up to a limit on all that is unpacked."""

    def __init__(self, file: ZipFile) -> None:
        self._file, self._n_bytes = file, 0
        self.names = file.namelist()

    def read(self, name: str) -> bytes:
        if name not in self.names:
            raise ValueError(f"is damaged: its part {name} is missing")
        self._n_bytes += self._file.getinfo(name).file_size
        if self._n_bytes > MAX_TEXT_BYTES:
            raise ValueError(f"its text unpacks to over the limit of {MAX_TEXT_BYTES >> 20} MiB")
        return self._file.read(name)

    def text(self, name: str, dialect: _Dialect) -> str:
        xml = require("defusedxml.ElementTree", "documents")
        parser = xml.XMLParser(target=_TextCollector(dialect))
        parser.feed(self.read(name))
        return str(parser.close())

    def attributes(self, name: str, element: str) -> list[dict[str, str]]:
        """Those of each such element of a member."""
        root = require("defusedxml.ElementTree", "documents").fromstring(self.read(name))
        return [found.attrib for found in root.iterfind(f".//{{*}}{element}")]


@contextmanager
def _opened(path: Path, format_name: str) -> Iterator[_Archive]:
    try:
        with ZipFile(path) as file:
            yield _Archive(file)
    except (BadZipFile, SyntaxError):  # The latter is how the XML parser fails.
        with path.open("rb") as raw:
            if raw.read(len(_OLD_OFFICE_MARK)) == _OLD_OFFICE_MARK:
                raise ValueError("is protected by a password, or is an old .doc file") from None
        raise ValueError(f"is damaged, or not {format_name}") from None


def enclosures(path: Path) -> str:
    """The checksums and sizes of an archive's pictures and embedded objects."""
    with ZipFile(path) as file:
        members = (each for each in file.infolist() if _ENCLOSURE.fullmatch(each.filename))
        return " ".join(sorted(f"{each.CRC}:{each.file_size}" for each in members))


def read_docx(path: Path, _encoding: str | None) -> str:
    """The body of a Word file, then its comments, notes, headers and footers."""
    with _opened(path, "a Word document") as archive:
        parts = sorted(filter(_WORD_PART.fullmatch, archive.names))
        if not (bodies := [name for name in parts if name.startswith("word/document")]):
            raise BadZipFile
        return "\n".join(archive.text(name, _WORD) for name in dict.fromkeys(bodies + parts))


def read_odt(path: Path, _encoding: str | None) -> str:
    """The body of an OpenDocument text, then its headers and footers."""
    with _opened(path, "an OpenDocument text") as archive:
        manifest = "META-INF/manifest.xml"
        if manifest in archive.names and archive.attributes(manifest, "encryption-data"):
            raise ValueError("is protected by a password")
        parts = ["content.xml", *{"styles.xml"}.intersection(archive.names)]
        return "\n".join(archive.text(name, _OPEN_DOCUMENT) for name in parts)


def read_epub(path: Path, encoding: str | None) -> str:
    """The chapters of a book in reading order."""
    with _opened(path, "an EPUB book") as archive:
        if not (roots := archive.attributes("META-INF/container.xml", "rootfile")):
            raise BadZipFile
        package = roots[0]["full-path"]
        folder = posixpath.dirname(package)
        files = {
            item.get("id"): posixpath.normpath(posixpath.join(folder, unquote(item["href"])))
            for item in archive.attributes(package, "item")
            if "ml" in item.get("media-type", "html")  # XHTML, HTML or XML, and no picture.
        }
        order = (entry.get("idref") for entry in archive.attributes(package, "itemref"))
        chapters = [files[id_] for id_ in order if id_ in files]
        if (keys := "META-INF/encryption.xml") in archive.names:
            locked = archive.attributes(keys, "CipherReference")
            if {unquote(each.get("URI", "")) for each in locked}.intersection(chapters):
                raise ValueError("is protected against copying (DRM)")
        texts = (decode_text(path / name, archive.read(name), encoding) for name in chapters)
        return "\n\n".join(map(visible_text, texts))
