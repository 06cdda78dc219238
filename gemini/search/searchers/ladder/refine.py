"""The true distances of the candidates that a block's codes leave."""

import numpy as np

from gemini.metrics.families.dense import distance_while_fetching
from gemini.search.collect import node_heap
from gemini.search.collect.buffers import append, collect, reserve
from gemini.search.collect.stats import count_rows, count_time
from gemini.search.searchers.ladder.queries import code_limit
from gemini.search.searchers.ladder.rows import finish_bounds, query_of, row_of
from gemini.search.searchers.ladder.state import BY_ROW, REFINE, Search, SegmentArrays
from index_store.native.integers import one_if
from index_store.native.intrinsics import CACHE_LINE, nanoseconds, prefetch
from index_store.native.jit import inlined, subroutine
from index_store.native.paging import is_cold, request_row

_BYTES_AHEAD = 6144  # A candidate is fetched about this many bytes before it is measured.
_ROWS_AHEAD = 16  # It is never fetched more than this many rows before.
_NO_ROW = -1


@inlined
def _is_near(search: Search, key: int) -> bool:
    """Whether a candidate's bound is still within its query's cutoff."""
    return bool(node_heap.priority_of(key) <= search.scratch.limits[np.uint64(query_of(key))])


@inlined
def _rows_ahead(segment: SegmentArrays, count: int, is_best_first: bool) -> int:
    """How many candidates are on their way while one is measured."""
    if is_cold(segment.computer.advice):
        return min(_ROWS_AHEAD, count) if is_best_first else count
    wanted: int = max(_BYTES_AHEAD // segment.computer.objects.shape[1], 1)
    return min(wanted, _ROWS_AHEAD, count)


@inlined
def _fetch_candidate(
    search: Search, segment: SegmentArrays, block: int, slot: int, is_best_first: bool, n_bytes: int
) -> int:
    """Settle which candidate has a slot, and start fetching its rank and its first bytes.

    Returns its row, or `_NO_ROW` if there is none or it is no longer near.
    """
    keys = search.scratch.survivors
    objects = segment.computer.objects
    if slot < 0:
        return _NO_ROW
    key = node_heap.pop(keys, slot + 1) if is_best_first else keys[np.uint64(slot)]
    if not _is_near(search, key):
        return _NO_ROW
    row = row_of(key, block)
    request_row(segment.computer.advice, objects, row)
    for at in range(0, min(objects.shape[1], n_bytes), CACHE_LINE):
        prefetch(objects, (row, at))
    prefetch(objects, (row, objects.shape[1] - 1))
    prefetch(segment.live_rows.ranks, row)
    return row


@inlined
def _measure_one(
    search: Search, segment: SegmentArrays, block: int, slot: int, upcoming: int
) -> None:
    """Take a candidate's true distance. A kNN search collects it at once, to tighten its cutoff."""
    scratch = search.scratch
    buffers = search.buffers
    key = scratch.survivors[np.uint64(slot)]
    query = query_of(key)
    row = row_of(key, block)
    vector = search.encoded.vectors[np.uint64(query)]
    cutoff = buffers.cutoffs[np.uint64(query)]
    upcoming = row if upcoming == _NO_ROW else upcoming
    distance = distance_while_fetching(segment.computer, vector, row, cutoff, upcoming)
    if buffers.k:
        collect(buffers, segment.live_rows, query, row, distance)
        scratch.limits[query] = code_limit(search.encoded, query, buffers.cutoffs[query])
    else:
        scratch.distances[np.uint64(slot)] = distance


@inlined
def _measure(
    search: Search, segment: SegmentArrays, block: int, count: int, is_best_first: bool
) -> int:
    """Measure the candidates, from the last slot to the first. Returns how many it took.

    If `is_best_first`, their keys are sorted as by heapsort, but only as far as they are needed.
    """
    keys = search.scratch.survivors
    lead = _rows_ahead(segment, count, is_best_first)
    measured = 0
    if is_best_first:
        node_heap.heapify(keys, count)
    for slot in range(count - 1, count - 1 - lead, -1):
        _fetch_candidate(search, segment, block, slot, is_best_first, _BYTES_AHEAD)
    for slot in range(count - 1, -1, -1):
        is_wanted = not search.buffers.k or _is_near(search, keys[np.uint64(slot)])
        if is_best_first and not is_wanted:
            break
        n_bytes = 0 if is_wanted else _BYTES_AHEAD  # Measuring one row fetches the upcoming one.
        upcoming = _fetch_candidate(search, segment, block, slot - lead, is_best_first, n_bytes)
        if is_wanted:
            _measure_one(search, segment, block, slot, upcoming)
            measured += 1
    return measured


@inlined
def _append_hits(search: Search, segment: SegmentArrays, block: int, count: int) -> None:
    """Report those of a range search's candidates that are within the radius, in one piece."""
    keys = search.scratch.survivors
    distances = search.scratch.distances
    buffers = search.buffers
    found = 0
    live_rows = segment.live_rows
    for at in range(count):
        keys[np.uint64(found)] = keys[at]
        distances[np.uint64(found)] = distances[at]
        found += one_if(distances[at] <= buffers.cutoffs[np.uint64(query_of(keys[at]))])
    first = reserve(buffers, found) if found else 0
    for at in range(found):
        position = live_rows.base + live_rows.ranks[np.uint64(row_of(keys[at], block))]
        append(buffers, first + at, query_of(keys[at]), distances[at], position)


@subroutine
def refine(
    search: Search, segment: SegmentArrays, block: int, count: int, is_one_query: bool
) -> None:
    """Collect those of a block's `count` listed survivors that are within their cutoffs."""
    began = nanoseconds(search.stats.clock)
    k = search.buffers.k
    candidates = finish_bounds(search, segment, block, count)
    count_rows(search.stats, BY_ROW, count, candidates)
    began = count_time(search.stats, BY_ROW, began)
    measured = _measure(search, segment, block, candidates, is_one_query and k > 0)
    if not k:
        _append_hits(search, segment, block, candidates)
    count_rows(search.stats, REFINE, measured, 0)
    count_time(search.stats, REFINE, began)
