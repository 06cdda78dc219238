"""Queries on a stored index that is not in memory: the bytes read from disk, and the time.

Only the index's own pages are dropped from the system's cache. It needs Linux.
"""

import gc
import os
import resource
import tempfile
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any
from unittest import mock

import numpy as np

from benchmarks.support import datasets, truth
from benchmarks.support.harness import duration, options, table, timed, warn_if_busy
from gemini import Index
from index_store.native import paging

_BLOCK_BYTES = 512  # The unit of `ru_inblock`.


def drop_pages(folder: Path) -> None:
    gc.collect()  # Pages that are still mapped would stay.
    for path in folder.rglob("*.segment"):
        descriptor = os.open(path, os.O_RDONLY)
        os.posix_fadvise(descriptor, 0, 0, os.POSIX_FADV_DONTNEED)
        os.close(descriptor)


def cold(folder: Path, work: Callable[[Index], Any]) -> str:
    """What it takes to open the index and do the work."""

    def run() -> None:
        with Index.open(folder, read_only=True) as index:
            work(index)

    drop_pages(folder)
    before = resource.getrusage(resource.RUSAGE_SELF).ru_inblock
    seconds, _ = timed(run)
    blocks = resource.getrusage(resource.RUSAGE_SELF).ru_inblock - before
    if not blocks:
        raise SystemExit(f"Nothing was read from disk: is {folder} in memory? Set TMPDIR.")
    return f"{blocks * _BLOCK_BYTES / 1e6:,.1f} MB, {duration(seconds)}"


def one_by_one(queries: np.ndarray, index: Index) -> None:
    for query in queries:
        index.search(query)


def rows_for(name: str, count: int | None) -> list[list[str]]:
    objects, queries = datasets.load(name)
    works = {
        "1 query": partial(one_by_one, queries[:1]),
        "100 queries": partial(one_by_one, queries[:100]),
        "a batch of 100": lambda index: index.search(queries[:100]),
    }
    with tempfile.TemporaryDirectory() as parent:
        folder = Path(parent, "index")
        with Index.build(objects[:count], path=folder) as index:
            truth.check_answers(index, queries, truth.scan(objects[:count], queries[:2]), [])
            for work in works.values():  # Loads the kernels.
                work(index)
        size = f"{sum(path.stat().st_size for path in folder.rglob('*.segment')) / 1e6:,.0f} MB"
        rows = []
        for label, work in works.items():
            with mock.patch.object(paging, "CAN_ADVISE", False):
                unadvised = cold(folder, work)
            rows.append([name, size, label, cold(folder, work), unadvised])
    return rows


def main() -> None:
    parser = options(__doc__)
    parser.add_argument("sets", nargs="*", default=["fashion", "minilm", "walk"])
    arguments = parser.parse_args()
    warn_if_busy()
    names, count = (arguments.sets[:1], 5000) if arguments.quick else (arguments.sets, None)
    rows = [row for name in names for row in rows_for(name, count)]
    print(table(["Set", "Index", "Work", "Read, and time", "Without advice"], rows))


if __name__ == "__main__":
    main()
