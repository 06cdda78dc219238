"""Workbooks of Excel and LibreOffice."""

import zipfile
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from functools import partial
from itertools import islice
from pathlib import Path
from typing import IO, Any, NamedTuple

from gemini.extras import require
from gemini.media.readers.isolation import isolated
from gemini.media.readers.limits import MIB
from gemini.media.readers.signatures import COMPOUND_FILE
from gemini.media.readers.tables.cells import is_blank, is_number
from gemini.media.readers.tables.compression import check_unpacked_size, open_seekable
from gemini.media.readers.tables.delimited import read_delimited
from gemini.media.readers.tables.grid import read_grid
from gemini.media.readers.tables.lists import as_list
from gemini.media.readers.tables.table import Parsed, TableOptions, folded, listed

_SAMPLE_ROWS = 100
_MOST_ROWS = 1 << 22  # Four times what Excel allows.
_LEAST_XML_BYTES = 64 * MIB


class _Sheet(NamedTuple):
    title: str
    is_visible: bool
    rows: Callable[[], Iterable[Sequence[Any]]]


def read_workbook(path: Path, options: TableOptions) -> Parsed:
    """Read the values that the one sheet of numbers, or the sheet named, last showed."""
    # The content decides, since many programs export text or xlsx under the name xls.
    with open_seekable(path) as file:
        start = file.read(512)
        if start.startswith(b"PK") and zipfile.is_zipfile(file):
            with zipfile.ZipFile(file) as archive:
                n_bytes = sum(member.file_size for member in archive.infolist())
                check_unpacked_size(path, n_bytes, _LEAST_XML_BYTES)
                is_xlsx = "xl/workbook.xml" in archive.namelist()
        elif start.startswith(COMPOUND_FILE):
            is_xlsx = False
        elif start.lstrip(b"\xef\xbb\xbf \t\r\n").startswith(b"<"):
            raise ValueError("is a web page or XML, not a workbook; save it as xlsx or CSV")
        elif start.startswith(b"PK") or path.suffix.lower() != ".xls":
            raise ValueError("is not a workbook, or is cut short")
        else:
            return read_delimited(path, options)
        file.seek(0)
        sheets = _openpyxl_sheets(file) if is_xlsx else _calamine_sheets(path)
        return read_grid(path, _numbered(_choose_sheet(sheets, options).rows()), options)


def _numbered(rows: Iterable[Sequence[Any]]) -> Iterator[tuple[int, Sequence[Any]]]:
    """The gaps before a far cell are given as rows too, however many the file claims."""
    for number, row in enumerate(rows, 1):
        if number > _MOST_ROWS:
            raise ValueError(f"has a cell beyond the limit of {_MOST_ROWS:,} rows")
        yield number, row


def _openpyxl_sheets(file: IO[bytes]) -> list[_Sheet]:
    """Unlike calamine, this streams the rows and keeps errors such as #DIV/0! to show."""
    book = require("openpyxl", "tables").load_workbook(file, read_only=True, data_only=True)
    for sheet in book.worksheets:
        sheet.reset_dimensions()  # Some programs record a wrong size, which would cut rows.
    return [
        _Sheet(each.title, each.sheet_state == "visible", partial(each.iter_rows, values_only=True))
        for each in book.worksheets
    ]


def _calamine_sheets(path: Path) -> list[_Sheet]:
    """Calamine makes room for every cell up to the farthest, so it is kept in a child process."""
    require("python_calamine", "tables")
    return [
        _Sheet(title, is_visible, partial(isolated, _calamine_rows, path, title))
        for title, is_visible in isolated(_calamine_titles, path)
    ]


@contextmanager
def _calamine_book(path: Path) -> Iterator[Any]:
    calamine = require("python_calamine", "tables")
    try:
        with open_seekable(path) as file:
            yield calamine.CalamineWorkbook.from_filelike(file)
    except calamine.CalamineError as error:
        raise ValueError(f"is a damaged workbook, or has a password ({error})") from None
    except BaseException as error:
        if type(error).__name__ != "PanicException":  # Rust meets some damage with a panic.
            raise
        raise ValueError(f"is a damaged workbook ({error})") from None


def _calamine_titles(path: Path) -> list[tuple[str, bool]]:
    calamine = require("python_calamine", "tables")
    with _calamine_book(path) as book:
        return [
            (each.name, each.visible == calamine.SheetVisibleEnum.Visible)
            for each in book.sheets_metadata
            if each.typ == calamine.SheetTypeEnum.WorkSheet
        ]


def _calamine_rows(path: Path, title: str) -> list[list[Any]]:
    with _calamine_book(path) as book:
        rows: list[list[Any]] = book.get_sheet_by_name(title).to_python(skip_empty_area=False)
    for row in rows:
        # These formats keep every number as a float, but 2019 is not shown as 2019.0.
        row[:] = [int(x) if isinstance(x, float) and _is_small_integer(x) else x for x in row]
    return rows


def _is_small_integer(value: float) -> bool:
    return value.is_integer() and abs(value) < 2**53


def _choose_sheet(sheets: list[_Sheet], options: TableOptions) -> _Sheet:
    if not sheets:
        raise ValueError("has no sheet of cells")
    if options.sheet is not None:
        for sheet in sheets:
            if folded(sheet.title) == folded(options.sheet):
                return sheet
        titles = listed(sheet.title for sheet in sheets)
        raise ValueError(f"has no sheet {options.sheet!r}; its sheets are {titles}")
    if len(sheets) == 1:
        return sheets[0]
    filled = [sheet for sheet in sheets if sheet.is_visible and _has_data(sheet, options.texts)]
    if len(filled) > 1:
        titles, what = listed(s.title for s in filled), "text" if options.texts else "numbers"
        raise ValueError(f"sheets {titles} all hold {what}; choose with --sheet")
    return (filled or sheets)[0]


def _has_data(sheet: _Sheet, takes_text: bool) -> bool:
    return any(
        not is_blank(cell) if takes_text else is_number(cell) or as_list(cell) is not None
        for row in islice(sheet.rows(), _SAMPLE_ROWS)
        for cell in row
    )
