"""The text of a document, in any of the formats that are read."""

import mimetypes
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from gemini.extras import require
from gemini.media.errors import EmptyFileError, reading
from gemini.media.readers.documents.cleaning import cleaned
from gemini.media.readers.documents.document import DAMAGED_PART, MAX_TEXT_BYTES, Document
from gemini.media.readers.documents.epub import read_epub
from gemini.media.readers.documents.mail import is_mailbox, is_message, read_mailbox, read_message
from gemini.media.readers.documents.markup import read_page
from gemini.media.readers.documents.office import read_docx, read_pptx
from gemini.media.readers.documents.open_document import read_open_document
from gemini.media.readers.documents.pdf import read_pdf
from gemini.media.readers.documents.plain import read_notebook, read_plain, read_subtitles
from gemini.media.readers.documents.rtf import read_rtf
from gemini.media.readers.documents.spreadsheets import read_binary_workbook, read_xlsx
from gemini.media.readers.isolation import isolated
from gemini.media.readers.limits import in_mib
from gemini.media.readers.signatures import format_name
from gemini.media.readers.text import MARKUP_SUFFIXES

SPREADSHEET_SUFFIXES = frozenset({".xlsx", ".xlsm", ".xltx", ".xls", ".xlsb", ".ods", ".ots"})
SUBTITLE_SUFFIXES = frozenset({".srt", ".vtt", ".sbv", ".ass", ".ssa"})

# A reader takes the path and the code page that the user named.
_Reader = Callable[[Path, str | None], Document]
_BY_SUFFIX: dict[str, _Reader] = {
    **dict.fromkeys((".txt", ".text", ".md", ".markdown", ".rst", ".tex", ""), read_plain),
    **dict.fromkeys(MARKUP_SUFFIXES, read_page),
    **dict.fromkeys(SUBTITLE_SUFFIXES, read_subtitles),
    **dict.fromkeys((".eml", ".emlx", ".mbox", ".mht", ".mhtml"), read_message),
    **dict.fromkeys((".docx", ".docm", ".dotx"), read_docx),
    **dict.fromkeys((".pptx", ".pptm", ".ppsx", ".potx"), read_pptx),
    **dict.fromkeys((".xlsx", ".xlsm", ".xltx"), read_xlsx),
    **dict.fromkeys((".odt", ".ott", ".odp", ".otp", ".odg", ".ods", ".ots"), read_open_document),
    ".xls": read_page,  # Programs export web pages and text under this name.
    ".xlsb": read_binary_workbook,
    ".pdf": read_pdf,
    ".epub": read_epub,
    ".rtf": read_rtf,
    ".ipynb": read_notebook,
}
_BY_CONTENT: dict[str, _Reader] = {
    "PDF": read_pdf,
    "RTF": read_rtf,
    "Word": read_docx,
    "PowerPoint": read_pptx,
    "Excel": read_xlsx,
    "Excel binary": read_binary_workbook,
    "Excel 97-2003": read_binary_workbook,
    "OpenDocument": read_open_document,
    "EPUB": read_epub,
}
# These unpack a file, so its size says nothing of what they need.
_UNPACKING = set(_BY_CONTENT.values()) - {read_rtf}
_SAVE_AS = {"Word": "DOCX", "PowerPoint": "PPTX", "Outlook": "EML or mbox", "Apple": "PDF"}

SUFFIXES = frozenset(_BY_SUFFIX)


def is_document(path: Path) -> bool:
    """Whether a file's suffix says that it is a document, or its content that it is mail."""
    suffix = path.suffix.lower()
    if suffix in SUFFIXES:
        return True
    if suffix == ".doc":  # Many are RTF or DOCX.
        return format_name(path) in _BY_CONTENT
    # A folder of photographs need not be opened file by file.
    return suffix not in mimetypes.types_map and is_mail(path)


def is_mail(path: Path) -> bool:
    """Whether a file is a message or a mailbox, whatever its name."""
    with suppress(OSError):
        return path.is_file() and (is_mailbox(path) or is_message(path))
    return False


def read_documents(path: Path, encoding: str | None = None, first: int = 1) -> Iterator[Document]:
    """The one document that a file is, or each message of a mailbox from the one numbered `first`.

    The content decides on the format, and then the suffix; what is neither is plain text.
    Raises `UnreadableFileError`.
    """
    with reading(path), _needing_library():
        if path.suffix.lower() != ".eml" and is_mailbox(path):
            yield from map(_cleaned, read_mailbox(path, encoding, first))
            return
        read = _choose_reader(path)
        if read is read_pdf:
            require("pypdfium2", "documents")  # Without it, no child need be started.
        if read in _UNPACKING:
            document = isolated(_read_cleaned, path, encoding, read)
        elif read is not read_message and path.stat().st_size > MAX_TEXT_BYTES:
            raise ValueError(f"is over the limit of {in_mib(MAX_TEXT_BYTES)}")
        else:
            document = _read_cleaned(path, encoding, read)
        if not document.has_words():
            if document.unread[DAMAGED_PART]:
                raise ValueError("is damaged")
            hint = "; a scan needs text recognition (OCR) first" if read is read_pdf else ""
            raise EmptyFileError(f"{path}: holds no words{hint}")
        yield document


def read_document(path: Path, encoding: str | None = None) -> Document:
    """A whole file as one document, in which the messages of a mailbox are pages."""
    pages = []
    length = 0
    for document in read_documents(path, encoding):
        if document.number is None:
            return document
        pages.append(document.text)
        if (length := length + len(pages[-1])) > MAX_TEXT_BYTES:
            with reading(path):
                raise ValueError(f"its text is over the limit of {in_mib(MAX_TEXT_BYTES)}")
    return Document(pages, is_paged=True)


@contextmanager
def _needing_library() -> Iterator[None]:
    """One PDF must not stop a folder of text files."""
    try:
        yield
    except ModuleNotFoundError as error:
        raise ValueError(str(error)) from None


def _choose_reader(path: Path) -> _Reader:
    by_suffix = _BY_SUFFIX.get(path.suffix.lower(), read_plain)
    name = format_name(path)
    if name in _BY_CONTENT:
        return _BY_CONTENT[name]
    if name is None or (name == "ZIP archive" and by_suffix in _UNPACKING):
        return read_message if by_suffix is read_plain and is_message(path) else by_suffix
    if "password" in name:
        raise ValueError("is protected by a password")
    better = _SAVE_AS.get(name.split()[0])
    advice = f"; save it as {better}" if better else ""
    raise ValueError(f"its format ({name}) is not read as a document{advice}")


def _read_cleaned(path: Path, encoding: str | None, read: _Reader) -> Document:
    return _cleaned(read(path, encoding))


def _cleaned(document: Document) -> Document:
    for number, page in enumerate(document.pages):
        document.pages[number] = cleaned(page)
        if document.pages[number] != page:
            document.is_plain = False
    document.unread = +document.unread
    return document
