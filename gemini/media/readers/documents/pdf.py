"""The pages of a PDF, through PDFium."""

from contextlib import closing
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


def read_pdf(path: Path, _encoding: str | None) -> list[str]:
    """The text of each page."""
    pdfium = require("pypdfium2", "documents")
    with _PDFIUM, path.open("rb") as file:
        try:
            with closing(pdfium.PdfDocument(file)) as document:
                return [_page_text(document, number) for number in range(len(document))]
        except pdfium.PdfiumError as error:
            if "password" in str(error).lower():
                raise ValueError("is protected by a password") from None
            raise ValueError("is damaged, or not a PDF") from None


def _page_text(document: Any, number: int) -> str:
    with closing(document[number]) as page, closing(page.get_textpage()) as characters:
        text: str = characters.get_text_range()
    return text.replace("\r\n", "\n").translate(_REJOINED)
