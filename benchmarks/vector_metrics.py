"""Manhattan, inner product, Hamming and sparse cosine search beside the fastest exact peers."""

from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, NamedTuple

import faiss
import numpy as np
import scipy.sparse
from scipy.spatial.distance import cdist
from sklearn.datasets import fetch_20newsgroups
from sklearn.feature_extraction.text import CountVectorizer, TfidfTransformer
from sklearn.neighbors import NearestNeighbors

import gemini
from benchmarks.support import datasets
from benchmarks.support.harness import (
    best_time,
    duration,
    options,
    table,
    time_each,
    timed,
    warn_if_busy,
)

K = 10
CHECKED_QUERIES = 8
Search = Callable[[Any], np.ndarray]  # From a batch of queries to the ids of their neighbours.


class Case(NamedTuple):
    """A set, the distances from one query to all of it, and the peers by name."""

    title: str
    metric: str
    objects: Any
    queries: Any
    scan: Callable[[Any], np.ndarray]
    peers: Iterator[tuple[str, Search]]
    peer_batch: int = 1000


def _faiss(index: Any, objects: np.ndarray) -> Search:
    if not index.is_trained:
        index.train(objects[:: len(objects) // 20_000 + 1])
    index.add(objects)
    return lambda queries: index.search(queries, K)[1]


def _on_one_thread(search: Search) -> Search:
    """For one query, FAISS's threads can cost more than they save."""

    def alone(queries: np.ndarray) -> np.ndarray:
        threads = faiss.omp_get_max_threads()
        faiss.omp_set_num_threads(1)
        ids = search(queries)
        faiss.omp_set_num_threads(threads)
        return ids

    return alone


def _largest(scores: np.ndarray) -> np.ndarray:
    best = np.argpartition(scores, -K)[:, -K:]
    return np.take_along_axis(best, np.argsort(-np.take_along_axis(scores, best, 1)), 1)


def _load(name: str, quick: bool) -> datasets.Split:
    objects, queries = datasets.load(name)
    return (objects[:10_000], queries[:50]) if quick else (objects, queries)


def manhattan(quick: bool) -> Iterator[Case]:
    """Fashion-MNIST."""
    objects, queries = _load("fashion", quick)
    wide = objects.astype(np.float64)
    peers = iter([("FAISS Flat", _faiss(faiss.IndexFlat(784, faiss.METRIC_L1), objects))])

    def scan(query: np.ndarray) -> np.ndarray:
        return cdist(query, wide, "cityblock")[0]

    yield Case("fashion, Manhattan", "manhattan", objects, queries, scan, peers, 200)


def _product_peers(objects: np.ndarray, quick: bool) -> Iterator[tuple[str, Search]]:
    width = objects.shape[1]
    yield "FAISS Flat", _faiss(faiss.IndexFlatIP(width), objects)
    yield "NumPy", lambda queries: _largest(queries @ objects.T)
    # Panorama prunes best on principal axes. They are not centred, which would change products.
    axes = np.ascontiguousarray(np.linalg.eigh(objects.T @ objects)[1][:, ::-1])
    rotated = objects @ axes
    for levels in (8,) if quick else (8, 16, 32):
        flat = faiss.IndexFlatPanorama(width, faiss.METRIC_INNER_PRODUCT, levels, 512)
        indexes = {f"FlatPanorama{levels}": flat}
        if levels < 32:
            name = f"IVF256,FlatPanorama{levels}"
            indexes[name] = faiss.index_factory(width, name, faiss.METRIC_INNER_PRODUCT)
            indexes[name].nprobe, indexes[name].cp.min_points_per_centroid = 256, 1
        for name, index in indexes.items():
            search = _faiss(index, rotated)

            def rotating(queries: np.ndarray, search: Search = search) -> np.ndarray:
                return search(queries @ axes)

            yield f"FAISS {name}", rotating
            if index is not flat:
                index.parallel_mode = 1
                yield f"FAISS {name}, `parallel_mode=1`", rotating


def inner_product(quick: bool) -> Iterator[Case]:
    """Sentence embeddings."""
    objects, queries = _load("minilm", quick)
    wide, peers = objects.astype(np.float64), _product_peers(objects, quick)
    yield Case("minilm, inner product", "ip", objects, queries, lambda q: -wide @ q[0], peers)


def hamming(quick: bool) -> Iterator[Case]:
    """Random codes, where nothing prunes, and the signs of random projections of random walks."""
    count, rng = (20_050 if quick else 1_001_000), np.random.default_rng(0)
    planes = rng.standard_normal((64, 256), np.float32)
    sets = {
        "random": rng.integers(0, 256, (count, 32), np.uint8),
        "hashed walk": np.packbits(datasets.random_walks(count, 64) @ planes > 0, axis=1),
    }
    for name, codes in sets.items():
        objects, queries = np.split(codes, [count // 10_000 * 10_000])
        flat = _faiss(faiss.IndexBinaryFlat(256), objects)
        named = {"FAISS BinaryFlat": flat, "FAISS BinaryFlat, one thread": _on_one_thread(flat)}
        peers = iter(named.items())

        def scan(query: np.ndarray, objects: np.ndarray = objects) -> np.ndarray:
            return np.bitwise_count(objects.view(np.uint64) ^ query.view(np.uint64)).sum(axis=1)

        yield Case(f"{name} 256-bit codes, Hamming", "hamming", objects, queries, scan, peers)


def term_counts(file: Path | None) -> Any:
    """20 Newsgroups, collected by Ken Lang, from a saved matrix or through scikit-learn."""
    if file is not None:
        return scipy.sparse.load_npz(file)
    posts = fetch_20newsgroups(subset="all", remove=("headers",)).data
    return CountVectorizer(stop_words="english", max_features=20_000).fit_transform(posts)


def text(counts: Any, quick: bool) -> Iterator[Case]:
    """TF-IDF rows, which have length 1, so that the peers need only their products."""
    rows = TfidfTransformer().fit_transform(counts).tocsr()
    rows = rows[np.random.default_rng(0).permutation(rows.shape[0])]
    objects, queries = rows[datasets.N_QUERIES :], rows[: 50 if quick else datasets.N_QUERIES]
    transposed = objects.T.tocsr()
    brute = NearestNeighbors(n_neighbors=K, metric="cosine", n_jobs=-1).fit(objects)
    lone = NearestNeighbors(n_neighbors=K, metric="cosine").fit(objects)
    peers = {
        "SciPy product": lambda batch: _largest((batch @ transposed).toarray()),
        "scikit-learn": lambda batch: lone.kneighbors(batch)[1],
        "scikit-learn, all cores": lambda batch: brute.kneighbors(batch)[1],
    }

    def scan(query: Any) -> np.ndarray:
        return 1 - objects @ query.toarray()[0]

    yield Case("newsgroups TF-IDF, cosine", "cosine", objects, queries, scan, iter(peers.items()))


def measure(case: Case, quick: bool) -> list[list[str]]:
    """Check every contender's answers against the scan, then time it. One table row each."""
    budget, count = 0.1 if quick else 1.0, case.queries.shape[0]
    singles = [case.queries[at : at + 1] for at in range(count)]
    truths = np.array([case.scan(query) for query in singles[:CHECKED_QUERIES]], np.float64)

    def times(name: str, search: Search, batch: int, tolerance: float) -> tuple[float, float]:
        found = np.take_along_axis(truths, search(case.queries[:CHECKED_QUERIES]), 1)
        if not np.allclose(found, np.sort(truths)[:, :K], tolerance, tolerance):
            raise SystemExit(f"{case.title}: {name} gave a wrong answer")
        queries = case.queries[:batch]
        whole = best_time(lambda: search(queries), budget=2 * budget)
        return time_each(search, singles, budget), whole / min(batch, count)

    gemini.Index.build(case.objects[:300], case.metric)  # Compiling is no part of a build's time.
    built, index = timed(lambda: gemini.Index.build(case.objects, case.metric))
    ours = times("gemini", lambda queries: index.search(queries, K).ids, count, 1e-12)
    peers = {name: times(name, search, case.peer_batch, 1e-5) for name, search in case.peers}
    ratios = [
        f"{best / own:.1f}x" for best, own in zip(np.min([*peers.values()], 0), ours, strict=True)
    ]
    return [
        *([case.title, name, *map(duration, pair)] for name, pair in peers.items()),
        [case.title, f"gemini (built in {duration(built)})", *map(duration, ours)],
        [case.title, "**gemini over the fastest peer**", *(f"**{ratio}**" for ratio in ratios)],
    ]


def main() -> None:
    """Print the table."""
    sets = {"manhattan": manhattan, "inner_product": inner_product, "hamming": hamming}
    parser = options(__doc__)
    parser.add_argument("--only", choices=[*sets, "text"], help="run one metric")
    parser.add_argument(
        "--newsgroups", type=Path, help="term counts, saved by scipy.sparse.save_npz"
    )
    parser.add_argument("--fetch", action="store_true", help="download them through scikit-learn")
    arguments = parser.parse_args()
    if arguments.newsgroups or arguments.fetch:
        sets["text"] = lambda quick: text(term_counts(arguments.newsgroups), quick)
    else:
        print("The newsgroups are left out: pass --newsgroups FILE or --fetch.\n")
    warn_if_busy()
    rows = []
    for name, cases in sets.items():
        if arguments.only in (None, name):
            rows += [
                row for case in cases(arguments.quick) for row in measure(case, arguments.quick)
            ]
    print(f"Time per query, k = {K}.\n")
    print(table(["Set", "Engine", "One query per call", "Batch"], rows))


if __name__ == "__main__":
    main()
