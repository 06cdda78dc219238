"""A stored, changing index: opening, queries after many writes, the cost of writes, and filters."""

import sqlite3
import tempfile
from collections.abc import Callable, Iterator
from contextlib import closing, contextmanager
from functools import partial
from pathlib import Path

import numpy as np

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
from gemini import Index

K = 10
SELECTIVITIES = (0.001, 0.01, 0.1, 0.5, 0.9)
WRITES_PER_TRANSACTION = 100


@contextmanager
def scratch_path() -> Iterator[Path]:
    """A fresh path on a real disk, which the system's temporary folder may not be."""
    with tempfile.TemporaryDirectory(dir=datasets.cache_folder()) as folder:
        yield Path(folder) / "index"


def resident_bytes(kind: str) -> int:
    """This process's `RssAnon` or `RssFile`, from Linux."""
    fields = dict(line.split(":", 1) for line in Path("/proc/self/status").read_text().splitlines())
    return int(fields[kind].split()[0]) * 1024


def scan(objects: np.ndarray, query: np.ndarray) -> np.ndarray:
    """The rows of the K nearest objects, by a float64 scan."""
    blocks = np.array_split(objects, len(objects) // 4096 + 1)
    differences = (block - query.astype(np.float64) for block in blocks)
    distances = np.hstack([np.einsum("ij,ij->i", block, block) for block in differences])
    return np.argsort(distances, kind="stable")[:K]


def expect_same(found: np.ndarray, expected: np.ndarray, what: str) -> None:
    """Stop unless two answers agree."""
    if not np.array_equal(found, expected):
        raise SystemExit(f"Wrong answer from {what}: {found} instead of {expected}")


def query_times(indexes: list[Index], queries: np.ndarray) -> list[float]:
    """Warm seconds a query. The indexes take turns, so that they share any noise."""
    answers = [index.search(queries, K).ids for index in indexes]
    for found in answers[1:]:
        expect_same(found, answers[0], "a stored index")
    searches = [partial(index.search, k=K, threads=1) for index in indexes]
    rounds = [[time_each(search, queries, np.inf) for search in searches] for _ in range(5)]
    return list(np.min(rounds, axis=0))


def churn(index: Index, objects: np.ndarray, writes: int) -> None:
    """Single adds, upserts and removes in equal shares. New objects are noisy copies."""
    rng, live = np.random.default_rng(0), index.ids().tolist()
    noise = np.float32(0.1 * objects[:1000].std())
    for _ in range(writes // WRITES_PER_TRANSACTION):
        shape = WRITES_PER_TRANSACTION, objects.shape[1]
        fresh = objects[rng.integers(len(objects), size=shape[0])]
        fresh += noise * rng.standard_normal(shape, np.float32)
        with index.transaction():
            for point, (kind, luck) in zip(fresh, rng.random((shape[0], 2)).tolist(), strict=True):
                place = int(luck * len(live))
                if kind < 1 / 3:
                    live += index.add(point).tolist()
                elif kind < 2 / 3:
                    index.upsert(point, [live[place]])
                else:
                    index.remove([live[place]])
                    live[place] = live[-1]
                    live.pop()


def stored_queries(name: str, objects: np.ndarray, queries: np.ndarray, writes: int) -> list[str]:
    """One row of the table on opening and querying."""
    with scratch_path() as path:
        memory = Index.build(objects)
        expect_same(memory.search(queries[0], K).ids, scan(objects, queries[0]), "the index")
        memory.save(path)
        mapped = resident_bytes("RssFile")
        opening, stored = timed(partial(Index.open, path))
        mapped = resident_bytes("RssFile") - mapped
        with stored:
            in_memory, warm = query_times([memory, stored], queries)
            del memory
            churn(stored, objects, writes)
        with Index.open(path) as stored:  # Closing has ended the merges.
            ids = stored.ids()
            rebuilt, churned = query_times([Index.build(stored.get(ids), ids=ids), stored], queries)
            return [
                f"{name}, {len(objects):,} x {objects.shape[1]}",
                f"{duration(opening)}, {mapped / 1e6:.1f} MB",
                duration(in_memory),
                f"{duration(warm)} ({warm / in_memory:.2f}x)",
                f"{duration(churned)} ({churned / rebuilt:.2f}x)",
                str(stored.info()["segments"]),
            ]


def single_writes(objects: np.ndarray, fresh: np.ndarray) -> list[str]:
    """The median and mean of durable adds and removes, taking turns with bare SQLite commits."""
    with (
        scratch_path() as path,
        Index.build(objects, path=path) as index,
        closing(sqlite3.connect(path.with_name("bare.sqlite"), isolation_level=None)) as bare,
    ):
        bare.executescript("PRAGMA journal_mode=WAL; PRAGMA synchronous=FULL; CREATE TABLE t(x)")
        doomed = np.random.default_rng(0).choice(len(objects), len(fresh), replace=False)
        times = np.array(
            [
                [
                    timed(partial(index.add, point))[0],
                    timed(partial(index.remove, [id_]))[0],
                    timed(partial(bare.execute, "INSERT INTO t VALUES (?)", [point.tobytes()]))[0],
                ]
                for point, id_ in zip(fresh, doomed.tolist(), strict=True)
            ]
        )
        expect_same(index.search(fresh[-1], 1).ids, [len(objects) + len(fresh) - 1], "the index")
    cells = [f"{duration(np.median(column))} ({duration(column.mean())})" for column in times.T]
    return [f"{len(objects):,}", *cells]


def bulk_writes(objects: np.ndarray) -> Iterator[list[str]]:
    """Rows a second into a folder, indexed and durable."""
    labels = {
        "ids": [f"object-{row}" for row in range(len(objects))],
        "metadata": [
            {"year": 1990 + row % 35, "tag": "abc"[row % 3]} for row in range(len(objects))
        ],
    }
    batches = np.array_split(objects, max(len(objects) // 10_000, 2))
    ways: dict[str, Callable[[Index], object]] = {
        "one `add`": lambda index: index.add(objects),
        "one `add`, with string ids and metadata": lambda index: index.add(objects, **labels),
        "one `add` of an iterator": lambda index: index.add(iter(batches)),
        f"an `add` for each {len(batches[0]):,} rows": lambda index: list(map(index.add, batches)),
    }
    nearest = scan(objects, objects[0] + 1)
    for way, write in ways.items():
        with scratch_path() as path:
            index = Index(path=path)
            seconds = timed(partial(write, index))[0] + timed(index.close)[0]
            with Index.open(path) as index:
                expect_same(index.search(objects[0] + 1, K).ids, index.ids()[nearest], way)
        yield [way, f"{len(objects) / seconds:,.0f}"]


def sqlite_vec_search(path: Path, objects: np.ndarray, buckets: np.ndarray) -> Callable:
    """A `vec0` table in a memory-mapped file, with the bucket as a metadata column."""
    import apsw
    import sqlite_vec

    database = apsw.Connection(str(path))
    database.enable_load_extension(True)
    database.load_extension(sqlite_vec.loadable_path())
    database.pragma("mmap_size", 1 << 31)
    database.execute(f"CREATE VIRTUAL TABLE t USING vec0(x float[{objects.shape[1]}], bucket int)")
    with database:
        rows = zip(range(len(objects)), map(bytes, objects), buckets.tolist(), strict=True)
        database.executemany("INSERT INTO t(rowid, x, bucket) VALUES (?, ?, ?)", rows)
    ask = f"SELECT rowid FROM t WHERE x MATCH ? AND k = {K} AND bucket < ?"
    return lambda limit, query: [row for (row,) in database.execute(ask, (bytes(query), limit))]


def filtered_queries(
    objects: np.ndarray, queries: np.ndarray, budget: float
) -> Iterator[list[str]]:
    """Repeated filters on one thread, beside FAISS's exact index and sqlite-vec."""
    import faiss

    faiss.omp_set_num_threads(1)
    flat = faiss.IndexFlatL2(objects.shape[1])
    flat.add(objects)
    buckets = np.random.default_rng(0).permutation(len(objects)) % 1000
    metadata = [{"bucket": bucket} for bucket in buckets.tolist()]
    with scratch_path() as path, Index.build(objects, metadata=metadata, path=path) as index:
        search_vec = sqlite_vec_search(path.with_name("vec.sqlite"), objects, buckets)
        for share in SELECTIVITIES:
            limit = round(1000 * share)
            rows = np.flatnonzero(buckets < limit)
            bitmap = np.packbits(buckets < limit, bitorder="little")
            selectors = faiss.IDSelectorBitmap(bitmap), faiss.IDSelectorArray(rows)
            theirs = [
                partial(flat.search, k=K, params=faiss.SearchParameters(sel=x)) for x in selectors
            ]
            by_where = partial(index.search, k=K, where={"bucket": {"$lt": limit}}, threads=1)
            by_among = partial(index.search, k=K, among=rows, threads=1)
            expected = rows[scan(objects[rows], queries[0])]
            for search in by_where, by_among:
                expect_same(search(queries[0]).ids, expected, "a filter")
            for found in (
                *(search(queries[:1])[1][0] for search in theirs),
                search_vec(limit, queries[0]),
            ):
                expect_same(np.sort(found), np.sort(expected), "a peer")
            where, among, vec = (
                time_each(search, queries, budget)
                for search in (by_where, by_among, partial(search_vec, limit))
            )
            bitmap_time, array_time = (time_each(x, queries[:, None], budget) for x in theirs)
            fastest = theirs[array_time < bitmap_time]
            batches = [best_time(partial(x, queries), 3, budget) for x in (by_where, fastest)]
            peers = [f"{duration(x)} ({x / where:.2f}x)" for x in (bitmap_time, array_time, vec)]
            batched = f"{batches[1] / batches[0]:.2f}x"
            yield [f"{share:.1%}", duration(where), duration(among), *peers, batched]


def main() -> None:
    """Print the four tables."""
    quick = options(__doc__).parse_args().quick
    warn_if_busy()
    size, writes = (20_000, 1000) if quick else (1_000_000, 100_000)
    queries = datasets.random_walks(20 if quick else 200, 256, seed=1)
    sets = {"walk": (datasets.random_walks(size, 256), queries)}
    if not quick:
        objects, queries = datasets.load("fashion")
        sets["fashion"] = objects, queries[:200]

    print(f"## Opening, and one query at a time on one thread (k = {K})\n")
    print("The last ratio is to a fresh index in memory of the objects that the writes left.\n")
    header = [
        "set",
        "open, and mapped",
        "in memory",
        "stored",
        f"after {writes:,} writes",
        "segments",
    ]
    print(table(header, [stored_queries(name, *data, writes) for name, data in sets.items()]))
    name, (objects, queries) = sets.popitem()
    sets.clear()

    print(f"## A repeated filter: {name}, one query at a time on one thread\n")
    print("Ratios are to `where`. The last is FAISS's faster selector against it on a batch.\n")
    header = [
        "matching",
        "`where`",
        "`among`",
        "FAISS bitmap",
        "FAISS array",
        "sqlite-vec",
        "batch",
    ]
    print(table(header, filtered_queries(objects, queries, 0.02 if quick else 0.3)))

    objects = datasets.random_walks(size, 128)
    fresh = datasets.random_walks(50 if quick else 1000, 128, seed=1)
    print("## One durable write at 128 dimensions: median (mean, with the merges)\n")
    rows = [single_writes(objects[:count], fresh) for count in (10_000, size)]
    print(table(["objects", "`add`", "`remove`", "a bare SQLite commit"], rows))

    print(f"## Bulk writes: {size // 2:,} x 128\n")
    print(table(["how", "rows per second"], bulk_writes(objects[: size // 2])))


if __name__ == "__main__":
    main()
