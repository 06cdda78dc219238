"""Timing our indexes beside other libraries', each of which has a process of its own.

A shared machine's speed drifts from one second to the next. So every peer is timed once, only to
find the fastest, and those then take turns with our index. A ratio is that of the median turn.
"""

from collections.abc import Iterable
from concurrent.futures import ProcessPoolExecutor
from dataclasses import dataclass
from multiprocessing import get_context
from typing import Any, NamedTuple

import numpy as np

from benchmarks.support import datasets
from benchmarks.support.harness import best_time, time_each
from benchmarks.support.peers import LIBRARIES, NumPyScan, let_threads_rest

QUICK_ROWS, QUICK_QUERIES = 10_000, 50
ONE, BATCH = MODES = "one", "batch"
TURNS = {ONE: 5, BATCH: 3}
CLOSE = 1.3  # A peer within this factor of the fastest takes turns too.

Task = tuple[str, float]  # A method, and its k or radius.
Cell = tuple[str, str]  # The name of a task, and a mode.


@dataclass
class Measured:
    """One index on one set, with its seconds per query."""

    name: str
    build_seconds: float
    nbytes: int
    times: dict[Cell, float]


class Workload(NamedTuple):
    """What to time. It is small, so that a peer's process can load the data for itself."""

    set_name: str
    is_quick: bool
    tasks: dict[str, Task]
    on_sphere: bool = False

    def load(self) -> datasets.Split:
        objects, queries = datasets.load(self.set_name)
        if self.is_quick:
            objects, queries = objects[:QUICK_ROWS], queries[:QUICK_QUERIES]
        return (unit_rows(objects), unit_rows(queries)) if self.on_sphere else (objects, queries)


class Entrant(NamedTuple):
    """One of our indexes, and the task in which it meets the peers."""

    index: Any
    queries: np.ndarray
    task: str


class Turn(NamedTuple):
    """Seconds per query."""

    ours: float
    peer: float

    @property
    def ratio(self) -> float:
        return self.peer / self.ours


def unit_rows(rows: np.ndarray) -> np.ndarray:
    return rows / np.linalg.norm(rows, axis=1, keepdims=True)


def _seconds(index: Any, queries: np.ndarray, task: Task, mode: str) -> float:
    """A peer that only loops over a batch gets as many queries as take about 0.3 seconds."""
    if not hasattr(index, task[0]):
        return np.inf
    getattr(index, "configure", lambda: None)()

    def run(asked: np.ndarray) -> Any:
        return getattr(index, task[0])(asked, task[1])

    if mode == ONE:
        return time_each(run, queries, budget=0.12)
    if not getattr(index, "gains_from_batches", True):
        queries = queries[: max(int(0.3 / time_each(run, queries, budget=0.01)), 16)]
    return best_time(lambda: run(queries), budget=0.1) / len(queries)


def _contenders(rivals: list[Measured], every: list[Measured]) -> list[tuple[str, Cell]]:
    """The names of the rivals that are close to the fastest of `every`, and in which cells."""
    return [
        (rival.name, cell)
        for rival in rivals
        for cell, seconds in rival.times.items()
        if seconds < CLOSE * min(each.times[cell] for each in every)
    ]


_kept: dict[str, tuple[Any, np.ndarray]] = {}  # In a library's process: peers and their queries.


def _screen(library: str, workload: Workload) -> list[Measured]:
    """Time each of a library's indexes, after a check that it finds the nearest object."""
    (objects, queries), measured = workload.load(), []
    scan = NumPyScan(objects)
    for peer in LIBRARIES[library](objects):
        found, nearest = (each.search(queries[:8], 1)[:, 0] for each in (peer, scan))
        gaps = (np.linalg.norm(objects[ids] - queries[:8], axis=1) for ids in (found, nearest))
        if not np.allclose(*gaps, rtol=1e-3):
            raise SystemExit(f"{peer.name} does not find the nearest objects.")
        let_threads_rest()
        times = {
            (name, mode): _seconds(peer, queries, task, mode)
            for name, task in workload.tasks.items()
            for mode in MODES
        }
        measured.append(Measured(peer.name, peer.build_seconds, peer.nbytes(), times))
        _kept[peer.name] = peer, queries
        for name in _kept.keys() - dict(_contenders(measured, measured)):
            del _kept[name]
    return measured


def _time_kept(name: str, task: Task, mode: str) -> float:
    return _seconds(*_kept[name], task, mode)


def _take_turns(
    process: ProcessPoolExecutor, peer: str, task: Task, mode: str, entrants: dict[str, Entrant]
) -> dict[str, Turn]:
    """Each entrant's median turn beside one peer."""
    turns: dict[str, list[Turn]] = {label: [] for label in entrants}
    for _ in range(TURNS[mode]):
        theirs = process.submit(_time_kept, peer, task, mode).result()
        let_threads_rest()
        for label, (index, queries, _) in entrants.items():
            turns[label].append(Turn(_seconds(index, queries, task, mode), theirs))
    return {
        label: sorted(own, key=lambda turn: turn.ratio)[len(own) // 2]
        for label, own in turns.items()
    }


def contest(
    entrants: dict[str, Entrant], workload: Workload, libraries: Iterable[str]
) -> tuple[list[Measured], dict[Cell, Turn]]:
    """Every peer's times and, for each entrant and mode, the turn beside its strongest peer."""
    peers: list[Measured] = []
    closest: dict[Cell, Turn] = {}
    for library in libraries:
        with ProcessPoolExecutor(1, get_context("spawn")) as process:
            peers += (own := process.submit(_screen, library, workload).result())
            for peer, (task, mode) in _contenders(own, peers):
                meeting = {label: each for label, each in entrants.items() if each.task == task}
                turns = _take_turns(process, peer, workload.tasks[task], mode, meeting)
                for label, turn in turns.items():
                    known = closest.setdefault((label, mode), turn)
                    closest[label, mode] = min(known, turn, key=lambda each: each.ratio)
    return peers, closest
