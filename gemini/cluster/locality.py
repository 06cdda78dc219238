"""An order for a large batch in which like queries come together, and so share cached objects."""

from typing import Any

import numpy as np

from gemini.embeddings import PCA
from gemini.search.executor import TILE
from index_store.native.threads import spans
from index_store.rows import Array
from index_store.trees import PackedTree

_AXES, _SAMPLE = 8, 64


def like_together(queries: Any) -> Array | None:
    """The order; None for a small batch, or one that is not an array of numbers."""
    if not isinstance(queries, np.ndarray) or queries.dtype == bool or len(queries) <= 2 * TILE:
        return None
    points = queries
    if queries.shape[1] > _AXES:
        axes = PCA(_AXES).fit(queries[:: len(queries) // _SAMPLE])
        points = np.vstack([axes.transform(queries[span]) for span in spans(len(queries), TILE)])
    return PackedTree.arrange(points)
