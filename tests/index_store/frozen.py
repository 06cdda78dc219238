"""The stores in `format-1/`, `format-2/` and so on, which every later release must open.

`python -m tests.index_store.frozen` writes those of the present format. Run it once, when that
format is final, and never again.
"""

import os
import shutil
from contextlib import nullcontext
from pathlib import Path
from tempfile import TemporaryDirectory
from unittest import mock

import numpy as np
from scipy import sparse

from gemini import Index, SeriesIndex
from gemini.embeddings import PCA, FastMap, LocalPCA, Pivots
from gemini.metrics import DTW, Mahalanobis
from gemini.search.searchers.ladder import searcher
from gemini.search.searchers.ladder.codes import Layout
from index_store.storage.catalog.schema import FORMAT
from index_store.write.background import Merger

HERE = Path(__file__).parent
VERSIONS = sorted(int(folder.name.removeprefix("format-")) for folder in HERE.glob("format-*"))


def vector(number):
    """By arithmetic, since a random generator's stream may change."""
    return np.array([number * step % 23 - 11 for step in (1, 3, 5, 7, 11, 13)], np.float32)


def write_vectors(target):
    """A segment, a tail, and removals from both."""
    for numbers in range(300), range(298, 304):
        ids, metadata = [f"é{number}" for number in numbers], [{"n": n % 4} for n in numbers]
        target.upsert(np.array([vector(n) + n // 23 for n in numbers]), ids, metadata)
    target.remove(["é7", "é301"])


def write_updates(target):
    """From format 2: two layers of new metadata over a segment, and one over the tail."""
    target.update(["é1", "é2", "é3", "é302"], [{"n": 9, "deep": {"tags": ["é", 1.5, None]}}] * 4)
    target.update(["é2"], [{"long": "text " * 50}], drop=["n"])


WIDE = np.array([np.tile(vector(number) + number // 23, 50) for number in range(260)])


def write_wide(path):
    """From format 2: a segment file that is not indexed yet, as a killed writer leaves it."""
    with mock.patch.object(Merger, "after_commit"), Index(path=path, dtype="float32") as index:
        index.add(WIDE)
        index.remove([7])


WORDS = ["kitten", "sitting", "mitten", "naïve", "", "smitten"]


POINTS = np.array([vector(number) + number // 23 for number in range(100)])
SERIES = np.cumsum(POINTS.ravel())
# For each other way to lay a segment out: its objects and options.
LAYOUTS = {
    "cosine": (POINTS, {"metric": "cosine"}),
    "inner-product": (POINTS, {"metric": "inner_product"}),
    "mahalanobis": (POINTS, {"metric": Mahalanobis(np.eye(6) + 1)}),
    "clusters": (POINTS, {"embedding": LocalPCA(2, n_clusters=2)}),
    "rstar": (POINTS, {"embedding": FastMap(3), "tree": "rstar"}),
    "manhattan": (POINTS, {"metric": "manhattan"}),
    "pivots": (POINTS, {"metric": "chebyshev", "embedding": Pivots(3)}),
    "hamming": (POINTS > 0, {"metric": "hamming"}),
    "jaccard": (POINTS > 0, {"metric": "jaccard"}),
    "sparse": (sparse.csr_array(POINTS.clip(0)), {}),
    "dtw": (POINTS, {"metric": DTW(1)}),
}

FLAT = np.array(
    [[pow(7, 96 * row + at, 65537) % 31 - 15 for at in range(96)] for row in range(260)]
)
# From format 2: whole and split rungs and rungs by row, columns as axes, and groups of copies.
LAYOUTS_FROM_2 = {
    "rungs": (FLAT.cumsum(axis=1).astype(np.int16), {"embedding": PCA(96)}),
    "unrotated": (FLAT.astype(np.int8), {}),
    "copies": (np.tile(POINTS[:4], (75, 1)), {}),
}


def layouts_of(version):
    return LAYOUTS | (LAYOUTS_FROM_2 if version > 1 else {})


def unpack_layouts(folder, version=1):
    """The stores of `layouts_of`, "series", "shards" and "wide". Zipped, being mostly zeros."""
    shutil.unpack_archive(HERE / f"format-{version}" / "layouts.zip", folder)
    return folder


def write_layouts(folder):
    from distributed import Client

    from gemini.cluster import ShardedIndex

    # So few rows would never get a rung by row.
    with_every_rung = mock.patch.object(searcher, "layout_for", return_value=Layout(1, 1, 1))
    for name, (objects, options) in layouts_of(FORMAT).items():
        with with_every_rung if name == "rungs" else nullcontext():
            Index.build(objects, path=folder / name, **options).close()
    write_wide(folder / "wide")
    SeriesIndex.build(SERIES, window=16, path=folder / "series").close()
    with (
        Client(processes=False, protocol="tcp", host="127.0.0.1", dashboard_address=None) as client,
        ShardedIndex.build(POINTS, folder / "shards", 2, client) as sharded,
    ):
        sharded.remove([5])


def write_all(folder):
    with TemporaryDirectory() as layouts:
        write_layouts(Path(layouts))
        shutil.make_archive(folder / "layouts", "zip", layouts)
    with Index(path=folder / "vectors") as index:
        write_vectors(index)
        write_updates(index)
    with Index.build(WORDS[:5], metric="levenshtein", path=folder / "words") as index:
        index.add(WORDS[5:])
        index.remove([2])


if __name__ == "__main__":
    os.environ["GEMINI_SEARCH_KERNELS"] = "wait"  # Or small segments would only be scanned.
    (target := HERE / f"format-{FORMAT}").mkdir()
    write_all(target)
