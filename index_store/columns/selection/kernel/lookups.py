"""One lookup in one sorted column: its spans of entries, and which rows have one of those."""

import numpy as np

from index_store.columns.selection.kernel.bits import WORD_BITS, add_mask, add_rows, fill, has_bit
from index_store.columns.selection.kernel.program import (
    FIRST_BOUND,
    GIVES_ALL,
    STOP_BOUND,
    Selecting,
    column_of,
)
from index_store.columns.selection.sorted_column import BUCKETS, NO_ENTRY, ColumnArrays
from index_store.native.integers import ceil_div
from index_store.native.intrinsics import prefetch
from index_store.native.jit import inlined, subroutine
from index_store.rows import Array

_AHEAD = 16  # A candidate's entry is fetched so many candidates before it is read.
_GAPS_AHEAD = 8  # The next bound is nearly always within so many mean gaps between bounds.


@inlined
def _is_below(work: Selecting, column: ColumnArrays, value: int, bound: int) -> bool:
    """Whether the key of a distinct value sorts before a bound."""
    key = column.text[column.key_starts[value] : column.key_stops[value]]
    limit = work.bound_text[work.bound_ends[bound] : work.bound_ends[bound + 1]]
    for at in range(min(len(key), len(limit))):
        if key[at] != limit[at]:
            return bool(key[at] < limit[at])
    return len(key) < len(limit)


@subroutine
def find_spans(work: Selecting, node: int, source: int) -> int:
    """Search a lookup's column for its bounds. Returns how many entries lie within them."""
    column = column_of(work, node, source)
    low = 0
    total = 0
    stop = work.nodes[node, STOP_BOUND]
    for bound in range(work.nodes[node, FIRST_BOUND], stop):
        high = len(column.key_starts)
        # A span often has one value, or runs to the end. Many spans lie close together.
        near = low + _GAPS_AHEAD * (high - low) // (stop - bound)
        if low + 1 < high and not _is_below(work, column, low + 1, bound):
            high = low + 1
        elif near < high and not _is_below(work, column, near, bound):
            high = near
        elif low < high and _is_below(work, column, high - 1, bound):
            low = high
        while low < high:
            middle = (low + high) // 2
            if _is_below(work, column, middle, bound):
                low = middle + 1
            else:
                high = middle
        work.entries[bound] = column.starts[low]
        if bound % 2:
            total += work.entries[bound] - work.entries[bound - 1]
    return total


@inlined
def _flip_before(column: ColumnArrays, entry: int, mask: Array) -> None:
    """Flip the bits of the rows of all the entries before one, by way of the nearest bucket."""
    step = column.bucket_entries
    bucket = BUCKETS if entry == len(column.rows) else (entry + step // 2) // step
    if bucket == BUCKETS and len(column.rows) == len(column.first_entries):  # Every row has one.
        for word in range(len(mask)):
            mask[word] = ~mask[word]
    elif bucket:
        earlier = column.unions[bucket]
        for word in range(len(mask)):
            mask[word] ^= earlier[word]
    for row in column.rows[min(entry, bucket * step) : max(entry, bucket * step)]:
        mask[np.uint64(row // WORD_BITS)] ^= 1 << row % WORD_BITS


@inlined
def _add_span(column: ColumnArrays, start: int, stop: int, mask: Array) -> None:
    """Add the rows of some entries to a mask that has only those of the column's other spans."""
    step = column.bucket_entries
    low = ceil_div(start, step)
    high = BUCKETS if stop == len(column.rows) else stop // step
    if not len(column.unions) or low >= high:
        add_rows(column.rows[start:stop], mask)
        return
    if not len(column.next_entries):
        _flip_before(column, start, mask)
        _flip_before(column, stop, mask)
        return
    add_rows(column.rows[start : low * step], mask)
    add_rows(column.rows[high * step : stop], mask)
    low += BUCKETS
    high += BUCKETS
    while low < high:
        if low % 2:
            add_mask(column.unions[low], mask)
        if high % 2:
            add_mask(column.unions[high - 1], mask)
        low = (low + 1) // 2
        high //= 2


@subroutine
def look_up_all(work: Selecting, node: int, source: int, mask: Array) -> None:
    """Write the mask of the rows that pass a lookup."""
    fill(mask, 0)
    for bound in range(work.nodes[node, FIRST_BOUND], work.nodes[node, STOP_BOUND], 2):
        _add_span(column_of(work, node, source), work.entries[bound], work.entries[bound + 1], mask)


@inlined
def _is_in_spans(ends: Array, entry: int) -> bool:
    """Whether an entry lies in one of the spans that the ascending `ends` start and stop."""
    if len(ends) == 2:
        return bool((ends[0] <= entry) & (entry < ends[1]))
    low = 0
    high = len(ends)
    while low < high:
        middle = (low + high) // 2
        if ends[middle] <= entry:
            low = middle + 1
        else:
            high = middle
    return low % 2 == 1


@subroutine
def look_up_candidates(
    work: Selecting, node: int, source: int, count: int, n_words: int, bits: Array
) -> None:
    """Write a bit for each candidate: whether it passes a lookup. A mask has `n_words`."""
    column = column_of(work, node, source)
    candidates = work.candidates
    ends = work.entries[work.nodes[node, FIRST_BOUND] : work.nodes[node, STOP_BOUND]]
    fill(bits, -1 if work.roles[node] == GIVES_ALL else 0)
    if work.roles[node] == GIVES_ALL or not work.most_rows[node]:
        return
    if not len(column.first_entries):
        mask = work.stack[len(work.stack) - 1][:n_words]
        look_up_all(work, node, source, mask)
        for at in range(count):
            bits[at // WORD_BITS] |= has_bit(mask, candidates[at]) << at % WORD_BITS
        return
    for at in range(count):
        prefetch(column.first_entries, candidates[min(at + _AHEAD, count - 1)])
        entry = column.first_entries[np.uint64(candidates[at])]
        if len(column.next_entries):
            while entry != NO_ENTRY and not _is_in_spans(ends, entry):
                entry = column.next_entries[entry]
        bits[at // WORD_BITS] |= np.int64(_is_in_spans(ends, entry)) << at % WORD_BITS
