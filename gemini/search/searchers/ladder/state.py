"""The state of one thread while it searches the segments that share a projection."""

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

# The stages in `Search.stats`.
EMBED = 0
TREE = 1
FIRST_RUNG = 2  # The other rungs that are stored by leaf follow it.
BY_ROW = -2
REFINE = -1

# The last rows of `Scratch.waits`.
LOW_PLANES = -2
BOXES = -1

GROUP = 64  # The queries of a batch that share each load of codes: one for each bit of a mask.

# The counters that the threads of one search share.
PIECES_TAKEN = 0  # The pieces of the projection that any thread has started.
HELPED_PIECES = 1  # Those that helpers have started.
PIECES_DONE = 2
NEXT_BLOCK = 3  # The next block to sweep.
WORK_DONE = 4  # How many planes of leaves were read.
NEXT_INITIAL = 5  # From here on, the next initial run of each query.


class SegmentArrays(NamedTuple):
    """The tree, codes, objects and live rows of one segment, in the form that the kernel takes."""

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
    leaves: NDArray[np.int64]  # Those that a single query has not ruled out.
    # A point's squared length, less twice the products so far: [row in the block] for a single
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
    """One thread's search state: segments, encoded queries, result buffers and scratch space.

    Subroutines take it by reference.
    """

    first: SegmentArrays  # A reference, which gives the type of the table's entries.
    segments: NDArray[
        np.int64
    ]  # A table of every `SegmentArrays`, as `reference.py` lays them out.
    buffers: ResultBuffers
    encoded: EncodedQueries
    scratch: Scratch
    stats: Stats
