"""An index in PostgreSQL beside pgvector on the same server, on the application workload: durable
adds with their text, then queries from a new process, each with its own filter. The server is
started here, on loopback, with its default settings.
"""

import itertools
import json
import subprocess
import sys
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

from benchmarks.support import stores
from benchmarks.support.stores import BATCH_ROWS, Choice, Hits, K, Record

OURS = "gemini-search"
SCAN = "pgvector, scan"
HNSW = "pgvector, HNSW"
SMALL_WRITE_ROWS = 10


class Ours(stores.Gemini):
    """An index in the database, with this machine's cache in a folder."""

    def __init__(self, url: str, cache: Path) -> None:
        from gemini import Database, Index

        self.index = Index.open_or_create(Database(url, cache=cache), metric="cosine")


class PgVector:
    """A table, loaded by binary COPY and asked by prepared statements with binary vectors."""

    def __init__(self, url: str) -> None:
        import psycopg
        from pgvector.psycopg import register_vector

        self.connection = psycopg.connect(url, autocommit=True)
        self.connection.execute("CREATE EXTENSION IF NOT EXISTS vector")
        register_vector(self.connection)

    def create(self, width: int) -> None:
        columns = f"id text PRIMARY KEY, text text, source text, year int, vector vector({width})"
        self.connection.execute(f"CREATE TABLE chunks ({columns})")

    def add(self, ids: list[str], vectors: np.ndarray, records: list[Record]) -> None:
        with self.connection.cursor().copy("COPY chunks FROM STDIN WITH (FORMAT BINARY)") as copy:
            copy.set_types(["text", "text", "text", "int4", "vector"])
            for id_, vector, record in zip(ids, vectors, records, strict=True):
                copy.write_row([id_, record["text"], record["source"], record["year"], vector])

    def build_hnsw(self) -> None:
        self.connection.execute("SET maintenance_work_mem = '1GB'")  # So that the graph fits.
        self.connection.execute("CREATE INDEX ON chunks USING hnsw (vector vector_cosine_ops)")

    def query(self, vector: np.ndarray, choice: Choice | None) -> Hits:
        where = "WHERE year >= %s AND year < %s AND source != %s" if choice else ""
        statement = f"SELECT id, text FROM chunks {where} ORDER BY vector <=> %b LIMIT {K}"
        return self.connection.execute(statement, [*(choice or ()), vector]).fetchall()

    def close(self) -> None:
        self.connection.execute("ANALYZE chunks")


def timed(action: Callable[[], object]) -> float:
    """The seconds that a call takes."""
    began = time.perf_counter()
    action()
    return time.perf_counter() - began


def load(store: Ours | PgVector, vectors: np.ndarray) -> float:
    """The seconds that it takes to add the objects a batch at a time, and to close the store."""
    ids, records = stores.labels_of(len(vectors))
    began = time.perf_counter()
    for first in range(0, len(vectors), BATCH_ROWS):
        span = slice(first, first + BATCH_ROWS)
        store.add(ids[span], vectors[span], records[span])
    store.close()
    return time.perf_counter() - began


def count_fetched_bytes() -> Callable[[], int]:
    """A function that gives the bytes of records and segments read since it was last called."""
    from index_store.storage.database.records import SqlRecords
    from index_store.storage.database.segments import StoredSegments

    sizes: list[int] = []
    fetch_records = SqlRecords._fetch
    fetch_segment = StoredSegments.fetch

    def counting_records(self: SqlRecords, since: int) -> None:
        fetch_records(self, since)
        sizes.extend(len(row.content) for row in self._rows)

    def counting_segment(self: StoredSegments, name: str, size: int, *others: Any) -> Any:
        sizes.append(size)
        return fetch_segment(self, name, size, *others)

    SqlRecords._fetch = counting_records
    StoredSegments.fetch = counting_segment

    def total() -> int:
        found = sum(sizes)
        sizes.clear()
        return found

    return total


def step(name: str, url: str, folder: Path) -> None:
    """One step of ours, in this process. Each line that it prints is its figures so far."""
    queries = np.load(folder / "queries.npy")
    if name == "load":
        seconds = load(Ours(url, folder / "writer"), np.load(folder / "objects.npy"))
        print(json.dumps({"load": seconds}), flush=True)
        return
    fetched = count_fetched_bytes()
    store = Ours(url, folder / "reader")
    store.query(queries[0], Choice.numbered(0))
    figures: Record = {"bytes": fetched()}
    if name == "ask":
        figures = stores.answers_of(store, queries)
    elif name == "write":
        writer = Ours(url, folder / "writer")
        _, records = stores.labels_of(SMALL_WRITE_ROWS)
        ids = [f"new-{row}" for row in range(SMALL_WRITE_ROWS)]
        writer.add(ids, queries[:SMALL_WRITE_ROWS], records)
        fetched()
        figures = {"seconds": timed(lambda: store.query(queries[0], None)), "bytes": fetched()}
    print(json.dumps(figures), flush=True)


def run(name: str, url: str, folder: Path) -> Record:
    """One step in a new process: its figures, and the seconds from the launch until they came."""
    subprocess.run(["sync"], check=True)
    command = [sys.executable, "-m", "benchmarks.database", "--step", name, str(folder)]
    began = time.perf_counter()
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
    with subprocess.Popen(command, text=True, **pipes) as process:
        print(url, file=process.stdin, flush=True)
        if line := process.stdout.readline():
            return json.loads(line) | {"launch": time.perf_counter() - began}
    raise SystemExit(f"The step {name!r} failed.")


def race(url: str, objects: np.ndarray, queries: np.ndarray, has_peer: bool) -> None:
    """The tables, and our ratios to pgvector."""
    from benchmarks import application
    from benchmarks.support.harness import duration, table

    expected = application.true_hits(objects, queries)
    with application.workload(objects, queries) as folder:
        results = {OURS: run("load", url, folder)}
        starts = {"an empty cache": run("first", url, folder)}
        starts["a full cache"] = run("first", url, folder)
        results[OURS] |= run("ask", url, folder)
        small_write = run("write", url, folder)
    if has_peer:
        peer = PgVector(url)
        peer.create(objects.shape[1])
        results[SCAN] = {"load": load(peer, objects)}
        peer.connection.execute("VACUUM chunks")
        results[SCAN] |= stores.answers_of(peer, queries)
        results[HNSW] = {"load": results[SCAN]["load"] + timed(peer.build_hnsw)}
        results[HNSW] |= stores.answers_of(peer, queries)

    rows = []
    for name, found in results.items():
        found = json.loads(json.dumps(found))  # Hits become lists, as the expected ones are.
        row = [name, duration(found["load"])]
        for key in expected:
            recall = application.recall(name, found, {key: expected[key]})
            row += [duration(found[key]["seconds"]), f"{recall:.3f}"]
        rows.append(row)
    print(table(["", "load", "a query", "recall", "filtered", "recall"], rows))
    rows = [
        [f"a launch with {cache}", duration(found["launch"]), f"{found['bytes']:,}"]
        for cache, found in starts.items()
    ]
    label = f"a query after another machine has added {SMALL_WRITE_ROWS} objects"
    rows.append([label, duration(small_write["seconds"]), f"{small_write['bytes']:,}"])
    print(table(["", "time to the answer", "bytes of records and segments fetched"], rows))
    if has_peer:
        ours = results[OURS]
        print(f"Loading is {results[HNSW]['load'] / ours['load']:.1f}x as fast as with HNSW.")
        for key, name in itertools.product(expected, (HNSW, SCAN)):
            ratio = results[name][key]["seconds"] / ours[key]["seconds"]
            print(f"A {key} query is {ratio:.1f}x as fast as that of {name}.")


def main() -> None:
    if sys.argv[1:2] == ["--step"]:  # It imports nothing that a launch would not.
        step(sys.argv[2], input(), Path(sys.argv[3]))
        return
    from benchmarks import application
    from benchmarks.support import datasets
    from benchmarks.support.harness import options, warn_if_busy
    from tests.support.databases import PostgreSQL

    parser = options(__doc__)
    parser.add_argument("--alone", action="store_true", help="leave pgvector out")
    arguments = parser.parse_args()
    warn_if_busy()
    if arguments.quick:
        objects = application.synthetic(3050)
        queries = application.synthetic(20, seed=1)
    else:
        objects, queries = datasets.load("mpnet")
    application.warm_up(objects, queries)
    server = PostgreSQL(parent="/var/tmp")  # A real disk, which /tmp may not be.
    try:
        race(server.url(), objects, queries, not arguments.alone)
    finally:
        server.close()


if __name__ == "__main__":
    main()
