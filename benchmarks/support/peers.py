"""The exact indexes that ours is measured against, behind one interface.

Each library is imported only when it is used, since some crash when they share a process.
"""

import os
import time
from collections.abc import Callable, Iterable, Iterator
from copy import copy
from typing import Any

import numpy as np

from benchmarks.support.harness import timed

_TRAINING_ROWS = 50_000


class Faiss:
    """A FAISS index from a factory string. An inverted file probes every list, so it is exact."""

    def __init__(self, recipe: str, objects: np.ndarray) -> None:
        import faiss

        self.name, self._faiss = f"FAISS {recipe}", faiss
        self.build_seconds, self.index = timed(lambda: self._build(recipe, objects))
        self.gains_from_batches = recipe == "Flat"
        self._lists, self._parallel_mode = faiss.try_extract_index_ivf(self.index), 0
        if self._lists is not None:
            self._lists.nprobe = self._lists.nlist

    def _build(self, recipe: str, objects: np.ndarray) -> Any:
        index = self._faiss.index_factory(objects.shape[1], recipe)
        index.train(objects[:: len(objects) // _TRAINING_ROWS + 1])
        index.add(objects)
        return index

    def sharing_lists(self) -> "Faiss | None":
        """The same inverted file with threads that share a query's lists, not a batch's queries."""
        if self._lists is None:
            return None
        twin = copy(self)
        twin.name, twin._parallel_mode = f"{self.name}, `parallel_mode=1`", 1
        return twin

    def configure(self) -> None:
        """Call it before timing, since a twin shares the index."""
        if self._lists is not None:
            self._lists.parallel_mode = self._parallel_mode

    def nbytes(self) -> int:
        """The size of the index when written out."""
        sizes, faiss = [], self._faiss
        writer = faiss.PyCallbackIOWriter(lambda chunk: sizes.append(len(chunk)) or len(chunk))
        faiss.write_index(self.index, writer)
        del writer
        return sum(sizes)

    def search(self, queries: np.ndarray, k: int) -> np.ndarray:
        return self.index.search(np.atleast_2d(queries), k)[1]

    def range_search(self, queries: np.ndarray, radius: float) -> np.ndarray:
        return self.index.range_search(np.atleast_2d(queries), radius**2)[2]


class NumPyScan:
    """One matrix-vector product a query, with the norms computed beforehand."""

    name = "NumPy scan"
    gains_from_batches = False

    def __init__(self, objects: np.ndarray) -> None:
        self.objects = objects
        self.build_seconds, self.halves = timed(lambda: np.einsum("ij,ij->i", objects, objects) / 2)

    def nbytes(self) -> int:
        return self.objects.nbytes + self.halves.nbytes

    def search(self, queries: np.ndarray, k: int) -> np.ndarray:
        if queries.ndim == 2:
            return np.array([self.search(query, k) for query in queries])
        scores = self.halves - self.objects @ queries
        best = scores.argpartition(k - 1)[:k]
        return best[scores[best].argsort()]

    def range_search(self, queries: np.ndarray, radius: float) -> np.ndarray:
        if queries.ndim == 2:
            return np.concatenate([self.range_search(query, radius) for query in queries])
        limit = (radius**2 - queries @ queries) / 2
        return np.flatnonzero(self.halves - self.objects @ queries <= limit)


class ScaNN:
    """ScaNN's brute-force searcher in float32. It has no range search."""

    name = "ScaNN brute force"

    def __init__(self, objects: np.ndarray) -> None:
        import scann

        builder = scann.scann_ops_pybind.builder(objects, 10, "squared_l2").score_brute_force()
        self.build_seconds, self._searcher = timed(builder.build)
        self._searcher.set_num_threads(os.cpu_count())
        self.nbytes = lambda: objects.nbytes

    def search(self, queries: np.ndarray, k: int) -> np.ndarray:
        if queries.ndim == 1:
            return self._searcher.search(queries, k)[0]
        return self._searcher.search_batched_parallel(queries, k)[0]


class Intelex:
    """Intel's brute-force `NearestNeighbors`. It has no range search of its own."""

    name = "scikit-learn-intelex"

    def __init__(self, objects: np.ndarray) -> None:
        from sklearnex.neighbors import NearestNeighbors

        model = NearestNeighbors(algorithm="brute", n_jobs=-1)
        self.build_seconds, self._model = timed(lambda: model.fit(objects))
        self.nbytes = lambda: objects.nbytes

    def search(self, queries: np.ndarray, k: int) -> np.ndarray:
        return self._model.kneighbors(np.atleast_2d(queries), k)[1]


def _faiss_peers(objects: np.ndarray) -> Iterator[Faiss]:
    """Each is built when its turn comes, so that few are in memory at once."""
    rotate = f"PCA{objects.shape[1]}"
    recipes = ["Flat", *(f"{rotate},FlatL2Panorama{levels}" for levels in (8, 16, 32))]
    recipes += [f"{rotate},IVF256,FlatPanorama{levels}" for levels in (8, 16)]
    for recipe in recipes:
        yield (peer := Faiss(recipe, objects))
        if twin := peer.sharing_lists():
            yield twin


# For each library, its exact indexes of some objects. The one that is usually fastest comes first.
LIBRARIES: dict[str, Callable[[np.ndarray], Iterable[Any]]] = {
    "faiss": _faiss_peers,
    "numpy": lambda objects: [NumPyScan(objects)],
    "scann": lambda objects: [ScaNN(objects)],
    "sklearnex": lambda objects: [Intelex(objects)],
}


def let_threads_rest() -> None:
    """OpenMP's and BLAS's threads spin for a while after their work, and would slow the next."""
    time.sleep(0.15)
