"""JSON Lines: an object, or a bare list of numbers, on each line."""

import json
from pathlib import Path
from typing import Any

from gemini.media.readers.tables.cells import as_list
from gemini.media.readers.tables.grid import read_grid
from gemini.media.readers.tables.table import Table, TableOptions, check_width, folded
from gemini.media.readers.text import lines, read_text

_BARE_LIST = "vector"


def read_json_lines(path: Path, options: TableOptions) -> Table:
    """Read JSON Lines. Keys are columns, matched whatever their order or case."""
    names: list[str] = []
    places: dict[str, int] = {}
    rows = []
    all_bare = True
    for number, line in enumerate(lines(read_text(path, options.encoding)), 1):
        if not line.strip():
            continue
        record = _parse(line, number)
        all_bare &= isinstance(record, list)
        if isinstance(record, list):
            record = {(options.known_columns or [_BARE_LIST])[0]: record}
        cells: dict[int, Any] = {}
        # Keys that differ only in case are one column, unless one record has both.
        exact = len(set(map(folded, record))) < len(record)
        for key, value in record.items():
            place = places.setdefault(key if exact else folded(key), len(names))
            if place == len(names):
                names.append(key.strip())
            vector = as_list(value) if isinstance(value, list) else None
            cells[place] = value if vector is None else vector
        check_width(len(names))
        rows.append((number, [cells.get(place) for place in range(len(names))]))
    if all_bare:
        options = TableOptions(id_column=options.id_column, queries=options.queries)
    table = read_grid(path, rows, options, names=names)
    return table._replace(columns=None) if all_bare else table


def _parse(line: str, number: int) -> dict[str, Any] | list[Any]:
    try:
        record = json.loads(line, object_pairs_hook=_without_repeats)
    except json.JSONDecodeError as error:
        cause = f"{error.msg} at column {error.pos + 1}"
        raise ValueError(f"row {number} is not JSON: {cause}; each line is one record") from None
    except ValueError as error:
        raise ValueError(f"row {number}: {error}") from None
    if not isinstance(record, dict | list):
        raise ValueError(f"row {number} holds {record!r}, not an object or a list")
    return record


def _without_repeats(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    record: dict[str, Any] = {}
    for key, value in pairs:
        if key in record:
            raise ValueError(f"the key {key!r} is there twice")
        record[key] = value
    return record
