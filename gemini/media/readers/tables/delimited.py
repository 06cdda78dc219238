"""CSV, TSV and their relatives."""

import csv
import re
from collections import Counter
from collections.abc import Iterable, Iterator
from contextlib import suppress
from itertools import chain, islice
from pathlib import Path
from typing import NamedTuple

from gemini.media.readers.tables.cells import as_list, is_number
from gemini.media.readers.tables.grid import read_grid
from gemini.media.readers.tables.table import Table, TableOptions, check_width
from gemini.media.readers.text import MAX_LINE_LENGTH, lines, read_text

_DECLARATION = re.compile(r'"?sep=(.)"?[,;\t]*\n', re.I)  # Excel's way to name the delimiter.
_COMMENT_MARK = re.compile(r"^# +(?=[^\W\d])")
_SAMPLE_LINES, _SAMPLE_CELLS = 100, 50
_NO_DELIMITER = "\x1f"


class _Fit(NamedTuple):
    """How well a delimiter splits the first lines."""

    even_rows: int
    numbers: int


def read_delimited(path: Path, options: TableOptions) -> Table:
    """Read delimited text, working out the delimiter unless it is given or declared."""
    csv.field_size_limit(max(csv.field_size_limit(), MAX_LINE_LENGTH))
    text = read_text(path, options.encoding)
    source: Iterator[str] = lines(text)
    delimiter = options.delimiter
    if declared := _DECLARATION.match(text):
        delimiter = delimiter or declared[1]
        source = chain(["\n"], islice(source, 1, None))
    if delimiter is None:
        sample = list(islice(filter(str.strip, lines(text)), _SAMPLE_LINES))
        delimiter = _find_delimiter(sample, options)
    if delimiter == " ":  # Or the mark before NumPy's header would be a column's name.
        source = (_COMMENT_MARK.sub("", line) for line in source)
    rows = _split(source, delimiter)
    return read_grid(path, rows, options, usual_mark="," if delimiter == ";" else ".")


def _split(source: Iterable[str], delimiter: str) -> Iterator[tuple[int, list[str]]]:
    if delimiter == " ":
        source = (line.strip() + "\n" for line in source)
    # Strict, or a stray quote would swallow the rows after it.
    reader = csv.reader(source, delimiter=delimiter, skipinitialspace=True, strict=True)
    row = 1
    try:
        for cells in reader:
            yield row, cells
            row = reader.line_num + 1
    except csv.Error as error:
        raise ValueError(f"row {row} has a quote that is not closed properly ({error})") from None


def _fit(sample: list[str], delimiter: str) -> _Fit | None:
    """None unless the delimiter splits half of the last rows and sets some numbers apart."""
    rows: list[list[str]] = []
    with suppress(ValueError):  # The sample may end inside a quoted cell.
        for _, cells in _split(sample, delimiter):
            rows.append(cells)
    body = rows[len(rows) // 2 :]
    if not body or 2 * sum(len(row) > 1 for row in body) < len(body):
        return None
    width = Counter(len(row) for row in body if len(row) > 1).most_common(1)[0][0]
    ends = [cell for row in body for cell in row[:_SAMPLE_CELLS] + row[_SAMPLE_CELLS:][-1:]]
    numbers = sum(is_number(cell) or as_list(cell) is not None for cell in ends)
    if not numbers:
        return None
    check_width(width)
    return _Fit(sum(len(row) == width for row in rows), numbers)


def _find_delimiter(sample: list[str], options: TableOptions) -> str:
    by_comma = _fit(sample, ",")
    # Commas also turn up in numbers and prose, so they win only by fitting better.
    for delimiter in "\t;|":
        fit = _fit(sample, delimiter)
        if fit and not (
            by_comma and by_comma.even_rows > fit.even_rows and by_comma.numbers >= fit.numbers
        ):
            return delimiter
    if len(sample) > 1 and "," not in sample[0] and all(map(_is_comma_decimal, sample[1:])):
        if options.decimal == ",":
            return _NO_DELIMITER
        if by_comma and options.decimal is None:
            raise ValueError(
                f"{sample[-1].strip()!r} may be one number or two; "
                "pass --decimal , if it is one, or --delimiter ,"
            )
    if by_comma:
        return ","
    if sample and all(map(is_number, sample[-1].split())) and _fit(sample, " "):
        return " "
    return max(",;\t|", key="".join(sample).count)


def _is_comma_decimal(line: str) -> bool:
    return bool(re.fullmatch(r"[+-]?\d+(,\d+)?", line.strip()))
