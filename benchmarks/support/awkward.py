"""Made-up data of the kinds that defeat an index: ties, noise, outliers and extremes of size."""

from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

rng = np.random.default_rng(0)


class Case(NamedTuple):
    """`make(n)` gives n rows, of which the first few become queries, changed by `ask`."""

    name: str
    metric: str
    count: int
    make: Callable[[int], Any]
    ask: Callable[[Any], Any] = lambda queries: queries
    k: int = 10
    parameter: float = 0  # Minkowski's power, DTW's band, or the window of a long series.
    filtered: float = 1  # The share that passes a filter.
    kept: float = 1  # The share that is not removed.


def noise(width: int, dtype: Any = np.float32, scale: float = 1) -> Callable[[int], np.ndarray]:
    return lambda n: (rng.standard_normal((n, width), np.float32) * scale).astype(dtype)


def decaying(n: int) -> np.ndarray:
    return noise(128)(n) * np.arange(1, 129, dtype=np.float32) ** -0.8


def copies(make: Callable[[int], Any], distinct: int) -> Callable[[int], Any]:
    return lambda n: make(distinct)[rng.integers(0, distinct, n)]


def near_copies(n: int) -> np.ndarray:
    return copies(noise(128), 4)(n) + noise(128, scale=1e-4)(n)


def ratings(n: int) -> np.ndarray:
    return rng.integers(0, 3, (n, 3)).astype(float)


def heavy_tails(n: int) -> np.ndarray:
    return rng.standard_cauchy((n, 64)).astype(np.float32)


def unequal(n: int) -> np.ndarray:
    return noise(128)(n) * rng.lognormal(0, 2, (n, 1)).astype(np.float32)


def one_long(n: int) -> np.ndarray:
    rows = decaying(n)
    rows[-1] *= 1e4
    return rows


def one_wide_column(n: int) -> np.ndarray:
    return (
        noise(128)(n) * np.r_[1e4, np.ones(127)].astype(np.float32) // 1e3 ** (np.arange(128) == 0)
    )


def bits(width: int, share: float = 0.5) -> Callable[[int], np.ndarray]:
    return lambda n: rng.random((n, width), np.float32) < share


def one_hot(fields: int, values: int) -> Callable[[int], np.ndarray]:
    columns = np.eye(values, dtype=np.float32)
    return lambda n: columns[rng.integers(0, values, (n, fields))].reshape(n, -1)


def codes(n_bytes: int) -> Callable[[int], np.ndarray]:
    return lambda n: rng.integers(0, 256, (n, n_bytes), np.uint8)


def scattered(width: int, density: float) -> Callable[[int], Any]:
    return lambda n: sparse.random_array((n, width), density=density, format="csr", rng=rng)


def places(n: int) -> np.ndarray:
    return rng.normal(0.8, 0.01, (n, 2))


def strings(length: int, letters: str) -> Callable[[int], np.ndarray]:
    return lambda n: rng.choice(list(letters), (n, length)).view(f"U{length}")[:, 0]


def far(queries: np.ndarray) -> np.ndarray:
    return queries + 1000


def _vectors() -> Iterator[Case]:
    for metric in "euclidean", "cosine", "inner_product":
        yield Case("white noise, 128 wide", metric, 20_000, noise(128))
        yield Case("100 distinct rows", metric, 20_000, copies(noise(128), 100))
        yield Case("near-copies of 4 rows", metric, 20_000, near_copies)
        yield Case("Cauchy tails", metric, 20_000, heavy_tails)
        yield Case("unequal lengths", metric, 20_000, unequal)
        yield Case("one very long row", metric, 20_000, one_long)
        yield Case("one-hot, 4 of 256", metric, 20_000, one_hot(4, 64))
        yield Case("zero queries", metric, 20_000, decaying, np.zeros_like)
        yield Case("far queries", metric, 20_000, decaying, far)
        yield Case("offset by 1,000", metric, 20_000, lambda n: far(decaying(n)))
    for count, width in (10, 8), (100, 32), (200, 768), (1000, 32), (3000, 1536), (300, 16_384):
        yield Case(f"white noise, {width:,} wide", "cosine", count, noise(width))
    yield Case("white noise, 1 wide", "euclidean", 100_000, noise(1))
    yield Case("white noise, 1 wide", "cosine", 100_000, noise(1))
    yield Case("white noise, 2 wide", "inner_product", 100_000, noise(2))
    yield Case("white noise, 16 wide", "euclidean", 100_000, noise(16))
    yield Case("3 ratings", "euclidean", 40_000, ratings)
    yield Case("one large column", "euclidean", 20_000, one_wide_column)
    yield Case("random bits", "euclidean", 20_000, bits(128))
    yield Case("float16", "euclidean", 20_000, noise(128, np.float16))
    yield Case("int8", "euclidean", 20_000, noise(128, np.int8, 20))
    yield Case("k = 1,000", "euclidean", 20_000, noise(128), k=1000)
    yield Case("k = all", "euclidean", 20_000, noise(128), k=20_000)
    yield Case("k = 100, 768 wide", "cosine", 5000, noise(768), k=100)
    yield Case("half pass a filter", "euclidean", 20_000, noise(128), filtered=0.5)
    yield Case("2% pass a filter", "euclidean", 20_000, noise(128), filtered=0.02)
    yield Case("90% removed", "euclidean", 20_000, noise(128), kept=0.1)
    yield Case("white noise, 64 wide", "mahalanobis", 20_000, noise(64))
    yield Case("white noise, 256 wide", "mahalanobis", 5000, noise(256))
    yield Case("one city", "haversine", 100_000, places)
    yield Case("one city, far queries", "haversine", 100_000, places, np.negative)
    yield Case("20 distinct places", "haversine", 100_000, copies(places, 20))


def _others() -> Iterator[Case]:
    for metric, p in ("manhattan", 1), ("chebyshev", 0), ("minkowski", 3), ("minkowski", 1.5):
        yield Case("white noise, 128 wide", metric, 10_000, noise(128), parameter=p)
        yield Case("white noise, 12 wide", metric, 20_000, noise(12), parameter=p)
        yield Case("Cauchy tails", metric, 10_000, heavy_tails, parameter=p)
        yield Case("one-hot, 4 of 256", metric, 5000, one_hot(4, 64), parameter=p)
        yield Case("far queries", metric, 10_000, decaying, far, parameter=p)
        yield Case("3 ratings", metric, 40_000, ratings, parameter=p)
    for band, length in (0, 64), (3, 16), (6, 64):
        yield Case(f"white noise, {length} long", "dtw", 10_000, noise(length), parameter=band)
    yield Case("10 distinct rows", "dtw", 10_000, copies(noise(64), 10), parameter=6)
    for n_bytes in 1, 2, 8, 128:
        yield Case(f"{8 * n_bytes:,} random bits", "hamming", 100_000, codes(n_bytes))
    yield Case("3 distinct codes", "hamming", 100_000, copies(codes(8), 3))
    for metric in "euclidean", "cosine":
        yield Case("sparse, 30% full", metric, 10_000, scattered(200, 0.3))
        yield Case("sparse, 0.01% full", metric, 20_000, scattered(30_000, 1e-4))
        yield Case("sparse, 5 distinct rows", metric, 10_000, copies(scattered(999, 0.03), 5))
        yield Case("sparse, one-hot", metric, 20_000, lambda n: sparse.csr_array(one_hot(4, 64)(n)))
    yield Case("dense, half full", "jaccard", 10_000, bits(256))
    yield Case("dense, 5% full", "jaccard", 10_000, bits(1024, 0.05))
    yield Case("sparse, 0.01% full", "jaccard", 20_000, lambda n: scattered(30_000, 1e-4)(n) > 0)
    yield Case("random DNA, 40 long", "levenshtein", 10_000, strings(40, "ACGT"))
    yield Case("random codes, 3 long", "levenshtein", 50_000, strings(3, "ABCD"))
    yield Case("5 distinct strings", "levenshtein", 20_000, copies(strings(12, "ABCDEF"), 5))


def _steps(n: int) -> np.ndarray:
    return np.arange(n, dtype=float)


def _series() -> Iterator[Case]:
    """Here `make` gives one series, and `ask` the series that queries are cut from."""

    def other(series: np.ndarray) -> np.ndarray:
        return rng.standard_normal(len(series))

    for window in 64, 1024:
        for name, make, ask in (
            ("white noise", rng.standard_normal, other),
            ("a counter", _steps, np.copy),
            ("a clock in tenths", lambda n: _steps(n) / 10, np.copy),
            ("a clock, noisy queries", lambda n: _steps(n) / 10, other),
            ("an idle sensor", lambda n: rng.standard_normal(n) * (_steps(n) < n // 10), other),
            ("flat queries", rng.standard_normal, np.zeros_like),
            ("a square wave", lambda n: _steps(n) // 10 % 2, np.copy),
        ):
            yield Case(name, "windows", 100_000, make, ask, parameter=window)


CASES = [*_vectors(), *_others(), *_series()]
