"""JSON Lines and JSON: a record, or a bare list of numbers, for each row."""

import json
import re
from collections.abc import Iterable, Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any

from gemini.media.errors import warn
from gemini.media.readers.tables.compression import open_stream, unpacked_text
from gemini.media.readers.tables.grid import read_grid
from gemini.media.readers.tables.lists import as_list, nested_fields
from gemini.media.readers.tables.table import Parsed, TableOptions, check_width, folded
from gemini.media.readers.text import lines

_BARE_LIST = "vector"
_HEAD_BYTES = 1 << 18
_LONG_LIST = re.compile(rb"\[(?:\s*-?\d+\.\d+(?:[eE][-+]?\d+)?\s*,){7}")


def starts_with_vectors(path: Path) -> bool:
    """Whether a JSON file has a long list of fractions near its start, as settings do not."""
    with open_stream(path) as stream:
        return bool(_LONG_LIST.search(stream.read(_HEAD_BYTES)))


def read_json_lines(path: Path, options: TableOptions) -> Parsed:
    """Read JSON Lines. Keys are columns, matched whatever their order or case."""
    return _read_records(path, _each_line(unpacked_text(path, options.encoding)), options)


def read_json(path: Path, options: TableOptions) -> Parsed:
    """Read a JSON document, or JSON Lines under that suffix, as Hugging Face saves them."""
    text = unpacked_text(path, options.encoding)
    try:
        document = json.loads(text, object_pairs_hook=_without_repeats)
    except json.JSONDecodeError as error:
        if error.msg != "Extra data":
            raise ValueError(f"row {error.lineno} is not JSON: {error.msg}") from None
        return _read_records(path, _each_line(text), options)
    return _read_records(path, enumerate(_records_in(path, document), 1), options)


def _records_in(path: Path, document: Any) -> list[Any]:
    if isinstance(document, list):
        return document if any(isinstance(each, dict | list) for each in document) else [document]
    if not isinstance(document, dict) or not document:
        raise ValueError(f"holds {document!r}, not records")
    if isinstance(data := document.get("data"), list) and data:
        if isinstance(data[0], dict):  # As web services answer.
            return data
        if "columns" in document:  # pandas' orient="split".
            return [dict(zip(document["columns"], row, strict=True)) for row in data]
    fields = {key: value for key, value in document.items() if value is not None}
    if all(isinstance(cells, dict) for cells in fields.values()):
        labels = list(next(iter(fields.values())))
        if not all(map(str.isdecimal, labels)):
            raise ValueError("may have its rows or its columns first; save it as a list of records")
        return [{key: cells.get(label) for key, cells in fields.items()} for label in labels]
    if not all(isinstance(cells, list) for cells in fields.values()):
        return [document]
    if all(as_list(cells) is not None for cells in fields.values()):
        warn(path, "each key's list is read as a row; --orient columns makes it a column")
        return [{"key": key, _BARE_LIST: cells} for key, cells in fields.items()]
    if len(set(map(len, fields.values()))) > 1:
        return [document]
    return [dict(zip(fields, row, strict=True)) for row in zip(*fields.values(), strict=True)]


def _each_line(text: str) -> Iterator[tuple[int, Any]]:
    return ((row, _parse(line, row)) for row, line in enumerate(lines(text), 1) if line.strip())


def _read_records(path: Path, records: Iterable[tuple[int, Any]], options: TableOptions) -> Parsed:
    names: list[str] = []
    places: dict[str, int] = {}
    rows = []
    all_bare = True
    wanted = options.columns or options.known_columns or ()
    for number, record in records:
        if not isinstance(record, dict | list):
            raise ValueError(f"row {number} holds {record!r}, not an object or a list")
        all_bare &= isinstance(record, list)
        if isinstance(record, list):
            record = {(options.known_columns or [_BARE_LIST])[0]: record}
        if not options.texts:
            record = dict(f for key in record for f in nested_fields(str(key), record[key], wanted))
        cells: dict[int, Any] = {}
        # Keys that differ only in case are one column, unless one record has both.
        exact = len(set(map(folded, record))) < len(record)
        for key, value in record.items():
            place = places.setdefault(key if exact else folded(key), len(names))
            if place == len(names):
                names.append(key.strip())
            # An array takes a quarter of a list's memory.
            is_full = isinstance(value, list) and set(map(type, value)) <= {int, float}
            vector = as_list(value) if is_full else None
            cells[place] = value if vector is None else vector
        check_width(len(names))
        rows.append((number, [cells.get(place) for place in range(len(names))]))
    if all_bare:
        options = replace(options, columns=None, known_columns=None, metadata_columns=())
    parsed = read_grid(path, rows, options, names=names)
    return parsed._replace(columns=None) if all_bare else parsed


def _parse(line: str, number: int) -> Any:
    try:
        return json.loads(line, object_pairs_hook=_without_repeats)
    except json.JSONDecodeError as error:
        cause = f"{error.msg} at column {error.pos + 1}"
        raise ValueError(f"row {number} is not JSON: {cause}; each line is one record") from None
    except ValueError as error:
        raise ValueError(f"row {number}: {error}") from None


def _without_repeats(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    record: dict[str, Any] = {}
    for key, value in pairs:
        if key in record:
            raise ValueError(f"the key {key!r} is there twice")
        record[key] = value
    return record
