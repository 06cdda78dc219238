"""The cases that suit an index least and the self-join."""

from functools import partial

import faiss
import numpy as np
from scipy.spatial import cKDTree

from benchmarks.support import datasets, truth
from benchmarks.support.harness import (
    best_time,
    duration,
    options,
    table,
    time_each,
    timed,
    warn_if_busy,
)
from benchmarks.support.peers import NumPyScan, let_threads_rest
from gemini import Index


def checked_index(objects: np.ndarray, queries: np.ndarray) -> Index:
    index = Index.build(objects)
    truth.check_answers(index, queries, truth.scan(objects, queries), [])
    return index


def row(case: str, ours: float, peer: str, theirs: float) -> list[str]:
    return [case, duration(ours), peer, duration(theirs), f"{theirs / ours:.1f}x"]


def few_dimensions(count: int) -> list[list[str]]:
    rng = np.random.default_rng(0)
    objects, queries = rng.random((count, 3)), rng.random((10_000, 3))
    index, tree = checked_index(objects, queries), cKDTree(objects)
    ones = time_each(index.search, queries), time_each(partial(tree.query, k=10), queries)
    ours = best_time(lambda: index.search(queries), 7) / len(queries)
    theirs = best_time(lambda: tree.query(queries, 10, workers=-1), 7) / len(queries)
    return [
        row(f"{count:,} x 3, one query", ones[0], "`cKDTree`", ones[1]),
        row(f"{count:,} x 3, batch", ours, "`cKDTree`", theirs),
    ]


def few_objects() -> list[str]:
    objects, queries = np.random.default_rng(0).standard_normal((2, 1000, 32), np.float32)
    runs = checked_index(objects, queries).search, partial(NumPyScan(objects).search, k=10)
    ours, theirs = (min(time_each(run, queries) for _ in range(5)) for run in runs)
    return row("1,000 x 32, one query", ours, "NumPy scan", theirs)


def self_join(count: int) -> list[str]:
    objects, radius = datasets.load("fashion")[0][:count], 500.5
    index, flat = Index.build(objects), faiss.IndexFlatL2(objects.shape[1])
    flat.add(objects)
    theirs, (starts, _, right) = timed(lambda: flat.range_search(objects, 1.01 * radius**2))
    left = np.repeat(np.arange(len(objects)), np.diff(starts.astype(np.int64)))
    # FAISS rounds, so it was given a margin, and its pairs are measured again.
    is_pair = np.linalg.norm(objects[left].astype(float) - objects[right], axis=1) <= radius
    expected = {(a, b) for a, b in zip(left[is_pair], right[is_pair], strict=True) if a < b}
    found = index.pairs(radius)
    if set(zip(found.left, found.right, strict=True)) != expected:
        raise SystemExit("The self-join does not have the scan's answer.")
    let_threads_rest()
    ours = best_time(lambda: index.pairs(radius))
    return row(f"fashion, `pairs` ({len(expected):,} found)", ours, "FAISS `range_search`", theirs)


def main() -> None:
    is_quick = options(__doc__).parse_args().quick
    warn_if_busy()
    rows = [*few_dimensions(20_000 if is_quick else 1_000_000), few_objects()]
    rows.append(self_join(3000 if is_quick else 60_000))
    print(table(["Case", "Ours", "Peer", "Peer's time", "Ratio"], rows))


if __name__ == "__main__":
    main()
