"""New objects on their way to the shards: checked, and laid in files that any worker can map.

Nothing is held only by a worker, which may die, or by the scheduler, which has little memory.
"""

import glob
import os
from abc import ABC, abstractmethod
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple, Protocol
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


class StagedArrays(Protocol):
    """Arrays that any worker can read."""

    @property
    def path(self) -> object:
        """What an error calls them."""

    def read(self) -> dict[str, Array]:
        """The arrays, mapped."""


class StagingArea(ABC):
    """Where the objects of one write wait for their shards."""

    @abstractmethod
    def keep(self, arrays: Arrays) -> StagedArrays:
        """Store arrays under a new name, so that a repeated task disturbs no reader."""


class Staged(NamedTuple):
    """Arrays in a file."""

    path: Path
    layout: Layout

    def read(self) -> dict[str, Array]:
        """The arrays, mapped."""
        with accessing(self.path):
            return arrays_in(np.memmap(self.path, mode="r"), self.layout)


@dataclass(frozen=True)
class StagingFolder(StagingArea):
    """A folder that the client and the workers share."""

    path: Path

    def keep(self, arrays: Arrays) -> Staged:
        path = self.path / uuid4().hex
        with accessing(path):
            expect_shared(self.path)
            with path.open("xb") as file:
                file.writelines(serialized(arrays))
                file.write(b"\0")  # An empty file cannot be mapped.
        return Staged(path, layout_of(arrays))


def staged_metadata(metadata: StagedArrays | None, span: slice) -> Iterator[dict[str, Any] | None]:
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
    source: StagedArrays | Path
    metadata: StagedArrays | None = None  # The other columns of a table.

    def rows(self, metric: Distance, span: slice) -> Rows:
        """Some of the objects."""
        if not isinstance(self.source, Path):
            return metric.load(self.source.read()).part(span)
        values = np.load(self.source, mmap_mode="r")
        if len(values) != self.size:
            raise UnreadableFileError(f"{self.source}: it was changed while it was being indexed")
        return metric.read(values[span], span.start).rows


def stage_rows(area: StagingArea, rows: Rows) -> Block:
    """Checked objects as a block in a file of their own."""
    return Block(len(rows), area.keep(rows.to_arrays()))


def _stage_chunk(
    area: StagingArea, metric: Distance, chunk: Any, first_row: int, note: str
) -> Block:
    try:
        return stage_rows(area, metric.read(chunk, first_row).rows)
    except (TypeError, ValueError) as error:
        raise type(error)(f"{note}{error}") from None


def _stage_file(area: StagingArea, metric: Distance, path: Path) -> tuple[Block, list[str] | None]:
    table = read_table(path)
    try:
        rows = metric.read(table.vectors).rows
    except (TypeError, ValueError) as error:
        raise UnreadableFileError(f"{path}: {error}") from None
    if path.suffix.lower() == ".npy" and np.load(path, mmap_mode="r").ndim == 2:
        return Block(len(rows), path), None
    block = stage_rows(area, rows)
    if table.metadata is not None:
        metadata = area.keep(read_metadata(table.metadata).to_arrays())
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
    tasks: Tasks, area: StagingArea, metric: Distance, files: list[Path]
) -> tuple[Distance, list[Block]]:
    delayed = require("dask", "cluster").delayed
    adapted = delayed(_adapted_to_file)(metric, files[0])
    staged = [delayed(_stage_file)(area, adapted, path) for path in files]
    metric, *results = tasks.compute([adapted, *staged])
    named = [(path, columns) for path, (_, columns) in zip(files, results, strict=True) if columns]
    for path, columns in named:
        if columns != named[0][1]:
            raise UnreadableFileError(f"{path}: its columns are not those of {named[0][0]}")
    return metric, [block for block, _ in results]


def _stage_lazy(
    tasks: Tasks, area: StagingArea, metric: Distance, array: Any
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
        staged.append(delayed(_stage_chunk)(area, adapted, chunks[number], *origin))
    metric, *blocks = tasks.compute([adapted, *staged])
    return metric, blocks


def stage(
    tasks: Tasks, area: StagingArea, metric: Distance, objects: Any
) -> tuple[Distance, list[Block]]:
    """The metric adapted to the objects, and those in blocks. Workers read all they can."""
    if hasattr(objects, "to_dask_array"):
        objects = objects.to_dask_array()
    if hasattr(objects, "to_delayed") and hasattr(objects, "chunks"):
        return _stage_lazy(tasks, area, metric, objects)
    if (files := _files(objects, metric)) is not None:
        return _stage_files(tasks, area, metric, files)
    metric, chunks = adapted_chunks(metric, objects)
    return metric, [stage_rows(area, rows) for rows in chunks]
