"""How a stored index grows: random walks of 96 dimensions, built from a file on disk."""

import multiprocessing
import threading
from collections.abc import Iterator
from concurrent.futures import ProcessPoolExecutor
from contextlib import contextmanager
from functools import partial
from pathlib import Path

import numpy as np

from benchmarks.store import K, expect_same, resident_bytes, scan, scratch_path
from benchmarks.support import datasets
from benchmarks.support.harness import duration, options, table, time_each, timed, warn_if_busy
from gemini import Index

WIDTH, CHUNK_ROWS = 96, 100_000


@contextmanager
def sampled_memory() -> Iterator[list[int]]:
    """The process's anonymous memory, read every few milliseconds while the block runs."""
    samples, done = [resident_bytes("RssAnon")], threading.Event()

    def sample() -> None:
        while not done.wait(0.005):
            samples.append(resident_bytes("RssAnon"))

    threading.Thread(target=sample, daemon=True).start()
    try:
        yield samples
    finally:
        done.set()


def write_walks(source: Path, size: int) -> None:
    """A `.npy` file of `size` walks."""
    walks = np.lib.format.open_memmap(source, "w+", np.float32, (size, WIDTH))
    for start in range(0, size, CHUNK_ROWS):
        walks[start : start + CHUNK_ROWS] = datasets.random_walks(
            min(CHUNK_ROWS, size - start), WIDTH, seed=start + 2
        )
    walks.flush()


def measure(source: Path, size: int) -> list[str]:
    """One row of the table. It runs in a process of its own, so the memory is all its doing."""
    objects, queries = np.load(source, "r")[:size], datasets.random_walks(200, WIDTH, seed=1)
    Index.build(objects[:5000]).search(queries[0])  # Loading the kernels is not building.
    with scratch_path() as path:
        with sampled_memory() as building:
            seconds = timed(lambda: Index.build(objects, path=path).close())[0]
        opening, index = timed(partial(Index.open, path))
        with index:
            with sampled_memory() as querying:
                found = index.search(queries, K).ids
                each = time_each(partial(index.search, k=K, threads=1), queries, 5)
            expect_same(found[0], scan(objects, queries[0]), "the index")
            return [
                f"{size:,}",
                f"{duration(seconds)} ({size / seconds:,.0f} rows/s)",
                f"{max(building) / 1e6:,.0f} MB",
                f"{sum(file.stat().st_size for file in path.iterdir()) / 1e6:,.0f} MB",
                str(index.info()["segments"]),
                duration(opening),
                duration(each),
                f"{max(querying) / 1e6:,.0f} MB",
            ]


def main() -> None:
    """Print the table. The full run needs about 20 GB of free disk."""
    quick = options(__doc__).parse_args().quick
    warn_if_busy()
    sizes = (10_000, 100_000) if quick else (100_000, 1_000_000, 10_000_000)
    spawning = multiprocessing.get_context("spawn")
    with scratch_path() as path, ProcessPoolExecutor(1, spawning, max_tasks_per_child=1) as pool:
        source = path.with_name("walks.npy")
        write_walks(source, sizes[-1])
        rows = list(pool.map(partial(measure, source), sizes))
    print(f"## Growth at {WIDTH} dimensions (k = {K}, one query at a time on one thread)\n")
    print("Memory is the peak of the whole process's anonymous memory.\n")
    header = ["objects", "build", "memory", "on disk", "segments", "open", "query", "memory"]
    print(table(header, rows))


if __name__ == "__main__":
    main()
