"""The kernel's entry: it evaluates the program in each source, and gathers each segment's rows."""

from typing import Any

import numpy as np

from index_store.columns.selection.kernel.bits import (
    WORD_BITS,
    add_mask,
    add_rows,
    fill,
    has_bit,
    holds,
    keep_only,
    set_bit,
)
from index_store.columns.selection.kernel.lookups import find_spans, look_up_all, look_up_candidates
from index_store.columns.selection.kernel.program import (
    AND,
    COLUMNS,
    FIRST_BOUND,
    GIVES_ALL,
    GIVES_SOME,
    IDLE,
    LEFT,
    LOOKUP,
    NOT,
    OPERATOR,
    OR,
    ROW_BITS,
    ROWS_PER_LISTED,
    STOP_BOUND,
    Selecting,
    SourceArrays,
    column_of,
)
from index_store.native.integers import ceil_div
from index_store.native.intrinsics import count_bits, lowest_bit
from index_store.native.jit import inlined, kernel, subroutine
from index_store.native.reference import refer_to, table_entry
from index_store.rows import Array

_DIGIT_BITS = 8
_DIGITS = 1 << _DIGIT_BITS
_IN_MASK = -1  # In place of the length of a segment's list of results, once they are in its mask.


@inlined
def _estimate(work: Selecting, source: int, size: int) -> int:
    """Note for each node the most rows that can pass it. Returns that of the whole program."""
    nodes = work.nodes
    most_rows = work.most_rows
    for node in range(len(nodes)):
        operator = nodes[node, OPERATOR]
        if operator == LOOKUP:
            most_rows[node] = find_spans(work, node, source)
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
    fill(roles, IDLE)
    roles[len(nodes) - 1] = GIVES_ALL
    count = 0
    for node in range(len(nodes) - 1, -1, -1):
        operator = nodes[node, OPERATOR]
        left = nodes[node, LEFT]
        if roles[node] == IDLE:
            continue
        if operator == AND:
            is_left = work.most_rows[left] <= work.most_rows[node - 1]
            roles[left if is_left else node - 1] = roles[node]
        elif operator == OR:
            roles[left] = roles[node - 1] = GIVES_SOME
        else:  # No negation is narrow, so this is a lookup.
            rows = column_of(work, node, number).rows
            for bound in range(nodes[node, FIRST_BOUND], nodes[node, STOP_BOUND], 2):
                for row in rows[work.entries[bound] : work.entries[bound + 1]]:
                    work.candidates[np.uint64(count)] = row
                    count += holds(source.visible, row)
    return count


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
            look_up_candidates(work, node, source, n_candidates, n_words, bits)
        elif operator == LOOKUP:
            look_up_all(work, node, source, bits)
        elif operator == OR:
            add_mask(operand, bits)
        elif operator == AND:
            for word in range(length):
                bits[word] &= operand[word]
        else:
            for word in range(length):
                bits[word] = ~bits[word]


@inlined
def _move_to_mask(work: Selecting, n_listed: int, mask: Array) -> None:
    fill(mask, 0)
    add_rows(work.listed[:n_listed], mask)


@inlined
def _add_result(work: Selecting, row: int, n_listed: int, mask: Array) -> int:
    """Add a row to a segment's results. Returns the new length of their list, or `_IN_MASK`."""
    if n_listed == len(mask) * WORD_BITS // ROWS_PER_LISTED:
        _move_to_mask(work, n_listed, mask)
        n_listed = _IN_MASK
    if n_listed == _IN_MASK:
        set_bit(mask, row)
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
            if has_bit(bits, at):
                row = work.candidates[at]
                n_listed = _add_result(work, targets[row] if len(targets) else row, n_listed, mask)
        return n_listed
    if not len(targets):
        _evaluate(work, number, len(visible), 0, mask)
        keep_only(source.visible, mask)
        return _IN_MASK
    _evaluate(work, number, len(visible), 0, bits)
    for word in range(len(visible)):
        waiting = bits[word] & visible[word]
        while waiting:
            row = targets[word * WORD_BITS + lowest_bit(waiting)]
            n_listed = _add_result(work, row, n_listed, mask)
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
        fill(starts, 0)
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
        keep_only(own.wanted, mask)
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
        if holds(own.wanted, row) and (not count or row != work.listed[count - 1]):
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
