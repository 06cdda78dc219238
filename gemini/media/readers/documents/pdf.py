"""The pages of a PDF, through PDFium."""

from collections.abc import Iterator
from contextlib import closing, contextmanager
from pathlib import Path
from threading import Lock
from typing import Any

from gemini.extras import require

_PDFIUM = Lock()  # It may not be called from two threads at once, even for different files.
# PDFium's marks for a hyphen that splits a word at the end of a line.
_REJOINED = dict.fromkeys((0x02, 0xFFFE, 0x00))


def is_pdf(path: Path) -> bool:
    """Whether a file is a PDF, whatever its name."""
    with path.open("rb") as file:
        return file.read(5) == b"%PDF-"


@contextmanager
def _opened(path: Path) -> Iterator[Any]:
    pdfium = require("pypdfium2", "documents")
    with _PDFIUM, path.open("rb") as file:
        try:
            with closing(pdfium.PdfDocument(file)) as document:
                yield document
        except pdfium.PdfiumError as error:
            if "password" in str(error).lower():
                raise ValueError("is protected by a password") from None
            raise ValueError("is damaged, or not a PDF") from None


def read_pdf(path: Path, _encoding: str | None) -> list[str]:
    """The text of each page."""
    with _opened(path) as document:
        return [_page_text(document, number) for number in range(len(document))]


def is_only_text(path: Path) -> bool:
    """Whether a PDF has no picture, drawing, form, note or attachment."""
    raw = require("pypdfium2.raw", "documents")
    with _opened(path) as document:
        if document.get_formtype() != raw.FORMTYPE_NONE or document.count_attachments():
            return False
        for number in range(len(document)):
            with closing(document[number]) as page:
                types = (each.type for each in page.get_objects(max_depth=1))
                if raw.FPDFPage_GetAnnotCount(page) or any(
                    t != raw.FPDF_PAGEOBJ_TEXT for t in types
                ):
                    return False
    return True


def _page_text(document: Any, number: int) -> str:
    with closing(document[number]) as page, closing(page.get_textpage()) as characters:
        text: str = characters.get_text_range()
    return text.replace("\r\n", "\n").translate(_REJOINED)
