"""Laying out a segment for the ladder, in two passes over the objects."""

from typing import cast

import numpy as np

from gemini.bounds.projection import TAIL, Projection, project
from gemini.search.searchers.base import Built
from gemini.search.searchers.ladder.codes import BLOCK, LEAF_PAIRS, RUN, RUNG, Codes, encode
from index_store.native.simd import LANES
from index_store.native.threads import parallel_map, spans
from index_store.rows import Array, Dense, Rows, add_prefix
from index_store.trees import PackedTree
from index_store.write.workspace import Workspace


def tree_axes(bound: Projection) -> tuple[int, int]:
    """How many of the projection's axes the tree holds, and how many it has in all."""
    head = min(bound.n_axes, LANES - 1)
    return head, head + (bound.n_coordinates > head)


def code_shapes(bound: Projection, count: int) -> list[tuple[tuple[int, ...], type]]:
    """The shape and dtype of each array of `Codes`."""
    rungs, leaves = -(-bound.n_axes // RUNG), -(-count // RUN) * LANES
    return [
        ((rungs, leaves * LEAF_PAIRS), np.uint16),
        ((rungs, leaves * LANES), np.float32),
        ((leaves * LANES,), np.float32),
        ((leaves,), np.float32),
        ((-(-count // BLOCK), RUNG), np.float32),
    ]


def arrange(bound: Projection, objects: Rows, is_query: bool, workspace: Workspace) -> Array:
    """The tree's order, which needs only the first 16 axes and the length of the rest."""
    head, axes = tree_axes(bound)
    projector = bound.projector._replace(panels=bound.projector.panels[:1], keeps_tail=axes > head)
    points = workspace.allocate((len(objects), LANES), np.float32)

    def place(span: slice) -> None:
        coordinates, extras = project(projector, objects.part(span), is_query)
        coordinates[:, head] = np.hypot(coordinates[:, -1], extras[:, TAIL])
        points[span] = coordinates
        workspace.advance("arranging", span.stop, len(objects))

    parallel_map(place, spans(len(objects), BLOCK))
    return PackedTree.arrange(points)


def build_ladder(bound: Projection, objects: Rows, workspace: Workspace) -> Built:
    """The objects in the tree's order, with their codes and the tree."""
    count, (head, axes) = len(objects), tree_axes(bound)
    order = arrange(bound, objects, False, workspace)
    objects = cast(Dense, objects).take(order, workspace.allocate)
    codes = Codes(*(workspace.allocate(*form) for form in code_shapes(bound, count)))
    codes.pairs[:, -LANES * LEAF_PAIRS :] = codes.sides[:, -RUN:] = codes.norms_sq[-RUN:] = 0
    codes.slacks[:] = 0
    lows, highs = np.empty((2, -(-count // LANES), LANES), np.float32)

    def code_block(span: slice) -> None:
        points = project(bound.projector, objects.part(span), False)
        few = points.coordinates[:: len(points.coordinates) // 64 + 1, :RUNG]
        codes.centres[span.start // BLOCK] = np.sort(few, axis=0)[len(few) // 2]
        spare = np.empty(LANES, np.int32), *np.empty((2, LANES), np.float32)
        encode(points, span.start, head, codes, (lows, highs), spare)
        workspace.advance("coding", span.stop, count)

    parallel_map(code_block, spans(count, BLOCK))
    tree = PackedTree.from_leaves(lows[:, :axes], highs[:, :axes], count)
    return Built(order, objects, codes._asdict() | add_prefix("tree", tree.to_arrays()))
