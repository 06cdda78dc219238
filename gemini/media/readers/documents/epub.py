"""EPUB books."""

from collections.abc import Iterator
from pathlib import Path
from urllib.parse import unquote
from zipfile import BadZipFile

from gemini.media.readers.documents.archive import Archive, open_archive
from gemini.media.readers.documents.document import Document
from gemini.media.readers.documents.markup import parse_page
from gemini.media.readers.text import decode_text


def chapters(archive: Archive, path: Path, encoding: str | None) -> Iterator[str]:
    """The markup of a book's chapters, in reading order."""
    if not (roots := archive.attributes("META-INF/container.xml", "rootfile")):
        raise BadZipFile
    package = roots[0]["full-path"]
    files = {
        item.get("id"): archive.resolve(package, item["href"])
        for item in archive.attributes(package, "item")
        if "ml" in item.get("media-type", "html")  # XHTML, HTML or XML, and no picture.
    }
    order = (entry.get("idref") for entry in archive.attributes(package, "itemref"))
    names = [files[id_] for id_ in order if id_ in files]
    if (keys := "META-INF/encryption.xml") in archive.names:
        locked = archive.attributes(keys, "CipherReference")
        if {unquote(each.get("URI", "")) for each in locked}.intersection(names):
            raise ValueError("is protected against copying (DRM)")
    return (decode_text(path / name, archive.read(name), encoding) for name in names)


def read_epub(path: Path, encoding: str | None) -> Document:
    """The text of the chapters."""
    with open_archive(path, "an EPUB book") as archive:
        texts = [parse_page(markup).text for markup in chapters(archive, path, encoding)]
        return Document(texts, appearance=archive.appearance("epub"))
