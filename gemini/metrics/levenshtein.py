"""Levenshtein distance on Unicode strings."""

import unicodedata
from itertools import pairwise
from typing import Any, cast

import numpy as np
from numpy.typing import NDArray

from gemini.inputs.strings import read_strings
from gemini.metrics.base import Batch, Distance
from gemini.metrics.kernels.myers import (
    ORIGINAL_MARK,
    Pattern,
    Strings,
    edit_distance,
    learn,
    new_pattern,
    span_of,
)
from index_store.errors import DamagedStoreError
from index_store.native.jit import frozen, kernel
from index_store.rows import Array, Arrays, Ragged, Rows, offsets_of

_CODEC = ("utf-32-le", "surrogatepass")  # File names can hold lone surrogates.


def as_strings(rows: Rows) -> Strings:
    """The rows that `Levenshtein` reads or loads, for a kernel."""
    ragged = cast(Ragged, rows)
    return Strings(ragged.offsets, ragged.fields[0])


def _as_rows(texts: list[str]) -> Ragged:
    stored, marks = texts, {}
    if not all(map(str.isascii, texts)):
        stored = [unicodedata.normalize("NFC", text) for text in texts]
        for row, (normal, text) in enumerate(zip(stored, texts, strict=True)):
            if normal != text:
                stored[row], marks[row] = f"{normal}{text}\0", ORIGINAL_MARK + len(normal)
    offsets = offsets_of(np.fromiter(map(len, stored), np.int64, len(stored)))
    codes = np.frombuffer("".join(stored).encode(*_CODEC), "<u4").astype(np.uint32)
    for row, mark in marks.items():
        codes[offsets[row + 1] - 1] = mark
    return Ragged(offsets, codes)


def _original(stored: Array) -> str:
    if len(stored) and stored[-1] >= ORIGINAL_MARK:
        stored = stored[int(stored[-1]) - ORIGINAL_MARK : -1]
    return stored.astype("<u4").tobytes().decode(*_CODEC)


@kernel
def _measure_rows(
    pattern: Pattern, asked: Any, objects: Strings, rows: Array, cutoff: float, out: Array
) -> None:
    queries, query = asked
    letters = queries.codes[span_of(queries, query)]
    learn(pattern, letters)
    for at in range(len(rows)):
        out[at] = edit_distance(pattern, letters, objects.codes[span_of(objects, rows[at])], cutoff)


class Levenshtein(Distance):
    """The fewest insertions, deletions and substitutions of code points, both strings in NFC."""

    name = "levenshtein"
    aliases = ("edit",)
    is_metric = True

    @staticmethod
    def definition(query: Array, codes: Array, starts: Array, lengths: Array) -> Array:
        """The distance from a query's letters to each `codes[start : start + length]`, in NumPy.

        It is the textbook table, filled a row at a time, with the strings' tables side by side.
        """
        firsts = offsets_of(lengths + 1)  # Each table has a first column, for the empty prefix.
        table = np.repeat(np.arange(len(lengths)), lengths + 1)
        row = np.arange(firsts[-1]) - firsts[table]
        letters = np.zeros(len(row), codes.dtype)
        letters[row > 0] = codes[(starts[table] + row - 1)[row > 0]]
        # An insertion costs 1 per column, and crossing into the next table more than it could save.
        slope = np.arange(len(row)) + table * len(query)
        for done, letter in enumerate(query, 1):
            row[1:] = np.minimum(row[1:] + 1, row[:-1] + (letters[1:] != letter))
            row[firsts[:-1]] = done
            row = np.minimum.accumulate(row - slope) + slope
        distances: Array = row[firsts[1:] - 1].astype(np.float64)
        return distances

    def read(self, objects: Any, first_row: int = 0) -> Batch:
        texts, single = read_strings(objects, first_row)
        return Batch(_as_rows(texts), single)

    def load(self, arrays: Arrays) -> Rows:
        return Ragged.from_arrays(arrays, np.uint32)

    def export(self, objects: Rows) -> list[str]:
        offsets, codes = as_strings(objects)
        try:
            return [_original(codes[start:stop]) for start, stop in pairwise(offsets.tolist())]
        except UnicodeDecodeError:
            raise DamagedStoreError(f"{objects.origin} is damaged: it holds no text") from None

    def distances(
        self, queries: Rows, query: int, objects: Rows, rows: Array, cutoff: float = np.inf
    ) -> NDArray[np.float64]:
        asked, distances = (as_strings(queries), int(query)), np.empty(len(rows))
        rows, stored = frozen(np.ascontiguousarray(rows, np.int64)), as_strings(objects)
        _measure_rows(new_pattern(*asked), asked, stored, rows, float(cutoff), distances)
        return distances
