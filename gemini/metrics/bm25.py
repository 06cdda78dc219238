"""BM25: ranking texts by the words that they share with a query."""

import math
import sys
from collections import Counter
from collections.abc import Iterable
from dataclasses import dataclass
from functools import cache, lru_cache
from itertools import chain
from numbers import Real
from typing import TYPE_CHECKING, Any, cast

import numpy as np
from numpy.typing import NDArray

from gemini.inputs.strings import read_strings
from gemini.inputs.text.query_terms import LengthNorm, QueryTerms
from gemini.inputs.text.vocabulary import term_key
from gemini.inputs.text.word_counts import WordCounts
from gemini.metrics.base import Batch, Distance
from gemini.metrics.kernels.bm25 import compiled_distances, plain_distances
from index_store.columns.masks import Mask
from index_store.errors import StoreError, damaged
from index_store.native.jit import frozen
from index_store.rows import Array, Arrays, Rows

if TYPE_CHECKING:
    from gemini.inputs.text.analysis import Analyzer

# Indexes keep words and not texts, so a change to what gives words needs a new version.
ANALYSIS_VERSION = 1
_NO_LANGUAGE = "none"
_LARGEST_K1 = 1e9  # Far beyond any use, and so small that no term's score underflows to 0.
_CACHED_CHUNKS = 1 << 14
_LONGEST_CACHED_CHUNK = 64


@cache
def _analyzer(language: str | None) -> "Analyzer":
    from gemini.inputs.text.analysis import Analyzer  # Other metrics need no stemmer.

    return Analyzer(language)


def _term_keys(analyzer: "Analyzer", chunk: bytes) -> tuple[bytes, ...]:
    return tuple(map(term_key, analyzer.chunk_terms(chunk)))


_cached_term_keys = lru_cache(_CACHED_CHUNKS)(_term_keys)


def _checked_number(name: str, value: Any, most: float) -> float:
    if isinstance(value, bool) or not isinstance(value, Real):
        raise TypeError(f"BM25's {name} must be a number, not {value!r:.80}")
    if not 0 <= float(value) <= most:
        raise ValueError(f"BM25's {name} must be from 0 to {most:g}, not {value}")
    return float(value)


@dataclass(slots=True)
class KeywordStatistics:
    """What weighs some queries' terms. Those of disjoint sets of texts add up."""

    n_texts: int
    total_length: int
    frequencies: dict[bytes, int]  # For each term of the queries, how many texts have it.

    def __add__(self, other: "KeywordStatistics") -> "KeywordStatistics":
        frequencies = Counter(self.frequencies)
        frequencies.update(other.frequencies)
        return KeywordStatistics(
            self.n_texts + other.n_texts, self.total_length + other.total_length, dict(frequencies)
        )


class BM25(Distance):
    """Keyword search over texts. The distance is minus the BM25 score.

    Each term of the query, repeats included, adds to a text's score
    `ln(1 + (N - df + 0.5) / (df + 0.5)) * tf / (tf + k1 * (1 - b + b * length / mean_length))`.
    The text has the term `tf` times among its `length` terms, and `df` of the index's `N` texts
    have it. A text that has none of the terms is not a hit. A query is plain words, with no syntax.
    The method `terms(text)` lists the terms of a text or a query.

    Parameters
    ----------
    language : str or None
        The language whose stop words are dropped and whose Snowball stemmer is used, such as
        "english" or "german". `None` drops and stems nothing.
    k1 : float
        How much the repeats of a term in a text count. With 0 they count for nothing.
    b : float
        From 0 to 1: how much a text's length counts against it.

    Raises
    ------
    TypeError
        If `language` is not a string or `None`, or `k1` or `b` is not a number.
    ValueError
        If the language is unknown, or `k1` or `b` is out of range.

    Examples
    --------
    >>> BM25("german").terms("Die Häuser")
    ['haus']
    """

    name = "bm25"
    least = -math.inf
    greatest = -sys.float_info.min  # A text with none of the terms, at distance 0, is no hit.

    def __init__(self, language: str | None = "english", k1: float = 1.2, b: float = 0.75) -> None:
        if not isinstance(language, str | None):
            raise TypeError(f"BM25's language must be a name or None, not {language!r:.80}")
        self.language = None if language is None else language.lower()
        self.k1 = _checked_number("k1", k1, _LARGEST_K1)
        self.b = _checked_number("b", b, 1)
        _analyzer(self.language)  # It refuses an unknown language.

    def terms(self, text: str) -> list[str]:
        """The terms by which a text is found, or which a query looks for.

        Parameters
        ----------
        text : str
            A text or a query.

        Returns
        -------
        list of str
            The stems of its words, without case, accents or stop words. The parts of an identifier
            are terms both alone and joined, and a script without spaces gives pairs of letters.

        Raises
        ------
        TypeError
            If `text` is not a string.

        Examples
        --------
        >>> BM25().terms("The cafés reported E-4012")
        ['cafe', 'report', 'e', '4012', 'e4012']
        """
        if not isinstance(text, str):
            raise TypeError(f"terms takes one string, not {text!r:.80}")
        analyzer = _analyzer(self.language)
        chunks = analyzer.spaced(text).split()
        return [term for chunk in chunks for term in analyzer.chunk_terms(chunk)]

    def read(self, objects: Any, first_row: int = 0) -> Batch:
        texts, single = read_strings(objects, first_row)
        return Batch(WordCounts.of_texts(texts, _analyzer(self.language)), single)

    def read_queries(self, queries: Any) -> Batch:
        texts, single = read_strings(queries)
        return Batch(QueryTerms(list(map(self._repeats, texts))), single)

    def _repeats(self, text: str) -> dict[bytes, float]:
        """How often a query has each of its terms."""
        analyzer = _analyzer(self.language)
        repeats: dict[bytes, float] = {}
        for chunk in analyzer.spaced(text).split():
            analyse = _cached_term_keys if len(chunk) <= _LONGEST_CACHED_CHUNK else _term_keys
            for term in analyse(analyzer, chunk):
                repeats[term] = repeats.get(term, 0) + 1
        return repeats

    def statistics(self, queries: Rows, segments: Iterable[tuple[Rows, Mask]]) -> KeywordStatistics:
        """What `weighted` needs to know of some segments, each given with its live rows."""
        frequencies = dict.fromkeys(chain.from_iterable(cast(QueryTerms, queries).queries), 0)
        n_texts = total_length = 0
        for objects, mask in segments:
            texts = cast(WordCounts, objects)
            live = texts.live_totals(mask)
            n_texts += live.n_rows
            total_length += live.total_length
            ranges = texts.vocabulary.ranges_of(frequencies)
            for term, (start, stop) in zip(frequencies, ranges, strict=True):
                if start < stop:
                    frequency = live.frequencies.item(start)
                    if not 0 <= frequency <= min(live.n_rows, live.total_length):
                        raise damaged(texts.origin, "a count of texts is impossible")
                    frequencies[term] += frequency
        return KeywordStatistics(n_texts, total_length, frequencies)

    def weighted(self, queries: Rows, statistics: KeywordStatistics) -> Rows:
        """The queries as searchers and `distances` take them."""
        n_texts = statistics.n_texts
        weighted = []
        for repeats in cast(QueryTerms, queries).queries:
            weights = [
                (count * math.log1p((n_texts - frequency + 0.5) / (frequency + 0.5)), term)
                for term, count in repeats.items()
                if (frequency := statistics.frequencies[term])
            ]
            weights.sort(reverse=True)
            weighted.append({term: weight for weight, term in weights})
        mean_length = statistics.total_length / n_texts if statistics.total_length else 1.0
        norm = LengthNorm(self.k1 * (1 - self.b), self.k1 * self.b / mean_length)
        return QueryTerms(weighted, norm)

    def load(self, arrays: Arrays) -> Rows:
        return WordCounts.from_arrays(arrays, _analyzer(self.language))

    def export(self, objects: Rows) -> Any:
        raise TypeError("BM25 keeps the words of a text, from which the text cannot be had again")

    def distances(
        self, queries: Rows, query: int, objects: Rows, rows: Array, cutoff: float = np.inf
    ) -> NDArray[np.float64]:
        texts = cast(WordCounts, objects)
        asked = cast(QueryTerms, queries).arrays_of_one(query, texts.vocabulary)
        return compiled_distances(asked, texts, frozen(np.ascontiguousarray(rows, np.int64)))

    @staticmethod
    def definition(queries: Rows, query: int, objects: Rows, rows: Array) -> NDArray[np.float64]:
        """`distances` in NumPy, to the last bit."""
        texts = cast(WordCounts, objects)
        asked = cast(QueryTerms, queries).arrays_of_one(query, texts.vocabulary)
        return plain_distances(asked, texts, rows)

    def settings(self) -> dict[str, Any]:
        # None would stand for a setting that is not known yet, and agree with any language.
        language = self.language or _NO_LANGUAGE
        return {"language": language, "k1": self.k1, "b": self.b, "analysis": ANALYSIS_VERSION}

    @classmethod
    def from_settings(cls, settings: dict[str, Any]) -> Distance:
        if settings["analysis"] != ANALYSIS_VERSION:
            raise StoreError(
                f"this index's texts were cut into words by version {settings['analysis']} of the "
                f"analysis, and this release has version {ANALYSIS_VERSION}; upgrade gemini-search"
            )
        language = None if settings["language"] == _NO_LANGUAGE else settings["language"]
        return cls(language, settings["k1"], settings["b"])

    def __repr__(self) -> str:
        return f"BM25(language={self.language!r}, k1={self.k1}, b={self.b})"
