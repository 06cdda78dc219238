"""A sample of the objects that files hold, described as a collection would describe them."""

import os
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import scipy

from gemini.media.exclusions import as_patterns
from gemini.media.file_index import FileIndex
from gemini.media.inputs import choose_kind, gather
from gemini.media.kinds import as_vectors
from gemini.media.kinds.by_model.documents import MEANING
from gemini.media.readers.tables.table import folded, listed
from gemini.metrics.bm25 import BM25
from gemini.metrics.registry import resolve_metric
from gemini.quality.measures import shuffled
from gemini.quality.plots import MOST_COLOURS
from index_store.storage.location import PathLike


class FileSample(NamedTuple):
    """Some objects, in the order of their files."""

    objects: Any
    metric: str
    metadata: list[dict[str, Any]]
    total: int  # How many the files hold.

    def labels(self, name: str | None) -> tuple[str | None, list[Any] | None]:
        """A metadata key and its values; by default, the first key that makes a few classes."""
        keys = list(dict.fromkeys(key for row in self.metadata for key in row))
        if name is None:
            key = next(filter(self._makes_classes, ["folder", *keys]), None)
        else:
            key = name if name in keys else {folded(key): key for key in keys}.get(folded(name))
            if key is None:
                raise ValueError(
                    f"no object has the label {name!r}; they have {listed(keys) or 'none'}"
                )
        return key, None if key is None else [row.get(key) for row in self.metadata]

    def share(self, count: int) -> str:
        """`count` of the objects, in words."""
        return (
            f"{count:,} objects" if count == self.total else f"{count:,} of {self.total:,} objects"
        )

    def _makes_classes(self, key: str) -> bool:
        values = [row[key] for row in self.metadata if key in row]
        return 1 < len(set(values)) <= min(MOST_COLOURS, len(values) // 2)


def _shorten_folders(metadata: list[dict[str, Any]]) -> None:
    """Leave out the parents that all the files share."""
    top = Path(os.path.commonpath([row["folder"] for row in metadata])).parent
    for row in metadata:
        row["folder"] = str(Path(row["folder"]).relative_to(top))


def sample_files(
    inputs: Sequence[PathLike], most: int, seed: int, label: str | None = None, **options: Any
) -> FileSample:
    """Up to `most` objects. The options are `FileIndex.build`'s; `label` is kept out of vectors."""
    found = gather(inputs, as_patterns(options.get("exclude")))
    plain = {name: value for name, value in options.items() if name != "model"}
    kind = choose_kind(found, options.get("kind"), options.get("metric"), plain)
    if "model" not in options and options.get("metric") is None and as_vectors(kind.name):
        options["metric"] = "cosine"  # Keywords have no vectors to reduce or to draw.
    if isinstance(resolve_metric(options.get("metric") or "cosine"), BM25):
        raise ValueError("BM25 gives no vectors to reduce or to draw; leave out the metric")
    is_table = any(option.name == "metadata_columns" for option in kind.options)
    if label is not None and is_table and "model" not in options:
        options["metadata_columns"] = [*options.get("metadata_columns", ()), label]
    with FileIndex.build(None, *inputs, **options) as files:
        index = files.index
        ids = index.ids()[np.sort(shuffled(len(index), most, seed))]
        objects: Any = index.get(ids)
        info = index.info()
        if "fields" in info:
            objects = np.array([each[MEANING] for each in objects])
            info = info["fields"][MEANING]
        if scipy.sparse.issparse(objects):  # Documents have millions of columns in reserve.
            used, columns = np.unique(objects.indices, return_inverse=True)
            shape = len(ids), len(used)
            objects = scipy.sparse.csr_array((objects.data, columns, objects.indptr), shape)
        metadata = [row or {} for row in index.metadata(ids)]
        if not is_table and "folder" in metadata[0]:
            _shorten_folders(metadata)
        return FileSample(objects, options.get("metric") or info["metric"], metadata, len(index))
