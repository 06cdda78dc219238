"""Awkward data under every metric, beside the obvious NumPy scan, in CPU time on one thread."""

import time
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse
from scipy.spatial.distance import cdist
from threadpoolctl import threadpool_limits

from benchmarks.support import awkward, scans
from benchmarks.support.awkward import Case
from benchmarks.support.harness import duration, options, table
from gemini import Index, SeriesIndex
from gemini.metrics import DTW, Mahalanobis, Minkowski

BATCH, CHECKED = 64, 2
ALLOWED = 1.5  # Times the scan's time.
_SECONDS = 0.03  # For each figure.

Search = Callable[[Any], Any]


class Contest(NamedTuple):
    """Two ways to answer the same queries."""

    ours: Search
    scan: Search
    queries: Any


def _metric_and_scan(case: Case, objects: Any) -> tuple[Any, Callable[[Any], scans.Scan]]:
    if case.metric == "minkowski":
        return Minkowski(case.parameter), partial(scans.minkowski, p=case.parameter)
    if case.metric == "dtw":
        return DTW(int(case.parameter)), partial(scans.dtw, band=int(case.parameter))
    if case.metric == "mahalanobis":
        matrix = np.linalg.inv(np.cov(objects.T))
        return Mahalanobis(matrix), partial(scans.mahalanobis, inverse_covariance=matrix)
    return case.metric, scans.BY_NAME[case.metric]


def _true_distances(case: Case, objects: Any, query: Any) -> np.ndarray:
    """In float64, from a batch of one query."""
    if case.metric in ("hamming", "levenshtein"):
        return scans.BY_NAME[case.metric](objects)(query)[0]
    if sparse.issparse(objects):  # Other columns add only to the lengths, so they become one.
        own = objects[:, query.indices].astype(float)
        rest = (objects.astype(float) ** 2).sum(axis=1) - (own**2).sum(axis=1)
        objects, query = np.c_[own.toarray(), np.sqrt(rest.clip(0))], np.r_[query.data, 0][None]
    objects, query = objects.astype(float), query.astype(float)
    products, lengths = objects @ query[0], np.linalg.norm(objects, axis=1)
    match case.metric:
        case "inner_product":
            return -products
        case "cosine":
            return 1 - products / (lengths * np.linalg.norm(query)).clip(1e-300)
        case "jaccard":
            union = np.rint(lengths**2) + query.sum() - products
            return (union - products) / union.clip(1)
        case "haversine":
            return 2 * np.arcsin(np.sqrt(scans.haversine(objects)(query)[0]))
        case "dtw":
            return np.sqrt(scans.dtw(objects, int(case.parameter))(query)[0])
        case "mahalanobis":
            gaps = objects - query
            return np.sqrt((gaps @ np.linalg.inv(np.cov(objects.T)) * gaps).sum(axis=1))
        case "minkowski":
            return cdist(query, objects, "minkowski", p=case.parameter)[0]
    return cdist(query, objects, case.metric.replace("manhattan", "cityblock"))[0]


def _check(case: Case, distances: np.ndarray, ids: np.ndarray, truth: np.ndarray) -> None:
    """Stop unless an answer is the start of the scan's ranking."""
    expected = np.sort(truth)[: case.k]
    is_right = len(set(ids)) == len(expected) and (np.diff(np.lexsort((ids, distances))) == 1).all()
    if not is_right or not np.allclose([expected, truth[ids]], distances, 1e-9, 1e-9):
        raise SystemExit(f"{case.name}, {case.metric}: the answer is not the scan's.")


def whole_objects(case: Case, count: int) -> Contest:
    rows = case.make(count + BATCH)
    queries, objects = case.ask(rows[:BATCH]), rows[BATCH:]
    metric, scan_of = _metric_and_scan(case, objects)
    draws = awkward.rng.random(count)
    metadata = [{"draw": draw} for draw in draws.tolist()] if case.filtered < 1 else None
    index = Index.build(objects, metric, metadata=metadata)
    index.remove(np.flatnonzero(draws >= case.kept))
    where = {"draw": {"$lt": case.filtered}} if metadata else None
    ours = partial(index.search, k=case.k, where=where, threads=1)
    is_live, batch = draws < min(case.kept, case.filtered), ours(queries)
    for at in range(CHECKED):
        query = queries[at : at + 1]
        truth = np.where(is_live, _true_distances(case, objects, query), np.inf)
        _check(case, batch.distances[at], batch.ids[at], truth)
        _check(case, *(found.ravel() for found in ours(query)), truth)
    if case.filtered < 1:  # The scan is told which rows pass, and copies them out each time.
        passing = np.flatnonzero(is_live)
        return Contest(ours, lambda q: scans.nearest(scan_of(objects[passing])(q), case.k), queries)
    scan = scan_of(objects[is_live])
    return Contest(ours, lambda asked: scans.nearest(scan(asked), case.k), queries)


def windows(case: Case, count: int) -> Contest:
    series, window = case.make(count), int(case.parameter)
    queries = case.ask(series)[: 4 * window].reshape(4, window)
    index, scan = SeriesIndex.build(series, window), scans.windows(series, window)
    found = index.search(queries[0], case.k, exclusion=0)
    _check(case, found.distances, found.offsets, scans.window_distances(series, queries[0]))
    ours = partial(index.search, k=case.k, threads=1)
    ours(queries[0])  # Suppressing overlaps has a kernel of its own, which may need compiling.
    return Contest(ours, lambda asked: scans.nearest(scan(asked), case.k), queries)


def cpu_seconds(search: Search, batches: Sequence[Any]) -> float:
    """The median time of a call, over the batches in turn."""
    times: list[float] = []
    while sum(times) < _SECONDS * (10 if len(times) < 3 else 1):
        began = time.thread_time()
        search(batches[len(times) % len(batches)])
        times.append(time.thread_time() - began)
    return float(np.median(times))


def measure(case: Case, count: int) -> tuple[list[str], float]:
    """A row of the table, and its worse ratio."""
    ours, scan, queries = (windows if case.metric == "windows" else whole_objects)(case, count)
    size = queries.shape[0]
    alone = [queries[at : at + 1] for at in range(size)]
    single = alone if sparse.issparse(queries) else list(queries)
    one = cpu_seconds(ours, single), cpu_seconds(scan, alone)
    # A scan that takes queries one at a time is no quicker in a batch, and this spares its time.
    is_batched = case.metric in scans.BATCHED
    batch = cpu_seconds(ours, [queries]) / size, one[1]
    if is_batched:
        batch = batch[0], cpu_seconds(scan, [queries]) / size
    has_parameter = case.metric in ("minkowski", "dtw", "windows")
    cells = [case.metric + f" ({case.parameter:g})" * has_parameter, case.name, f"{count:,}"]
    for our_time, scan_time in one, batch:
        cells += [duration(our_time), f"{our_time / scan_time:.2f}"]
    return cells, max(one[0] / one[1], batch[0] / batch[1])


def main() -> None:
    parser = options(__doc__)
    parser.add_argument("words", nargs="*", help="only the cases with one in their metric or name")
    arguments = parser.parse_args()
    cases = [
        case
        for case in awkward.CASES
        if any(word in f"{case.metric} {case.name}" for word in arguments.words or [""])
    ]
    header = ["Metric", "Data", "Objects", "One query", "÷ scan", "In a batch", "÷ scan"]
    print(table(header, []), end="")
    ratios = []
    with threadpool_limits(1):
        for case in cases[:: 9 if arguments.quick else 1]:
            awkward.rng = np.random.default_rng(0)
            cells, ratio = measure(case, min(case.count, 5000) if arguments.quick else case.count)
            if ratio > ALLOWED:
                cells[1] = f"**{cells[1]}**"
            print(f"| {' | '.join(cells)} |", flush=True)
            ratios.append(ratio)
    slow = sum(ratio > ALLOWED for ratio in ratios)
    print(f"\n{slow} of {len(ratios)} cases take more than {ALLOWED} times the scan's time.")


if __name__ == "__main__":
    main()
