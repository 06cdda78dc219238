"""New objects on their way to the shards: checked, and laid in files that any worker can map.

Nothing is held only by a worker, which may die, or by the scheduler, which has little memory.
"""

import glob
import os
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple
from uuid import uuid4

import numpy as np

from gemini.arguments import adapted_chunks
from gemini.cluster.manifest import expect_shared
from gemini.cluster.workers import Tasks
from gemini.extras import require
from gemini.media import UnreadableFileError, read_table
from gemini.metrics.base import Distance
from gemini.metrics.families.dense import VectorMetric
from index_store.columns.metadata import BATCH_ROWS, Metadata, read_metadata
from index_store.errors import accessing
from index_store.native.threads import spans
from index_store.rows import Array, Arrays, Rows
from index_store.serialization import Layout, arrays_in, layout_of, serialized


class Staged(NamedTuple):
    """Arrays in a file."""

    path: Path
    layout: Layout

    @classmethod
    def write(cls, folder: Path, arrays: Arrays) -> "Staged":
        """Write a new file, so that a repeated task cannot disturb the readers of its first."""
        path = folder / uuid4().hex
        with accessing(path):
            expect_shared(folder)
            with path.open("xb") as file:
                file.writelines(serialized(arrays))
                file.write(b"\0")  # An empty file cannot be mapped.
        return cls(path, layout_of(arrays))

    def read(self) -> dict[str, Array]:
        """The arrays, mapped."""
        with accessing(self.path):
            return arrays_in(np.memmap(self.path, mode="r"), self.layout)


def staged_metadata(metadata: Staged | None, span: slice) -> Iterator[dict[str, Any] | None]:
    """The dicts of some rows, a few at a time."""
    places = np.arange(span.start, span.stop)
    if metadata is None or not (arrays := metadata.read()):
        yield from [None] * len(places)
        return
    column = Metadata.from_arrays(arrays, len(arrays["offsets"]) - 1)
    for batch in spans(len(places), BATCH_ROWS):
        yield from column.records(places[batch])


class Block(NamedTuple):
    """Consecutive objects: staged, or left in the user's `.npy` file."""

    size: int
    source: Staged | Path
    metadata: Staged | None = None  # The other columns of a table.

    def rows(self, metric: Distance, span: slice) -> Rows:
        """Some of the objects."""
        if isinstance(self.source, Staged):
            return metric.load(self.source.read()).part(span)
        values = np.load(self.source, mmap_mode="r")
        if len(values) != self.size:
            raise UnreadableFileError(f"{self.source}: it was changed while it was being indexed")
        return metric.read(values[span], span.start).rows


def stage_rows(folder: Path, rows: Rows) -> Block:
    """Checked objects as a block in a file of their own."""
    return Block(len(rows), Staged.write(folder, rows.to_arrays()))


def _stage_chunk(folder: Path, metric: Distance, chunk: Any, first_row: int, note: str) -> Block:
    try:
        return stage_rows(folder, metric.read(chunk, first_row).rows)
    except (TypeError, ValueError) as error:
        raise type(error)(f"{note}{error}") from None


def _stage_file(folder: Path, metric: Distance, path: Path) -> tuple[Block, list[str] | None]:
    table = read_table(path)
    try:
        rows = metric.read(table.vectors).rows
    except (TypeError, ValueError) as error:
        raise UnreadableFileError(f"{path}: {error}") from None
    if path.suffix.lower() == ".npy" and np.load(path, mmap_mode="r").ndim == 2:
        return Block(len(rows), path), None
    block = stage_rows(folder, rows)
    if table.metadata is not None:
        metadata = Staged.write(folder, read_metadata(table.metadata).to_arrays())
        block = block._replace(metadata=metadata)
    return block, table.columns


def _adapted(metric: Distance, objects: Any) -> Distance:
    return metric.adapted_to(objects)


def _adapted_to_file(metric: Distance, path: Path) -> Distance:
    if getattr(metric, "width", None) is not None:
        return metric
    return metric.adapted_to(read_table(path).vectors)


def _files(objects: Any, metric: Distance) -> list[Path] | None:
    """The files that `objects` names, if any. Strings do so only under a metric on vectors."""
    kinds = (os.PathLike, str) if isinstance(metric, VectorMetric) else (os.PathLike,)
    items: Any = objects if isinstance(objects, list | tuple) else [objects]
    if not items or not all(isinstance(item, kinds) for item in items):
        return None
    files = []
    for path in (Path(item).expanduser() for item in items):
        matches = [] if path.exists() else sorted(glob.glob(str(path)))  # noqa: PTH207
        files += [Path(match).absolute() for match in matches or [str(path)]]
    return files


def _stage_files(
    tasks: Tasks, folder: Path, metric: Distance, files: list[Path]
) -> tuple[Distance, list[Block]]:
    delayed = require("dask", "cluster").delayed
    adapted = delayed(_adapted_to_file)(metric, files[0])
    staged = [delayed(_stage_file)(folder, adapted, path) for path in files]
    metric, *results = tasks.compute([adapted, *staged])
    named = [(path, columns) for path, (_, columns) in zip(files, results, strict=True) if columns]
    for path, columns in named:
        if columns != named[0][1]:
            raise UnreadableFileError(f"{path}: its columns are not those of {named[0][0]}")
    return metric, [block for block, _ in results]


def _stage_lazy(
    tasks: Tasks, folder: Path, metric: Distance, array: Any
) -> tuple[Distance, list[Block]]:
    if array.ndim != 2:
        raise ValueError(f"expected a 2-D Dask array with one vector per row, not {array.shape}")
    delayed = require("dask", "cluster").delayed
    chunks = (array if array.numblocks[1] == 1 else array.rechunk({1: -1})).to_delayed().ravel()
    adapted = delayed(_adapted)(metric, chunks[0])
    staged = []
    for number, first_row in enumerate(np.cumsum([0, *array.chunks[0][:-1]])):
        # Sizes are NaN after a selection of rows, until the chunks are computed.
        origin = (0, f"chunk {number}: ") if np.isnan(first_row) else (int(first_row), "")
        staged.append(delayed(_stage_chunk)(folder, adapted, chunks[number], *origin))
    metric, *blocks = tasks.compute([adapted, *staged])
    return metric, blocks


def stage(
    tasks: Tasks, folder: Path, metric: Distance, objects: Any
) -> tuple[Distance, list[Block]]:
    """The metric adapted to the objects, and those in blocks. Workers read all they can."""
    if hasattr(objects, "to_dask_array"):
        objects = objects.to_dask_array()
    if hasattr(objects, "to_delayed") and hasattr(objects, "chunks"):
        return _stage_lazy(tasks, folder, metric, objects)
    if (files := _files(objects, metric)) is not None:
        return _stage_files(tasks, folder, metric, files)
    metric, chunks = adapted_chunks(metric, objects)
    return metric, [stage_rows(folder, rows) for rows in chunks]
