"""Whole processes, from launch to answer, with an empty kernel cache and with a warm one."""

import json
import os
import re
import subprocess
import sys
import tempfile
import time
from pathlib import Path
from typing import Any

import numpy as np

from benchmarks.support import datasets
from benchmarks.support.harness import best_time, duration, options, table, timed, warn_if_busy
from gemini import Index, warmup
from gemini.search import readiness

ROOT = Path(__file__).parents[1]

# It queries without a rest, which leaves the compiler the least time, until the kernels answer.
OPEN_AND_ANSWER = """
import json, sys, time
import numpy as np, gemini
index, queries = gemini.Index.open(sys.argv[1], read_only=True), np.load(sys.argv[2])
first_ids = index.search(queries[0]).ids.tolist()
first, slowest, count, path = time.time(), 0.0, 0, "numpy"
while path != "compiled":
    began, count = time.time(), count + 1
    path = index.explain(queries[count % len(queries)]).path
    slowest = max(slowest, time.time() - began)
assert index.search(queries[0]).ids.tolist() == first_ids
print(json.dumps({"first": first, "fast": time.time(), "slowest": slowest}))
"""
BUILD_AND_ANSWER = """
import sys
import numpy as np, gemini
objects = np.load(sys.argv[1])
gemini.Index.build(objects).search(objects[0])
"""


class Launcher:
    """Runs scripts, each in a new folder, with an empty cache or with this process's."""

    def __init__(self, folder: Path) -> None:
        self._folder = folder

    def run(self, script: str, *arguments: Path, cold: bool) -> tuple[float, Any]:
        """The seconds until the process has ended, and what it printed, as JSON."""
        place = tempfile.mkdtemp(dir=self._folder)
        environment = os.environ | {"PYTHONPATH": str(ROOT), readiness.VARIABLE: readiness.AUTO}
        environment |= {"NUMBA_CACHE_DIR": place} if cold else {}
        command = [sys.executable, "-c", script, *map(str, arguments)]
        seconds, printed = timed(
            lambda: subprocess.check_output(command, env=environment, cwd=place)
        )
        return seconds, json.loads(printed or "null")

    def row(self, name: str, script: str, *arguments: Path, repeats: int) -> list[str]:
        """The best of a few runs of each kind."""
        cold, warm = (
            best_time(lambda cold=cold: self.run(script, *arguments, cold=cold), repeats, 20)
            for cold in (True, False)
        )
        return [name, duration(cold), duration(warm)]

    def opening_rows(self, name: str, index: Path, queries: Path) -> list[list[str]]:
        """When the first answer comes, when the kernels take over, and the worst query between."""
        columns = []
        for cold in True, False:
            launch, times = time.time(), self.run(OPEN_AND_ANSWER, index, queries, cold=cold)[1]
            columns.append([times["first"] - launch, times["fast"] - launch, times["slowest"]])
        names = f"Open {name} and answer", "... until full speed", "... slowest query meanwhile"
        return [[each, *map(duration, pair)] for each, *pair in zip(names, *columns, strict=True)]


def numpy_path_rows(name: str, objects: np.ndarray, queries: np.ndarray) -> list[list[str]]:
    """The NumPy path beside the obvious scan in float32, which is not exact."""
    index, halves, rows = Index.build(objects), np.square(objects).sum(axis=1) / 2, []

    def scan(asked: np.ndarray, k: int) -> np.ndarray:
        return (halves - asked @ objects.T).argpartition(k)[:, :k]

    mode, readiness.mode = readiness.mode, readiness.NEVER
    for kind, asked in ("one query", queries[:1]), ("batch", queries[:256]):
        ours, theirs = (
            best_time(lambda each=each, asked=asked: each(asked, 10), 9, 3) / len(asked)
            for each in (index.search, scan)
        )
        rows.append([f"{name}, {kind}", duration(ours), duration(theirs), f"{ours / theirs:.2f}x"])
    readiness.mode = mode
    return rows


def main() -> None:
    parser = options(__doc__)
    parser.add_argument("--stored", default="mpnet", help="the set that is stored and opened")
    arguments = parser.parse_args()
    warn_if_busy()
    limit, repeats = (3000, 1) if arguments.quick else (None, 3)
    example = re.findall(r"```python\n(.*?)```", (ROOT / "README.md").read_text("utf-8"), re.S)[0]
    example = f"import io, sys; sys.stdout = io.StringIO()\n{example}"  # Its output is not JSON.
    sets = {name: datasets.load(name) for name in (arguments.stored, "fashion")}
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        warmup("euclidean", "cosine", "levenshtein")
        objects, queries = sets[arguments.stored]
        Index.build(objects[:limit], "cosine", path=folder / "index").close()
        np.save(folder / "queries.npy", queries)
        np.save(folder / "fashion.npy", sets["fashion"][0][:limit])
        launcher, fashion = Launcher(folder), folder / "fashion.npy"
        rows = [
            launcher.row("The README's example", example, repeats=repeats),
            *launcher.opening_rows(arguments.stored, folder / "index", folder / "queries.npy"),
            launcher.row("Build fashion and answer", BUILD_AND_ANSWER, fashion, repeats=repeats),
        ]
    print(table(["From launch", "Empty cache", "Warm cache"], rows))
    rows = [
        row
        for name, (objects, queries) in sets.items()
        for row in numpy_path_rows(name, objects[:limit], queries)
    ]
    print(table(["Per query", "NumPy path", "Plain float32 scan", "Ratio"], rows))


if __name__ == "__main__":
    main()
