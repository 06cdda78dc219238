"""Edit distance, 64 rows of the table to a machine word (Myers, 1999; Hyyrö, 2003).

Neighbouring cells of the table differ by -1, 0 or 1, so a column is two bit masks. The query is cut
into strips of 64 letters, and each strip hands the next the differences along its bottom edge.

A string is a row of code points in NFC. If it was given in another form, that form follows, and
then `ORIGINAL_MARK` plus the length in NFC.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from index_store.native.jit import inlined, subroutine
from index_store.rows import Array

ORIGINAL_MARK = 0x110000  # Above every code point.
STRIP = 64
_SLOTS = 256
_ONE = np.uint64(1)


class Strings(NamedTuple):
    """Strings as kernels see them."""

    offsets: NDArray[np.int64]
    codes: NDArray[np.uint32]


class Pattern(NamedTuple):
    """One thread's working memory: a hash table of where each letter is in a strip, and an edge."""

    keys: NDArray[np.uint32]
    places: NDArray[np.uint64]  # 0 in a free slot.
    edge: NDArray[np.int8]


def new_pattern(queries: Strings, query: int | None = None) -> Pattern:
    """Working memory for one of the queries, or for any."""
    size = len(queries.codes) if query is None else np.diff(queries.offsets[query : query + 2])[0]
    return Pattern(
        np.empty(_SLOTS, np.uint32), np.empty(_SLOTS, np.uint64), np.empty(size, np.int8)
    )


@inlined
def span_of(strings: Strings, row: int) -> slice:
    """Where in `codes` a string's NFC form is."""
    start, stop = strings.offsets[row], strings.offsets[row + 1]
    if start < stop and strings.codes[stop - 1] >= ORIGINAL_MARK:
        stop = min(stop, start + strings.codes[stop - 1] - ORIGINAL_MARK)
    return slice(start, stop)


def normal_spans(strings: Strings, rows: Array) -> tuple[Array, Array]:
    """`span_of` each of the rows, in NumPy, as starts and lengths."""
    starts, stops = strings.offsets[rows], strings.offsets[1:][rows]
    lengths = stops - starts
    filled = np.flatnonzero(lengths)
    marks = strings.codes[stops[filled] - 1].astype(np.int64) - ORIGINAL_MARK
    marked = filled[marks >= 0]
    lengths[marked] = np.minimum(lengths[marked], marks[marks >= 0])
    return starts, lengths


@inlined
def _slot(pattern: Pattern, letter: int) -> int:
    slot = letter & (_SLOTS - 1)
    while pattern.keys[slot] != letter and pattern.places[slot]:
        slot = (slot + 1) & (_SLOTS - 1)
    return slot


@subroutine
def learn(pattern: Pattern, letters: Array) -> None:
    """Fill the table from the first strip of `letters`."""
    for slot in range(_SLOTS):
        # A free slot is keyed by its Latin-1 letter, whose look-up then has no branch to guess.
        pattern.keys[slot], pattern.places[slot] = slot, 0
    for place in range(min(len(letters), STRIP)):
        slot = _slot(pattern, letters[place])
        pattern.keys[slot] = letters[place]
        pattern.places[slot] |= _ONE << np.uint64(place)


@inlined
def _next_column(
    matches: np.uint64, rises: np.uint64, falls: np.uint64, above: int, last: np.uint64
) -> tuple[np.uint64, np.uint64, int]:
    """The next column's vertical differences, and the horizontal one in row `last`.

    `above` is the horizontal difference in the row above the strip.
    """
    matches |= np.uint64(above < 0)
    same_as_diagonal = (((matches & rises) + rises) ^ rises) | matches | falls
    grew, shrank = falls | ~(same_as_diagonal | rises), rises & same_as_diagonal
    below = np.int64(grew >> last & _ONE) - np.int64(shrank >> last & _ONE)
    grew, shrank = grew << _ONE | np.uint64(above > 0), shrank << _ONE | np.uint64(above < 0)
    return shrank | ~(same_as_diagonal | grew), grew & same_as_diagonal, below  # type: ignore[return-value]


@inlined
def _short_distance(pattern: Pattern, length: int, text: Array) -> int:
    rises, falls, last, distance = ~np.uint64(0), np.uint64(0), np.uint64(length - 1), length
    for letter in text:
        matches = pattern.places[_slot(pattern, letter)]
        rises, falls, below = _next_column(matches, rises, falls, 1, last)
        distance += below
    return distance


@subroutine
def _banded_distance(pattern: Pattern, down: Array, across: Array, band: int) -> int:
    """The distance if it is at most `band`, and otherwise more than `band`.

    A path of that cost stays within `band` of the diagonal. Cells farther out are taken to grow
    by 1 per step, which is never too little.
    """
    edge = pattern.edge[: len(across)]
    edge[:] = 1
    for top in range(0, len(down), STRIP):
        learn(pattern, down[top:])
        rises, falls, last = ~np.uint64(0), np.uint64(0), np.uint64(min(len(down) - top, STRIP) - 1)
        for column in range(max(top - band, 0), min(top + STRIP + band, len(across))):
            matches = pattern.places[_slot(pattern, across[column])]
            rises, falls, edge[column] = _next_column(matches, rises, falls, edge[column], last)
    distance = len(down)
    for step in edge:
        distance += step
    return distance


@subroutine
def edit_distance(pattern: Pattern, query: Array, text: Array, cutoff: float) -> int:
    """The distance, or any number above a `cutoff` that it exceeds. `learn` the query first."""
    gap = abs(len(query) - len(text))
    if gap > cutoff or not len(query) or not len(text):
        return gap
    if len(query) <= STRIP:
        return _short_distance(pattern, len(query), text)
    widest = int(min(cutoff, len(query) + len(text)))
    # A narrow band first: it settles near-duplicates in linear time, and caps the next band.
    band = min(gap + STRIP, widest)
    while True:
        distance = _banded_distance(pattern, text, query, band)
        if distance <= band or band == widest:
            return distance
        band = min(4 * band, widest, distance)
