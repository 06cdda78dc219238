"""Euclidean and cosine search beside every exact peer. Writes tables and a plot."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from statistics import geometric_mean
from typing import Any

import numpy as np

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
from benchmarks.support.peers import exact_peers, let_threads_rest
from gemini import Index

SETS = ("fashion", "sift", "minilm", "walk", "noise")
SELECTIVITIES = {"range 0.01%": 1e-4, "range 1%": 1e-2}
OURS, MAIN = "gemini-search", "k = 10"
LEAST_ROUNDS = 3

Task = Callable[[Any, np.ndarray], Any]  # (index, one query or a batch)
Times = dict[str, tuple[float, float]]


@dataclass
class Measured:
    """One index on one set. Each task has the seconds a query: one at a time, and in a batch."""

    name: str
    build_seconds: float
    nbytes: int
    times: Times


def knn(k: int) -> Task:
    return lambda index, queries: index.search(queries, k)


def within(radius: float) -> Task:
    return lambda index, queries: index.range_search(queries, radius)


def time_task(run: Callable[[np.ndarray], Any], queries: np.ndarray, whole: bool) -> Any:
    """A peer that only loops over a batch gets as many queries as take about half a second."""
    let_threads_rest()
    one = min(time_each(run, queries, budget=0.3) for _ in range(2))
    batch = queries if whole else queries[: max(int(0.5 / one), 16)]
    return one, best_time(lambda: run(batch), budget=0.7) / len(batch)


def time_tasks(index: Any, queries: np.ndarray, tasks: dict[str, Task]) -> Times:
    whole = getattr(index, "gains_from_batches", True)
    return {name: time_task(partial(task, index), queries, whole) for name, task in tasks.items()}


def measure(
    objects: np.ndarray,
    queries: np.ndarray,
    metric: str,
    tasks: dict[str, Task],
    check: Any,
    peers: Iterable[Any] = (),
) -> list[Measured]:
    """Our index and then the peers. Ours takes turns with them, and its times are the medians."""
    let_threads_rest()
    seconds, index = timed(lambda: Index.build(objects, metric))
    check(index, queries)
    measured, rounds = [], []
    for peer in peers:
        asked = unit_rows(queries) if metric == "cosine" else queries
        times = time_tasks(peer, asked, tasks)
        measured.append(Measured(peer.name, peer.build_seconds, peer.nbytes(), times))
        rounds.append(time_tasks(index, queries, tasks))
    rounds += [time_tasks(index, queries, tasks) for _ in range(LEAST_ROUNDS - len(rounds))]
    times = {name: tuple(np.median([each[name] for each in rounds], axis=0)) for name in tasks}
    return [Measured(OURS, seconds, index.info()["bytes"], times), *measured]


def against(ours: Measured, peers: Iterable[Measured], task: str) -> list[tuple[float, float]]:
    """Our time and the fastest peer's, for one query and then for a batch."""
    fastest = np.min([peer.times[task] for peer in peers], axis=0)
    return list(zip(ours.times[task], fastest, strict=True))


def unit_rows(rows: np.ndarray) -> np.ndarray:
    return rows / np.linalg.norm(rows, axis=1, keepdims=True)


def run_set(objects: np.ndarray, queries: np.ndarray) -> tuple[list[Measured], dict[str, Any]]:
    """Every index on the main task, and our time beside the fastest peer's on every task."""
    distances = truth.scan(objects, queries)
    radii = {name: truth.radius_for(distances, share) for name, share in SELECTIVITIES.items()}
    tasks = {f"k = {k}": knn(k) for k in (10, 1, 100)} | {n: within(r) for n, r in radii.items()}
    check = partial(truth.check_answers, truth=distances, radii=list(radii.values()))
    ours, *peers = measure(objects, queries, "euclidean", tasks, check, exact_peers(objects))
    cells = {task: against(ours, peers, task) for task in tasks}

    main = {MAIN: tasks[MAIN]}
    for dtype in ("float64", "uint8"):  # FAISS takes float32 only; its conversion is not counted.
        if dtype == "float64" or np.array_equal(objects, objects.clip(0, 255).round()):
            typed = objects.astype(dtype), queries.astype(dtype)
            cells[dtype] = against(measure(*typed, "euclidean", main, check)[0], peers, MAIN)
    check = partial(truth.check_answers, truth=truth.scan(objects, queries, "cosine"), radii=[])
    lengths = np.linalg.norm(objects, axis=1)  # If they are alike, the peers' work is the same.
    on_sphere = exact_peers(unit_rows(objects)) if np.ptp(lengths) > 0.01 * lengths.mean() else ()
    cosine, *cosine_peers = measure(objects, queries, "cosine", main, check, on_sphere)
    cells["cosine"] = against(cosine, cosine_peers or peers, MAIN)
    return [ours, *peers], cells


def set_table(measured: list[Measured], data_bytes: int) -> str:
    tasks = [MAIN, *SELECTIVITIES]
    rows = [
        [
            each.name,
            duration(each.build_seconds),
            f"{each.nbytes / data_bytes - 1:+.1%}",
            *(" / ".join(map(duration, each.times[task])) for task in tasks),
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

    figure = Figure(figsize=(8, 3), layout="constrained")
    places = np.arange(len(cells))
    for mode, axes in enumerate(figure.subplots(1, 2, sharey=True)):
        ours, peers = np.array([of_set[MAIN][mode] for of_set in cells.values()]).T * 1e3
        axes.bar(places - 0.2, peers, 0.4, color="0.7", label="fastest exact peer")
        bars = axes.bar(places + 0.2, ours, 0.4, label=OURS)
        axes.bar_label(bars, [f"{ratio:.0f}x" for ratio in peers / ours], fontsize=8)
        axes.set(title=("One query", "Batch")[mode], yscale="log")
        axes.set_xticks(places, list(cells))
    figure.axes[0].set_ylabel("ms a query, k = 10")
    figure.legend(*axes.get_legend_handles_labels(), loc="outside lower center", ncols=2)
    figure.savefig(path, dpi=110)


def main() -> None:
    parser = options(__doc__)
    parser.add_argument("--sets", nargs="+", choices=SETS, default=SETS)
    parser.add_argument("--output", type=Path, default=Path("benchmark-results"))
    arguments = parser.parse_args()
    warn_if_busy()
    Index.build(np.random.default_rng(0).random((300, 40))).search(np.zeros(40))  # Compiles.
    sections, cells = [], {}
    for name in arguments.sets:
        objects, queries = datasets.load(name)
        if arguments.quick:
            objects, queries = objects[:10_000], queries[:50]
        measured, cells[name] = run_set(objects, queries)
        title = f"### {name}: {len(objects):,} x {objects.shape[1]}"
        sections.append(f"{title}\n\n{set_table(measured, objects.nbytes)}")
        print(sections[-1], flush=True)
    sections += [ratio_table(cells), means(cells)]
    print(*sections[-2:], sep="\n")
    arguments.output.mkdir(parents=True, exist_ok=True)
    (arguments.output / "engine.md").write_text("\n".join(sections), "utf-8")
    plot(cells, arguments.output / "engine.png")


if __name__ == "__main__":
    main()
