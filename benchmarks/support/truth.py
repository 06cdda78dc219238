"""A float64 scan, against which answers are checked before anything is timed."""

import numpy as np
from scipy.spatial.distance import cdist

from gemini import Index

CHECKED_QUERIES = 20


def scan(objects: np.ndarray, queries: np.ndarray, metric: str = "euclidean") -> np.ndarray:
    """The distances from the first few queries to every object."""
    parts = np.array_split(objects, len(objects) // 2000 + 1)
    return np.hstack([cdist(queries[:CHECKED_QUERIES], part, metric) for part in parts])


def check_answers(index: Index, queries: np.ndarray, truth: np.ndarray, radii: list[float]) -> None:
    """Stop unless kNN and range answers, one at a time and in a batch, are the scan's."""
    batch = index.search(queries[: len(truth)], 100)
    for at, distances in enumerate(truth):
        ranked = np.sort(distances)
        answers = [(batch.distances[at], batch.ids[at])]
        answers += [index.search(queries[at], k) for k in (1, 10)]
        answers += [index.range_search(queries[at], radius) for radius in radii]
        counts = [100, 1, 10, *np.searchsorted(ranked, radii, "right")]
        for (found, ids), count in zip(answers, counts, strict=True):
            is_right = len(set(ids)) == count and all(
                np.allclose(found, expected, rtol=1e-9, atol=1e-14)
                for expected in (ranked[:count], distances[ids])
            )
            if not is_right:
                raise SystemExit(f"Query {at} does not have the scan's answer.")


def radius_for(truth: np.ndarray, share: float) -> float:
    """A radius that holds this share of the objects on average, and lies on none of them."""
    return float(np.quantile(truth, share)) * (1 + 1e-7)
