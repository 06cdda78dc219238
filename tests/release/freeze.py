"""Writes the fixtures of a release: those of 0.1.0 are in this folder, and later ones below it.

    python -m tests.release.freeze FOLDER

Never run it over existing fixtures: their worth is that the released code wrote them. Give each
release a folder of its own, and list it in `RELEASES`.
"""

import json
import os
import pickle
import shutil
import sys
import wave
from pathlib import Path
from zipfile import ZIP_DEFLATED, ZipFile

import av
import numpy as np
from PIL import Image
from scipy import sparse
from scipy.spatial.distance import cdist

from benchmarks.support import encoding
from gemini import Index, Metric, SeriesIndex
from gemini import embeddings as em
from gemini.media import FileIndex
from gemini.metrics import DTW, Mahalanobis, Minkowski
from gemini.neighbors import KNeighborsTransformer, NearestNeighbors
from tests.release import surface
from tests.release.own_code import FirstColumns, city_blocks
from tests.release.questions import as_queries, ask_files, ask_pickled, plain

# Stores record absolute paths, so they are made in a folder that says nothing of the machine.
NEUTRAL = Path("/tmp/collection")
rng = np.random.default_rng(0)


def walks(count, width):
    """In quarters, which zip well, and whose sums are exact in whatever order a CPU adds them."""
    return rng.integers(-6, 7, (count, width)).cumsum(axis=1) / 4


def words(count):
    return ["".join(rng.choice(list("abcdeéstu"), rng.integers(3, 10))) for _ in range(count)]


def tuples(count):
    return [tuple(row) for row in walks(count, 4).tolist()]


def with_history():
    """Two segments, since one of 4,096 rows is not merged with a small one, and a tail."""
    index = Index()
    for start, stop in (0, 4200), (4200, 4500), (4500, 4520):
        numbers = range(start, stop)
        rows = walks(len(numbers), 6).astype(np.float32)
        index.add(rows, [f"é{n}" for n in numbers], [{"group": n % 4} for n in numbers])
    queries = index.get(["é7", "é4300", "é4510"])
    index.remove(["é7", "é100", "é4300", "é4510"])
    assert index.info()["segments"] == 3
    return index, queries


def indexes():
    yield "euclidean-history", *with_history()
    rows, wide = walks(643, 12), rng.integers(-3, 4, (643, 112)).astype(np.float32)
    few, bits = rows[:303], rng.random((303, 100)) < 0.2
    thin = sparse.csr_array(walks(303, 100) * bits)
    cases = {
        "euclidean-wide": (wide, {}),
        "cosine": (rows, {"metric": "cosine"}),
        "inner-product": (rows, {"metric": "inner_product"}),
        "manhattan": (few, {"metric": "manhattan"}),
        "chebyshev": (few, {"metric": "chebyshev"}),
        "minkowski": (few, {"metric": Minkowski(3)}),
        "mahalanobis": (few, {"metric": Mahalanobis(np.eye(12) + 1)}),
        "hamming": (bits, {"metric": "hamming"}),
        "jaccard": (bits, {"metric": "jaccard"}),
        "levenshtein": (words(303), {"metric": "levenshtein"}),
        "sparse": (thin, {}),
        "sparse-cosine": (thin, {"metric": "cosine"}),
        "dtw": (few, {"metric": DTW(2)}),
        "local-pca": (rows, {"embedding": em.LocalPCA(3, n_clusters=3)}),
        "pivots": (few, {"embedding": em.Pivots(4)}),
        "fastmap": (few, {"embedding": em.FastMap(4), "tree": "rstar"}),
        "lower-bound": (few, {"embedding": FirstColumns()}),
        "python-metric": (tuples(303), {"metric": Metric(city_blocks, kind="metric")}),
        "python-scan": (tuples(303), {"metric": city_blocks}),
    }
    for name, (objects, options) in cases.items():
        yield name, Index.build(objects[3:], **options), objects[:3]


def embeddings():
    rows, texts, points = walks(43, 8), words(43), tuples(43)
    special = {
        "Chain": em.Chain([em.RandomProjection(6), em.PCA(3)]),
        "QueryBased": em.QueryBased([0], em.PCA(2)),
        "LocalPCA": em.LocalPCA(2, n_clusters=2),
        "LowerBound": FirstColumns(),
    }
    for name in em.__all__:
        objects = texts if name == "LetterCounts" else rows
        embedding = special[name] if name in special else getattr(em, name)(3)
        yield name, embedding.fit(objects[3:]), objects[:3]
    yield "PCA-partial", em.PCA(3).partial_fit(rows[3:20]).partial_fit(rows[20:]), rows[:3]
    inputs = {
        "precomputed": ("precomputed", cdist(rows, rows[3:])),
        "levenshtein": ("levenshtein", texts),
        "function": (city_blocks, points),
    }
    for name in "FastMap", "KLandmarks", "MDS", "Isomap", "MVU", "LaplacianEigenmaps":
        for label, (metric, objects) in inputs.items():
            yield (
                f"{name}-{label}",
                getattr(em, name)(2, metric=metric).fit(objects[3:]),
                objects[:3],
            )


def pickled():
    yield from ((f"index/{name}", *rest) for name, *rest in indexes())
    yield from ((f"embedding/{name}", *rest) for name, *rest in embeddings())
    series, queries, rows = walks(2, 500), walks(3, 16), walks(303, 5)
    yield "series/euclidean", SeriesIndex.build(series, 16), queries
    yield "series/dtw", SeriesIndex.build(series, 16, DTW(2), normalize=False), queries
    for estimator in NearestNeighbors(radius=1.5), KNeighborsTransformer():
        yield f"neighbors/{type(estimator).__name__}", estimator.fit(rows[3:]), rows[:3]


def write_pickles(path):
    records = {}
    with ZipFile(path, "w", ZIP_DEFLATED) as archive:
        for name, thing, queries in pickled():
            archive.writestr(f"{name}.pickle", pickle.dumps(thing, 5))
            form = "array" if isinstance(queries, np.ndarray) else type(queries).__name__
            record = records[name] = {"form": form, "queries": plain(queries)}
            record["answers"] = ask_pickled(thing, as_queries(record))
        archive.writestr("answers.json", json.dumps(records))


def write_picture(path, seed, gain=1.0):
    coarse = np.random.default_rng(seed).integers(0, 256, (4, 5, 3)) * gain
    Image.fromarray(coarse.astype(np.uint8)).resize((48, 36), Image.BICUBIC).save(f"{path}.png")


def write_sound(path, seed, gain=1.0):
    pitches = np.random.default_rng(seed).integers(2, 30, 16) * 100
    tune = np.sin(2 * np.pi * np.repeat(pitches, 1600).cumsum() / 8000)
    with wave.open(f"{path}.wav", "wb") as file:
        file.setparams((1, 2, 8000, 0, "NONE", ""))
        file.writeframes((tune * 20_000 * gain).astype("<i2").tobytes())


def write_video(path, seed, gain=1.0):
    shots = np.random.default_rng(seed).integers(0, 256, (4, 4, 5, 3)) * gain
    pictures = [Image.fromarray(shot.astype(np.uint8)).resize((64, 48)) for shot in shots]
    frames = (av.VideoFrame.from_image(picture) for picture in pictures for _ in range(5))
    encoding.write_video(path.with_suffix(".mp4"), frames, 5, (64, 48))


def write_document(path, seed, gain=1.0):
    terms = ["Knead", "dough", "bake", "galaxy", "café", "星", "42", "river", "stone", f"w{seed}"]
    chosen = [*np.random.default_rng(seed).choice(terms, 12), f"own{seed}"]
    text = " ".join(chosen + chosen[:1] * (gain != 1))
    path.with_suffix(".txt").write_text(text, "utf-8")


def write_words(path, seed, gain=1.0):
    chosen = np.random.default_rng(seed).choice(list("abcdeéstu"), (100 if seed < 9 else 2, 7))
    listing = ["".join(word) + "x" * (gain != 1) for word in chosen[: None if gain == 1 else 2]]
    path.with_suffix(".txt").write_text("\n".join(listing), "utf-8")


def write_table(path, seed, gain=1.0):
    rows = np.random.default_rng(seed).integers(0, 999, (100 if seed < 9 and gain == 1 else 2, 3))
    lines = [f"{path.name}{n},{x},{y},{z}.5,{'ab'[n % 2]}" for n, (x, y, z) in enumerate(rows)]
    path.with_suffix(".csv").write_text("\n".join(["name,x,y,z,sort", *lines]))


def write_series(path, seed, gain=1.0):
    # A copy that was only scaled would tie with its original once both are normalised.
    points = np.random.default_rng(seed).normal(size=300).cumsum() + (1 - gain) * np.sin(range(300))
    np.save(path.with_suffix(".npy"), points if path.parent.name == "files" else points[40:56])


# For each store: what writes a file, the options of `build`, and typed queries.
STORES = {
    "pictures": (write_picture, {}, []),
    "sound": (write_sound, {}, []),
    "documents": (write_document, {}, ["bake dough", "CAFÉ 星"]),
    "documents-lsi": (write_document, {"lsi": 3}, ["bake dough"]),
    "documents-model": (write_document, {"model": "wordllama"}, ["bake dough"]),
    "video": (write_video, {}, []),
    "standardized": (write_table, {"id_column": "name", "standardize": True}, ["500,20,300.5"]),
    "words": (write_words, {"kind": "words"}, ["sauté"]),
    "vectors": (write_table, {"id_column": "name"}, ["500,20,300.5"]),
    "series": (write_series, {"window": 16}, ["1,2,4,8,5,3,2,2,0,1,5,6,9,7,4,3"]),
}


def write_stores(path):
    NEUTRAL.mkdir()
    try:
        with ZipFile(path, "w", ZIP_DEFLATED) as archive:
            records = {name: write_store(archive, name, *rest) for name, rest in STORES.items()}
            archive.writestr("answers.json", json.dumps(records, indent=1))
    finally:
        shutil.rmtree(NEUTRAL)


def write_store(archive, name, write, options, texts):
    folder, copy = NEUTRAL / name, NEUTRAL / "copy" / name
    for part in "files", "query", "later":
        (folder / part).mkdir(parents=True)
    for seed, stem in enumerate("abc"):
        write(folder / "files" / stem, seed)
    write(folder / "files" / "twin", 0, 0.95)
    write(folder / "query" / "query", 1, 0.9)
    write(folder / "later" / "later", 9)
    FileIndex.build(folder / "store", folder / "files", **options).close()
    for file in sorted(folder.rglob("*")):
        archive.write(file, file.relative_to(NEUTRAL))
    # Asked as the tests ask: elsewhere, and with the recorded paths gone.
    shutil.move(folder, copy)
    with FileIndex.open(copy / "store") as files:
        return {"texts": texts, "answers": ask_files(files, copy, texts)}


if __name__ == "__main__":
    if os.environ.get("GEMINI_SEARCH_KERNELS") != "wait":
        sys.exit("Set GEMINI_SEARCH_KERNELS=wait, or small segments would be frozen unindexed.")
    (target := Path(sys.argv[1])).mkdir()
    released = {"names": surface.describe_names(), "commands": surface.describe_commands()}
    (target / "signatures.json").write_text(json.dumps(released, indent=1) + "\n")
    write_stores(target / "file-stores.zip")
    write_pickles(target / "pickles.zip")
