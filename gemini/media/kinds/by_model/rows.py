"""The rows of tables, described by the meaning of one column of text."""

from collections.abc import Callable
from dataclasses import replace
from pathlib import Path
from typing import Any

from gemini.index import Index
from gemini.media import wording
from gemini.media.errors import UnreadableFileError
from gemini.media.kinds.base import Described, Link, path_id
from gemini.media.kinds.by_model.base import ModelKind
from gemini.media.kinds.vectors import Vectors, table_options, with_usual_keys
from gemini.media.passages import marked
from gemini.media.readers.tables import load_texts
from gemini.media.results import Match, Preview, Query


class TextRows(ModelKind):
    """The first file fixes the column of text. It stays in each row's metadata with the others."""

    name = "vectors"
    suffixes = Vectors.suffixes
    hits_are_files = False
    unit = "rows"

    def __init__(self, settings: dict[str, Any]) -> None:
        super().__init__(settings)
        self._options = table_options(settings)

    @classmethod
    def takes(cls, path: Path) -> bool:
        return path.suffix.lower() != ".txt" and Vectors.takes(path)

    @property
    def _key(self) -> str:
        """The metadata key of the text."""
        return str(self.settings["text_key"])

    def learn_from(self, described: Described) -> dict[str, Any]:
        if "text_key" in self.settings or not described.columns:
            return {}
        keys = sorted({key for row in described.metadata or () for key in row})
        return {"text_key": described.columns[0], "metadata_keys": keys}

    def facts(self) -> dict[str, Any]:
        return super().facts() | (
            {"columns": repr(self._key)} if "text_key" in self.settings else {}
        )

    def shown_metadata(self) -> tuple[str, ...]:
        return (self._key,) if "text_key" in self.settings else ()

    def describe(self, path: Path) -> Described:
        column = self.settings.get("text_column") or self.settings.get("text_key")
        table = load_texts(path, self._options, column)
        key = self.settings.get("text_key", table.column)
        rows = table.metadata or [{}] * len(table.texts)
        if not set().union(*rows) <= set(self.settings.get("metadata_keys", ())):
            rows = [with_usual_keys(row, self.settings) for row in rows]
        rows = [row | {key: text} for row, text in zip(rows, table.texts, strict=True)]
        return Described(table.texts, table.ids, rows, [table.column])

    def file_queries(self, path: Path) -> list[Query]:
        return self.counted_file_queries(path, lambda _: None)

    def counted_file_queries(self, path: Path, check: Callable[[int], None]) -> list[Query]:
        options = replace(self._options, queries=True)
        try:
            table = load_texts(path, options, self.settings.get("text_column") or self._key)
        except UnreadableFileError:  # A table of questions has its own name for them.
            table = load_texts(path, options)
        check(len(table.texts))
        labels = table.ids or [f"{path_id(path)}#{row}" for row in range(len(table.texts))]
        vectors = self.encode(table.texts, are_queries=True)
        return [Query(label, vectors[row : row + 1], path) for row, label in enumerate(labels)]

    def links(self, index: Index, radius: float) -> list[Link]:
        if radius:
            return super().links(index, radius)
        texts = ((id_, row.get(self._key, "")) for id_, _, row in index.items())
        return wording.equal((id_, wording.fingerprint(text)) for id_, text in texts if text)

    def preview_query(self, query: Query) -> Preview:
        return Preview()

    def preview_match(self, index: Index, match: Match, query: Query | None) -> Preview:
        return marked(str((match.metadata or {}).get(self._key, "")), query)
