"""The search kernel's entry: each thread lays out its memory, codes the queries, and walks."""

from typing import Any, NamedTuple

import numpy as np

from gemini.bounds.projection import (
    Placed,
    Projected,
    Projector,
    n_pieces,
    place_rows,
    project_piece,
    write_extras,
)
from gemini.search.collect.buffers import LiveRows, ResultBuffers
from gemini.search.collect.stats import Stats, count_time
from gemini.search.searchers.ladder import backoff, helpers
from gemini.search.searchers.ladder.codes import BLOCK, PLANE_WORDS, RUNG_WORDS
from gemini.search.searchers.ladder.leaves import PAIR
from gemini.search.searchers.ladder.queries import FACTS, RECORD, ROW_PARTS, EncodedQueries, prepare
from gemini.search.searchers.ladder.state import (
    EMBED,
    GROUP,
    HELPED_PIECES,
    NEXT_INITIAL,
    PIECES_DONE,
    PIECES_TAKEN,
    WORK_DONE,
    Scratch,
    Search,
    SegmentArrays,
)
from gemini.search.searchers.ladder.walk import walk
from index_store.native.arena import arena_at, take
from index_store.native.dtypes import read_row
from index_store.native.integers import round_up
from index_store.native.intrinsics import (
    CACHE_LINE,
    address,
    atomic_add,
    atomic_read,
    nanoseconds,
    spin,
)
from index_store.native.jit import inlined, kernel, subroutine
from index_store.native.reference import dereference, refer_to, write_entry
from index_store.native.simd import LANES
from index_store.rows import Array

AS_HELPER = -1  # In place of the number of helpers. The other arguments then only give their types.
_WORD_BYTES = 8  # Memory is allocated as int64.


class Ladder(NamedTuple):
    """A projection, as the kernel sees it."""

    projector: Projector
    width: int
    n_axes: int  # With their padding.
    head: int  # How many of the tree's coordinates are the projection's own.
    first: Any  # A reference to the `SegmentArrays` of a segment that has this projection.


class Job(NamedTuple):
    """One search, as all its threads see it."""

    ladder: Any  # A reference to a `Ladder`.
    segments: Array  # As in `Search`.
    n_nodes: int  # Of all their trees.
    raw: Array
    kind: int
    buffers: ResultBuffers
    stats: Stats
    shared: Array  # The counters of `state.py`, and then the queries' float32 coordinates.


@inlined
def _encoded_in(arena: Any, job: Job) -> EncodedQueries:
    """Take the arrays for the coded queries from an arena. The threads share the coordinates."""
    ladder = job.ladder
    codes = job.ladder.first.codes
    count = len(job.raw)
    words = round_up(max(PLANE_WORDS * codes.layout.split, RUNG_WORDS * codes.layout.by_row), LANES)
    common = arena_at(address(job.shared, NEXT_INITIAL + count))
    return EncodedQueries(
        ladder.projector.scaler,
        codes.layout,
        take(arena, (count, ladder.width), np.float64),
        Projected(
            take(common, (count, ladder.n_axes), np.float32), take(arena, (count, 3), np.float32)
        ),
        take(arena, (count, LANES), np.float32),
        take(arena, (len(codes.planes) + 1, count, RECORD), np.int32),
        take(arena, (count, ROW_PARTS, words), np.int32),
        take(arena, (count, FACTS), np.float64),
    )


@inlined
def _scratch_in(arena: Any, job: Job) -> Scratch:
    """Take one thread's scratch space from an arena."""
    count = len(job.raw)
    width = len(job.ladder.projector.scaler.centre)
    padded = round_up(count, GROUP)
    return Scratch(
        placed=Placed(
            take(arena, (count, width), np.float32),
            take(arena, (count,), np.float64),
            take(arena, (count,), np.float64),
            take(arena, (width,), np.float64),
        ),
        nodes=take(arena, (job.n_nodes,), np.int64),
        swept_from=take(arena, (count,), np.int64),
        leaves=take(arena, (BLOCK // LANES,), np.int64),
        sums=take(arena, (BLOCK,), np.float32),
        survivors=take(arena, (BLOCK,), np.int64),
        distances=take(arena, (BLOCK,), np.float64),
        limits=take(arena, (padded,), np.float32),
        norms_sq=take(arena, (padded,), np.float32),
        ceilings=take(arena, (GROUP,), np.float32),
        pair_norms_sq=take(arena, (PAIR,), np.float32),
        near_runs=take(arena, (padded,), np.uint16),
        near_leaves=take(arena, (GROUP,), np.uint16),
        gaps=take(arena, (LANES,), np.float32),
        waits=take(arena, (len(job.ladder.first.codes.planes) + 2, backoff.COLUMNS), np.int64),
    )


@subroutine
def _search_in(arena: Any, job: Job) -> Search:
    """Take one thread's search state from an arena. Nothing is written to it yet."""
    encoded = _encoded_in(arena, job)
    scratch = _scratch_in(arena, job)
    return Search(job.ladder.first, job.segments, job.buffers, encoded, scratch, job.stats)


@subroutine
def _words_per_thread(job: Job) -> int:
    """The size of one thread's arena, with room to skip to the start of a cache line."""
    arena = arena_at(0)
    _search_in(arena, job)
    return int(arena[0] + 2 * CACHE_LINE) // _WORD_BYTES


@inlined
def _project_together(search: Search, job: Job, is_helper: bool) -> None:
    """Project the queries, sharing the pieces with the other threads.

    The leader takes them from the front and helpers from the back, so that each finds the same
    axes in its own cache as last time.
    """
    projector = job.ladder.projector
    shared = job.shared
    placed = search.scratch.placed
    coordinates = search.encoded.projected.coordinates
    pieces = n_pieces(projector)
    own = 0
    turn = 0
    place_rows(projector, job.raw, job.kind, True, placed)
    while atomic_add(shared, PIECES_TAKEN, 1) < pieces:
        piece = pieces - 1 - atomic_add(shared, HELPED_PIECES, 1) if is_helper else own
        project_piece(projector, placed.points, piece, coordinates)
        atomic_add(shared, PIECES_DONE, 1)
        own += 1
    while atomic_read(shared, PIECES_DONE) < pieces:
        turn += 1
        spin(turn)
    write_extras(projector, placed, coordinates, search.encoded.projected.extras)


@subroutine
def _work(job: Job, memory: Array, seat: int) -> int:
    """Do one thread's share of a job. Returns the work done."""
    began = nanoseconds(job.stats.clock)
    search = refer_to(_search_in(arena_at(address(memory, (seat, 0))), job))
    _project_together(search, job, seat > 0)
    for query in range(len(job.raw)):
        read_row(job.raw[query], job.kind, job.ladder.width, search.encoded.vectors[query])
        prepare(search.encoded, query, job.ladder.head)
    count_time(job.stats, EMBED, began)
    work_done = walk(search, job.shared)
    atomic_add(job.shared, WORK_DONE, work_done)
    return work_done


@subroutine
def _lead(job: Job, memory: Array, board: Array) -> int:
    """Offer a job to helpers, and work on it. Returns the work that all threads did."""
    seats = helpers.post(board, (job, memory), len(memory) - 1)
    _work(job, memory, 0)
    helpers.withdraw(board, seats)
    return int(job.shared[WORK_DONE])


@subroutine
def _help(alike: tuple[Job, Array], board: Array) -> int:
    """Work on others' jobs for as long as they keep coming. Returns the work done."""
    work_done = 0
    seat = helpers.take_seat(board, 0)
    while seat:
        job, memory = helpers.posted_job(board, alike)
        work_done += _work(job, memory, seat)
        seat = helpers.take_seat(board, helpers.leave_seat(board))
    return work_done


@subroutine
def _copy_segment(
    table: Array, row: int, fixed: Any, live_rows: LiveRows, first_block: int
) -> None:
    nodes = dereference(fixed.nodes)
    codes = dereference(fixed.codes)
    computer = dereference(fixed.computer)
    segment = SegmentArrays(nodes, codes, computer, live_rows, first_block, fixed.advice)
    write_entry(table, (row, 0), segment)


@kernel
def list_segment(table: Array, row: int, fixed: Any, live_rows: LiveRows, first_block: int) -> None:
    """Write a row of `Search.segments`: the `SegmentArrays` at `fixed`, with a query's live rows.

    That is several times as quick as passing all its arrays from Python for each new filter.
    """
    _copy_segment(table, row, fixed, live_rows, first_block)


@kernel
def search_ladder(
    ladder: Any,
    segments: Array,
    n_nodes: int,
    raw: Array,
    kind: int,
    board: Array,
    n_helpers: int,
    buffers: ResultBuffers,
    stats: Stats,
) -> int:
    """Search for the queries `raw`, or serve others' searches `AS_HELPER`. Returns the work done.

    The leader allocates for its helpers too, so that none can fail once it has a seat.
    """
    n_axes = 0 if n_helpers == AS_HELPER else ladder.n_axes
    counters = NEXT_INITIAL + len(raw)
    coordinate_words = len(raw) * (n_axes // 2)  # Two float32 fill a word.
    shared = np.zeros(counters + coordinate_words + CACHE_LINE // _WORD_BYTES, np.int64)
    job = Job(ladder, segments, n_nodes, raw, kind, buffers, stats, shared)
    if n_helpers == AS_HELPER:
        return _help((job, np.empty((0, 0), np.int64)), board)
    return _lead(job, np.empty((n_helpers + 1, _words_per_thread(job)), np.int64), board)
