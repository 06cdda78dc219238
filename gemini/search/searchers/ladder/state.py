"""What one thread works with while it searches the segments of one projection."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from gemini.bounds.projection import Placed
from gemini.metrics.families.dense import DistanceComputer
from gemini.search.collect.buffers import LiveRows, ResultBuffers
from gemini.search.collect.stats import Stats
from gemini.search.searchers.ladder.codes import Codes
from gemini.search.searchers.ladder.queries import EncodedQueries
from index_store.trees.packed import Nodes

# The stages in `Search.stats`. The rungs stored by leaf follow the tree, and these two come last.
EMBED, TREE, FIRST_RUNG, BY_ROW, REFINE = 0, 1, 2, -2, -1
LOW_PLANES, BOXES = -2, -1  # The last rows of `Scratch.waits`.
GROUP = 64  # The queries of a batch that share each load of codes: one for each bit of a mask.

# The counters that the threads of one search share: three for the pieces of the projection, the
# next block to sweep, the summed work and, for each query, the next of its initial runs.
PIECES_TAKEN, HELPED_PIECES, PIECES_DONE, NEXT_BLOCK, WORK_DONE, NEXT_INITIAL = range(6)


class Segment(NamedTuple):
    """One segment as the kernel sees it."""

    nodes: Nodes
    codes: Codes
    computer: DistanceComputer
    live_rows: LiveRows
    first_block: int  # How many blocks the segments before it have.
    advice: NDArray[np.int64]  # For `paging.request`, on the codes and the boxes.


class Scratch(NamedTuple):
    """One thread's working memory. From `leaves` on, it serves one block at a time."""

    placed: Placed  # The queries, on their way to being projected.
    nodes: NDArray[np.int64]  # A `node_heap` of the tree's nodes.
    swept_from: NDArray[np.int64]  # [query]: the key of the first run that was not an initial one
    leaves: NDArray[np.int64]  # Those that a lone query has not ruled out.
    # A point's squared length, less twice the products so far: [row in the block] for a lone
    # query, and [query in the group * 32 + point of the pair] for a group.
    sums: NDArray[np.float32]
    survivors: NDArray[np.int64]  # Keys of `node_heap`, as `list_survivors` makes them.
    distances: NDArray[np.float64]  # Theirs, in a range search.
    limits: NDArray[np.float32]  # [query]: its `code_limit`
    norms_sq: NDArray[np.float32]  # [query]: the squared length of its codes
    ceilings: NDArray[np.float32]  # [query in the group]: its `ceiling` for one pair of leaves
    pair_norms_sq: NDArray[np.float32]  # [point of that pair]
    near_runs: NDArray[np.uint16]  # [query]: a bit for each run of the block
    near_leaves: NDArray[np.uint16]  # [query in the group]: a bit for each leaf of one run
    gaps: NDArray[np.float32]  # [child of one node]
    waits: NDArray[np.int64]  # For `backoff`: a row for each plane stored by leaf, and two more.


class Search(NamedTuple):
    """All of it. It is passed on by reference."""

    first: Segment  # A reference, which gives the type of the table's entries.
    segments: NDArray[np.int64]  # A table of every `Segment`, as `reference.py` lays them out.
    buffers: ResultBuffers
    encoded: EncodedQueries
    scratch: Scratch
    stats: Stats
