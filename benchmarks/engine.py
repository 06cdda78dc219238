"""Euclidean and cosine search beside every exact peer. Writes tables and a plot."""

from collections.abc import Iterable
from concurrent.futures import ProcessPoolExecutor
from dataclasses import dataclass
from functools import partial
from importlib.util import find_spec
from multiprocessing import get_context
from pathlib import Path
from statistics import geometric_mean
from typing import Any, NamedTuple

import numpy as np

import gemini
from benchmarks.support import datasets, truth
from benchmarks.support.harness import (
    best_time,
    duration,
    options,
    table,
    time_each,
    timed,
    warn_if_busy,
)
from benchmarks.support.peers import LIBRARIES, NumPyScan, let_threads_rest
from gemini import Index

SETS = ("fashion", "sift", "minilm", "mpnet", "walk", "noise")
SELECTIVITIES = {"range 0.01%": 1e-4, "range 1%": 1e-2}
OURS, MAIN = "gemini-search", "k = 10"
ROUNDS = 3  # Of ours, where no peers are timed between them.
QUICK_ROWS, QUICK_QUERIES = 10_000, 50

Tasks = dict[str, tuple[str, float]]  # For each name, a method and its k or radius.
Times = dict[str, tuple[float, float]]


@dataclass
class Measured:
    """One index on one set. Each task has the seconds per query: one at a time, and in a batch."""

    name: str
    build_seconds: float
    nbytes: int
    times: Times


class Workload(NamedTuple):
    """What to time. It is small, so that a peer's process can load the data for itself."""

    set_name: str
    is_quick: bool
    tasks: Tasks
    on_sphere: bool = False

    def load(self) -> datasets.Split:
        objects, queries = datasets.load(self.set_name)
        if self.is_quick:
            objects, queries = objects[:QUICK_ROWS], queries[:QUICK_QUERIES]
        return (unit_rows(objects), unit_rows(queries)) if self.on_sphere else (objects, queries)


def time_task(index: Any, queries: np.ndarray, method: str, argument: float) -> tuple[float, float]:
    """A peer that only loops over a batch gets as many queries as take about 0.3 seconds."""
    if not hasattr(index, method):
        return np.inf, np.inf

    def run(asked: np.ndarray) -> Any:
        return getattr(index, method)(asked, argument)

    one = min(time_each(run, queries, budget=0.12) for _ in range(2))
    is_whole = getattr(index, "gains_from_batches", True)
    batch = queries if is_whole else queries[: max(int(0.3 / one), 16)]
    return one, best_time(lambda: run(batch), budget=0.3) / len(batch)


def time_tasks(index: Any, queries: np.ndarray, tasks: Tasks) -> Times:
    let_threads_rest()
    return {name: time_task(index, queries, *task) for name, task in tasks.items()}


def measure_library(library: str, workload: Workload) -> list[Measured]:
    """Each of a library's indexes, after a check that it finds the nearest object."""
    (objects, queries), measured = workload.load(), []
    scan = NumPyScan(objects)
    for peer in LIBRARIES[library](objects):
        found, nearest = (each.search(queries[:8], 1)[:, 0] for each in (peer, scan))
        gaps = (np.linalg.norm(objects[ids] - queries[:8], axis=1) for ids in (found, nearest))
        if not np.allclose(*gaps, rtol=1e-3):
            raise SystemExit(f"{peer.name} does not find the nearest objects.")
        times = time_tasks(peer, queries, workload.tasks)
        measured.append(Measured(peer.name, peer.build_seconds, peer.nbytes(), times))
    return measured


def measure(
    objects: np.ndarray,
    queries: np.ndarray,
    metric: str,
    check: Any,
    workload: Workload,
    libraries: Iterable[str] = (),
) -> list[Measured]:
    """Our index and then the peers. Ours takes turns with them, and its times are the medians."""
    let_threads_rest()
    seconds, index = timed(lambda: Index.build(objects, metric))
    check(index, queries)
    measured, rounds, tasks = [], [], workload.tasks
    for library in libraries:
        with ProcessPoolExecutor(1, get_context("spawn")) as process:
            measured += process.submit(measure_library, library, workload).result()
        rounds.append(time_tasks(index, queries, tasks))
    rounds += [time_tasks(index, queries, tasks) for _ in range(ROUNDS - len(rounds))]
    times = {name: tuple(np.median([each[name] for each in rounds], axis=0)) for name in tasks}
    return [Measured(OURS, seconds, index.info()["bytes"], times), *measured]


def against(ours: Measured, peers: Iterable[Measured], task: str) -> list[tuple[float, float]]:
    """Our time and the fastest peer's, for one query and then for a batch."""
    fastest = np.min([peer.times[task] for peer in peers], axis=0)
    return list(zip(ours.times[task], fastest, strict=True))


def unit_rows(rows: np.ndarray) -> np.ndarray:
    return rows / np.linalg.norm(rows, axis=1, keepdims=True)


def run_set(workload: Workload, libraries: list[str]) -> tuple[str, dict[str, Any]]:
    """A table of every index, and our time beside the fastest peer's on every task."""
    objects, queries = workload.load()
    distances = truth.scan(objects, queries)
    radii = {name: truth.radius_for(distances, share) for name, share in SELECTIVITIES.items()}
    tasks: Tasks = {f"k = {k}": ("search", k) for k in (10, 1, 100)}
    tasks |= {name: ("range_search", radius) for name, radius in radii.items()}
    check = partial(truth.check_answers, truth=distances, radii=list(radii.values()))
    every = workload._replace(tasks=tasks)
    ours, *peers = measure(objects, queries, "euclidean", check, every, libraries)
    cells = {task: against(ours, peers, task) for task in tasks}

    for dtype in ("float64", "uint8"):  # The peers take float32; its conversion is not counted.
        if dtype == "float64" or np.array_equal(objects, objects.clip(0, 255).round()):
            typed = objects.astype(dtype), queries.astype(dtype)
            cells[dtype] = against(measure(*typed, "euclidean", check, workload)[0], peers, MAIN)
    check = partial(truth.check_answers, truth=truth.scan(objects, queries, "cosine"), radii=[])
    lengths = np.linalg.norm(objects, axis=1)  # If they are alike, the peers' work is the same.
    again = libraries if np.ptp(lengths) > 0.01 * lengths.mean() else []
    on_sphere = workload._replace(on_sphere=True)
    cosine, *cosine_peers = measure(objects, queries, "cosine", check, on_sphere, again)
    cells["cosine"] = against(cosine, cosine_peers or peers, MAIN)
    title = f"### {workload.set_name}: {len(objects):,} x {objects.shape[1]}"
    return f"{title}\n\n{set_table([ours, *peers], objects.nbytes)}", cells


def set_table(measured: list[Measured], data_bytes: int) -> str:
    def shown(times: tuple[float, float]) -> str:
        return "-" if times[0] == np.inf else " / ".join(map(duration, times))

    tasks = [MAIN, *SELECTIVITIES]
    rows = [
        [
            each.name,
            duration(each.build_seconds),
            f"{each.nbytes / data_bytes - 1:+.1%}",
            *(shown(each.times[task]) for task in tasks),
        ]
        for each in measured
    ]
    return table(["Index", "Build", "Memory over the data", *tasks], rows)


def ratio_table(cells: dict[str, dict[str, Any]]) -> str:
    def shown(cell: Any) -> str:
        return " / ".join(f"{peer / ours:.1f}x" for ours, peer in cell or []) or "-"

    tasks = dict.fromkeys(task for of_set in cells.values() for task in of_set)
    rows = [[task, *(shown(of_set.get(task)) for of_set in cells.values())] for task in tasks]
    return table(["One / batch", *cells], rows)


def means(cells: dict[str, dict[str, Any]]) -> str:
    names = [name for name in cells if name != "noise"] or list(cells)
    ratios = ([peer / ours for ours, peer in cells[name][MAIN]] for name in names)
    one, batch = map(geometric_mean, zip(*ratios, strict=True))
    return f"Geometric means at k = 10 over {', '.join(names)}: {one:.1f}x and {batch:.1f}x.\n"


def plot(cells: dict[str, dict[str, Any]], path: Path) -> None:
    from matplotlib.figure import Figure

    figure = Figure(figsize=(9, 3), layout="constrained")
    places = np.arange(len(cells))
    for mode, axes in enumerate(figure.subplots(1, 2, sharey=True)):
        ours, peers = np.array([of_set[MAIN][mode] for of_set in cells.values()]).T * 1e3
        axes.bar(places - 0.2, peers, 0.4, color="0.7", label="fastest exact peer")
        bars = axes.bar(places + 0.2, ours, 0.4, label=OURS)
        axes.bar_label(bars, [f"{ratio:.0f}x" for ratio in peers / ours], fontsize=8)
        axes.set(title=("One query", "Batch")[mode], yscale="log")
        axes.set_xticks(places, list(cells))
    figure.axes[0].set_ylabel("ms per query, k = 10")
    figure.legend(*axes.get_legend_handles_labels(), loc="outside lower center", ncols=2)
    figure.savefig(path, dpi=110)


def main() -> None:
    parser = options(__doc__)
    parser.add_argument("--sets", nargs="+", choices=SETS, default=SETS)
    parser.add_argument("--output", type=Path, default=Path("benchmark-results"))
    arguments = parser.parse_args()
    warn_if_busy()
    gemini.warmup("euclidean", "cosine")
    libraries = [name for name in LIBRARIES if find_spec(name)]
    for name in LIBRARIES.keys() - libraries:
        print(f"Warning: {name} is not installed, so it is left out.\n")
    sections, cells = [], {}
    for name in arguments.sets:
        workload = Workload(name, arguments.quick, {MAIN: ("search", 10)})
        section, cells[name] = run_set(workload, libraries)
        sections.append(section)
        print(sections[-1], flush=True)
    sections += [ratio_table(cells), means(cells)]
    print(*sections[-2:], sep="\n")
    arguments.output.mkdir(parents=True, exist_ok=True)
    (arguments.output / "engine.md").write_text("\n".join(sections), "utf-8")
    plot(cells, arguments.output / "engine.png")


if __name__ == "__main__":
    main()
