"""Eight shards on two Dask workers against one process on two threads, on random walks."""

import math
from functools import partial
from pathlib import Path
from typing import NamedTuple

import numpy as np
from distributed import Client, LocalCluster

from benchmarks.scale import CHUNK_ROWS, WIDTH
from benchmarks.store import K, expect_same, scan, scratch_path
from benchmarks.support import datasets
from benchmarks.support.harness import duration, options, table, time_each, timed, warn_if_busy
from gemini import Index
from gemini.cluster import ShardedIndex

SHARDS, WORKERS, ROUNDS = 8, 2, 2
# The collection and the machines that the sizing is for.
TARGET, CORES, MEMORY, CACHE_SHARE = 10**9, 32, 256e9, 0.75


class Figures(NamedTuple):
    """What the sizing needs. Times are one core's seconds."""

    shard_size: int
    stored_bytes: float  # An object.
    building: float  # An object.
    in_batch: float  # A query on a shard.
    alone: float  # Likewise.


def write_chunk(source: Path, query: np.ndarray, start: int) -> np.ndarray:
    """Fill a chunk of the file with walks. Returns the rows of its K nearest to the query."""
    walks = datasets.random_walks(CHUNK_ROWS, WIDTH, seed=start + 2)
    np.load(source, "r+")[start : start + CHUNK_ROWS] = walks
    return start + scan(walks, query)


def write_source(client: Client, source: Path, size: int, query: np.ndarray) -> np.ndarray:
    """Have the workers write a `.npy` file. Returns the query's K nearest rows, by a scan."""
    objects = np.lib.format.open_memmap(source, "w+", np.float32, (size, WIDTH))
    chunks = client.map(partial(write_chunk, source, query), range(0, size, CHUNK_ROWS))
    candidates = np.concatenate(client.gather(chunks))
    objects.flush()  # Or the first build would wait for the disk.
    return candidates[scan(objects[candidates], query)]


def load_kernels(folder: Path, queries: np.ndarray) -> None:
    """In this process and on the workers: loading them is neither building nor searching."""
    walks = datasets.random_walks(20_000, WIDTH)
    for build in Index.build, partial(ShardedIndex.build, path=folder / "small"):
        with build(walks) as small:
            small.search(queries[:10])
            small.search(queries[0])


def batch_times(searches: list, queries: np.ndarray) -> list[float]:
    """Seconds a query. The two searches take turns, and must agree on every answer."""
    rounds = [[timed(partial(search, queries)) for search in searches] for _ in range(ROUNDS)]
    for (_, expected), (_, found) in rounds:
        for mine, theirs in zip(found, expected, strict=True):
            expect_same(mine, theirs, "the shards")
    best = np.min([[seconds for seconds, _ in turns] for turns in rounds], axis=0)
    return list(best / len(queries))


def sizing(figures: Figures) -> str:
    """The measured figures, and what follows from them for the target."""
    shard_size, stored_bytes, building, in_batch, alone = figures
    measured = [
        ["S", "objects in a shard", f"{shard_size:,}"],
        ["B", "bytes stored per object", f"{stored_bytes:.0f}"],
        ["R", "objects built per second by one core", f"{1 / building:,.0f}"],
        ["T", "one core's time on a shard for a query in a batch", duration(in_batch)],
        ["L", "the same for a lone query, Dask's share included", duration(alone)],
    ]
    shards, stored = math.ceil(TARGET / shard_size), TARGET * stored_bytes
    machines = math.ceil(stored / (MEMORY * CACHE_SHARE))
    workers = machines * CORES
    turns = math.ceil(shards / workers)
    estimated = [
        ["shards", "N / S", f"{shards:,}"],
        ["storage", "N x B", f"{stored / 1e9:,.0f} GB"],
        ["machines", f"storage / {MEMORY * CACHE_SHARE / 1e9:.0f} GB", machines],
        ["workers", f"machines x {CORES}", workers],
        ["shards per worker, W", "shards / workers, rounded up", turns],
        ["build", "W x S / R", duration(turns * shard_size * building)],
        ["queries per second, in batches", "1 / (W x T)", f"{1 / (turns * in_batch):,.0f}"],
        ["a lone query", "W x L", duration(turns * alone)],
    ]
    return (
        f"{table(['figure', 'meaning', 'measured'], measured)}\n"
        f"**An estimate, not a measurement,** for N = {TARGET:,} such objects on machines of "
        f"{CORES} cores and\n{MEMORY / 1e9:.0f} GB, of which {CACHE_SHARE:.0%} caches shards:\n\n"
        f"{table(['quantity', 'worked as', 'estimate'], estimated)}\n"
        "It assumes that every core is as fast as these two, and that nothing they share holds\n"
        "them back. Real builds will wait for the storage, batches for memory bandwidth, and lone\n"
        "queries for the scheduler. Data that prunes less than random walks is slower: measure T\n"
        "on a few shards of your own."
    )


def compare(client: Client, path: Path, size: int, batches: list[int]) -> None:
    """Print the comparison and the sizing."""
    queries = datasets.random_walks(batches[-1], WIDTH, seed=1)
    source = path.with_name("walks.npy")
    nearest = write_source(client, source, size, queries[0])
    load_kernels(path.parent, queries)
    building, single = timed(partial(Index.build, np.load(source, "r"), path=path))
    sharding, sharded = timed(partial(ShardedIndex.build, source, path.with_name("s"), SHARDS))
    with single, sharded:
        searches = [partial(single.search, k=K, threads=WORKERS), partial(sharded.search, k=K)]
        for search in searches:
            expect_same(search(queries[0]).ids, nearest, "an index")
        times = {"build": [building, sharding]}
        for count in batches:
            times[f"a query in a batch of {count:,}"] = many = batch_times(
                searches, queries[:count]
            )
        times["a lone query"] = lone = [time_each(search, queries) for search in searches]
    print(f"## {size:,} x {WIDTH} over {SHARDS} shards on {WORKERS} workers (k = {K})\n")
    rows = [[name, *map(duration, two), f"{two[0] / two[1]:.2f}x"] for name, two in times.items()]
    print(table(["", f"one process, {WORKERS} threads", "shards", "relative speed"], rows))
    stored = sum(file.stat().st_size for file in sharded.path.rglob("*") if file.is_file())
    on_a_shard = (seconds * WORKERS / SHARDS for seconds in (many[1], lone[1]))
    print("## Sizing for 1 billion objects\n")
    print(sizing(Figures(size // SHARDS, stored / size, sharding * WORKERS / size, *on_a_shard)))


def main() -> None:
    """The full run needs about 20 GB of free disk, and memory to cache 10 GB."""
    quick = options(__doc__).parse_args().quick
    warn_if_busy()
    size, batches = (200_000, [1000]) if quick else (10_000_000, [1000, 4000])
    cluster = LocalCluster(
        n_workers=WORKERS,
        threads_per_worker=1,
        memory_limit=0,  # Mapped shards must not count against a limit.
        host="127.0.0.1",
        dashboard_address=None,
    )
    with scratch_path() as path, cluster, Client(cluster) as client:
        compare(client, path, size, batches)


if __name__ == "__main__":
    main()
