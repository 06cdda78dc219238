"""Excel workbooks."""

import zipfile
from pathlib import Path
from typing import Any

from gemini.extras import require
from gemini.media.readers.tables.cells import is_number
from gemini.media.readers.tables.grid import read_grid
from gemini.media.readers.tables.table import Table, TableOptions, folded, listed

MAX_UNPACKED_BYTES = 4 << 30

_SAMPLE_ROWS = 100


def read_workbook(path: Path, options: TableOptions) -> Table:
    """Read the values that the one sheet of numbers, or the sheet named, last showed."""
    if path.suffix.lower() in (".xls", ".ods") or not zipfile.is_zipfile(path):
        raise ValueError("is not an xlsx workbook, or has a password; save it as xlsx or CSV")
    with zipfile.ZipFile(path) as archive:
        if sum(member.file_size for member in archive.infolist()) > MAX_UNPACKED_BYTES:
            raise ValueError(f"unpacks to more than the limit of {MAX_UNPACKED_BYTES >> 30} GiB")
    openpyxl = require("openpyxl", "tables")
    with path.open("rb") as file:
        book = openpyxl.load_workbook(file, read_only=True, data_only=True)
        for sheet in book.worksheets:
            sheet.reset_dimensions()  # Some programs record a wrong size, which would cut rows.
        rows = _choose_sheet(book.worksheets, options.sheet).iter_rows(values_only=True)
        return read_grid(path, enumerate(rows, 1), options)


def _choose_sheet(sheets: list[Any], name: str | None) -> Any:
    if name is not None:
        for sheet in sheets:
            if folded(sheet.title) == folded(name):
                return sheet
        titles = listed(sheet.title for sheet in sheets)
        raise ValueError(f"has no sheet {name!r}; its sheets are {titles}")
    numeric = [sheet for sheet in sheets if sheet.sheet_state == "visible" and _has_numbers(sheet)]
    if len(numeric) > 1:
        titles = listed(sheet.title for sheet in numeric)
        raise ValueError(f"sheets {titles} all hold numbers; choose with --sheet")
    return (numeric or sheets)[0]


def _has_numbers(sheet: Any) -> bool:
    rows = sheet.iter_rows(max_row=_SAMPLE_ROWS, values_only=True)
    return any(is_number(cell) for row in rows for cell in row)
