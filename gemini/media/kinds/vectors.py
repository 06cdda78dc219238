"""Tables and arrays, a vector a row."""

import re
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from gemini.index import Index
from gemini.media.errors import UnreadableFileError
from gemini.media.kinds.base import Described, Kind, path_id
from gemini.media.readers.tables import READERS, Table, TableOptions, load_table
from gemini.media.readers.tables.arrays import declared_metric
from gemini.media.readers.tables.table import OPTION_NAMES, folded, listed
from gemini.media.results import Match, Preview, Query
from index_store.rows import Array

_MOST_LISTED_COLUMNS = 12


def typed_numbers(text: str) -> Array:
    """The numbers of a query typed as 1.5,2,3 or [1.5, 2, 3]."""
    with suppress(ValueError):
        return np.array(re.split(r"\s*,\s*|\s+", text.strip().strip("[]").strip()), np.float64)
    raise ValueError(f"{text!r} is neither a file nor a list of numbers such as 1.5,2,3")


def table_options(settings: dict[str, Any]) -> TableOptions:
    """How a collection with these settings reads tables."""
    given = {name: settings[name] for name in OPTION_NAMES if name in settings}
    return TableOptions(**given, known_columns=settings.get("known_columns"))


class Vectors(Kind):
    """The first file fixes the vector's columns, which later files and queries must have."""

    name = "vectors"
    suffixes = frozenset(READERS)
    accepts_text = True

    def __init__(self, settings: dict[str, Any]) -> None:
        super().__init__(settings)
        self._options = table_options(settings)

    def default_metric(self, paths: Sequence[Path]) -> str:
        return next(filter(None, map(declared_metric, paths[:1])), self.metric)

    def learn_from(self, described: Described) -> dict[str, Any]:
        if "width" in self.settings:
            return {}
        width = described.objects.shape[1]
        # Once the columns are known by name, a file without a header still goes by position.
        fixed = {"width": width, "known_columns": described.columns}
        keys = sorted({key for row in described.metadata or () for key in row})
        return fixed | {"metadata_keys": keys} | ({"columns": None} if described.columns else {})

    def facts(self) -> dict[str, Any]:
        names = self.settings.get("known_columns")
        return {"columns": listed(names, _MOST_LISTED_COLUMNS)} if names else {}

    def _read(self, path: Path, options: TableOptions) -> Table:
        table = load_table(path, options)
        width, expected = table.vectors.shape[1], self.settings.get("width")
        if expected not in (None, width):
            raise UnreadableFileError(
                f"{path}: has {width} numbers a row, but the collection's vectors have {expected}"
            )
        return table

    def describe(self, path: Path) -> Described:
        table = self._read(path, self._options)
        # A filter names a key one way, however each file's header spells it.
        usual = {folded(key): key for key in self.settings.get("metadata_keys", ())}
        keys = {key for row in table.metadata or () for key in row}
        spelt = {key: usual.get(folded(key), key) for key in keys}
        if set(spelt.values()) != keys and len(set(spelt.values())) == len(keys):
            rows = [{spelt[key]: row[key] for key in row} for row in table.metadata or ()]
            table = table._replace(metadata=rows)
        return Described(*table)

    def file_queries(self, path: Path) -> list[Query]:
        table = self._read(path, replace(self._options, queries=True))
        labels = table.ids or [f"{path_id(path)}#{row}" for row in range(len(table.vectors))]
        return [Query(label, table.vectors[row : row + 1]) for row, label in enumerate(labels)]

    def typed_query(self, text: str) -> Query:
        vector = typed_numbers(text)
        if (expected := self.settings.get("width")) not in (None, len(vector)):
            raise ValueError(
                f"{text!r} has {len(vector)} numbers, but the collection's vectors have {expected}"
            )
        return Query(text, vector[None])

    def preview_query(self, query: Query) -> Preview:
        return Preview(curve=query.objects[0])

    def preview_match(self, index: Index, match: Match, query: Query | None) -> Preview:
        vector = index.get(match.id)
        facts = ", ".join(f"{key}: {value}" for key, value in (match.metadata or {}).items())
        return Preview(curve=vector if isinstance(vector, np.ndarray) else None, text=facts[:280])
