"""The form of a program, and what the kernel works with while it follows one."""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from index_store.columns.selection.kernel.bits import (
    MaskedRows,
)
from index_store.columns.selection.sorted_column import ColumnArrays
from index_store.native.jit import inlined
from index_store.native.reference import reference_at

LOOKUP, AND, OR, NOT = range(4)
# The fields of a node. AND and OR name their left operand. Their right one is the node before, like
# that of NOT. A lookup has the numbers of its first bound and of the one after its last, and then
# for each source the address of its column.
OPERATOR, LEFT, FIRST_BOUND, STOP_BOUND, COLUMNS = range(5)
# Testing a candidate costs about as much as the masks of so many rows. Candidates and results are
# listed if they are fewer than one row in so many.
ROWS_PER_LISTED = 256
ROW_BITS = 32  # Of a listed row.
# The role of a node for the candidates: none, it gives some of them, or it gives them all.
IDLE, GIVES_SOME, GIVES_ALL = range(3)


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
def column_of(work: Selecting, node: int, source: int) -> ColumnArrays:
    """The column of a lookup in one source."""
    column: ColumnArrays = reference_at(work.nodes[node, COLUMNS + source], work.alike)
    return column
