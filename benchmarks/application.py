"""An application's store: small durable adds with their text, then queries from a new process,
each with its own filter, beside Chroma, zvec and LanceDB. `--peers` with no name runs only ours,
and `--growth` loads ten times as much into ours instead.
"""

import json
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np

import gemini
from benchmarks.support import datasets, stores, truth
from benchmarks.support.harness import duration, options, table, warn_if_busy
from benchmarks.support.stores import BUILT, STORES, K

OURS = "gemini-search"
ROWS, WIDTH = 57_830, 768  # Those of mpnet.


def synthetic(count: int, seed: int = 0) -> np.ndarray:
    """Rows whose spectrum falls off slowly, as that of sentence embeddings does."""
    rng, axes = np.random.default_rng(seed), 256
    basis = np.linalg.qr(np.random.default_rng(0).standard_normal((WIDTH, axes)))[0]
    mixing = (basis / np.sqrt(np.arange(1, axes + 1) + 4)).T.astype(np.float32)
    return rng.standard_normal((count, axes), np.float32) @ mixing


@contextmanager
def workload(objects: np.ndarray, queries: np.ndarray) -> Iterator[Path]:
    """A folder with the data, on a real disk, which the system's temporary folder may not be."""
    with tempfile.TemporaryDirectory(dir=datasets.cache_folder()) as name:
        np.save(Path(name, "objects.npy"), objects)
        np.save(Path(name, "queries.npy"), queries)
        yield Path(name)


def run(step: str, name: str, folder: Path) -> dict[str, Any]:
    """One step in a new process: its figures, and the seconds from the launch until they came."""
    subprocess.run(["sync"], check=True)  # So that no store waits for what another has written.
    command = [sys.executable, "-m", stores.__name__, step, name, str(folder)]
    began = time.perf_counter()
    with subprocess.Popen(command, stdout=subprocess.PIPE, text=True) as process:
        for line in process.stdout or ():
            if line.startswith("{"):
                return json.loads(line) | {"launch": time.perf_counter() - began}
    raise SystemExit(f"The step {step!r} failed for {name}.")


def warm_up(objects: np.ndarray, queries: np.ndarray) -> None:
    """Compile the kernels, as the first use after an install does."""
    gemini.warmup("cosine")
    with workload(objects[:3050], queries[:2]) as folder:
        for step in "load", "ask":
            run(step, OURS, folder)


def true_hits(objects: np.ndarray, queries: np.ndarray) -> dict[str, list[list[list[str]]]]:
    """The id and the text of each hit of the first queries, by a float64 scan."""
    ids, records = stores.labels_of(len(objects))
    distances = truth.scan(objects, queries, "cosine")
    choices = map(stores.Choice.numbered, range(len(distances)))
    passing = [list(map(choice.passes, records)) for choice in choices]
    narrowed = np.where(passing, distances, np.inf)
    return {
        key: [
            [[ids[row], records[row]["text"]] for row in rows]
            for rows in np.argsort(found, kind="stable")[:, :K]
        ]
        for key, found in (("plain", distances), ("filtered", narrowed))
    }


def recall(name: str, answers: dict[str, Any], expected: dict[str, Any]) -> float:
    """The share of the true hits that a store found. Ours must give exactly those, in order."""
    if name in (OURS, BUILT) and any(answers[key]["hits"] != expected[key] for key in expected):
        raise SystemExit(f"{name} does not give the scan's answers.")
    pairs = (zip(answers[key]["hits"], expected[key], strict=True) for key in expected)
    return float(np.mean([hit in found for both in pairs for found, true in both for hit in true]))


def race(objects: np.ndarray, queries: np.ndarray, peers: list[str]) -> None:
    """The table of all the stores, and our ratios to the best of the others."""
    expected, results = true_hits(objects, queries), {}
    with workload(objects, queries) as folder:
        for name in OURS, BUILT, *peers:
            figures = run("load", name, folder)
            launch = min(run("first", name, folder)["launch"] for _ in range(3))
            answers = run("ask", name, folder)
            results[name] = figures | {key: answers[key]["seconds"] for key in expected}
            results[name] |= {"launch": launch, "recall": recall(name, answers, expected)}
            results[name]["segments"] = answers["segments"]
    times = "load", "worst add", "launch", "plain", "filtered"
    rows = [
        [
            name,
            *(duration(found[key]) if key in found else "" for key in times),
            f"{found['amplification']:.1f}" if "load" in found else "",
            f"{found['recall']:.3f}",
        ]
        for name, found in results.items()
    ]
    header = "load", "worst add", "launch to first filtered answer", "a query", "filtered"
    print(table(["", *header, "bytes written per byte added", "recall"], rows))
    ours = results[OURS]
    print(f"Segments after the load: {ours['segments']}.")
    for key in "plain", "filtered":
        print(f"A {key} query takes {ours[key] / results[BUILT][key]:.2f}x that of a single build.")
    if peers:
        best = {key: min(results[name][key] for name in peers) for key in times}
        print(f"Loading takes {ours['load'] / best['load']:.2f}x the time of the fastest peer.")
        for key in "plain", "filtered":
            print(f"A {key} query is {best[key] / ours[key]:.1f}x as fast as the fastest peer's.")


def growth(count: int) -> None:
    """The table of our loads at one size and at ten times that."""
    rows, first_load = [], None
    for size in count, 10 * count:
        with workload(synthetic(size), synthetic(200, seed=1)) as folder:
            found, answers = run("load", OURS, folder), run("ask", OURS, folder)
        first_load = first_load or found["load"]
        rows.append(
            [
                f"{size:,}",
                f"{duration(found['load'])} ({found['load'] / first_load:.1f}x)",
                duration(found["median add"]),
                duration(found["worst add"]),
                f"{found['amplification']:.1f}",
                answers["segments"],
            ]
        )
    header = "objects", "load", "median add", "worst add", "bytes written per byte added"
    print(table([*header, "segments"], rows))


def main() -> None:
    parser = options(__doc__)
    peers = [name for name in STORES if name != OURS]
    parser.add_argument(
        "--peers",
        nargs="*",
        choices=peers,
        default=peers,
        help="all by default; name none for ours alone",
    )
    parser.add_argument("--growth", action="store_true", help="ours alone, on synthetic rows")
    arguments = parser.parse_args()
    warn_if_busy()
    if arguments.quick or arguments.growth:
        objects, queries = synthetic(3050), synthetic(20, seed=1)
    else:
        objects, queries = datasets.load("mpnet")
    warm_up(objects, queries)
    if arguments.growth:
        growth(300 if arguments.quick else ROWS)
    else:
        race(objects[:1000] if arguments.quick else objects, queries, arguments.peers)


if __name__ == "__main__":
    main()
