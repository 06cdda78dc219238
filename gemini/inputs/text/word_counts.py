"""Analysed texts as rows: for each, the numbers of its words in a vocabulary, and their counts."""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from functools import partial
from itertools import count
from typing import TYPE_CHECKING, Any, NamedTuple, Self

import numpy as np
from numpy.typing import NDArray

from gemini.inputs.text.chunks import ChunkNumbers
from gemini.inputs.text.vocabulary import Vocabulary, keys_of
from index_store.cache import cached_property
from index_store.columns import masks
from index_store.errors import damaged
from index_store.native.jit import frozen
from index_store.native.threads import parallel_map
from index_store.rows import (
    Allocate,
    Array,
    Arrays,
    Ragged,
    Rows,
    add_prefix,
    checked_array,
    strip_prefix,
)

if TYPE_CHECKING:
    from gemini.inputs.text.analysis import Analyzer

_BYTES_AT_ONCE = 1 << 21
_CHECKED_WORDS = 16  # So many are stemmed on loading, in case two stemmers claim one version.
_FEW_ENTRIES = 1 / 16  # Of a vocabulary's size. Fewer are renumbered by sorting them.
_HALF = np.uint64(32)  # Two uint32 are sorted as the halves of one uint64.


class TermCounts(NamedTuple):
    """How often each term occurs in each row that has it."""

    rows: NDArray[np.uint32]
    terms: NDArray[np.uint32]
    counts: NDArray[np.uint32]


class LiveTotals(NamedTuple):
    """What BM25 needs to know of the rows in a mask."""

    mask: masks.Mask
    n_rows: int
    total_length: int
    frequencies: NDArray[np.int32]  # For each term, how many of the rows have it.


def sorted_pairs(first: Array, second: Array) -> tuple[NDArray[np.uint32], NDArray[np.uint32]]:
    """Pairs of uint32 in ascending order. It is several times as quick as a stable `argsort`."""
    pairs = first.astype(np.uint64) << _HALF | second
    pairs.sort()
    return (pairs >> _HALF).astype(np.uint32), pairs.astype(np.uint32)


def _rows_of_entries(offsets: Array) -> NDArray[np.uint32]:
    return np.repeat(np.arange(len(offsets) - 1, dtype=np.uint32), np.diff(offsets))


def _starts_run(rows: Array, numbers: Array) -> NDArray[np.bool_]:
    """Whether each pair differs from the one before."""
    is_first = np.ones(len(rows), np.bool_)
    is_first[1:] = (numbers[1:] != numbers[:-1]) | (rows[1:] != rows[:-1])
    return is_first


def summed_by_term(rows: Array, terms: Array, counts: Array) -> TermCounts:
    """The counts of words as those of their terms. A row's words of one term are neighbours."""
    is_first = _starts_run(rows, terms)
    # Few entries are a second word of a term, and `reduceat` is slow on runs of one.
    later = np.flatnonzero(~is_first)
    summed = counts[is_first]
    np.add.at(summed, later - np.arange(1, len(later) + 1), counts[later])
    return TermCounts(rows[is_first], terms[is_first], summed)


def _pieces(texts: Sequence[str], analyzer: "Analyzer") -> Iterator[list[bytes]]:
    """The texts with their chunks set apart, a few megabytes at a time."""
    piece: list[bytes] = []
    size = 0
    for spaced in map(analyzer.spaced, texts):
        if size >= _BYTES_AT_ONCE:
            yield piece
            piece = []
            size = 0
        piece.append(spaced)
        size += len(spaced)
    yield piece


def _counted(chunk_words: Ragged, texts: Ragged) -> tuple[Ragged, Array]:
    """The entries and lengths of texts, given the words of each chunk and their chunks."""
    occurrences = chunk_words.take(texts.fields[0])
    offsets = occurrences.offsets[texts.offsets]
    rows, words = sorted_pairs(_rows_of_entries(offsets), occurrences.fields[0])
    starts = np.flatnonzero(_starts_run(rows, words))
    counts = np.diff(starts, append=len(words)).astype(np.uint32)
    entries = Ragged(starts.searchsorted(offsets), words[starts], counts)
    return entries, np.diff(offsets).astype(np.uint32)


def _vocabulary_of(words: Sequence[str], analyzer: "Analyzer") -> tuple[Vocabulary, Array]:
    spellings = Ragged.from_bytes(map(str.encode, words))
    return Vocabulary.of(keys_of(words, analyzer.terms(words)), spellings)


class WordCounts(Rows):
    """`entries` has each row's words, ascending, and their counts, whose sum is in `lengths`.

    The vocabulary has no word that no row has, so nothing of a removed text outlasts a merge.
    """

    is_restemmed = False  # Its terms, and their numbers, may not be those that were stored.

    def __init__(
        self, analyzer: "Analyzer", vocabulary: Vocabulary, entries: Ragged, lengths: Array
    ) -> None:
        self.analyzer = analyzer
        self.vocabulary = vocabulary
        self.entries = entries
        self.lengths = frozen(lengths)
        self._last_totals: LiveTotals | None = None

    @classmethod
    def of_texts(cls, texts: Sequence[str], analyzer: "Analyzer") -> Self:
        """The analysis of each text."""
        chunk_numbers = ChunkNumbers()
        pieces = parallel_map(chunk_numbers.of, list(_pieces(texts, analyzer)))
        places: dict[str, int] = defaultdict(count().__next__)
        found: list[int] = []
        offsets = [0]
        for chunk in chunk_numbers.known:
            found += map(places.__getitem__, analyzer.words(chunk))
            offsets.append(len(found))
        vocabulary, word_numbers = _vocabulary_of(list(places), analyzer)
        chunk_words = Ragged(np.array(offsets, np.int64), word_numbers[np.array(found, np.int64)])
        entries, lengths = zip(*parallel_map(partial(_counted, chunk_words), pieces), strict=True)
        return cls(analyzer, vocabulary, entries[0].concat(entries[1:]), np.concatenate(lengths))

    @classmethod
    def from_arrays(cls, arrays: Arrays, analyzer: "Analyzer") -> Self:
        """The inverse of `to_arrays`. Words that another stemmer stemmed are stemmed again."""
        vocabulary = Vocabulary.from_arrays(strip_prefix("vocabulary", arrays))
        entries = Ragged.from_arrays(arrays, np.uint32, np.uint32)
        lengths = checked_array(arrays, "lengths", np.uint32, len(entries))
        frequencies = checked_array(arrays, "vocabulary.frequencies", np.int32, len(vocabulary))
        version = checked_array(arrays, "vocabulary.stemmer", np.uint8, None).tobytes()
        stored = cls(analyzer, vocabulary, entries, lengths)
        if version != analyzer.stemmer_version.encode() or not stored._has_present_terms():
            return stored._restemmed()
        stored.frequencies = frequencies
        return stored

    def _has_present_terms(self) -> bool:
        vocabulary = self.vocabulary
        numbers = np.arange(0, len(vocabulary), len(vocabulary) // _CHECKED_WORDS + 1)
        words = vocabulary.words(numbers)
        return np.array_equal(keys_of(words, self.analyzer.terms(words)), vocabulary.keys[numbers])

    def _restemmed(self) -> Self:
        spelled = self.vocabulary.words(np.arange(len(self.vocabulary)))
        vocabulary, renumbered = _vocabulary_of(spelled, self.analyzer)
        offsets = self.entries.offsets
        words = renumbered.take(self.entries.fields[0], mode="clip")
        order = np.lexsort((words, _rows_of_entries(offsets)))
        entries = Ragged(offsets, words[order], self.entries.fields[1][order])
        restemmed = type(self)(self.analyzer, vocabulary, entries, self.lengths)
        restemmed.is_restemmed = True
        return restemmed

    def to_arrays(self) -> dict[str, Array]:
        stemmer = np.frombuffer(self.analyzer.stemmer_version.encode(), np.uint8)
        shared = {
            **self.vocabulary.to_arrays(),
            "frequencies": self.frequencies,
            "stemmer": stemmer,
        }
        return (
            self.entries.to_arrays() | {"lengths": self.lengths} | add_prefix("vocabulary", shared)
        )

    @property
    def origin(self) -> str:
        """The file that the rows are mapped from, which the entries name too."""
        return self.entries.origin

    @origin.setter
    def origin(self, origin: str) -> None:
        self.entries.origin = origin

    def __len__(self) -> int:
        return len(self.lengths)

    def __reduce__(self) -> tuple[Any, ...]:
        return self.from_arrays, (self.to_arrays(), self.analyzer)

    @property
    def nbytes(self) -> int:
        return self.vocabulary.nbytes + self.entries.nbytes + self.lengths.nbytes

    def take(self, rows: Array, allocate: Allocate = np.empty) -> Self:
        taken = self.entries.take(rows, allocate)
        words, counts = taken.fields
        if len(words) and words.max() >= len(self.vocabulary):
            raise damaged(self.origin, "a text has a word that its vocabulary lacks")
        if len(words) < _FEW_ENTRIES * len(self.vocabulary):
            used, places = np.unique(words, return_inverse=True)
            words = places.astype(np.uint32)
        else:
            is_used = np.zeros(len(self.vocabulary), np.bool_)
            is_used[words] = True
            used = np.flatnonzero(is_used)
            if len(used) < len(is_used):
                renumbered = (np.cumsum(is_used) - 1).astype(np.uint32)
                words = renumbered.take(words, out=allocate(words.shape, np.uint32), mode="clip")
        entries = Ragged(taken.offsets, words, counts)
        return type(self)(self.analyzer, self.vocabulary.take(used), entries, self.lengths[rows])

    def concat(self, others: Sequence[Self], allocate: Allocate = np.empty) -> Self:
        parts = (self, *others)
        vocabulary, numbers = Vocabulary.union([part.vocabulary for part in parts])
        first, *rest = (
            Ragged(part.entries.offsets, renumbered[words], counts)
            for part, renumbered in zip(parts, numbers, strict=True)
            for words, counts in [part.entries.fields]
        )
        lengths = np.concatenate([part.lengths for part in parts])
        return type(self)(self.analyzer, vocabulary, first.concat(rest, allocate), lengths)

    def term_counts(self, rows: Array | None = None) -> TermCounts:
        """The terms of all rows, or of the given ones numbered from 0, by row and then by term."""
        entries = self.entries if rows is None else self.entries.take(rows)
        words, counts = entries.fields
        owners = _rows_of_entries(entries.offsets)
        terms = self.vocabulary.term_numbers.take(words, mode="clip")
        return summed_by_term(owners, terms, counts)

    @cached_property
    def frequencies(self) -> NDArray[np.int32]:
        """For each term, how many rows have it."""
        terms = self.term_counts().terms
        return np.bincount(terms, minlength=len(self.vocabulary)).astype(np.int32)

    def live_totals(self, mask: masks.Mask) -> LiveTotals:
        """The totals of a mask. Only the rows in which it differs from the last one are read."""
        last = self._last_totals
        if last is None:
            whole = int(self.lengths.sum(dtype=np.int64))
            last = LiveTotals(masks.full(len(self)), len(self), whole, self.frequencies)
        if last.mask is not mask:
            last = self._adjusted(last, masks.to_rows(last.mask & ~mask), -1)
            last = self._adjusted(last, masks.to_rows(mask & ~last.mask), +1)._replace(mask=mask)
            self._last_totals = last
        return last

    def _adjusted(self, totals: LiveTotals, rows: Array, sign: int) -> LiveTotals:
        if not len(rows):
            return totals
        frequencies = totals.frequencies.copy()
        np.add.at(frequencies, self.term_counts(rows).terms, np.int32(sign))
        return totals._replace(
            n_rows=totals.n_rows + sign * len(rows),
            total_length=totals.total_length + sign * int(self.lengths[rows].sum(dtype=np.int64)),
            frequencies=frequencies,
        )
