"""The search kernel's entry: it projects and codes the queries, and allocates working memory."""

from typing import NamedTuple

import numpy as np

from gemini.bounds.projection import (
    Projected,
    Projector,
    n_pieces,
    placed,
    project_piece,
    write_extras,
)
from gemini.search.collect.buffers import ResultBuffers
from gemini.search.collect.stats import Stats, count_time
from gemini.search.searchers.ladder import backoff, helpers
from gemini.search.searchers.ladder.codes import BLOCK, RUNG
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
    Segment,
)
from gemini.search.searchers.ladder.walk import walk
from index_store.native.dtypes import read_row
from index_store.native.intrinsics import (
    CACHE_LINE,
    atomic_add,
    atomic_read,
    nanoseconds,
    spin,
)
from index_store.native.jit import kernel, spliced
from index_store.native.simd import LANES
from index_store.rows import Array


class Ladder(NamedTuple):
    """Segments that share a projection, as the kernel sees them."""

    projector: Projector
    width: int
    head: int  # How many of the tree's coordinates are the projection's own.
    n_nodes: int
    first: Segment
    segments: Array  # As in `Search`.


@spliced
def _aligned(count: int) -> Array:
    """At least `count` float32 that start on a cache line."""
    padded = np.empty(count + LANES, np.float32)
    return padded[-np.int64(padded.ctypes.data) % CACHE_LINE // 4 :]


def shared_state(n_queries: int, n_rungs: int) -> Array:
    """What the threads of one search share. The queries' float32 coordinates end it."""
    return np.zeros(NEXT_INITIAL + n_queries * (1 + n_rungs * RUNG // 2), np.int64)


@spliced
def _project_together(
    projector: Projector, raw: Array, kind: int, shared: Array, role: int
) -> Projected:
    """Project the queries, sharing the pieces with the other threads.

    The leader takes them from the front and helpers from the back, so that each finds the same
    axes in its own cache as last time.
    """
    count, pieces, own, turn = len(raw), n_pieces(projector), 0, 0
    rows = placed(projector, raw, kind, True)
    coordinates = shared[NEXT_INITIAL + count :].view(np.float32).reshape(count, -1)
    while atomic_add(shared, PIECES_TAKEN, 1) < pieces:
        piece = pieces - 1 - atomic_add(shared, HELPED_PIECES, 1) if role == helpers.HELPER else own
        project_piece(projector, rows.points, piece, coordinates)
        atomic_add(shared, PIECES_DONE, 1)
        own += 1
    while atomic_read(shared, PIECES_DONE) < pieces:
        turn += 1
        spin(turn)
    extras = np.empty((count, 3), np.float32)
    write_extras(projector, rows, coordinates, extras)
    return Projected(coordinates, extras)


@kernel
def search_ladder(
    ladder: Ladder,
    raw: Array,
    kind: int,
    buffers: ResultBuffers,
    shared: Array,
    epoch: Array,
    stats: Stats,
    role: int,
) -> int:
    """Search for the queries `raw`, in a `role` of `helpers`. Returns the work done."""
    epoch_seen, began = helpers.arrive(role, epoch), nanoseconds(stats.clock)
    count, codes = len(raw), ladder.first.codes
    planes, layout, padded = len(codes.planes), codes.layout, count + -count % GROUP
    words = -(-max(4 * layout.split, 8 * layout.by_row) // LANES) * LANES
    encoded = EncodedQueries(
        ladder.projector.scaler,
        layout,
        np.empty((count, ladder.width)),
        _project_together(ladder.projector, raw, kind, shared, role),
        np.empty((count, LANES), np.float32),
        np.empty((planes + 1, count, RECORD), np.int32),
        np.empty((count, ROW_PARTS, words), np.int32),
        np.empty((count, FACTS)),
    )
    for query in range(count):
        read_row(raw[query], kind, ladder.width, encoded.vectors[query])
        prepare(encoded, query, ladder.head)
    count_time(stats, EMBED, began)
    scratch = Scratch(
        np.empty(BLOCK // LANES, np.int64),
        _aligned(BLOCK),
        np.empty(BLOCK, np.int64),
        np.empty(BLOCK),
        np.empty(padded, np.float32),
        np.empty(padded, np.float32),
        np.empty(GROUP, np.float32),
        _aligned(PAIR),
        np.empty(padded, np.uint16),
        np.empty(GROUP, np.uint16),
        np.empty(LANES, np.float32),
        np.empty((planes + 1, backoff.COLUMNS), np.int64),
    )
    for query in range(padded):
        scratch.near_runs[query] = scratch.limits[query] = scratch.norms_sq[query] = 0
    search = Search(ladder.first, ladder.segments, buffers, encoded, scratch, stats)
    keys, swept_from = np.empty(ladder.n_nodes, np.int64), np.empty(count, np.int64)
    has_joined = helpers.join(role, shared)
    if has_joined:
        atomic_add(shared, WORK_DONE, walk(search, shared, keys, swept_from))
    helpers.leave(role, has_joined, shared, epoch, epoch_seen)
    return int(shared[WORK_DONE])
