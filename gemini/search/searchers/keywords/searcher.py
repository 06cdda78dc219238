"""The searcher of a segment of texts."""

import logging
from functools import partial
from typing import Self, cast

import numpy as np

from gemini.bounds.base import Bound
from gemini.inputs.text.query_terms import QueryTerms
from gemini.inputs.text.word_counts import WordCounts
from gemini.search.collect.buffers import LiveRows
from gemini.search.collect.collector import Collector
from gemini.search.searchers.base import Built, Plan, Searcher
from gemini.search.searchers.keywords.max_score import STAGES, search_postings
from gemini.search.searchers.keywords.postings import Postings, TextLengths
from index_store.cache import cached_property
from index_store.native.jit import FixedTypes
from index_store.rows import Arrays, Rows
from index_store.workspace import Workspace

log = logging.getLogger("gemini")

_SCANNED_SHARE = 1 / 128  # Fewer of the rows are scored sooner from their own words.
_search = FixedTypes(search_postings)


class KeywordSearcher(Searcher):
    """The searcher for BM25. Rows are stored in order of insertion."""

    name = "keywords"

    def __init__(self, texts: WordCounts, postings: Postings) -> None:
        self._texts = texts
        self._postings = postings
        self.scan_below = int(len(texts) * _SCANNED_SHARE)
        self.is_outdated = texts.is_restemmed

    @classmethod
    def build(cls, plan: Plan, bound: Bound | None, objects: Rows, workspace: Workspace) -> Built:
        order = np.arange(len(objects), dtype=np.int32)
        texts = cast(WordCounts, objects).take(order, workspace.allocate)
        postings = Postings.of(texts, workspace.allocate)
        texts.frequencies = np.diff(postings.starts).astype(np.int32)  # It saves counting again.
        return Built(order, texts, postings._asdict())

    @classmethod
    def load(cls, plan: Plan, bound: Bound | None, objects: Rows, arrays: Arrays) -> Self:
        texts = cast(WordCounts, objects)
        if texts.is_restemmed:
            log.warning(
                "%s was written with another stemmer, so its words are stemmed again whenever it "
                "is opened. compact() stores the new stems.",
                texts.origin,
            )
            return cls(texts, Postings.of(texts))
        return cls(texts, Postings.from_arrays(arrays, len(texts.vocabulary)))

    @cached_property
    def _lengths(self) -> TextLengths:
        return TextLengths.of(self._texts.lengths)

    def search(
        self, queries: Rows, live_rows: LiveRows, collector: Collector, threads: int
    ) -> None:
        asked = cast(QueryTerms, queries).arrays_for(self._texts.vocabulary)
        search = partial(_search.call, self._postings, self._lengths, asked, live_rows)
        collector.run(STAGES, search, live_rows)
