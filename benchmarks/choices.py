"""The three embeddings through the two trees: true distances computed, and time."""

from functools import partial

import numpy as np

from benchmarks.support import datasets, truth
from benchmarks.support.harness import duration, options, table, time_each, timed, warn_if_busy
from gemini import Index
from gemini.embeddings import PCA, FastMap, RandomProjection

EMBEDDINGS = (PCA(), PCA(32), FastMap(32), RandomProjection(32), RandomProjection(256))


def main() -> None:
    is_quick = options(__doc__).parse_args().quick
    warn_if_busy()
    objects, queries = datasets.load("fashion")
    objects = objects[:3000] if is_quick else objects
    distances, rows = truth.scan(objects, queries), []
    for embedding in EMBEDDINGS:
        for tree in ("packed", "rstar"):
            build = partial(Index.build, embedding=embedding, tree=tree)
            build(objects[:300]).search(queries[0])  # Compiles.
            seconds, index = timed(partial(build, objects))
            truth.check_answers(index, queries, distances[:5], [])
            refined = np.mean([index.explain(query).refined for query in queries[:50]])
            query = time_each(index.search, queries[:50], budget=5)
            rows.append(
                [f"`{embedding}`", tree, duration(seconds), f"{refined:,.0f}", duration(query)]
            )
    print(table(["Embedding", "Tree", "Build", "True distances", "One query"], rows))


if __name__ == "__main__":
    main()
