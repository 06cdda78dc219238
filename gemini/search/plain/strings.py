"""Edit distance in NumPy, on the strings whose lengths are nearest the query's first."""

from time import perf_counter
from typing import cast

import numpy as np

from gemini.metrics.kernels.myers import normal_spans
from gemini.metrics.levenshtein import Levenshtein, as_strings
from gemini.search.collect.buffers import LiveRows
from gemini.search.collect.collector import Collector
from gemini.search.plain.base import PlainScan
from gemini.search.searchers.base import rows_of
from index_store.rows import Rows

_COLUMNS_AT_ONCE = 1 << 15  # A row of the table then stays in the processor's cache.
_SECONDS_PER_CELL = 4e-9
_SECONDS_PER_ROW = 1e-5


class StringScan(PlainScan):
    """The scan for edit distance. Its lower bound is the difference in length."""

    @staticmethod
    def seconds(objects: Rows, queries: Rows | None = None) -> float:
        columns = len(as_strings(objects).codes) + len(objects)
        letters = columns / len(objects) if queries is None else len(as_strings(queries).codes)
        return letters * (columns * _SECONDS_PER_CELL + _SECONDS_PER_ROW)

    def _scan(self, queries: Rows, live_rows: LiveRows, collector: Collector) -> tuple[int, float]:
        define = cast(Levenshtein, self._metric).definition
        asked = as_strings(queries)
        stored = as_strings(self._objects)
        rows = rows_of(live_rows)
        starts, lengths = normal_spans(stored, rows)
        refined = 0
        refining = 0.0
        spans = zip(*normal_spans(asked, np.arange(len(queries))), strict=True)
        for query, (start, length) in enumerate(spans):
            gaps = np.abs(lengths - length)
            order = np.flatnonzero(gaps <= collector.cutoff(query))
            order = order[np.argsort(gaps[order], kind="stable")]
            gaps = gaps[order]
            columns = np.cumsum(lengths[order] + 1)
            began = perf_counter()
            done = 0
            while done < (end := int(gaps.searchsorted(collector.cutoff(query), "right"))):
                end = min(end, int(columns.searchsorted(columns[done] + _COLUMNS_AT_ONCE)))
                chosen = order[done:end]
                letters = asked.codes[start : start + length]
                distances = define(letters, stored.codes, starts[chosen], lengths[chosen])
                collector.collect(live_rows, query, rows[chosen], distances)
                done = end
            refined += done
            refining = refining + perf_counter() - began
        return refined, refining
