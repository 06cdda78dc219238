"""Rows of cells, from whatever format, made into a table."""

import re
from collections.abc import Iterable, Iterator, Sequence
from itertools import chain, islice
from pathlib import Path
from typing import Any

import numpy as np

from gemini.media.errors import EmptyFileError, warn
from gemini.media.readers.tables.cells import (
    Notation,
    Row,
    content_of,
    find_notation,
    is_blank,
    is_missing,
    is_number,
)
from gemini.media.readers.tables.header import find_header
from gemini.media.readers.tables.numeric_header import has_known_columns
from gemini.media.readers.tables.roles import assign_roles, check_not_vectors
from gemini.media.readers.tables.table import (
    Parsed,
    TableOptions,
    as_ids,
    check_width,
    folded,
    plain,
)
from gemini.media.readers.tables.vector_reader import VectorReader, list_length

# The layout is worked out from the first rows; every later row is then held to it.
_SAMPLE_CELLS, _LEAST_SAMPLE_ROWS = 20_000, 8
_CHUNK_CELLS = 200_000
_CODE = re.compile(r"\s*(0\d|\+|\d{16})")  # Postcodes, telephone and card numbers stay text.
_TOTAL = re.compile(r"(grand )?totals?:?|sum|average|mean")


def read_grid(
    path: Path,
    numbered_rows: Iterable[tuple[int, Sequence[Any]]],
    options: TableOptions,
    usual_mark: str = ".",
    names: list[str] | None = None,
) -> Parsed:
    """Make a table of rows. A format that gives `names` has no header row and has typed cells."""
    empty_rows: list[int] = []
    rows = _filled_rows(numbered_rows, empty_rows)
    sample = _sample(rows)
    typed, header, n_filled = names is not None, None, len(sample)
    if names is None and sample:
        header, sample = find_header(path, sample, options)
        if header:
            names = ["" if is_blank(cell) else str(plain(cell)) for cell in header.cells]
    if not sample:
        # Several rows that hold no known header may be damage, which must not empty a collection.
        if n_filled <= 1 or (header and has_known_columns(header, options)):
            raise EmptyFileError(f"{path}: holds no rows of numbers")
        raise ValueError("holds no rows of numbers")
    has_header = names is not None
    names = names or [str(place + 1) for place in range(_used_width(sample[0].cells))]
    while not names[-1] and all(_used_width(row.cells) < len(names) for row in sample):
        names.pop()
    sample = list(_aligned(sample, len(names), header))
    contents = [
        content_of((row.cells[place] for row in sample), typed) for place in range(len(names))
    ]
    roles = assign_roles(path, names, contents, options, has_header)
    names = [name or str(place + 1) for place, name in enumerate(names)]
    if options.decimal:
        notation = Notation(options.decimal, proven=True)
    else:
        numeric = [place for place in roles.vector if not contents[place].endswith("lists")]
        cells = ((row.number, row.cells[place]) for row in sample for place in numeric)
        notation = find_notation(cells, usual_mark)

    lengths = {
        place: list_length([row.cells[place] for row in sample])
        for place in roles.vector
        if contents[place].endswith("lists")
    }
    reader = VectorReader(names, roles.vector, lengths, notation, options.skips_missing)
    kept: dict[int, list[Any]] = {p: [] for p in (*roles.metadata, roles.id) if p is not None}
    row_numbers: list[int] = []
    parts = []
    data = chain(sample, _aligned(rows, len(names), header))
    while chunk := list(islice(data, min(max(_CHUNK_CELLS // len(names), 1), 4096))):
        parts.append(reader.read(chunk))
        row_numbers += (row.number for row in chunk)
        for place, column in kept.items():
            column += (row.cells[place] for row in chunk)

    vectors = np.concatenate(parts)
    if roles.vector and any(_TOTAL.fullmatch(folded(column[-1])) for column in kept.values()):
        if np.allclose(np.nansum(vectors[:-1], axis=0), vectors[-1], rtol=1e-3, atol=0):
            warn(path, f"row {row_numbers.pop()} is the total of the others, so is left out")
            vectors, kept = vectors[:-1], {place: column[:-1] for place, column in kept.items()}
        else:
            warn(path, f"row {row_numbers[-1]} may be a summary, but is read like any other row")
    top = header.number if header else row_numbers[0]
    if options.series and (gaps := [row for row in empty_rows if top < row < row_numbers[-1]]):
        warn(path, f"empty rows ({len(gaps):,}, from row {gaps[0]}) are not counted as points")
    for place in roles.unclaimed:
        if not check_not_vectors(path, names[place], contents[place], kept[place][:20]):
            _check_not_numeric(path, names[place], kept[place], row_numbers, typed)
    others = {
        names[place]: kept[place] if options.series else _as_values(kept[place], notation, typed)
        for place in roles.metadata
    }
    ids = None if roles.id is None else as_ids(kept[roles.id])
    columns = [names[place] for place in roles.vector] if has_header else None
    return Parsed(vectors, row_numbers, ids, others, columns, roles.is_guessed)


def _filled_rows(
    numbered_rows: Iterable[tuple[int, Sequence[Any]]], empty_rows: list[int]
) -> Iterator[Row]:
    for number, cells in numbered_rows:
        if all(map(is_blank, cells)):
            empty_rows.append(number)
        else:
            yield Row(number, cells)


def _sample(rows: Iterator[Row]) -> list[Row]:
    sample, n_cells = [], 0
    for row in rows:
        check_width(len(row.cells))
        sample.append(row)
        n_cells += len(row.cells)
        if n_cells >= _SAMPLE_CELLS and len(sample) >= _LEAST_SAMPLE_ROWS:
            break
    return sample


def _used_width(cells: Sequence[Any]) -> int:
    width = len(cells)
    while width and is_blank(cells[width - 1]):
        width -= 1
    return width


def _aligned(rows: Iterable[Row], width: int, header: Row | None) -> Iterator[Row]:
    """Rows of one width, less the repeats of the header that joining files leaves."""
    has_words = header is not None and not any(map(is_number, header.cells))
    for row in rows:
        if header and has_words and row.cells == header.cells:
            continue
        if len(row.cells) > width and _used_width(row.cells) > width:
            raise ValueError(
                f"row {row.number} has {_used_width(row.cells)} cells, but the "
                f"{'header' if header else 'first row'} has {width}"
            )
        missing = width - len(row.cells)
        yield Row(row.number, [*row.cells, *[None] * missing]) if missing > 0 else row


def _check_not_numeric(
    path: Path, name: str, cells: list[Any], row_numbers: list[int], typed: bool
) -> None:
    """Never leave a column that has numbers out of the vector without a word."""
    numeric = [is_number(cell) for cell in cells]
    if not any(numeric):
        if not name.isdecimal() and all(map(is_missing, cells)):
            warn(path, f"column {name!r} has no values, so is not part of the vector")
    elif content_of(cells, typed) == "numbers" and not all(numeric):
        bad = numeric.index(False)
        raise ValueError(
            f"row {row_numbers[bad]}, column {name!r}: {cells[bad] or ''!r} is not a number; "
            "fix it, or keep the column out of the vector with --metadata-columns"
        )
    else:
        row = row_numbers[numeric.index(True)]
        warn(path, f"column {name!r} is text, so is metadata, though row {row} reads as a number")


def _as_values(cells: list[Any], notation: Notation, typed: bool) -> list[Any]:
    """A metadata column as numbers or booleans if it is so throughout, so that filters match."""
    values = [plain(cell) for cell in cells]
    texts = {value for value in values if isinstance(value, str)}
    if typed:
        return values
    meanings: dict[str, Any] = {}
    if {text.lower() for text in texts} <= {"true", "false"}:
        meanings = {text: text.lower() == "true" for text in texts}
    elif all(is_number(text) or is_missing(text) for text in texts) and any(map(is_number, values)):
        for text in texts:
            number = notation.read(text)
            if is_number(text) and (number is None or _CODE.match(text)):
                return values
            meanings[text] = plain(
                int(number) if number is not None and number.is_integer() else number
            )
    return [meanings.get(value, value) if isinstance(value, str) else value for value in values]
