"""Our estimators against scikit-learn's on Fashion-MNIST: fitting and 10,000 queries together."""

import gzip

import numpy as np
import sklearn.neighbors

import gemini.neighbors
from benchmarks.support import datasets
from benchmarks.support.harness import duration, options, table, timed, warn_if_busy
from benchmarks.support.truth import radius_for, scan


def all_test_images() -> np.ndarray:
    """The whole test split, of which the set's usual queries are the first tenth."""
    files = {path.name: path for path in datasets.debian_files("dataset-fashion-mnist")}
    raw = gzip.decompress(files["t10k-images-idx3-ubyte.gz"].read_bytes())
    return np.frombuffer(raw, np.uint8, offset=16).reshape(-1, 784).astype(np.float32)


def check(graph, their_graph, truth: np.ndarray) -> None:
    """Stop unless our graph has scikit-learn's distances, and they are those of a float64 scan."""
    ours = graph[: their_graph.shape[0]]
    is_right = np.array_equal(ours.indptr, their_graph.indptr) and np.allclose(
        ours.data, their_graph.data, rtol=1e-4, atol=1e-6
    )
    for row, distances in enumerate(truth):
        found = graph[[row]]
        for expected in distances[found.indices], np.sort(distances)[: found.nnz]:
            is_right &= np.allclose(found.data, expected, rtol=1e-9, atol=1e-14)
    if not is_right:
        raise SystemExit("The answers differ.")


def compare(objects, queries, peer_queries: int, metric: str, task: str) -> list[str]:
    """One row, of medians of three. scikit-learn's time for fewer queries is scaled up."""
    truth = scan(objects, queries, {"manhattan": "cityblock"}.get(metric, metric))
    radius = radius_for(truth, 10 / len(objects))

    def ask(model, asked):
        if task == "radius":
            return model.radius_neighbors_graph(asked, radius, "distance", sort_results=True)
        return model.kneighbors_graph(asked, 10, "distance")

    def run(library, fitted, asked):
        fitting, model = timed(
            lambda: library.NearestNeighbors(metric=metric, n_jobs=-1).fit(fitted)
        )
        return fitting, *timed(lambda: ask(model, asked))

    def median_run(*arguments):
        return sorted((run(*arguments) for _ in range(3)), key=lambda ran: ran[0] + ran[1])[1]

    for library in gemini.neighbors, sklearn.neighbors:  # Loads the kernels and starts threads.
        run(library, objects[:2000], queries[:50])
    fitting, asking, graph = median_run(gemini.neighbors, objects, queries)
    their_fitting, their_asking, their_graph = median_run(
        sklearn.neighbors, objects, queries[:peer_queries]
    )
    check(graph, their_graph, truth)
    theirs = their_fitting + their_asking * len(queries) / peer_queries
    ours = fitting + asking
    times = map(duration, (fitting, asking, ours, theirs))
    return [metric, task, *times, f"{peer_queries:,}", f"{theirs / ours:.1f}x"]


def main() -> None:
    is_quick = options(__doc__).parse_args().quick
    warn_if_busy()
    objects, queries = datasets.load("fashion")[0], all_test_images()
    if is_quick:
        objects, queries = objects[:5000], queries[:500]
    count = len(queries)
    rows = [
        compare(objects, queries, peer_queries, metric, task)
        for metric, task, peer_queries in [
            ("euclidean", "10 nearest", count),
            ("euclidean", "radius", count // 4),
            ("cosine", "10 nearest", count // 4),
            ("manhattan", "10 nearest", count // 20),
        ]
    ]
    print(f"fashion, {len(objects):,} samples and {count:,} queries, `n_jobs=-1`\n")
    header = "metric", "query", "fit", "queries", "together", "scikit-learn", "timed on", "ratio"
    print(table(header, rows))


if __name__ == "__main__":
    main()
