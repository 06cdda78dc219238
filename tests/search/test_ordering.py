"""Hits are sorted as `np.lexsort` sorts them, however their distances are spread."""

import numpy as np
import pytest

from gemini.search.collect.buffers import LiveRows
from gemini.search.collect.collector import Collector
from index_store.native.jit import frozen

SPREADS = {
    "even": lambda values: values,
    "tied": lambda values: np.round(values * 3),
    "all equal": np.zeros_like,
    "negative": lambda values: -1e300 * values,
    "subnormal": lambda values: np.round(values * 40) * 5e-324,
    "one outlier": lambda values: np.r_[values[1:], 1e12],
    "wider than float64": lambda values: (values - 0.5) * 1.7e308 * 2,
    "infinite": lambda values: np.where(
        values < 0.1, -np.inf, np.where(values > 0.9, np.inf, values)
    ),
}


@pytest.mark.parametrize("spread", SPREADS.values(), ids=SPREADS)
@pytest.mark.parametrize("count", [1, 2, 15, 16, 50, 1001])
@pytest.mark.parametrize("is_range", [False, True])
def test_hits_come_by_distance_and_then_by_position(spread, count, is_range):
    rng = np.random.default_rng(count)
    distances, ranks = spread(rng.random(count)), rng.permutation(count).astype(np.int32)
    collector, mask = Collector(1, 0 if is_range else count), np.zeros(0, np.uint16)
    collector.collect(LiveRows(frozen(mask), frozen(ranks), 0), 0, np.arange(count), distances)
    found = collector.within() if is_range else collector.best()
    order = np.lexsort((ranks, distances))
    assert found[0].tolist() == distances[order].tolist()
    assert found[1].tolist() == ranks[order].tolist()
