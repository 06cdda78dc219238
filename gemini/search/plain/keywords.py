"""BM25 in NumPy, from the words of every text."""

from time import perf_counter
from typing import cast

from gemini.inputs.text.word_counts import WordCounts
from gemini.metrics.bm25 import BM25
from gemini.search.collect.buffers import LiveRows
from gemini.search.collect.collector import Collector
from gemini.search.plain.base import PlainScan
from gemini.search.searchers.base import rows_of
from index_store.rows import Rows

_SECONDS_PER_WORD = 5e-9
_SECONDS_PER_QUERY = 2e-4


class KeywordScan(PlainScan):
    """Scores the texts that have any of a query's terms."""

    @staticmethod
    def seconds(objects: Rows, queries: Rows | None = None) -> float:
        words = len(cast(WordCounts, objects).entries.fields[0])
        one = words * _SECONDS_PER_WORD + _SECONDS_PER_QUERY
        return one if queries is None else one * len(queries)

    def _scan(self, queries: Rows, live_rows: LiveRows, collector: Collector) -> tuple[int, float]:
        rows = rows_of(live_rows)
        n_scored = 0
        began = perf_counter()
        for query in range(len(queries)):
            distances = BM25.definition(queries, query, self._objects, rows)
            is_hit = distances < 0
            collector.collect(live_rows, query, rows[is_hit], distances[is_hit])
            n_scored += int(is_hit.sum())
        return n_scored, perf_counter() - began
