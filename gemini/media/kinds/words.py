"""Word lists under edit distance."""

import unicodedata
from collections.abc import Callable
from itertools import chain
from pathlib import Path
from typing import Any

from gemini.index import Index
from gemini.media.errors import EmptyFileError, reading
from gemini.media.kinds.base import Described, Kind
from gemini.media.readers.text import check_encoding, lines, read_text
from gemini.media.results import Match, Preview, Query

MAX_WORD_LENGTH = 10_000


class Words(Kind):
    """A word or phrase a line. Each is its own id, and is kept once however often it is listed."""

    name = "words"
    suffixes = frozenset({".txt", ".lst", ".list", ".words", ""})
    metric = "levenshtein"
    duplicate_radius = 1.0
    accepts_text = True
    hits_are_files = False
    shares_ids = True

    def __init__(self, settings: dict[str, Any]) -> None:
        super().__init__(settings)
        check_encoding(settings.get("encoding"))

    def describe(self, path: Path) -> Described:
        with reading(path):
            words = [line.strip() for line in lines(read_text(path, self.settings.get("encoding")))]
            for row, word in enumerate(words, 1):
                if len(word) > MAX_WORD_LENGTH:
                    raise ValueError(f"row {row} is over the limit of {MAX_WORD_LENGTH:,} letters")
            if not (words := list(dict.fromkeys(filter(None, words)))):
                raise EmptyFileError(f"{path}: holds no words")
        return Described(words, words)

    def join(self, batches: list[Any]) -> Any:
        return list(chain.from_iterable(batches))

    def file_queries(self, path: Path) -> list[Query]:
        return self.counted_file_queries(path, lambda _: None)

    def counted_file_queries(self, path: Path, check: Callable[[int], None]) -> list[Query]:
        words = self.describe(path).objects
        check(len(words))
        return [self.typed_query(word) for word in words]

    def typed_query(self, text: str) -> Query:
        return Query(text, [unicodedata.normalize("NFC", text)])

    def preview_query(self, query: Query) -> Preview:
        return Preview()

    def preview_match(self, index: Index, match: Match, query: Query | None) -> Preview:
        word = index.get(match.id)
        return Preview(text=None if word == match.id else word)
