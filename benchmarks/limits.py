"""How far a query is from an approximate index, and from what the machine can do."""

from functools import partial

import numpy as np

from benchmarks.engine import SETS
from benchmarks.support import datasets
from benchmarks.support.harness import best_time, duration, options, table, time_each, warn_if_busy
from benchmarks.support.peers import Faiss, let_threads_rest
from gemini import Index
from gemini.base_index import collection_of
from gemini.search.searchers.ladder.products import add_products
from gemini.search.searchers.ladder.queries import weights_of
from index_store.native import simd
from index_store.native.jit import kernel
from index_store.native.threads import available_cores, parallel_map
from index_store.workspace import Workspace

RECALLS = (0.99, 0.999)
EFFORTS = (10, 16, 24, 32, 48, 64, 96, 128, 192, 256, 384, 512, 768, 1024, 2048, 4096)
# What a search reads for each object that a stage examines.
BOX_BYTES, NORM_BYTES, PLANE_BYTES, SIDE_BYTES = 8, 4, 16, 4
VECTOR_WORDS = 8 * 16


@kernel
def _multiply(codes: np.ndarray, weights: np.ndarray, repeats: int, out: np.ndarray) -> None:
    """The ladder's products, a multiply-add for each byte, and nothing else."""
    factors, zero = weights_of(weights), simd.splat(np.int32(0))
    total = zero
    for _ in range(repeats):
        for at in range(0, len(codes), VECTOR_WORDS):
            a, b = simd.load(codes, at), simd.load(codes, at + 16)
            c, d = simd.load(codes, at + 32), simd.load(codes, at + 48)
            e, f = simd.load(codes, at + 64), simd.load(codes, at + 80)
            g, h = simd.load(codes, at + 96), simd.load(codes, at + 112)
            total += add_products(zero, (a, b, c, d, e, f, g, h), factors)
    simd.store(out, 0, total)


def machine_rate(total_bytes: int) -> float:
    """Bytes a second, and so multiply-adds, of all cores on data of this size."""
    words = total_bytes // available_cores() // (4 * VECTOR_WORDS) * VECTOR_WORDS
    parts = Workspace().copy(np.ones((available_cores(), words), np.int32))
    repeats, weights = max((1 << 31) // parts.nbytes, 1), np.ones(8, np.int32)

    def run(part: np.ndarray) -> None:
        _multiply(part, weights, repeats, np.empty(16, np.int32))

    return parts.nbytes * repeats / best_time(lambda: parallel_map(run, list(parts)), 5, 30)


def work_of(index: Index, queries: np.ndarray) -> tuple[float, float]:
    """The mean bytes read and multiply-adds of a query, from its stages."""
    searcher = collection_of(index).snapshot().parts[0].segment.searcher
    whole, split, by_row = searcher._codes.layout
    explained = [index.explain(query).stages for query in queries[:200]]
    _, boxes, *rungs, refined = np.mean([[s.examined for s in stages] for stages in explained], 0)
    survivors, rungs = sum(rungs[whole + split :]), rungs[: whole + split]
    planes = sum(rungs) + sum(rungs[:whole])
    axes = searcher.bound.n_axes * searcher.bound.is_rotated
    wide = queries.shape[1] * (axes + refined)  # Projecting and refining, in floats.
    read = BOX_BYTES * boxes + NORM_BYTES * rungs[0] + SIDE_BYTES * sum(rungs) + 4 * wide
    read += PLANE_BYTES * (planes + survivors * (split + 2 * by_row))
    return read, boxes + 32 * (planes + survivors * (split + by_row)) + wide


def hnsw_row(objects: np.ndarray, queries: np.ndarray, kth: np.ndarray) -> list[str]:
    """A neighbour counts as found if it is no farther than the true tenth."""
    peer, times = Faiss("HNSW32", objects), {}
    for effort in EFFORTS:
        peer.index.hnsw.efSearch = effort
        gaps = objects[peer.search(queries, 10)].astype(float) - queries[:, None]
        recall = np.mean(np.linalg.norm(gaps, axis=2) <= kth[:, None] * (1 + 1e-9))
        for target in RECALLS:
            if recall >= target and target not in times:
                run = partial(peer.search, k=10)
                times[target] = duration(min(time_each(run, queries) for _ in range(2)))
        if len(times) == len(RECALLS):
            break
    missed = f"reaches {recall:.1%}"
    return [*(times.get(target, missed) for target in RECALLS), duration(peer.build_seconds)]


def main() -> None:
    parser = options(__doc__)
    parser.add_argument("--sets", nargs="+", choices=SETS, default=SETS)
    arguments = parser.parse_args()
    warn_if_busy()
    peak, cache, memory = (machine_rate(size) for size in (1 << 15, 1 << 24, 1 << 30))
    print(
        f"All cores: {peak / 1e9:.0f} G int8 multiply-adds per second; {cache / 1e9:.0f} GB/s "
        f"from 16 MB of data and {memory / 1e9:.0f} GB/s from 1 GB.\n"
    )
    beside_hnsw, beside_machine = [], []
    for name in arguments.sets:
        objects, queries = datasets.load(name)
        objects = objects[:5000] if arguments.quick else objects
        let_threads_rest()
        index, build = Index.build(objects), best_time(partial(Index.build, objects), 1)
        one = min(time_each(index.search, queries) for _ in range(3))
        batch = best_time(partial(index.search, queries)) / len(queries)
        read, products = work_of(index, queries)
        rates = f"{read / one / 1e9:.0f} GB/s", f"{products / batch / peak:.0%}"
        beside_machine.append([name, f"{read / 1e6:.1f} MB", f"{products / 1e6:.1f} M", *rates])
        hnsw = hnsw_row(objects, queries, index.search(queries).distances[:, -1])
        beside_hnsw.append([name, duration(one), duration(build), *hnsw])
    print(table(["Set", "Ours", "Our build", "HNSW, 99%", "HNSW, 99.9%", "Its build"], beside_hnsw))
    header = ["Set", "Read", "Multiply-adds", "One query reads at", "A batch's share of the peak"]
    print(table(header, beside_machine))


if __name__ == "__main__":
    main()
