"""PCA, LSI and random projection beside scikit-learn's, and how FastMap's cost grows."""

from collections.abc import Iterator
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse
from sklearn import decomposition, random_projection

from benchmarks.support import datasets
from benchmarks.support.harness import best_time, duration, options, table, warn_if_busy
from gemini.embeddings import LSI, PCA, FastMap, RandomProjection


class Case(NamedTuple):
    data: str
    objects: Any
    ours: Any
    theirs: Any


def documents(count: int, terms: int) -> sparse.csr_array:
    """Synthetic TF-IDF rows: each draws 120 words from Zipf's law over its topic's vocabulary."""
    rng = np.random.default_rng(0)
    vocabularies = np.array([rng.permutation(terms) for _ in range(201)])
    chances = 1 / np.arange(1, terms + 1)
    ranks = rng.choice(terms, (count, 120), p=chances / chances.sum())
    topics = rng.integers(1, 201, (count, 1)) * (rng.random(ranks.shape) < 0.5)
    rows = np.repeat(np.arange(count, dtype=np.int32), 120)
    columns = vocabularies[topics, ranks].ravel().astype(np.int32)
    counts = sparse.csr_array((np.ones(len(rows)), (rows, columns)), (count, terms))
    rarity = np.log(count / np.bincount(counts.indices, minlength=terms).clip(1))
    counts.data *= rarity[counts.indices]
    counts.data /= np.repeat(np.sqrt(counts.power(2).sum(axis=1)), np.diff(counts.indptr))
    return counts


def cases(quick: bool) -> Iterator[Case]:
    shrink = 10 if quick else 1
    fashion = datasets.load("fashion")[0][: 60_000 // shrink]
    narrow = datasets.random_walks(200_000 // shrink, 64).astype(np.float64)
    square = datasets.random_walks(5000 // shrink, 2000).astype(np.float64)
    wide = datasets.random_walks(1000 // shrink, 20_000)
    text = documents(20_000 // shrink, 20_000 // shrink)
    pca = partial(decomposition.PCA, random_state=0)
    yield Case("fashion", fashion, PCA(50), pca(50))
    yield Case("fashion", fashion[:20_000].astype(np.float64), PCA(0.85), pca(0.85))
    yield Case("walks", narrow, PCA(8), pca(8))
    yield Case("walks", narrow[:2000], PCA(8), pca(8))
    yield Case("walks", square, PCA(50), pca(50))
    yield Case("walks", wide, PCA(50), pca(50))
    yield Case("text", text, PCA(50), pca(50))
    for count in 10, 100:
        yield Case("text", text, LSI(count), decomposition.TruncatedSVD(count, random_state=0))
    gaussian = partial(random_projection.GaussianRandomProjection, random_state=0)
    achlioptas = partial(
        random_projection.SparseRandomProjection, density=1 / 3, dense_output=True, random_state=0
    )
    for data, objects, count in ("fashion", fashion, 64), ("text", text, 256):
        yield Case(data, objects, RandomProjection(count), gaussian(count))
        yield Case(data, objects, RandomProjection(count, scaling="jl"), gaussian(count))
        ours = RandomProjection(count, matrix="sparse", scaling="jl")
        yield Case(data, objects, ours, achlioptas(count))


def checked_energy(case: Case) -> str:
    """Our coordinates' sum of squares over theirs, once it is as large as it should be."""
    ours, theirs = (
        np.square(each.fit(case.objects).transform(case.objects), dtype=float).sum()
        for each in (case.ours, case.theirs)
    )
    if isinstance(case.ours, RandomProjection):
        expected = case.objects[:100] @ case.ours.components_.T.astype(float)
        if not np.allclose(case.ours.transform(case.objects[:100]), expected, 1e-3, 1e-2):
            raise SystemExit(f"{case.ours!r} is not the product with its matrix on {case.data}")
        return ""
    if ours < 0.995 * theirs:
        raise SystemExit(f"{case.ours!r} keeps only {ours / theirs:.2%} as much of {case.data}")
    return f"{ours / theirs:.4f}"


def beside_scikit_learn(quick: bool) -> str:
    rows = []
    for case in cases(quick):
        objects = case.objects
        row = [f"`{case.ours!r}`", case.data, "{:,} x {:,}".format(*objects.shape), objects.dtype]
        row.append(checked_energy(case))
        for step in "fit", "transform":
            runs = [partial(getattr(each, step), objects) for each in (case.ours, case.theirs)]
            # They take turns, so that they share any noise.
            rounds = [[best_time(run, 3, 0.5) for run in runs] for _ in range(1 if quick else 3)]
            ours, theirs = np.min(rounds, axis=0)
            row += [duration(ours), f"{theirs / ours:.2f}x"]
        rows.append(row)
    header = ["method", "data", "shape", "dtype", "variance kept, over theirs"]
    return table([*header, "fit", "speed-up", "transform", "speed-up"], rows)


def fastmap_growth(quick: bool) -> str:
    rows, calls = [], []

    def counted(a: np.ndarray, b: np.ndarray) -> float:
        calls.append(None)
        return float(np.sqrt((a - b) @ (a - b)))

    for count in (1000, 4000) if quick else (2000, 8000, 32_000, 128_000, 512_000):
        objects = datasets.random_walks(count, 64)
        FastMap(16).fit_transform(objects[:100])
        seconds = best_time(partial(FastMap(16).fit_transform, objects))
        calls.clear()
        if count <= 32_000:
            FastMap(16, metric=counted).fit_transform(objects)
        each = f"{len(calls) / count:.0f}" if calls else ""
        rows.append([f"{count:,}", duration(seconds), duration(seconds / count), each])
    return table(["objects", "fit and transform", "per object", "distances per object"], rows)


def main() -> None:
    quick = options(__doc__).parse_args().quick
    warn_if_busy()
    print(f"### Beside scikit-learn\n\n{beside_scikit_learn(quick)}")
    print(f"### FastMap, 16 axes of 64 columns\n\n{fastmap_growth(quick)}")


if __name__ == "__main__":
    main()
