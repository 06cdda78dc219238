"""The stores in `format-1/`, which every later release must open.

`python -m tests.index_store.frozen FOLDER` writes them anew, as the fixture of a new format.
"""

import shutil
import sys
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
from scipy import sparse

from gemini import Index, SeriesIndex
from gemini.embeddings import FastMap, LocalPCA, Pivots
from gemini.metrics import DTW, Mahalanobis


def vector(number):
    """By arithmetic, since a random generator's stream may change."""
    return np.array([number * step % 23 - 11 for step in (1, 3, 5, 7, 11, 13)], np.float32)


def write_vectors(target):
    """A segment, a tail, and removals from both."""
    for numbers in range(300), range(298, 304):
        ids, metadata = [f"é{number}" for number in numbers], [{"n": n % 4} for n in numbers]
        target.upsert(np.array([vector(n) + n // 23 for n in numbers]), ids, metadata)
    target.remove(["é7", "é301"])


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


def unpack_layouts(folder):
    """The stores of `LAYOUTS`, "series" and "shards". They are zipped, being mostly zeros."""
    shutil.unpack_archive(Path(__file__).parent / "format-1" / "layouts.zip", folder)
    return folder


def write_layouts(folder):
    from distributed import Client

    from gemini.cluster import ShardedIndex

    for name, (objects, options) in LAYOUTS.items():
        Index.build(objects, path=folder / name, **options).close()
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
    with Index.build(WORDS[:5], metric="levenshtein", path=folder / "words") as index:
        index.add(WORDS[5:])
        index.remove([2])


if __name__ == "__main__":
    write_all(Path(sys.argv[1]))
