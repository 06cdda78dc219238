"""A filter's plan followed in one compiled call, for all the segments of a snapshot.

The plan is a *program*: its nodes in postfix order, evaluated on a stack of bit sets. If its
narrowest lookups leave few candidates, the bits stand for those, and the other lookups are asked
only about them. Otherwise the bits stand for all rows, and come from the columns' stored masks.
"""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from index_store.columns.selection.sorted_column import BUCKETS, NO_ENTRY, ColumnArrays
from index_store.native.integers import ceil_div
from index_store.native.intrinsics import count_bits, lowest_bit, prefetch
from index_store.native.jit import inlined, kernel, subroutine
from index_store.native.reference import refer_to, reference_at, table_entry
from index_store.rows import Array

LOOKUP, AND, OR, NOT = range(4)
# The fields of a node. AND and OR name their left operand. Their right one is the node before, like
# that of NOT. A lookup has the numbers of its first bound and of the one after its last, and then
# for each source the address of its column.
OPERATOR, LEFT, FIRST_BOUND, STOP_BOUND, COLUMNS = range(5)
# Testing a candidate costs about as much as the masks of so many rows. Candidates and results are
# listed if they are fewer than one row in so many.
ROWS_PER_LISTED = 256

WORD_BITS = 64
ROW_BITS = 32
ROWS_PER_LISTED = 256  # Testing a candidate costs about as much as the masks of so many rows.
_AHEAD = 16
_GAPS_AHEAD = 8  # The next bound is nearly always within so many mean gaps between bounds.
_DIGIT_BITS = 8
_DIGITS = 1 << _DIGIT_BITS
# What a node does for the candidates: nothing, it gives some of them, or it gives them all.
_IDLE, _GIVES_SOME, _GIVES_ALL = range(3)
_IN_MASK = -1  # In place of the length of a segment's list of results, once they are in its mask.


class MaskedRows(NamedTuple):
    """A `RowSet` as the kernel sees it."""

    words: NDArray[np.int64]
    n_full_words: int  # So many of the first words have every bit set, and need no reading.


class SourceArrays(NamedTuple):
    """A `MetadataSource` as the kernel sees it. A segment's are neighbours, its own the first."""

    size: int
    visible: MaskedRows
    wanted: MaskedRows  # Of its segment's rows.
    targets: NDArray[np.int32]  # Empty for a segment's own metadata.


class Selecting(NamedTuple):
    """The arguments and the working memory of one call."""

    nodes: NDArray[np.int64]  # [node, field]
    bound_text: NDArray[np.uint8]
    bound_ends: NDArray[np.int64]  # Bound b lies between items b and b + 1.
    alike: Any  # A reference to a `ColumnArrays`, which gives their type.
    entries: NDArray[np.int64]  # [bound]: the first entry at or above it
    most_rows: NDArray[np.int64]  # [node]
    roles: NDArray[np.int64]  # [node]
    stack: NDArray[np.int64]  # [level, word], with a last level to spare
    candidates: NDArray[np.int32]
    listed: NDArray[np.int32]  # One segment's results, while they are few.
    digit_starts: NDArray[np.int64]


@inlined
def _column(work: Selecting, node: int, source: int) -> ColumnArrays:
    column: ColumnArrays = reference_at(work.nodes[node, COLUMNS + source], work.alike)
    return column


@inlined
def _has_bit(mask: Array, row: int) -> int:
    bit: int = mask[np.uint64(row // WORD_BITS)] >> row % WORD_BITS & 1
    return bit


@inlined
def _holds(rows: MaskedRows, row: int) -> int:
    return 1 if row < rows.n_full_words * WORD_BITS else _has_bit(rows.words, row)


@inlined
def _keep_only(rows: MaskedRows, mask: Array) -> None:
    words = rows.words[rows.n_full_words :]
    rest = mask[rows.n_full_words :]
    for word in range(len(words)):
        rest[word] &= words[word]


@inlined
def _set_bit(mask: Array, row: int) -> None:
    mask[np.uint64(row // WORD_BITS)] |= 1 << row % WORD_BITS


@inlined
def _fill(words: Array, word: int) -> None:
    for at in range(len(words)):
        words[at] = word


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
def _find_spans(work: Selecting, node: int, source: int) -> int:
    """Search a lookup's column for its bounds. Returns how many entries lie within them."""
    column = _column(work, node, source)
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
def _estimate(work: Selecting, source: int, size: int) -> int:
    """Note for each node the most rows that can pass it. Returns that of the whole program."""
    nodes = work.nodes
    most_rows = work.most_rows
    for node in range(len(nodes)):
        operator = nodes[node, OPERATOR]
        if operator == LOOKUP:
            most_rows[node] = _find_spans(work, node, source)
        elif operator == AND:
            most_rows[node] = min(most_rows[nodes[node, LEFT]], most_rows[node - 1])
        elif operator == OR:
            most_rows[node] = most_rows[nodes[node, LEFT]] + most_rows[node - 1]
        else:
            most_rows[node] = size
    return int(most_rows[len(nodes) - 1])


@subroutine
def _gather_candidates(work: Selecting, number: int, source: SourceArrays) -> int:
    """List the visible rows of the narrowest lookups, which hold all that pass, and count them."""
    nodes = work.nodes
    roles = work.roles
    _fill(roles, _IDLE)
    roles[len(nodes) - 1] = _GIVES_ALL
    count = 0
    for node in range(len(nodes) - 1, -1, -1):
        operator = nodes[node, OPERATOR]
        left = nodes[node, LEFT]
        if roles[node] == _IDLE:
            continue
        if operator == AND:
            is_left = work.most_rows[left] <= work.most_rows[node - 1]
            roles[left if is_left else node - 1] = roles[node]
        elif operator == OR:
            roles[left] = roles[node - 1] = _GIVES_SOME
        else:  # No negation is narrow, so this is a lookup.
            rows = _column(work, node, number).rows
            for bound in range(nodes[node, FIRST_BOUND], nodes[node, STOP_BOUND], 2):
                for row in rows[work.entries[bound] : work.entries[bound + 1]]:
                    work.candidates[np.uint64(count)] = row
                    count += _holds(source.visible, row)
    return count


@inlined
def _add_rows(rows: Array, mask: Array) -> None:
    for row in rows:
        _set_bit(mask, row)


@inlined
def _add_mask(other: Array, mask: Array) -> None:
    for word in range(len(mask)):
        mask[word] |= other[word]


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
        _add_rows(column.rows[start:stop], mask)
        return
    if not len(column.next_entries):
        _flip_before(column, start, mask)
        _flip_before(column, stop, mask)
        return
    _add_rows(column.rows[start : low * step], mask)
    _add_rows(column.rows[high * step : stop], mask)
    low += BUCKETS
    high += BUCKETS
    while low < high:
        if low % 2:
            _add_mask(column.unions[low], mask)
        if high % 2:
            _add_mask(column.unions[high - 1], mask)
        low = (low + 1) // 2
        high //= 2


@subroutine
def _look_up_all(work: Selecting, node: int, source: int, mask: Array) -> None:
    """Write the mask of the rows that pass a lookup."""
    _fill(mask, 0)
    for bound in range(work.nodes[node, FIRST_BOUND], work.nodes[node, STOP_BOUND], 2):
        _add_span(_column(work, node, source), work.entries[bound], work.entries[bound + 1], mask)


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
def _look_up_candidates(
    work: Selecting, node: int, source: int, count: int, n_words: int, bits: Array
) -> None:
    """Write a bit for each candidate: whether it passes a lookup. A mask has `n_words`."""
    column = _column(work, node, source)
    candidates = work.candidates
    ends = work.entries[work.nodes[node, FIRST_BOUND] : work.nodes[node, STOP_BOUND]]
    _fill(bits, -1 if work.roles[node] == _GIVES_ALL else 0)
    if work.roles[node] == _GIVES_ALL or not work.most_rows[node]:
        return
    if not len(column.first_entries):
        mask = work.stack[len(work.stack) - 1][:n_words]
        _look_up_all(work, node, source, mask)
        for at in range(count):
            bits[at // WORD_BITS] |= _has_bit(mask, candidates[at]) << at % WORD_BITS
        return
    for at in range(count):
        prefetch(column.first_entries, candidates[min(at + _AHEAD, count - 1)])
        entry = column.first_entries[np.uint64(candidates[at])]
        if len(column.next_entries):
            while entry != NO_ENTRY and not _is_in_spans(ends, entry):
                entry = column.next_entries[entry]
        bits[at // WORD_BITS] |= np.int64(_is_in_spans(ends, entry)) << at % WORD_BITS


@subroutine
def _evaluate(work: Selecting, source: int, n_words: int, n_candidates: int, bottom: Array) -> None:
    """Write to `bottom` a bit for each candidate or, with none, for each row: whether it passes."""
    length = ceil_div(n_candidates, WORD_BITS) if n_candidates else n_words
    level = -1
    for node in range(len(work.nodes)):
        operator = work.nodes[node, OPERATOR]
        if operator == LOOKUP:
            level += 1
        elif operator != NOT:
            level -= 1
        bits = work.stack[level][:length] if level else bottom[:length]
        operand = work.stack[level + 1][:length]
        if operator == LOOKUP and n_candidates:
            _look_up_candidates(work, node, source, n_candidates, n_words, bits)
        elif operator == LOOKUP:
            _look_up_all(work, node, source, bits)
        elif operator == OR:
            _add_mask(operand, bits)
        elif operator == AND:
            for word in range(length):
                bits[word] &= operand[word]
        else:
            for word in range(length):
                bits[word] = ~bits[word]


@inlined
def _move_to_mask(work: Selecting, n_listed: int, mask: Array) -> None:
    _fill(mask, 0)
    _add_rows(work.listed[:n_listed], mask)


@inlined
def _add_result(work: Selecting, row: int, n_listed: int, mask: Array) -> int:
    """Add a row to a segment's results. Returns the new length of their list, or `_IN_MASK`."""
    if n_listed == len(mask) * WORD_BITS // ROWS_PER_LISTED:
        _move_to_mask(work, n_listed, mask)
        n_listed = _IN_MASK
    if n_listed == _IN_MASK:
        _set_bit(mask, row)
        return _IN_MASK
    work.listed[np.uint64(n_listed)] = row
    return n_listed + 1


@subroutine
def _select_in(
    work: Selecting, number: int, source: SourceArrays, n_listed: int, mask: Array
) -> int:
    """Add the rows of one source that pass to its segment's results, as `_add_result` does."""
    visible = source.visible.words
    targets = source.targets
    bits = work.stack[0]
    most_rows = _estimate(work, number, source.size)
    if most_rows * ROWS_PER_LISTED < source.size:
        count = _gather_candidates(work, number, source)
        if count:
            _evaluate(work, number, len(visible), count, bits)
        for at in range(count):
            if _has_bit(bits, at):
                row = work.candidates[at]
                n_listed = _add_result(work, targets[row] if len(targets) else row, n_listed, mask)
        return n_listed
    if not len(targets):
        _evaluate(work, number, len(visible), 0, mask)
        _keep_only(source.visible, mask)
        return _IN_MASK
    _evaluate(work, number, len(visible), 0, bits)
    for word in range(len(visible)):
        waiting = bits[word] & visible[word]
        while waiting:
            n_listed = _add_result(
                work, targets[word * WORD_BITS + lowest_bit(waiting)], n_listed, mask
            )
            waiting &= waiting - 1
    return n_listed


@inlined
def _sort_listed(work: Selecting, count: int, size: int) -> None:
    """A radix sort of the listed rows, which are below `size`."""
    rows = work.listed[:count]
    spare = work.candidates
    starts = work.digit_starts
    is_sorted = True
    for at in range(1, count):
        is_sorted &= rows[at - 1] <= rows[at]
    shift = 0
    while not is_sorted and size >> shift:
        _fill(starts, 0)
        for row in rows:
            starts[(row >> shift) % _DIGITS + 1] += 1
        for digit in range(_DIGITS):
            starts[digit + 1] += starts[digit]
        for row in rows:
            digit = (row >> shift) % _DIGITS
            spare[starts[digit]] = row
            starts[digit] += 1
        for at in range(count):
            rows[at] = spare[at]
        shift += _DIGIT_BITS


@subroutine
def _finish(work: Selecting, n_listed: int, own: SourceArrays, mask: Array, rows: Array) -> int:
    """Count a segment's wanted results. A few are listed in `rows`, which overlays `mask`."""
    size = own.size
    count = 0
    if n_listed == _IN_MASK:
        _keep_only(own.wanted, mask)
        for word in range(len(mask)):
            count += count_bits(mask[word])
        if count * ROWS_PER_LISTED >= size:
            return count
        n_listed = 0
        for word in range(len(mask)):
            waiting = mask[word]
            while waiting:
                work.listed[np.uint64(n_listed)] = word * WORD_BITS + lowest_bit(waiting)
                waiting &= waiting - 1
                n_listed += 1
    _sort_listed(work, n_listed, size)
    count = 0
    for row in work.listed[:n_listed]:
        if _holds(own.wanted, row) and (not count or row != work.listed[count - 1]):
            work.listed[count] = row
            count += 1
    if count * ROWS_PER_LISTED >= size:
        _move_to_mask(work, count, mask)
        return count
    for at in range(count):
        rows[at] = work.listed[at]
    return count


@subroutine
def _select_all(fields: Selecting, first: Any, sources: Array, results: Any, counts: Array) -> None:
    work = refer_to(fields)
    words, rows = results
    number = 0
    start = 0
    for segment in range(len(counts)):
        own = table_entry(sources, (number, 0), first)
        mask = words[start : start + len(own.visible.words)]
        n_listed = 0
        source = own
        while True:
            n_listed = _select_in(work, number, source, n_listed, mask)
            number += 1
            if number == len(sources):
                break
            source = table_entry(sources, (number, 0), first)
            if not len(source.targets):
                break
        counts[segment] = _finish(work, n_listed, own, mask, rows[start * WORD_BITS // ROW_BITS :])
        start += len(mask)


@kernel
def select(
    program: Array,
    n_nodes: int,
    depth: int,
    bound_text: Array,
    alike: Any,
    first: Any,
    sources: Array,
    n_words: int,
    results: Array,
    counts: Array,
) -> None:
    """Write for each segment how many rows pass, and those rows, as a list or as a mask.

    `program` has the nodes and then the bounds' ends, and needs a stack of `depth`. `sources` is a
    table of `SourceArrays`, whose longest mask has `n_words`. `results` has the room of a mask for
    each segment, end to end.
    """
    n_fields = n_nodes * (COLUMNS + len(sources))
    most_candidates = n_words * WORD_BITS // ROWS_PER_LISTED + 1
    fields = Selecting(
        nodes=program[:n_fields].reshape(n_nodes, COLUMNS + len(sources)),
        bound_text=bound_text,
        bound_ends=program[n_fields:],
        alike=alike,
        entries=np.empty(len(program) - n_fields, np.int64),
        most_rows=np.empty(n_nodes, np.int64),
        roles=np.empty(n_nodes, np.int64),
        stack=np.empty((depth + 1, n_words), np.int64),
        candidates=np.empty(most_candidates, np.int32),
        listed=np.empty(most_candidates, np.int32),
        digit_starts=np.empty(_DIGITS + 1, np.int64),
    )
    _select_all(fields, first, sources, (results.view(np.int64), results), counts)
