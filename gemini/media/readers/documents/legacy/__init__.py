"""Documents as releases 0.1.0 and 0.2.0 read them, for the collections that those built.

The text that these readers give must never change.
"""

import hashlib
import re
import unicodedata
from collections.abc import Callable
from pathlib import Path

from gemini.media.errors import EmptyFileError, reading
from gemini.media.readers.documents.document import MAX_TEXT_BYTES, Document
from gemini.media.readers.documents.legacy.mail import read_mailbox, read_message
from gemini.media.readers.documents.legacy.markup import visible_text
from gemini.media.readers.documents.legacy.pdf import is_only_text, is_pdf, read_pdf
from gemini.media.readers.documents.legacy.zipped import (
    enclosures,
    read_docx,
    read_epub,
    read_odt,
)
from gemini.media.readers.isolation import isolated
from gemini.media.readers.text import MARKUP_SUFFIXES, read_text


def _read_plain(path: Path, encoding: str | None) -> str:
    text = read_text(path, encoding)
    if text.startswith("{\\rtf"):
        raise ValueError("is RTF, not plain text; save it as DOCX, ODT or text")
    return visible_text(text) if path.suffix.lower() in MARKUP_SUFFIXES else text


# A reader takes the path and the code page that the user named. It gives a text, or pages.
_Reader = Callable[[Path, str | None], str | list[str]]
_READ_WHOLE: dict[str, _Reader] = {
    **dict.fromkeys((".txt", ".text", ".md", ".markdown", ".rst", ".tex", ""), _read_plain),
    **dict.fromkeys(MARKUP_SUFFIXES, _read_plain),
    ".eml": read_message,
    ".mbox": read_mailbox,
}
# These may be of any size, as their pictures are never loaded.
_READ_IN_PART: dict[str, _Reader] = {
    ".pdf": read_pdf,
    **dict.fromkeys((".docx", ".docm", ".dotx"), read_docx),
    **dict.fromkeys((".odt", ".ott"), read_odt),
    ".epub": read_epub,
}
SUFFIXES = frozenset({*_READ_WHOLE, *_READ_IN_PART})

_SOURCE = re.compile(rb"""\ssrc\s*=\s*["']?([^"'>]+)""", re.IGNORECASE)


def read_document(path: Path, encoding: str | None = None) -> Document:
    """Read a file by its suffix, an unknown one as plain text, or raise `UnreadableFileError`."""
    with reading(path):
        suffix = ".pdf" if is_pdf(path) else path.suffix.lower()
        if suffix not in _READ_IN_PART and path.stat().st_size > MAX_TEXT_BYTES:
            raise ValueError(f"is over the limit of {MAX_TEXT_BYTES >> 20} MiB")
        try:
            if suffix in _READ_IN_PART:
                content = isolated(_READ_IN_PART[suffix], path, encoding)
            else:
                content = _READ_WHOLE.get(suffix, _read_plain)(path, encoding)
        except ModuleNotFoundError as error:  # One PDF must not stop a folder of text files.
            raise ValueError(str(error)) from None
    pages = [content] if isinstance(content, str) else content
    if not any(letter.isalnum() for page in pages for letter in page):
        hint = "; a scan needs text recognition (OCR) first" if suffix == ".pdf" else ""
        raise EmptyFileError(f"{path}: holds no words{hint}")
    composed = [unicodedata.normalize("NFC", page) for page in pages]
    return Document(composed, not isinstance(content, str))


def other_content(path: Path) -> str:
    """What stands for all that a document holds besides its text; empty if that is nothing.

    Two scans may share a watermark, and two filled forms every printed word.
    """
    with reading(path):
        suffix = ".pdf" if is_pdf(path) else path.suffix.lower()
        if suffix in MARKUP_SUFFIXES:
            return b" ".join(_SOURCE.findall(path.read_bytes())).decode("latin-1")
        if suffix in _READ_IN_PART and suffix != ".pdf":
            return enclosures(path)
        if suffix in (".eml", ".mbox") or (suffix == ".pdf" and not isolated(is_only_text, path)):
            with path.open("rb") as file:
                return hashlib.file_digest(file, "sha256").hexdigest()
    return ""
