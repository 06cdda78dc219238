"""Excel's workbooks as text. Each sheet is a page, and each row a paragraph."""

import datetime as dt
import re
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path
from typing import Any

from gemini.extras import require
from gemini.media.readers.documents.archive import LEAST_UNPACKED_BYTES, open_archive
from gemini.media.readers.documents.document import MAX_TEXT_BYTES, Document, appearance_of_bytes
from gemini.media.readers.documents.office import attached_texts, parts_in_order
from gemini.media.readers.limits import allowance, in_mib

_PART_WITH_CELLS = re.compile(r"xl/(worksheets/[^/]*|sharedStrings|styles)\.xml")


def read_xlsx(path: Path, _encoding: str | None) -> Document:
    """The values that the cells last showed, with each sheet's comments, text boxes and charts."""
    openpyxl = require("openpyxl", "documents")
    with open_archive(path, "an Excel workbook") as archive, path.open("rb") as file:
        for name in filter(_PART_WITH_CELLS.fullmatch, archive.names):
            archive.reserve(name)
        document = Document([], is_paged=True, appearance=archive.appearance("xlsx"))
        parts = parts_in_order(archive, "xl/workbook.xml", "sheet")
        book = openpyxl.load_workbook(file, read_only=True, data_only=True, keep_links=False)
        sheets = _Sheets(path)
        for title, part in zip(book.sheetnames, parts, strict=False):
            rows = ()
            if hasattr(sheet := book[title], "iter_rows"):  # A sheet may be only a chart.
                sheet.reset_dimensions()  # Some programs record a wrong size, which would cut rows.
                rows = sheet.iter_rows(values_only=True)
            attached = attached_texts(archive, part, document.unread)
            document.pages.append("\n\n".join([sheets.text(title, rows), *attached]))
        return document


def read_binary_workbook(path: Path, _encoding: str | None) -> Document:
    """The cells of an xls or xlsb file."""
    calamine = require("python_calamine", "documents")
    sheets = _Sheets(path)
    try:
        with path.open("rb") as file:
            book = calamine.CalamineWorkbook.from_filelike(file)
        pages = [
            sheets.text(title, book.get_sheet_by_name(title).to_python())
            for title in book.sheet_names
        ]
    except calamine.CalamineError as error:
        raise ValueError(f"is a damaged workbook, or has a password ({error})") from None
    return Document(pages, is_paged=True, appearance=appearance_of_bytes(path))


class _Sheets:
    """Spells out a workbook's sheets, up to a limit: one long string can fill a million cells."""

    def __init__(self, path: Path) -> None:
        self._limit = min(allowance(path, LEAST_UNPACKED_BYTES), MAX_TEXT_BYTES)
        self._length = 0

    def text(self, title: str, rows: Iterable[Sequence[Any]]) -> str:
        lines = ("\t".join(self._cells(row)) for row in rows)
        return "\n\n".join([title, *filter(None, lines)])

    def _cells(self, row: Sequence[Any]) -> Iterator[str]:
        for text in (_shown(value) for value in row if value not in (None, "")):
            self._length += len(text)
            if self._length > self._limit:
                raise ValueError(f"its text unpacks to over the limit of {in_mib(self._limit)}")
            yield text


def _shown(value: object) -> str:
    if isinstance(value, float):
        return f"{value:.15g}"  # As many digits as a spreadsheet shows.
    if isinstance(value, dt.datetime) and value.time() == dt.time():
        return str(value.date())
    return str(value)
