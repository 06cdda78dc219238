"""Small workloads that make Numba compile, and so cache, the kernels that real ones need."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import numpy as np
import scipy.sparse

from gemini.index import Index
from gemini.metrics import DTW
from gemini.series import SeriesIndex

_COUNT = 3000


def _exercise(metric: Any, objects: Any) -> None:
    """Every kind of query, over an indexed segment and over fresh writes."""
    index = Index.build(objects, metric, metadata=[{"odd": row % 2} for row in range(_COUNT)])
    index.add(objects[:3])
    index.remove([1])
    for queries in (objects[:1], objects[:64]):
        radius = float(index.search(queries, k=3).distances.min())
        index.search(queries, where={"odd": 1})
        index.search(queries, among=[0, 2])
        index.range_search(queries, radius)
    index.explain(objects[:1])
    next(index.nearest(objects[:1]))
    index.pairs(radius)
    index.compact()


def _exercise_series(series: Any) -> None:
    for metric in ("euclidean", DTW(3)):
        index = SeriesIndex.build(series, 32, metric)
        index.range_search(series[:32], index.search(series[:32]).distances[-1])


def exercises(names: Sequence[str] = ()) -> dict[str, Callable[[], None]]:
    """The workloads of these names, or all of them."""
    rng = np.random.default_rng(0)
    walks = rng.standard_normal((_COUNT, 64), np.float32).cumsum(axis=1)
    codes = rng.integers(256, size=(_COUNT, 16), dtype=np.uint8)
    words = [
        "".join(chr(97 + code % 26) for code in row[: 3 + row[0] % 9]) for row in codes.tolist()
    ]
    sparse = scipy.sparse.csr_array(walks * (rng.random(walks.shape) < 0.2))
    dense = ("euclidean", "cosine", "inner_product", "manhattan", "chebyshev")
    known: dict[str, Callable[[], None]] = {
        **{name: partial(_exercise, name, walks) for name in dense},
        "hamming": partial(_exercise, "hamming", codes),
        "jaccard": partial(_exercise, "jaccard", [set(row) for row in codes.tolist()]),
        "levenshtein": partial(_exercise, "levenshtein", words),
        "sparse": partial(_exercise, "cosine", sparse),
        "dtw": partial(_exercise, DTW(3), walks),
        "series": partial(_exercise_series, walks.ravel()),
    }
    for name in set(names) - known.keys():
        raise ValueError(f"cannot warm up {name!r}; choose from {', '.join(known)}")
    return {name: known[name] for name in names or known}
