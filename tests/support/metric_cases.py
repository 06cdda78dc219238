"""For each metric: objects of its kind, and SciPy's distances between them."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse
from scipy.spatial.distance import cdist

from gemini.metrics import Mahalanobis, Minkowski

WIDTH = 70


def smooth(count, seed=0):
    """Rows whose neighbouring columns agree, as pixels and spectra do."""
    return np.random.default_rng(seed).standard_normal((count, WIDTH)).cumsum(axis=1)


def clustered_bits(count, seed=0, width=200):
    rng = np.random.default_rng(seed)
    centres = rng.random((40, width)) < 0.5
    return centres[rng.integers(0, 40, count)] ^ (rng.random((count, width)) < 0.03)


def term_counts(count, seed=0):
    """Few terms a row, some far more common than others; every 50th row is empty."""
    rng = np.random.default_rng(seed)
    counts = rng.poisson(2 / np.arange(1, 201), (count, 200))
    counts[7::50] = 0
    return counts


def signed_terms(count, seed=0):
    counts = term_counts(count, seed)
    return counts * np.random.default_rng(seed).standard_normal(counts.shape)


def places(count, seed=0):
    """Towns around a few centres, among them a pole and both sides of the date line."""
    rng = np.random.default_rng(seed)
    centres = np.array([[np.pi / 2, 0], [0.3, np.pi], [0.3, -np.pi], [-0.9, 1], [0.9, 1 - np.pi]])
    rows = centres[rng.integers(0, 5, count)] + rng.normal(0, 0.05, (count, 2))
    return np.column_stack([rows[:, 0].clip(max=np.pi / 2), rows[:, 1]])


def angles(queries, rows):
    def unit(latitude, longitude):
        across = np.cos(latitude)
        return np.stack(
            [across * np.cos(longitude), across * np.sin(longitude), np.sin(latitude)], 1
        )

    left, right = unit(*queries.T)[:, None], unit(*rows.T)
    return np.arctan2(np.linalg.norm(np.cross(left, right), axis=2), (left * right).sum(axis=2))


def as_words(rows):
    return [{f"term number {at}" if at % 3 else int(at) for at in row.nonzero()[0]} for row in rows]


def scipy_metric(name, **options):
    return lambda queries, rows: cdist(queries, rows, name, **options)


def scipy_cosine(queries, rows):
    return np.nan_to_num(cdist(queries, rows, "cosine"), nan=1.0)


def scipy_hamming(queries, rows):
    return np.rint(cdist(queries, rows, "hamming") * rows.shape[1])


def scipy_jaccard(queries, rows):
    return cdist(queries != 0, rows != 0, "jaccard")


class Case(NamedTuple):
    metric: Any
    rows: Callable  # (count, seed) -> a dense array, which SciPy reads
    reference: Callable
    given: Callable = np.asarray  # The form in which the index gets those rows.
    floor: float = 0.0  # Distances are exact relative to this, if they are smaller.


def _quadratic(matrix):
    return Case(Mahalanobis(matrix), smooth, scipy_metric("mahalanobis", VI=matrix))


_BINS = np.arange(WIDTH)
_FACTOR = np.random.default_rng(0).standard_normal((WIDTH, 9))

CASES = {
    "inner product": Case("inner_product", smooth, lambda q, rows: -q @ rows.T, floor=1e4),
    "manhattan": Case("manhattan", smooth, scipy_metric("cityblock")),
    "chebyshev": Case("chebyshev", smooth, scipy_metric("chebyshev")),
    "minkowski 1.5": Case(Minkowski(1.5), smooth, scipy_metric("minkowski", p=1.5)),
    "minkowski 3": Case(Minkowski(3), smooth, scipy_metric("minkowski", p=3)),
    "mahalanobis": _quadratic(np.exp(-np.abs(_BINS - _BINS[:, None]) / 5)),
    "semi-definite": _quadratic(_FACTOR @ _FACTOR.T)._replace(floor=1e3),
    "haversine": Case("haversine", places, angles, floor=1.0),
    "hamming bits": Case("hamming", clustered_bits, scipy_hamming),
    "hamming bytes": Case("hamming", clustered_bits, scipy_hamming, lambda r: np.packbits(r, -1)),
    "jaccard sets": Case("jaccard", term_counts, scipy_jaccard, as_words),
    "jaccard rows": Case("jaccard", term_counts, scipy_jaccard, lambda rows: rows != 0),
    "jaccard sparse": Case("jaccard", term_counts, scipy_jaccard, scipy.sparse.csr_array),
    "sparse euclidean": Case("l2", signed_terms, scipy_metric("euclidean"), scipy.sparse.csr_array),
    "sparse cosine": Case("cosine", signed_terms, scipy_cosine, scipy.sparse.csr_array, 1.0),
}


def check_against_own_scan(index, queries, k):
    """Pruning changes nothing, to the last bit. Returns the ranking of every object."""
    everything = index.search(queries, len(index))
    nearest = index.search(queries, k)
    assert np.array_equal(nearest.ids, everything.ids[:, :k])
    assert np.array_equal(nearest.distances, everything.distances[:, :k])
    for at, (distances, ids) in enumerate(zip(*everything, strict=True)):
        for radius in distances[[0, min(k, len(ids)) - 1, len(ids) // 2]]:
            (within,) = index.range_search(queries[at : at + 1], radius)
            assert np.array_equal(within.ids, ids[distances <= radius])
    return everything
