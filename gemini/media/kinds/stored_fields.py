"""An index that a program built with BM25, a model or fields, as the command line searches it."""

import json
from pathlib import Path
from typing import Any, cast

from gemini.fields.schema import Schema
from gemini.index import Index
from gemini.media.errors import UnreadableFileError
from gemini.media.kinds.base import Described, Kind, Link
from gemini.media.passages import marked
from gemini.media.results import Match, Preview, Query


class StoredFields(Kind):
    """It reads no files. `settings` has the names of the fields, and of those that take text."""

    name = "texts"
    suffixes = frozenset()
    accepts_text = True
    hits_are_files = False

    @staticmethod
    def settings_for(schema: Schema) -> dict[str, Any]:
        """The settings for an index with these fields."""
        takers = [field.name for field in schema.fields if field.has_keywords or field.model]
        return {"fields": list(schema.names), "text_fields": takers}

    def describe(self, path: Path) -> Described:
        raise UnreadableFileError(
            f"{path}: an index that a program built with BM25, a model or fields reads no files; "
            "type the query, or use Index.add"
        )

    def join(self, batches: list[Any]) -> Any:
        return [each for batch in batches for each in batch]

    def typed_query(self, text: str) -> Query:
        names = self.settings["fields"]
        if names == [None]:
            return Query(text, [text])
        if text.lstrip().startswith("{"):
            try:
                return Query(text, [json.loads(text)])
            except (ValueError, RecursionError) as error:
                raise ValueError(f"a query by field must be JSON: {error}") from None
        if not self.settings["text_fields"]:
            raise ValueError(
                f"no field takes text; give the query as JSON by field, such as "
                f"{json.dumps({names[0]: [1.5, 2]})}"
            )
        return Query(text, [dict.fromkeys(self.settings["text_fields"], text)])

    def links(self, index: Index, radius: float) -> list[Link]:
        fields = cast(Schema, self.metric_of(index)).fields
        if len(fields) == 1 and fields[0].has_keywords and radius >= 0:
            raise ValueError(
                "under BM25 a distance is minus a score, so this radius would join all texts that "
                "share a word; give one below 0"
            )
        return super().links(index, radius)

    def copies_among(self, query: Query, matches: list[Match]) -> set[Any]:
        return set()  # The best keywords are at distance 0 too.

    def preview_query(self, query: Query) -> Preview:
        return Preview()

    def preview_match(self, index: Index, match: Match, query: Query | None) -> Preview:
        stored = index.get(match.id)
        values = stored.values() if isinstance(stored, dict) else [stored]
        texts = dict.fromkeys(value for value in values if isinstance(value, str))
        return marked(" ".join(texts), query)._replace(values=tuple((match.metadata or {}).items()))
