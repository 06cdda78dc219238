"""Whatever a segment's search arrays hold, kernels stay in bounds and offer only its own rows."""

import numpy as np
import pytest

from gemini import DamagedStoreError
from gemini.metrics.euclidean import SparseEuclidean
from gemini.metrics.registry import resolve_metric
from gemini.search.collect.buffers import LiveRows
from gemini.search.collect.collector import Collector
from gemini.search.planner import SegmentIndexer, settings_for
from index_store.native.jit import frozen
from index_store.rows import Ragged
from index_store.workspace import Workspace
from tests.support.metric_cases import CASES

COUNT = 320


@pytest.mark.parametrize(
    "name", ["manhattan", "minkowski 3", "hamming bits", "jaccard sets", "sparse cosine"]
)
def test_garbage_in_a_search_array_is_refused_or_harmless(name):
    case, rng = CASES[name], np.random.default_rng(0)
    given = case.given(case.rows(COUNT))
    metric = resolve_metric(case.metric).adapted_to(given)
    indexer = SegmentIndexer(settings_for(metric, None, None, True))
    _, objects, recipe, arrays = indexer.index(metric.read(given).rows, Workspace())
    mask, ranks = np.full(COUNT // 16, 0xFFFF, np.uint16), np.arange(COUNT, dtype=np.int32)
    for key, array in arrays.items():
        with pytest.raises(ValueError, match="wrong form"):
            indexer.load_searcher(recipe, objects, arrays | {key: array[None]})
        garbage = np.frombuffer(rng.bytes(array.nbytes), array.dtype).reshape(array.shape)
        if key == "bound.labels":
            with pytest.raises(ValueError, match="out of range"):
                indexer.load_searcher(recipe, objects, arrays | {key: garbage})
            continue
        searcher, collector = (
            indexer.load_searcher(recipe, objects, arrays | {key: garbage}),
            Collector(1, 0),
        )
        searcher.search(
            objects.part(slice(1)), LiveRows(frozen(mask), frozen(ranks), 0), collector, 1
        )
        positions = collector.within()[1].tolist()
        assert len(set(positions) & set(range(COUNT))) == len(positions)


def test_a_damaged_column_never_reaches_scipy():
    rows = Ragged(np.array([0, 1]), np.array([-7]), np.array([1.0]))
    with pytest.raises(DamagedStoreError, match="column -7"):
        SparseEuclidean(3).export(rows)
