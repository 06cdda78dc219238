"""CSV, TSV and their relatives."""

import csv
import re
from collections import Counter
from collections.abc import Iterable, Iterator
from contextlib import suppress
from itertools import chain, islice
from pathlib import Path
from typing import NamedTuple

from gemini.media.readers.tables.cells import is_number
from gemini.media.readers.tables.compression import unpacked_text
from gemini.media.readers.tables.grid import read_grid
from gemini.media.readers.tables.lists import as_list
from gemini.media.readers.tables.table import Parsed, TableOptions, check_width
from gemini.media.readers.tables.word_vectors import read_word_vectors
from gemini.media.readers.text import MAX_LINE_LENGTH, lines

_DECLARATION = re.compile(r'"?sep=(.)"?[,;\t]*\n', re.I)  # Excel's way to name the delimiter.
_COMMENT_MARK = re.compile(r"^# +(?=[^\W\d])")
_OPENING = re.compile(r"\s*[\[({]\s*[-+.\d]")
_CLOSING = re.compile(r"[\])}]\s*$")
_SAMPLE_RECORDS, _MOST_SAMPLE_LINES, _SAMPLE_CELLS = 100, 3000, 50
_NO_DELIMITER = "\x1f"


class _Fit(NamedTuple):
    """How well a delimiter splits the first lines."""

    even_rows: int
    numbers: int


def read_delimited(path: Path, options: TableOptions) -> Parsed:
    """Read delimited text, working out the delimiter unless it is given or declared."""
    if (words := read_word_vectors(path, options)) is not None:
        return words
    csv.field_size_limit(max(csv.field_size_limit(), MAX_LINE_LENGTH))
    text = unpacked_text(path, options.encoding)
    source: Iterator[str] = lines(text)
    delimiter = options.delimiter
    if declared := _DECLARATION.match(text):
        delimiter = delimiter or declared[1]
        source = chain(["\n"], islice(source, 1, None))
    sample = _sample(text)
    if delimiter is None:
        delimiter = _find_delimiter(sample, options)
    if delimiter == " ":  # Or the mark before NumPy's header would be a column's name.
        source = (_COMMENT_MARK.sub("", line) for line in source)
    rows = _split(source, delimiter)
    if any(_with_lists_whole(cells, delimiter) != cells for cells in _rows(sample, delimiter)[-3:]):
        rows = ((row, _with_lists_whole(cells, delimiter)) for row, cells in rows)
    return read_grid(path, rows, options, usual_mark="," if delimiter == ";" else ".")


def _sample(text: str) -> list[str]:
    """The lines of the first records. NumPy prints a long vector over hundreds of lines."""
    sample, n_records, n_quotes = [], 0, 0
    for line in islice(filter(str.strip, lines(text)), _MOST_SAMPLE_LINES):
        sample.append(line)
        n_quotes += line.count('"')
        n_records += n_quotes % 2 == 0
        if n_records == _SAMPLE_RECORDS:
            break
    return sample


def _with_lists_whole(cells: list[str], delimiter: str) -> list[str]:
    """Join again what was split within a list that has brackets but no quotes."""
    whole: list[str] = []
    start = None
    for cell in cells:
        if _OPENING.match(cell) or cell == "[":
            start = len(whole)
        whole.append(cell)
        if start is not None and _CLOSING.search(cell):
            if as_list(joined := delimiter.join(whole[start:])) is not None:
                whole[start:] = [joined]
            start = None
    return whole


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


def _rows(sample: list[str], delimiter: str) -> list[list[str]]:
    rows = []
    with suppress(ValueError):  # The sample may end inside a quoted cell.
        for _, cells in _split(sample, delimiter):
            rows.append(cells)
    return rows


def _count_numbers(cell: str) -> int:
    if is_number(cell):
        return 1
    if (values := as_list(cell)) is None:
        return 0
    # A wrong delimiter makes lists too, such as 5;2 from 1,5;2,5, but hardly lists of fractions.
    return len(values) if cell.count(".") > 2 else int(bool(_CLOSING.search(cell)))


def _fit(sample: list[str], delimiter: str) -> _Fit | None:
    """None unless the delimiter splits half of the last rows and sets some numbers apart."""
    rows = _rows(sample, delimiter)
    body = rows[len(rows) // 2 :]
    if not body or 2 * sum(len(row) > 1 for row in body) < len(body):
        return None
    width = Counter(len(row) for row in body if len(row) > 1).most_common(1)[0][0]
    ends = [cell for row in body for cell in row[:_SAMPLE_CELLS] + row[_SAMPLE_CELLS:][-1:]]
    numbers = sum(map(_count_numbers, ends))
    if not numbers:
        return None
    check_width(width)
    return _Fit(sum(len(row) == width for row in rows), numbers)


def _find_delimiter(sample: list[str], options: TableOptions) -> str:
    if options.texts:
        return _delimiter_of_texts(sample)
    by_comma = _fit(sample, ",")
    # Commas also turn up in numbers and prose, so they win only by fitting better.
    for delimiter in "\t;|":
        fit = _fit(sample, delimiter)
        if fit and not (by_comma and _is_better(by_comma, fit, sample, delimiter)):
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
    if sample and (fit := _fit(sample, " ")):
        is_even = fit.even_rows >= max(len(sample) - 1, 2) and not is_number(sample[-1])
        if is_even or all(map(is_number, sample[-1].split())):
            return " "
    return max(",;\t|", key="".join(sample).count)


def _is_better(by_comma: _Fit, fit: _Fit, sample: list[str], delimiter: str) -> bool:
    if by_comma.even_rows > fit.even_rows:
        return by_comma.numbers >= fit.numbers
    # With no header to tell them apart, the other delimiter may be one within a list.
    last = _rows(sample, ",")[-1]
    is_in_list = any(delimiter in cell and _count_numbers(cell) > 2 for cell in last)
    return by_comma.even_rows == fit.even_rows and by_comma.numbers > fit.numbers and is_in_list


def _delimiter_of_texts(sample: list[str]) -> str:
    """The one that gives the most rows one width, as punctuation in prose does not."""

    def even_rows(delimiter: str) -> int:
        widths = Counter(len(row) for row in _rows(sample, delimiter) if len(row) > 1)
        return max(widths.values(), default=0)

    in_header = [each for each in "\t,;|" if any(each in line for line in sample[:1])]
    best = max(in_header or "\t,;|", key=even_rows)
    n_rows = len(_rows(sample, best))
    is_under_title = n_rows > 5 and even_rows(best) >= max(n_rows - 3, 0.9 * n_rows)
    return best if in_header or is_under_title else _NO_DELIMITER


def _is_comma_decimal(line: str) -> bool:
    return bool(re.fullmatch(r"[+-]?\d+(,\d+)?", line.strip()))
