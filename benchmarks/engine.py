"""Euclidean and cosine search beside every exact peer. Writes tables and a plot."""

from functools import partial
from importlib.util import find_spec
from pathlib import Path
from statistics import geometric_mean

import numpy as np

import gemini
from benchmarks.support import truth
from benchmarks.support.contest import MODES, Cell, Entrant, Measured, Turn, Workload, contest
from benchmarks.support.harness import duration, options, table, timed, warn_if_busy
from benchmarks.support.peers import LIBRARIES, let_threads_rest
from gemini import Index

SETS = ("fashion", "sift", "minilm", "mpnet", "walk", "noise")
SELECTIVITIES = {"range 0.01%": 1e-4, "range 1%": 1e-2}
OURS, MAIN = "gemini-search", "k = 10"
ROWS = (MAIN, "k = 1", "k = 100", *SELECTIVITIES, "float64", "uint8", "cosine")

Turns = dict[str, dict[Cell, Turn]]  # For each set.


def run_set(workload: Workload, libraries: list[str]) -> tuple[str, dict[Cell, Turn]]:
    """A table of every index, and our time beside the fastest peer's on every task."""
    objects, queries = workload.load()
    distances = truth.scan(objects, queries)
    radii = {name: truth.radius_for(distances, share) for name, share in SELECTIVITIES.items()}
    tasks = {f"k = {k}": ("search", k) for k in (10, 1, 100)}
    tasks |= {name: ("range_search", radius) for name, radius in radii.items()}
    check = partial(truth.check_answers, truth=distances, radii=list(radii.values()))
    let_threads_rest()
    build_seconds, index = timed(lambda: Index.build(objects))
    check(index, queries)
    entrants = {task: Entrant(index, queries, task) for task in tasks}
    for dtype in ("float64", "uint8"):  # The peers take float32; its conversion is not counted.
        if dtype == "float64" or np.array_equal(objects, objects.clip(0, 255).round()):
            entrants[dtype] = Entrant(
                Index.build(objects.astype(dtype)), queries.astype(dtype), MAIN
            )
            check(*entrants[dtype][:2])
    cosine = {"cosine": Entrant(Index.build(objects, "cosine"), queries, MAIN)}
    check(*cosine["cosine"][:2], truth=truth.scan(objects, queries, "cosine"), radii=[])

    lengths = np.linalg.norm(objects, axis=1)
    if np.ptp(lengths) <= 0.01 * lengths.mean():  # Then the peers' work is the same for cosine.
        entrants, turns = entrants | cosine, {}
    else:
        turns = contest(cosine, workload._replace(on_sphere=True), libraries)[1]
    peers, more = contest(entrants, workload._replace(tasks=tasks), libraries)
    times = {cell: turn.ours for cell, turn in more.items()}
    ours = Measured(OURS, build_seconds, index.info()["bytes"], times)
    title = f"### {workload.set_name}: {len(objects):,} x {objects.shape[1]}"
    return f"{title}\n\n{set_table([ours, *peers], objects.nbytes)}", turns | more


def set_table(measured: list[Measured], data_bytes: int) -> str:
    def shown(index: Measured, task: str) -> str:
        times = [index.times[task, mode] for mode in MODES]
        return "-" if np.inf in times else " / ".join(map(duration, times))

    tasks = [MAIN, *SELECTIVITIES]
    rows = [
        [
            each.name,
            duration(each.build_seconds),
            f"{each.nbytes / data_bytes - 1:+.1%}",
            *(shown(each, task) for task in tasks),
        ]
        for each in measured
    ]
    return table(["Index", "Build", "Memory over the data", *tasks], rows)


def ratio_table(cells: Turns) -> str:
    def shown(turns: dict[Cell, Turn], row: str) -> str:
        ratios = (turns[row, mode].ratio for mode in MODES if (row, mode) in turns)
        return " / ".join(f"{ratio:.1f}x" for ratio in ratios) or "-"

    rows = [[row, *(shown(turns, row) for turns in cells.values())] for row in ROWS]
    return table(["One / batch", *cells], rows)


def means(cells: Turns) -> str:
    names = [name for name in cells if name != "noise"] or list(cells)
    one, batch = (geometric_mean(cells[name][MAIN, mode].ratio for name in names) for mode in MODES)
    return f"Geometric means at k = 10 over {', '.join(names)}: {one:.1f}x and {batch:.1f}x.\n"


def plot(cells: Turns, path: Path) -> None:
    from matplotlib.figure import Figure

    figure = Figure(figsize=(9, 3), layout="constrained")
    places = np.arange(len(cells))
    for mode, title, axes in zip(
        MODES, ("One query", "Batch"), figure.subplots(1, 2, sharey=True), strict=True
    ):
        ours, peers = np.array([of_set[MAIN, mode] for of_set in cells.values()]).T * 1e3
        axes.bar(places - 0.2, peers, 0.4, color="0.7", label="fastest exact peer")
        bars = axes.bar(places + 0.2, ours, 0.4, label=OURS)
        axes.bar_label(bars, [f"{ratio:.0f}x" for ratio in peers / ours], fontsize=8)
        axes.set(title=title, yscale="log")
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
        print(sections[-1], ratio_table({name: cells[name]}), sep="\n", flush=True)
    sections += [ratio_table(cells), means(cells)]
    print(*sections[-2:], sep="\n")
    arguments.output.mkdir(parents=True, exist_ok=True)
    (arguments.output / "engine.md").write_text("\n".join(sections), "utf-8")
    plot(cells, arguments.output / "engine.png")


if __name__ == "__main__":
    main()
