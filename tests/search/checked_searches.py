"""Searches at awkward sizes through every searcher, for a process with bounds checks on."""

import numpy as np

from gemini import Index, SeriesIndex
from gemini.embeddings import LocalPCA
from gemini.metrics import BM25, DTW
from index_store.native import cache_folders
from tests.series import oracle as series_oracle
from tests.support import bm25, oracle, strings
from tests.support.metric_cases import CASES


def _with_fresh_rows(objects, count, *options):
    index = Index.build(objects[:count], *options)
    index.add(objects[count:])
    return index


def _projections():
    for count, width in (1, 1), (17, 3), (255, 33), (4100, 16), (9000, 130):
        rows = np.random.default_rng(0).standard_normal((count + 9, width)).astype(np.float32)
        truths = [oracle.euclidean(rows, query) for query in rows[:9]]
        yield _with_fresh_rows(rows, count), rows[:9], truths, 0.0
        if count == 255:
            yield _with_fresh_rows(rows, count, "l2", LocalPCA(3)), rows[:9], truths, 0.0
            yield _with_fresh_rows(rows, count, "l2", None, "rstar"), rows[:9], truths, 0.0


def _other_metrics():
    for count in 1, 17, 300:
        for name in "manhattan", "minkowski 3", "hamming bits", "jaccard sets", "sparse cosine":
            case = CASES[name]
            rows = case.rows(count + 3)
            index = _with_fresh_rows(case.given(rows), count, case.metric)
            yield index, case.given(rows[-3:]), case.reference(rows[-3:], rows), case.floor
        texts = strings.families(count + 3, 150)
        truths = [[strings.reference(query, text) for text in texts] for query in texts[-3:]]
        yield _with_fresh_rows(texts, count, "levenshtein"), texts[-3:], truths, 0.0
        walks = np.random.default_rng(0).standard_normal((count + 3, 37)).cumsum(axis=1)
        truths = [series_oracle.dtw(walks, query, 3) for query in walks[-3:]]
        yield _with_fresh_rows(walks, count, DTW(3)), walks[-3:], truths, 0.0
    for count in 17, 300, 9000:
        texts = bm25.random_texts(count + 3, n_stems=9, longest=12)
        queries = [" ".join(texts[:length]) for length in (4, 9, 17)]
        truths = bm25.as_distances(bm25.scores_of_each(texts, queries))
        yield _with_fresh_rows(texts, count, BM25(None)), queries, truths, 0.0


GROUPS = {"projections": _projections, "other metrics": _other_metrics}


def run(group):
    """Check every answer, and print where the kernels were cached."""
    for index, queries, truths, floor in GROUPS[group]():
        oracle.check_index(index, queries, truths, [20], floor)
        oracle.check_nearest(
            index.explain(queries[0], 20).neighbors, np.array(truths[0]), 20, floor
        )
    if group == "other metrics":
        walk = np.random.default_rng(0).standard_normal(700).cumsum()
        for length in 33, 48, 700:
            index = SeriesIndex.build(walk[:length], 33, DTW(2))
            assert index.search(walk[length - 33 : length], 3).offsets[0] == length - 33
    print(cache_folders.folders().written)
