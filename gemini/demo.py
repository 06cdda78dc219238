"""The demonstration: an index beside a scan, on data that needs no download."""

import time
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.spatial.distance import cdist

from gemini.index import Index
from gemini.search import readiness
from index_store.native.threads import spans
from index_store.rows import Array

LENGTH, N_QUERIES, N_NEIGHBORS = 256, 50, 10

_ROWS_AT_ONCE = 10_000


class Report(NamedTuple):
    """What was measured. All but the build are means over the queries."""

    build_seconds: float
    refined: float
    search_seconds: float
    scan_seconds: float


def random_walks(count: int, length: int, seed: int = 0) -> Array:
    """Z-normalised random walks as float32 rows."""
    rng = np.random.default_rng(seed)
    walks = np.empty((count, length), np.float32)
    for span in spans(count, _ROWS_AT_ONCE):
        part = walks[span]
        part[:] = rng.standard_normal(part.shape, np.float32).cumsum(axis=1)
        part -= part.mean(axis=1, keepdims=True)
        part /= part.std(axis=1, keepdims=True)
    return walks


def run_demo(count: int) -> Report:
    """Index `count` walks and time queries. Raises if an answer differs from a scan's."""
    walks, queries = random_walks(count, LENGTH), random_walks(N_QUERIES, LENGTH, seed=1)
    with readiness.waiting():  # Compiling is no part of the timings.
        Index.build(walks[:_ROWS_AT_ONCE]).search(queries[0])
    began = time.perf_counter()
    index = Index.build(walks)
    build_seconds = time.perf_counter() - began
    _check(index, walks, queries)
    norms_sq = np.einsum("ij,ij->i", walks, walks)

    def scan(query: Array) -> Array:
        return np.argpartition(norms_sq - 2 * (walks @ query), min(N_NEIGHBORS, count - 1))

    return Report(
        build_seconds,
        float(np.mean([index.explain(query, N_NEIGHBORS).refined for query in queries])),
        _seconds_each(lambda query: index.search(query, N_NEIGHBORS), queries),
        _seconds_each(scan, queries),
    )


def _check(index: Index, walks: Array, queries: Array) -> None:
    scanned = np.hstack([cdist(queries, walks[span]) for span in spans(len(walks), _ROWS_AT_ONCE)])
    for number, (query, truth) in enumerate(zip(queries, scanned, strict=True)):
        distances, ids = index.search(query, N_NEIGHBORS)
        nearest = np.argsort(truth, kind="stable")[:N_NEIGHBORS]
        if not np.array_equal(ids, nearest) or not np.allclose(distances, truth[ids], 1e-9, 0):
            raise RuntimeError(f"the answer to query {number} differs from a scan's")


def _seconds_each(action: Callable[[Array], object], queries: Array) -> float:
    """The better of two passes."""
    passes = []
    for _ in range(2):
        began = time.perf_counter()
        for query in queries:
            action(query)
        passes.append(time.perf_counter() - began)
    return min(passes) / len(queries)
