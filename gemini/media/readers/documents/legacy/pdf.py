"""The pages of a PDF, through PDFium."""

from contextlib import closing
from pathlib import Path
from typing import Any

from gemini.extras import require
from gemini.media.readers.documents.pdf import open_pdf

# PDFium's marks for a hyphen that splits a word at the end of a line.
_REJOINED = dict.fromkeys((0x02, 0xFFFE, 0x00))


def is_pdf(path: Path) -> bool:
    """Whether a file is a PDF, whatever its name."""
    with path.open("rb") as file:
        return file.read(5) == b"%PDF-"


def read_pdf(path: Path, _encoding: str | None) -> list[str]:
    """The text of each page."""
    with open_pdf(path) as document:
        return [_page_text(document, number) for number in range(len(document))]


def is_only_text(path: Path) -> bool:
    """Whether a PDF has no picture, drawing, form, note or attachment."""
    raw = require("pypdfium2.raw", "documents")
    with open_pdf(path) as document:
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
