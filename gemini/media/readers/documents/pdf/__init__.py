"""PDF, through PDFium. It must be called by way of `isolated`."""

from collections import Counter
from collections.abc import Iterator
from contextlib import closing, contextmanager
from ctypes import c_float, c_uint, create_string_buffer
from pathlib import Path
from typing import Any

from gemini.extras import require
from gemini.media.readers.documents.cleaning import with_lines_joined
from gemini.media.readers.documents.document import (
    ATTACHMENT,
    DAMAGED_PART,
    DYNAMIC_FORM,
    GARBLED_PAGE,
    SCANNED_PAGE,
    Appearance,
    Document,
    appearance_of_bytes,
)
from gemini.media.readers.documents.pdf.annotations import take_annotations
from gemini.media.readers.documents.pdf.characters import is_garbled, page_text, pdfium_api

_MOST_LETTERS_ON_A_SCAN = 80  # A scanner's stamp, or a page number that was added later.
_LEAST_SCAN_COVER = 0.6
_LEAST_PATHS_OF_OUTLINED_TEXT = 100
_BLACK = (0, 0, 0, 255)


@contextmanager
def open_pdf(path: Path) -> Iterator[Any]:
    """PDFium's document."""
    pdfium = require("pypdfium2", "documents")
    with path.open("rb") as file:
        try:
            with closing(pdfium.PdfDocument(file)) as source:
                yield source
        except pdfium.PdfiumError as error:
            if "password" in str(error).lower():
                raise ValueError("is protected by a password") from None
            raise ValueError("is damaged, or not a PDF") from None


def read_pdf(path: Path, _encoding: str | None) -> Document:
    """The text of each page, followed by that of its form fields and annotations."""
    api = pdfium_api()
    document = Document([], is_paged=True)
    with open_pdf(path) as source:
        document.unread[ATTACHMENT] = source.count_attachments()
        document.unread[DYNAMIC_FORM] = int(source.get_formtype() == api.FORMTYPE_XFA_FULL)
        typesetting = _Typesetting()
        source.init_forms()
        for number in range(len(source)):
            try:
                document.pages.append(_read_page(source, number, typesetting, document.unread))
            except require("pypdfium2", "documents").PdfiumError:
                document.pages.append("")
                document.unread[DAMAGED_PART] += 1
    document.pages = with_lines_joined(document.pages)
    if typesetting.is_only_text and not document.unread.total():
        document.appearance = str(typesetting.appearance)
        document.is_plain = typesetting.is_plain
    else:
        document.appearance = appearance_of_bytes(path)
    return document


def _read_page(source: Any, number: int, typesetting: "_Typesetting", unread: Counter[str]) -> str:
    with closing(source[number]) as page:
        typesetting.add(page)
        notes, is_changed = take_annotations(source, page, unread)
        if not is_changed:
            return "\n\n".join([_printed_text(page, unread), *notes])
    with closing(source[number]) as page:
        return "\n\n".join([_printed_text(page, unread), *notes])


def _printed_text(page: Any, unread: Counter[str]) -> str:
    with closing(page.get_textpage()) as characters:
        text = page_text(characters)
        if is_garbled(characters):
            unread[GARBLED_PAGE] += 1
    n_letters = len("".join(text.split()))
    if n_letters <= _MOST_LETTERS_ON_A_SCAN and _is_picture(page, has_text=n_letters > 0):
        unread[SCANNED_PAGE] += 1
    return text


def _is_picture(page: Any, has_text: bool) -> bool:
    """Whether a page with little or no text shows a scan, or letters that are only shapes."""
    api = pdfium_api()
    covered = 0.0
    n_paths = 0
    for each in page.get_objects():
        if each.type == api.FPDF_PAGEOBJ_IMAGE:
            left, bottom, right, top = _bounds(each)
            covered += (right - left) * (top - bottom)
        elif each.type == api.FPDF_PAGEOBJ_PATH:
            n_paths += 1
        elif each.type == api.FPDF_PAGEOBJ_TEXT:
            mode = api.FPDFTextObj_GetTextRenderMode(each)
            if has_text and mode == api.FPDF_TEXTRENDERMODE_INVISIBLE:  # It has been through OCR.
                return False
    if has_text:
        return bool(covered >= _LEAST_SCAN_COVER * page.get_width() * page.get_height())
    return covered > 0 or n_paths >= _LEAST_PATHS_OF_OUTLINED_TEXT


def _bounds(page_object: Any) -> list[float]:
    edges = [c_float() for _ in range(4)]
    pdfium_api().FPDFPageObj_GetBounds(page_object, *edges)
    return [edge.value for edge in edges]


class _Typesetting:
    """The place, font and colour of all text, for as long as the pages show nothing else."""

    def __init__(self) -> None:
        self.is_only_text = True
        self.appearance = Appearance("pdf")
        self._styles: set[tuple[bytes, float, tuple[int, ...], int]] = set()

    @property
    def is_plain(self) -> bool:
        """Whether all text is black, and in one font."""
        return [colour for _, _, colour, _ in self._styles] == [_BLACK]

    def add(self, page: Any) -> None:
        """Take a page into account."""
        api = pdfium_api()
        if not self.is_only_text or api.FPDFPage_GetAnnotCount(page):
            self.is_only_text = False
            return
        self.appearance.add((page.get_bbox(), page.get_rotation()))
        for index in range(api.FPDFPage_CountObjects(page)):
            each = api.FPDFPage_GetObject(page, index)
            if api.FPDFPageObj_GetType(each) != api.FPDF_PAGEOBJ_TEXT:
                self.is_only_text = False
                return
            font = create_string_buffer(128)
            api.FPDFFont_GetBaseFontName(api.FPDFTextObj_GetFont(each), font, len(font))
            size = c_float()
            api.FPDFTextObj_GetFontSize(each, size)
            channels = [c_uint() for _ in _BLACK]
            api.FPDFPageObj_GetFillColor(each, *channels)
            style = (
                font.value.rpartition(b"+")[2],  # A subset's prefix changes with each saving.
                size.value,
                tuple(channel.value for channel in channels),
                api.FPDFTextObj_GetTextRenderMode(each),
            )
            self._styles.add(style)
            self.appearance.add((style, _bounds(each)))
