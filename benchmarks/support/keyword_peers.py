"""Keyword indexes, each from texts to the places of a query's best hits.

All drop English stop words, stem with Snowball, and use k1 = 1.2 and b = 0.75. All are in memory.
"""

import re
from collections.abc import Sequence
from typing import Protocol

import gemini

_WORD = re.compile(r"\w+")


class KeywordIndex(Protocol):
    name: str

    def search(self, query: str, k: int) -> Sequence[int]: ...


class Gemini:
    name = "gemini-search"

    def __init__(self, texts: list[str]) -> None:
        self.index = gemini.Index.build(texts, "bm25")

    def search(self, query: str, k: int) -> Sequence[int]:
        return self.index.search(query, k).ids


class Bm25s:
    """With its Numba back end, and a tokenizer that remembers the stems of words."""

    name = "bm25s"

    def __init__(self, texts: list[str]) -> None:
        import bm25s
        import Stemmer

        self._tokenizer = bm25s.tokenization.Tokenizer(stemmer=Stemmer.Stemmer("english"))
        tokens = self._tokenizer.tokenize(texts, return_as="tuple", show_progress=False)
        self._index = bm25s.BM25(k1=1.2, b=0.75, backend="numba")
        self._index.index(tokens, show_progress=False)

    def search(self, query: str, k: int) -> Sequence[int]:
        tokens = list(self._tokenizer.streaming_tokenize([query], update_vocab=False))
        return self._index.retrieve(tokens, k=k, show_progress=False).documents[0]


class Tantivy:
    """It keeps neither positions nor texts, and does not count the matches, so it can prune."""

    name = "tantivy"

    def __init__(self, texts: list[str]) -> None:
        import tantivy

        schema = tantivy.SchemaBuilder()
        schema.add_text_field("text", tokenizer_name="english", index_option="freq")
        schema.add_integer_field("place", fast=True)
        analyzer = tantivy.TextAnalyzerBuilder(tantivy.Tokenizer.simple())
        analyzer = analyzer.filter(tantivy.Filter.lowercase())
        analyzer = analyzer.filter(tantivy.Filter.stopword("english"))
        analyzer = analyzer.filter(tantivy.Filter.stemmer("english"))
        self._index = tantivy.Index(schema.build())
        self._index.register_tokenizer("english", analyzer.build())
        writer = self._index.writer(heap_size=1_000_000_000)
        for place, text in enumerate(texts):
            writer.add_document(tantivy.Document(text=text, place=place))
        writer.commit()
        writer.wait_merging_threads()
        self._index.reload()
        self._searcher = self._index.searcher()

    def search(self, query: str, k: int) -> Sequence[int]:
        plain_words = " ".join(_WORD.findall(query.lower()))  # Its parser has a syntax.
        parsed, _ = self._index.parse_query_lenient(plain_words, ["text"])
        hits = self._searcher.search(parsed, k, count=False).hits
        return self._searcher.fast_field_values("place", [address for _, address in hits])
