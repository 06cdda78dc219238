"""A table's column of text, for a model to embed."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

from gemini.media.errors import reading, warn
from gemini.media.readers.tables.formats import parse
from gemini.media.readers.tables.table import (
    TableOptions,
    as_metadata,
    checked_ids,
    folded,
    listed,
)

_SAMPLE_ROWS = 200
_LEAST_PROSE_WORDS = 3


class Texts(NamedTuple):
    """The rows that have text."""

    texts: list[str]
    ids: list[str] | None
    metadata: list[dict[str, Any]] | None
    """All the columns but that of ids, the text among them."""
    column: str
    """As the file spells it."""


def load_texts(path: Path, options: TableOptions, column: str | None = None) -> Texts:
    """Read the column named, or else the only one of prose. The table needs no numbers."""
    wanted = None if column is None else [column]
    with reading(path):
        parsed = parse(path, replace(options, texts=True, columns=wanted, known_columns=None))
        columns = dict(parsed.others)
        if options.id_column is not None and parsed.ids is not None:
            columns.setdefault(options.id_column, parsed.ids)
        name = _prose_column(parsed.others or columns) if column is None else _find(column, columns)
        places = [place for place, cell in enumerate(columns[name]) if cell is not None]
        if not places:
            raise ValueError(f"column {name!r} has no text")
        texts = [str(columns[name][place]) for place in places]
        if n_empty := len(parsed.rows) - len(places):
            first = parsed.rows[list(columns[name]).index(None)]
            warn(path, f"rows with no {name!r} ({n_empty:,}, from row {first}) are left out")
            parsed = parsed.subset(places)
        ids = None if parsed.ids is None else checked_ids(parsed.ids, parsed.rows)
        return Texts(texts, ids, as_metadata(parsed.others), name)


def _find(name: str, columns: Mapping[str, Any]) -> str:
    found = name if name in columns else {folded(each): each for each in columns}.get(folded(name))
    if found is None:
        raise ValueError(f"has no column {name!r}; its columns are {listed(columns)}")
    return found


def _prose_column(columns: Mapping[str, Sequence[Any]]) -> str:
    words = {}
    for name, cells in columns.items():
        sample = [cell for cell in cells[:_SAMPLE_ROWS] if isinstance(cell, str)]
        if sample := [text for text in sample if text[0] not in "[{"]:  # Or lists, as JSON.
            # Scripts without spaces have about two characters a word.
            counts = (len(t.split()) + sum(c >= "\u2e80" for c in t[:100]) / 2 for t in sample)
            words[name] = sum(counts) / len(sample)
    candidates = [name for name in words if words[name] >= _LEAST_PROSE_WORDS] or list(words)
    if len(candidates) != 1:
        shown = listed(candidates or columns)
        raise ValueError(f"has the columns {shown}; name the one to embed with --text-column")
    return candidates[0]
