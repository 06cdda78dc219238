"""`gemini-search serve` beside Chroma's server, on the application workload of `application`.

Eight clients each send one query at a time over loopback. They are one thread that sends ready-made
requests, so that they take little of the cores from either server. It needs Linux.
"""

import asyncio
import json
import os
import subprocess
import sys
import time
from collections.abc import Callable, Iterator
from concurrent.futures import ProcessPoolExecutor
from contextlib import contextmanager
from http.client import HTTPConnection
from itertools import count, islice, takewhile
from multiprocessing import get_context
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from benchmarks import application
from benchmarks.application import OURS
from benchmarks.support import datasets, stores
from benchmarks.support.harness import duration, options, table, warn_if_busy
from gemini.server.listener import listen

HOST, CLIENTS, CHECKED, MEMORY_STEPS = "127.0.0.1", 8, 20, 5
# For each kind of query, the filter of the query with some number.
FILTERS: dict[str, Callable[[int], Any]] = {
    "plain": lambda _: None,
    "filtered": lambda number: stores.Choice.numbered(number).as_dict(),
}
CHROMA_COLLECTIONS = "/api/v2/tenants/default_tenant/databases/default_database/collections"


class Server(NamedTuple):
    """A running server: where to ask, what to send for a vector and a filter, and its hits."""

    pid: int
    port: int
    path: str
    body: Callable[[list[float], Any], dict[str, Any]]
    hits: Callable[[Any], list[list[str]]]


def fetch(port: int, path: str, body: Any = None) -> Any:
    """One request's JSON."""
    connection = HTTPConnection(HOST, port, timeout=300)
    method, content = ("GET", None) if body is None else ("POST", json.dumps(body))
    connection.request(method, path, content, {"Content-Type": "application/json"})
    return json.load(connection.getresponse())


@contextmanager
def launched(command: list[str], ready: str) -> Iterator[tuple[int, int, Any]]:
    """A server's process id and port, and its answer to the path `ready`."""
    with listen(HOST, 0) as free:
        port = free.getsockname()[1]
    # Ours then loads its kernels at the first query, and never answers by NumPy.
    environment = os.environ | {"ANONYMIZED_TELEMETRY": "False", "GEMINI_SEARCH_KERNELS": "wait"}
    command = [*command, "--host", HOST, "--port", str(port)]
    with subprocess.Popen(command, stdout=subprocess.DEVNULL, env=environment) as process:
        try:
            while process.poll() is None:
                try:
                    answer = fetch(port, ready)
                    break
                except ConnectionError:
                    time.sleep(0.1)
            else:
                raise SystemExit(f"{command[0]} did not start.")
            yield process.pid, port, answer
        finally:
            process.terminate()


@contextmanager
def ours(folder: Path) -> Iterator[Server]:
    """Our server with its defaults, on a store that was filled 100 objects at a time."""
    application.run("load", OURS, folder)
    command = [sys.executable, "-m", "gemini", "serve", str(folder / OURS)]
    with launched(command, "/health") as (pid, port, _):
        yield Server(
            pid,
            port,
            "/query",
            lambda vector, where: {"query": vector, "k": stores.K, "where": where},
            lambda answer: [[hit["id"], hit["metadata"]["text"]] for hit in answer["hits"]],
        )


def load_chroma(folder: Path) -> None:
    """Fill Chroma in the largest batches that it takes, since loading is not what is timed."""
    vectors = np.load(folder / "objects.npy")
    ids, records = stores.labels_of(len(vectors))
    store = stores.Chroma(str(folder / "Chroma"), vectors.shape[1])
    for first in range(0, len(ids), 5000):
        store.add(*(each[first : first + 5000] for each in (ids, vectors, records)))


@contextmanager
def chroma(folder: Path) -> Iterator[Server]:
    """`chroma run` with its defaults."""
    with ProcessPoolExecutor(1, get_context("spawn")) as pool:
        pool.submit(load_chroma, folder).result()
    program = Path(sys.executable).with_name("chroma")
    command = [str(program), "run", "--path", str(folder / "Chroma")]
    fixed = {"n_results": stores.K, "include": ["documents", "metadatas", "distances"]}
    with launched(command, f"{CHROMA_COLLECTIONS}/chunks") as (pid, port, collection):
        yield Server(
            pid,
            port,
            f"{CHROMA_COLLECTIONS}/{collection['id']}/query",
            lambda vector, where: {"query_embeddings": [vector], "where": where} | fixed,
            lambda got: list(map(list, zip(got["ids"][0], got["documents"][0], strict=True))),
        )


def requests_for(server: Server, queries: np.ndarray, where: Callable[[int], Any]) -> list[bytes]:
    """The bytes to send for each query."""
    head = f"POST {server.path} HTTP/1.1\r\nHost: {HOST}\r\nContent-Type: application/json\r\n"
    bodies = (json.dumps(server.body(x, where(at))) for at, x in enumerate(queries.tolist()))
    return [f"{head}Content-Length: {len(body)}\r\n\r\n{body}".encode() for body in bodies]


def until(seconds: float) -> Iterator[int]:
    """Count up for so long."""
    end = time.perf_counter() + seconds
    return takewhile(lambda _: time.perf_counter() < end, count())


def load(port: int, requests: list[bytes], numbers: Iterator[int]) -> tuple[float, list[float]]:
    """Send a request for each of the numbers. Gives the requests a second, and each one's time."""
    times: list[float] = []

    async def client() -> None:
        reader, writer = await asyncio.open_connection(HOST, port)
        for number in numbers:
            began = time.perf_counter()
            writer.write(requests[number % len(requests)])
            head = (await reader.readuntil(b"\r\n\r\n")).lower()
            if not head.startswith(b"http/1.1 200"):
                raise SystemExit(f"A query failed: {head!r}")
            await reader.readexactly(int(head.partition(b"content-length:")[2].split()[0]))
            times.append(time.perf_counter() - began)
        writer.close()

    async def clients() -> None:
        await asyncio.gather(*(client() for _ in range(CLIENTS)))

    began = time.perf_counter()
    asyncio.run(clients())
    return len(times) / (time.perf_counter() - began), times


def own_megabytes(pid: int) -> float:
    """A process's resident memory, less the mapped files, which the system may drop."""
    status = Path(f"/proc/{pid}/status").read_text()
    return int(status.partition("RssAnon:")[2].split()[0]) * 1024 / 1e6


def race(
    name: str, server: Server, queries: np.ndarray, expected: Any, seconds: float
) -> dict[str, Any]:
    """A server's recall and, by filter, its queries per second, median and 99th percentile."""
    answers, figures = {}, {}
    for key, where in FILTERS.items():
        bodies = (server.body(x, where(at)) for at, x in enumerate(queries[:CHECKED].tolist()))
        answers[key] = {"hits": [server.hits(fetch(server.port, server.path, b)) for b in bodies]}
        requests = requests_for(server, queries, where)
        load(server.port, requests, until(seconds / 4))
        rate, times = load(server.port, requests, until(seconds))
        figures[key] = rate, *np.percentile(times, [50, 99])
    return figures | {"recall": application.recall(name, answers, expected)}


def memory(server: Server, queries: np.ndarray, n_requests: int) -> str:
    """The table of our memory over many requests, of which half are filtered."""
    both = zip(*(requests_for(server, queries, where) for where in FILTERS.values()), strict=True)
    requests, numbers = [each for pair in both for each in pair], count()
    step, sizes = n_requests // MEMORY_STEPS, [own_megabytes(server.pid)]
    for _ in range(MEMORY_STEPS):
        load(server.port, requests, islice(numbers, step))
        sizes.append(own_megabytes(server.pid))
    header = ["requests", *(f"{step * n:,}" for n in range(len(sizes)))]
    return table(header, [["memory", *(f"{size:.1f} MB" for size in sizes)]])


def main() -> None:
    parser = options(__doc__)
    parser.add_argument("--alone", action="store_true", help="leave Chroma out")
    parser.add_argument("--requests", type=int, default=100_000, help="for the table of memory")
    arguments = parser.parse_args()
    warn_if_busy()
    if arguments.quick:
        objects, queries = application.synthetic(1000), application.synthetic(CHECKED, seed=1)
    else:
        objects, queries = datasets.load("mpnet")
    seconds, n_requests = (0.5, 500) if arguments.quick else (6.0, arguments.requests)
    expected, results = application.true_hits(objects, queries[:CHECKED]), {}
    with application.workload(objects, queries) as folder:
        with ours(folder) as server:
            results[OURS] = race(OURS, server, queries, expected, seconds)
            print(memory(server, queries, n_requests))
        if not arguments.alone:
            with chroma(folder) as server:
                results["Chroma"] = race("Chroma", server, queries, expected, seconds)
    rows = [
        [name, key, f"{rate:,.0f}", duration(median), duration(worst), f"{found['recall']:.3f}"]
        for key in FILTERS
        for name, found in results.items()
        for rate, median, worst in [found[key]]
    ]
    print(table(["", "query", "queries per second", "median", "99th percentile", "recall"], rows))
    if not arguments.alone:
        for key in FILTERS:
            ratio = results[OURS][key][0] / results["Chroma"][key][0]
            print(f"It answers {ratio:.1f}x as many {key} queries per second as Chroma.")


if __name__ == "__main__":
    main()
