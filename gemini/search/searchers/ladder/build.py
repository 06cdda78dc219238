"""Laying out a segment for the ladder, in two passes over the objects."""

from typing import cast

import numpy as np

from gemini.bounds.projection import ERROR, TAIL, Projection, project
from gemini.bounds.pruning import survivors_by_group
from gemini.search.searchers.base import Built
from gemini.search.searchers.ladder.codes import (
    BLOCK,
    LEAF_WORDS,
    PLANE_WORDS,
    RUN,
    RUNG,
    Codes,
    Layout,
    encode,
    row_words,
)
from gemini.search.searchers.ladder.fit import Fit
from index_store.native.integers import ceil_div
from index_store.native.simd import LANES
from index_store.native.threads import parallel_map, spans
from index_store.rows import Array, Arrays, Dense, Rows, add_prefix, checked_array
from index_store.trees import PackedTree
from index_store.workspace import Workspace

_SAMPLE = 1024
_FEWEST_TO_JUDGE = _SAMPLE // 8  # Fewer objects get the plainest layout.
_HIGH_PLANE_LOOSENESS = 0.1
_LONG_RUNG = 0.6  # A first rung is long if its squared length is this share of a squared cutoff.
_CENTRE_SAMPLE = 64  # A block's centre is the median of about this many points.
_LEAST_BY_LEAF = 2
_SHARE_BY_ROW = 0.008  # Rungs are stored by leaf until at most this share of a sample survives.
_CROWDED_SHARE = 0.25  # If more survives all high planes, the low ones are stored by leaf too.


def tree_axes(bound: Projection) -> tuple[int, int]:
    """How many of the projection's axes the tree holds, and how many it has in all."""
    head = min(bound.n_axes, LANES - 1)
    if bound.n_coordinates > head:
        return head, head + 1  # The last is the length of all the other coordinates.
    return head, head


def layout_for(bound: Projection, objects: Rows) -> Layout:
    """How to store the rungs, judged by how a sample of the objects prunes."""
    rungs = ceil_div(bound.n_axes, RUNG)
    if rungs == 1 or len(objects) < _FEWEST_TO_JUDGE:
        return Layout(1, rungs - 1, 0)
    coordinates, extras = project(bound.projector, objects.sample(_SAMPLE), False)
    points = np.column_stack([coordinates, extras[:, TAIL]])
    points[~(extras[:, ERROR] < 1)] = 0  # A typical point's length is 1, so these are far out.
    left, cutoff_sq = survivors_by_group(points, points[:, :-1], 1, _HIGH_PLANE_LOOSENESS)
    shares = left / len(points)
    if shares[-1] > _CROWDED_SHARE:
        return Layout(rungs, 0, 0)
    by_leaf = min(max(int((shares > _SHARE_BY_ROW).sum()) + 1, _LEAST_BY_LEAF), rungs)
    # A high plane alone says little of a rung that is long beside the distances of neighbours.
    first_rung_sq = np.median(np.square(points[:, :RUNG]).sum(axis=1))
    whole = 1 if first_rung_sq > _LONG_RUNG * cutoff_sq else 0
    return Layout(whole, by_leaf - whole, rungs - by_leaf)


def code_shapes(layout: Layout, count: int) -> dict[str, tuple[tuple[int, ...], type]]:
    """The shape and dtype of each array of `Codes`."""
    whole, split, by_row = layout
    leaves = ceil_div(count, RUN) * LANES
    sides = whole + split + 1 if by_row else whole + split
    return {
        "planes": ((2 * whole + split, leaves * LEAF_WORDS), np.int32),
        "rows": ((count * row_words(layout) + LANES,), np.int32),
        "sides": ((sides, leaves * LANES), np.float32),
        "norms_sq": ((leaves * LANES,), np.float32),
        "errors": ((leaves,), np.float32),
        "centres": ((ceil_div(count, BLOCK), RUNG), np.float32),
    }


def load_codes(bound: Projection, count: int, arrays: Arrays) -> Codes:
    """The codes among the arrays that `build_ladder` gave."""
    layout = Layout(*checked_array(arrays, "layout", np.int64, 3).tolist())
    rungs = ceil_div(bound.n_axes, RUNG)
    if min(layout) < 0 or layout.by_row >= rungs or sum(layout) != rungs:
        raise ValueError(f"{bound.n_axes} axes cannot have the {layout}")
    forms = code_shapes(layout, count).items()
    return Codes(layout, *(checked_array(arrays, name, x, *shape) for name, (shape, x) in forms))


def arrange(bound: Projection, objects: Rows, is_query: bool, workspace: Workspace) -> Array:
    """The tree's order, which needs only the first 16 axes and the length of the rest."""
    head, axes = tree_axes(bound)
    projector = bound.projector._replace(panels=bound.projector.panels[:1], keeps_tail=axes > head)
    points = workspace.allocate((len(objects), LANES), np.float32)

    def place(span: slice) -> None:
        coordinates, extras = project(projector, objects.part(span), is_query, LANES)
        coordinates[:, head] = np.hypot(coordinates[:, -1], extras[:, TAIL])
        points[span] = coordinates
        workspace.advance("arranging", span.stop, len(objects))

    parallel_map(place, spans(len(objects), BLOCK))
    return PackedTree.arrange(points)


def code_objects(
    bound: Projection, objects: Rows, layout: Layout, workspace: Workspace
) -> tuple[Codes, PackedTree]:
    """The codes and the tree of objects that are in the tree's order."""
    count = len(objects)
    head, axes = tree_axes(bound)
    codes = Codes(layout, *(workspace.allocate(*x) for x in code_shapes(layout, count).values()))
    # The padding is read, so it must be set.
    codes.planes[:, -LANES * LEAF_WORDS :] = 0
    codes.sides[:, -RUN:] = 0
    codes.norms_sq[-RUN:] = 0
    codes.rows[-LANES:] = 0
    codes.errors[:] = 0
    lows, highs = np.empty((2, ceil_div(count, LANES), LANES), np.float32)

    def code_block(span: slice) -> None:
        points = project(bound.projector, objects.part(span), False)
        few = points.coordinates[:: len(points.coordinates) // _CENTRE_SAMPLE + 1, :RUNG]
        codes.centres[span.start // BLOCK] = np.sort(few, axis=0)[len(few) // 2]
        spare = np.empty(PLANE_WORDS, np.int32), *np.empty((2, LANES), np.float32)
        encode(points, span.start, head, codes, (lows, highs), spare)
        workspace.advance("coding", span.stop, count)

    parallel_map(code_block, spans(count, BLOCK))
    return codes, PackedTree.from_leaves(lows[:, :axes], highs[:, :axes], count)


def build_ladder(
    bound: Projection, objects: Rows, layout: Layout, fit: Fit, workspace: Workspace
) -> Built:
    """The objects in the tree's order, with their codes and the tree."""
    order = arrange(bound, objects, False, workspace)
    objects = cast(Dense, objects).take(order, workspace.allocate)
    codes, tree = code_objects(bound, objects, layout, workspace)
    arrays = add_prefix("tree", tree.to_arrays()) | add_prefix("fit", fit.to_arrays())
    return Built(order, objects, codes._asdict() | arrays | {"layout": np.array(layout, np.int64)})
