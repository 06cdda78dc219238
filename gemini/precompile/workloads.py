"""Small workloads that compile, and so cache, the kernels that real ones need."""

from collections.abc import Callable
from contextlib import suppress
from functools import partial
from typing import Any

import numpy as np

from gemini.bounds.products import PRODUCT_BOUNDS
from gemini.index import Index
from gemini.metrics import DTW, Mahalanobis, Minkowski
from gemini.metrics.base import Distance
from gemini.metrics.registry import resolve_metric
from gemini.search import readiness
from gemini.search.collect.buffers import LiveRows
from gemini.search.collect.collector import Collector
from gemini.search.plain.refiners import CompiledRefiner
from gemini.search.plain.vectors import ProductScan
from index_store.columns import masks
from index_store.native import loading
from index_store.native.jit import frozen
from index_store.rows import Array

_COUNT, _WIDTH = 3000, 64


def _walks() -> Array:
    return np.random.default_rng(0).standard_normal((_COUNT, _WIDTH), np.float32).cumsum(axis=1)


def _codes() -> Array:
    return np.random.default_rng(0).integers(256, size=(_COUNT, 16), dtype=np.uint8)


def _words() -> list[str]:
    rows = _codes().tolist()
    return ["".join(chr(97 + code % 26) for code in row[: 3 + row[0] % 9]) for row in rows]


def _texts() -> list[str]:
    return [" ".join(f"w{code}" for code in row) for row in _codes().tolist()]


def _sets() -> list[set[int]]:
    return [set(row) for row in _codes().tolist()]


def _places() -> Array:
    return np.random.default_rng(0).uniform(-1, 1, (_COUNT, 2))


def _exercise_collector() -> None:
    """The searches that are written in Python hand over what they find through it."""
    row = frozen(np.zeros(1, np.int32))
    Collector(1, 1).collect(LiveRows(masks.full(1), row, 0), 0, row, row)


def _exercise_product_scan(metric: Distance, objects: Any) -> None:
    """It takes over only from a search that turns out slow."""
    if type(metric) in PRODUCT_BOUNDS:
        rows = metric.read(objects).rows
        live_rows = LiveRows(masks.full(1), frozen(np.zeros(1, np.int32)), 0)
        ProductScan(metric, rows, CompiledRefiner).search(rows, live_rows, Collector(1, 1))


def _exercise(metric: Any, make: Callable[[], Any]) -> None:
    """Every kind of query, over an indexed segment and then over fresh writes too."""
    objects = make()
    index = Index.build(objects, metric, metadata=[{"odd": row % 2} for row in range(_COUNT)])
    index.search(objects[:1])
    index.add(objects[:3])
    index.remove([1])
    for queries in (objects[:1], objects[:200]):
        radius = float(index.search(queries, k=3).distances.min())
        index.search(queries, where={"odd": 1})
        index.search(queries, among=[0, 2])
        index.range_search(queries, radius)
    index.explain(objects[:1])
    next(index.nearest(objects[:1]))
    index.pairs(radius)
    index.add(objects[:300])
    index.search(objects[:1])
    index.compact()
    _exercise_collector()
    _exercise_product_scan(resolve_metric(metric).adapted_to(objects), objects[:1])


def _exercise_keywords() -> None:
    """A segment's postings, and the scan of fresh writes."""
    texts = _texts()
    index = Index.build(texts, "bm25", metadata=[{"odd": row % 2} for row in range(_COUNT)])
    index.add(texts[:3])
    for queries in (texts[:1], texts[:200]):
        index.search(queries, where={"odd": 1})
        index.range_search(queries, -1)
    _exercise_collector()


def _exercise_sparse() -> None:
    from scipy.sparse import csr_array

    kept = np.random.default_rng(0).random((_COUNT, _WIDTH)) < 0.2
    for metric in ("cosine", "euclidean"):
        _exercise(metric, lambda: csr_array(_walks() * kept))


def _exercise_series() -> None:
    from gemini.series import SeriesIndex

    series = _walks().ravel()
    for metric in ("euclidean", DTW(3)):
        index = SeriesIndex.build(series, 32, metric)
        index.range_search(series[:32], index.search(series[:32]).distances[-1])


_DENSE = "euclidean", "cosine", "inner_product", "manhattan", "chebyshev"
WORKLOADS: dict[str, Callable[[], None]] = {
    **{name: partial(_exercise, name, _walks) for name in _DENSE},
    "minkowski": partial(_exercise, Minkowski(3), _walks),
    "mahalanobis": lambda: _exercise(Mahalanobis(np.eye(_WIDTH) + 1), _walks),
    "haversine": partial(_exercise, "haversine", _places),
    "hamming": partial(_exercise, "hamming", _codes),
    "jaccard": partial(_exercise, "jaccard", _sets),
    "levenshtein": partial(_exercise, "levenshtein", _words),
    "bm25": _exercise_keywords,
    "sparse": _exercise_sparse,
    "dtw": partial(_exercise, DTW(3), _walks),
    "series": _exercise_series,
}


def name_of(metric: Any) -> str:
    """The workload for a name, an alias or a metric object."""
    if not isinstance(metric, str | Distance):
        raise TypeError(f"expected the name of a metric or a metric object, not {metric!r:.80}")
    name = metric.lower() if isinstance(metric, str) else metric
    if name not in WORKLOADS:
        with suppress(ValueError):
            name = readiness.workload_of(resolve_metric(metric))
    if name not in WORKLOADS:
        raise ValueError(f"cannot warm up {metric!r}; choose from {', '.join(WORKLOADS)}")
    return str(name)


def run(name: str) -> None:
    """Run a workload on the compiled path."""
    with readiness.waiting():
        WORKLOADS[name]()
    readiness.awaited.add(name)


def warmup(*metrics: str | Distance) -> None:
    """Compile the kernels now, or load them from the cache, and wait until they are ready.

    Until they are, the commonest metrics are answered by NumPy, with the same results but more
    slowly. Call this before timing anything, or before a server takes requests. Afterwards no
    query under these metrics takes the NumPy path. The kernels are cached for later processes.
    In a process that may not run compiled code, it only warns.

    Parameters
    ----------
    *metrics : str or metric object
        Metrics, or "sparse" for sparse vectors, or "series" for `SeriesIndex`. The default is the
        metrics of the indexes that this process has made or opened or, if there are none, all.

    Raises
    ------
    ValueError
        If a name is unknown.
    TypeError
        If an argument is neither a name nor a metric object.

    Examples
    --------
    >>> import gemini
    >>> index = gemini.Index.build([[1, 0], [1, 1]], "cosine")
    >>> gemini.warmup("cosine")
    >>> index.explain([1, 0]).path
    'compiled'
    """
    in_use = [name for name in list(readiness.in_use) if name in WORKLOADS]
    for name in dict.fromkeys(map(name_of, metrics)) or in_use or WORKLOADS:
        if name not in readiness.awaited and loading.can_run_kernels():
            run(name)
