"""The obvious NumPy scan of each built-in metric, with all that can be computed beforehand.

Each takes the objects and gives a function from a batch of queries to a (queries, objects) table
of keys, which order the objects as the distances do but for rounding.
"""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from scipy import sparse
from scipy.spatial.distance import cdist

Scan = Callable[[Any], np.ndarray]


def _floats(values: Any) -> Any:
    """float32, which BLAS multiplies fastest, unless the values are float64."""
    return values if values.dtype == np.float64 else values.astype(np.float32, copy=False)


def _lengths_sq(rows: Any) -> np.ndarray:
    return np.asarray((rows * rows).sum(axis=1))


def _products(objects: Any) -> Scan:
    if sparse.issparse(objects):
        columns = objects.T.tocsr()
        return lambda queries: (queries @ columns).toarray()
    return lambda queries: _floats(queries) @ objects.T


def _by_query(keys: Callable[[Any], np.ndarray]) -> Scan:
    return lambda queries: np.stack([keys(query) for query in queries])


def euclidean(objects: Any) -> Scan:
    objects = _floats(objects)
    halves, products = _lengths_sq(objects) / 2, _products(objects)
    return lambda queries: halves - products(queries)


def inner_product(objects: Any) -> Scan:
    return _products(-_floats(objects))


def cosine(objects: Any) -> Scan:
    objects = _floats(objects)
    return inner_product(objects / np.sqrt(_lengths_sq(objects)).clip(1e-30)[:, None])


def mahalanobis(objects: np.ndarray, inverse_covariance: np.ndarray) -> Scan:
    factor = np.linalg.cholesky(inverse_covariance).astype(objects.dtype)
    whitened = euclidean(objects @ factor)
    return lambda queries: whitened(queries @ factor)


def haversine(objects: np.ndarray) -> Scan:
    latitudes, longitudes = objects.T.copy()
    cosines = np.cos(latitudes)

    def keys(query: np.ndarray) -> np.ndarray:
        across = np.sin((longitudes - query[1]) / 2) ** 2
        return np.sin((latitudes - query[0]) / 2) ** 2 + cosines * np.cos(query[0]) * across

    return _by_query(keys)


def minkowski(objects: np.ndarray, p: float) -> Scan:
    objects = _floats(objects)

    def keys(query: np.ndarray) -> np.ndarray:
        gaps = np.abs(objects - query)
        return gaps.max(axis=1) if p == np.inf else (gaps if p == 1 else gaps**p).sum(axis=1)

    return _by_query(keys)


def hamming(objects: np.ndarray) -> Scan:
    word = np.dtype(f"u{np.gcd(objects.shape[1], 8)}")
    words = objects.view(word)
    return _by_query(lambda query: np.bitwise_count(words ^ query.view(word)).sum(1, np.int32))


def jaccard(objects: Any) -> Scan:
    objects = _floats(objects)
    sizes, products = objects.sum(axis=1), _products(objects)

    def keys(queries: Any) -> np.ndarray:
        common = products(queries)
        return -common / np.maximum(sizes + _floats(queries).sum(axis=1)[:, None] - common, 1)

    return keys


def dtw(objects: np.ndarray, band: int) -> Scan:
    """The table a cell at a time, for all objects at once."""
    steps = objects.T.copy()

    def keys(query: np.ndarray) -> np.ndarray:
        above = {-1: np.zeros(len(objects), steps.dtype)}
        for step, value in enumerate(query):
            row: dict[int, np.ndarray] = {}
            for partner in range(max(step - band, 0), min(step + band + 1, len(query))):
                best = np.minimum(above.get(partner - 1, np.inf), above.get(partner, np.inf))
                best = np.minimum(best, row.get(partner - 1, np.inf))
                row[partner] = best + (steps[partner] - value) ** 2
            above = row
        return above[len(query) - 1]

    return _by_query(keys)


def levenshtein(objects: np.ndarray) -> Scan:
    """The table a cell at a time, for all strings at once."""
    letters = objects.view(np.uint32).reshape(len(objects), -1).T.copy()
    ends = np.char.str_len(objects), np.arange(len(objects))

    def keys(query: str) -> np.ndarray:
        above = np.arange(len(letters) + 1, dtype=np.int16).repeat(len(objects))
        above = above.reshape(-1, len(objects))
        for letter in query:
            row = above + 1
            np.minimum(row[1:], above[:-1] + (letters != ord(letter)), out=row[1:])
            for column in range(len(letters)):
                np.minimum(row[column + 1], row[column] + 1, out=row[column + 1])
            above = row
        return above[ends]

    return _by_query(keys)


def _views(series: np.ndarray, window: int) -> list[np.ndarray]:
    views = np.lib.stride_tricks.sliding_window_view(series, window)
    return np.array_split(views, views.size // 50_000 + 1)


def windows(series: np.ndarray, window: int) -> Scan:
    """Z-normalised Euclidean distance to every window, by one correlation."""
    spreads = np.hstack([part.std(axis=1) for part in _views(series, window)])
    is_flat = spreads == 0

    def keys(query: np.ndarray) -> np.ndarray:
        unit = (query - query.mean()) / (query.std() or 1)
        return np.where(is_flat, -window / 2, -np.correlate(series, unit) / (spreads + is_flat))

    return _by_query(keys)


def window_distances(series: np.ndarray, query: np.ndarray) -> np.ndarray:
    """The distances that the keys of `windows` stand for, without their cancellation."""

    def normalised(rows: np.ndarray) -> np.ndarray:
        rows = rows - rows[:, :1]
        rows -= rows.mean(axis=1, keepdims=True)
        return rows / np.sqrt(np.einsum("ij,ij->i", rows, rows) / len(query)).clip(1e-300)[:, None]

    unit = normalised(query[None])
    return np.hstack([cdist(unit, normalised(part))[0] for part in _views(series, len(query))])


def nearest(keys: np.ndarray, k: int) -> np.ndarray:
    """The columns of each row's k least keys, in order."""
    if k >= keys.shape[1]:
        return np.argsort(keys, axis=1)
    least = np.argpartition(keys, k, axis=1)[:, :k]
    return np.take_along_axis(least, np.take_along_axis(keys, least, 1).argsort(axis=1), 1)


BY_NAME: dict[str, Callable[[Any], Scan]] = {
    **{scan.__name__: scan for scan in (euclidean, inner_product, cosine, haversine)},
    **{scan.__name__: scan for scan in (hamming, jaccard, levenshtein)},
    "manhattan": partial(minkowski, p=1),
    "chebyshev": partial(minkowski, p=np.inf),
}
BATCHED = "euclidean", "inner_product", "cosine", "mahalanobis", "jaccard"  # By one product.
