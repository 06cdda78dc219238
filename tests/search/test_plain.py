"""The NumPy path gives what the kernels give, to the last bit, and its bounds are sound."""

from functools import partial

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from gemini import Index
from gemini.bounds.products import PRODUCT_BOUNDS
from gemini.search import executor, readiness
from gemini.search.plain import refiners, vectors
from gemini.search.query import locate
from gemini.search.request import Request
from index_store.rows import Dense
from tests.support.internals import snapshot_of
from tests.support.vectors import awkward, decaying

METRICS = pytest.mark.parametrize("metric", [each() for each in PRODUCT_BOUNDS], ids=repr)


def by_both_paths(ask):
    compiled = ask()
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(readiness, "mode", "never")
        plain = ask()
    for ours, theirs in zip(plain, compiled, strict=True):
        assert (ours.dtype, ours.shape) == (theirs.dtype, theirs.shape)
        assert ours.tobytes() == theirs.tobytes()
    return compiled


def check_definition_and_bound(metric, objects, queries):
    """Each pair's own distance is the tightest cutoff that its key must pass."""
    bound = PRODUCT_BOUNDS[type(metric)](objects.dtype, objects.shape[1])
    rows, narrow = np.arange(len(objects)), objects.astype(bound.dtype)
    for at, query in enumerate(queries):
        distances = metric.distances(Dense(queries), at, Dense(objects), rows)
        with np.errstate(all="ignore"):
            repeated = np.tile(query, (len(objects), 1))
            defined = metric.definition(objects.astype(np.float64), repeated)
            directions = bound.directions(repeated)
            keys = bound.combine(narrow @ directions.vectors[0], bound.terms(narrow))
            assert not (keys > bound.limits(distances, directions)).any()
        assert defined.tobytes() == distances.tobytes()


@METRICS
@settings(max_examples=150)
@given(awkward((1, 2, 70)), st.sampled_from(["f8", "f4"]))
def test_definitions_and_bounds_on_awkward_data(metric, data, dtype):
    objects, queries = data
    check_definition_and_bound(metric, objects.clip(-1e38, 1e38).astype(dtype), queries)
    check_definition_and_bound(metric, objects, queries)


@METRICS
@pytest.mark.parametrize("width", [1, 16, 31, 300, 2500])
def test_definitions_and_bounds_at_every_scale(metric, width):
    rng = np.random.default_rng(width)
    for dtype, powers in ("f8", np.arange(-1080, 990, 37)), ("f4", np.arange(-152, 120, 5)):
        rows = np.ldexp(rng.standard_normal((len(powers), width)), powers[:, None]).astype(dtype)
        queries = np.vstack([rows[::3], -rows[1::6]]).astype(np.float64)
        check_definition_and_bound(metric, rows, queries)


@METRICS
@pytest.mark.parametrize("dtype", ["f2", ">f4", "g", "u1", "i2", "i4", "u8", "?"])
def test_every_dtype(metric, dtype):
    rows = (np.random.default_rng(0).integers(0, 3, (305, 21)) * 41.5).astype(dtype)
    rows = rows * np.array(1 << 56 if dtype == "u8" else 1, dtype)
    index = Index.build(rows[:300], metric)
    by_both_paths(lambda: index.search(rows[298:], 20))


@METRICS
@pytest.mark.parametrize("share", [1, 0.5, 0.05])
def test_blocks_filters_and_segments(metric, share, monkeypatch):
    for name, small in ("KEYS", 1100 * 7), ("CONVERTED", 999):
        monkeypatch.setattr(vectors, f"_{name}_AT_ONCE", small)
    monkeypatch.setattr(refiners, "_MEASURED_AT_ONCE", 500)
    monkeypatch.setattr(executor, "TILE", 7)
    rows = decaying(5030, 40)
    rows[::97], rows[5::997], rows[100:140] = 0, rows[5::997] * 1e20, rows[3]
    index = Index.build(rows[:5000], metric)
    index.add(rows[5000:])
    among = np.flatnonzero(np.random.default_rng(0).random(len(rows)) < share)
    for k in 1, 10, 700:
        distances, _ = by_both_paths(lambda k=k: index.search(rows[:17], k, among=among))
    radius = np.median(distances[:, 9])
    by_both_paths(
        lambda: [x for f in index.range_search(rows[:17], radius, among=among) for x in f]
    )
    by_both_paths(lambda: index.pairs(distances[:, 1].min(), among=among[:400]))


def test_a_search_can_start_from_another_shards_distances():
    index = Index.build([[0.0], [1.0], [2.0]])
    known = np.array([[0.5, 1.0, 9.0]])
    ask = partial(locate, snapshot_of(index), Dense(np.zeros((1, 1))), Request(3), known)
    distances, positions = by_both_paths(lambda: ask()[0][:2])
    assert (distances.tolist(), positions.tolist()) == ([0, 1], [0, 1])


@METRICS
def test_the_filter_leaves_few_true_distances(metric, monkeypatch):
    monkeypatch.setattr(readiness, "mode", "never")
    rows = np.random.default_rng(0).standard_normal((8001, 256), np.float32)
    explanation = Index.build(rows[:8000], metric).explain(rows[8000], k=10)
    assert explanation.path == "numpy"
    assert "NumPy" in str(explanation)
    assert 10 <= explanation.refined <= 40
