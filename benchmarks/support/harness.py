"""Timing and tables, shared by the benchmarks."""

import argparse
import os
import time
from collections.abc import Callable, Iterable, Sequence
from typing import Any


def options(description: str | None) -> argparse.ArgumentParser:
    """The command line that every benchmark has."""
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("--quick", action="store_true", help="a smoke run on little data")
    return parser


def warn_if_busy() -> None:
    """Figures from a busy machine mean nothing."""
    if hasattr(os, "getloadavg") and os.getloadavg()[0] > 0.75 * (os.cpu_count() or 1):
        print(f"Warning: the load average is {os.getloadavg()[0]:.1f}; timings may be noisy.\n")


def timed(action: Callable[[], Any]) -> tuple[float, Any]:
    """The seconds that one call takes, and its result."""
    began = time.perf_counter()
    result = action()
    return time.perf_counter() - began, result


def best_time(action: Callable[[], Any], repeats: int = 3, budget: float = 2.0) -> float:
    """The least of `repeats` timings, or of fewer once they have taken `budget` seconds."""
    times: list[float] = []
    while len(times) < repeats and sum(times) < budget:
        times.append(timed(action)[0])
    return min(times)


def time_each(action: Callable[[Any], Any], items: Sequence[Any], budget: float = 1.0) -> float:
    """The mean seconds of `action(item)`, over as many of the items as fit the budget."""
    action(items[-1])
    began, done = time.perf_counter(), 0
    while done < len(items) and (done < 3 or time.perf_counter() - began < budget):
        action(items[done])
        done += 1
    return (time.perf_counter() - began) / done


def duration(seconds: float) -> str:
    """Three digits and a unit."""
    for unit, size in (("µs", 1e-6), ("ms", 1e-3)):
        if seconds < 999.5 * size:
            return f"{seconds / size:.3g} {unit}"
    return f"{seconds:.3g} s"


def table(header: Sequence[str], rows: Iterable[Sequence[object]]) -> str:
    """A Markdown table."""
    lines = [header, ["---"] * len(header), *rows]
    return "".join(f"| {' | '.join(map(str, line))} |\n" for line in lines)
