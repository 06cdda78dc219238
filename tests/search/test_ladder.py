"""The ladder's layouts, its integer products, and segments that share a projection."""

import os
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from gemini import Index
from gemini.bounds.projection import Projection
from gemini.embeddings import PCA
from gemini.metrics import Mahalanobis
from gemini.search.fallback import PruningHistory
from gemini.search.planner import SegmentIndexer, settings_for
from gemini.search.query import metric_of
from gemini.search.searchers.ladder import searcher as ladder
from gemini.search.searchers.ladder.codes import LOW_LENGTH, MIDDLE, Layout
from gemini.search.searchers.ladder.products import add_products
from index_store.native import cpu, simd
from index_store.native.jit import kernel
from index_store.rows import Dense
from index_store.workspace import Workspace
from tests.support import oracle
from tests.support.internals import searchers_of, snapshot_of
from tests.support.metric_cases import check_against_own_scan
from tests.support.vectors import KINDS, awkward, decaying

LAYOUTS = {
    "whole": lambda rungs: Layout(rungs, 0, 0),
    "split": lambda rungs: Layout(0, rungs, 0),
    "by row": lambda rungs: Layout(0, 1, rungs - 1),
    "mixed": lambda rungs: Layout(1, rungs // 2, rungs - 1 - rungs // 2),
}


@kernel
def _multiply(codes, weights, out):
    a, b = simd.load(codes, 0), simd.load(codes, 16)
    u, v = simd.load(weights, 0), simd.load(weights, 16)
    nibbles, factors = (a, b, a, b, a, b, a, b), (u, v, u, v, u, v, u, v)
    simd.store(out, 0, add_products(simd.splat(np.int32(-5)), nibbles, factors))
    simd.store(out, 16, add_products(simd.splat(np.int32(0)), (simd.load(codes, 32),), (u,)))


def check_products():
    """The extremes are those at which a narrower sum would wrap or saturate."""
    rng, largest = np.random.default_rng(0), np.array([15, 15, 127], np.uint8)[:, None, None]
    for weight in None, 127, -127:
        codes = rng.integers(largest + 1, size=(3, 16, 4), dtype=np.uint8)
        weights = rng.integers(-127, 128, (2, 16, 4), np.int8)
        if weight:
            codes[:], weights[:] = largest, weight
        out = np.empty(32, np.int32)
        _multiply(codes.ravel().view(np.int32), weights.ravel().view(np.int32), out)
        products = codes.astype(int) * weights[[0, 1, 0]]
        assert out[:16].tolist() == (4 * products[:2].sum(axis=(0, 2)) - 5).tolist()
        assert out[16:].tolist() == products[2].sum(axis=1).tolist()


def test_products_are_exact_on_this_processor():
    check_products()


@pytest.mark.parametrize("level", ["baseline", "avx2"])
def test_products_are_exact_with_fewer_instructions(level):
    root = Path(__file__).parents[2]
    script = "from tests.search.test_ladder import check_products; check_products()"
    environment = os.environ | {cpu.VARIABLE: level, "PYTHONPATH": str(root)}
    subprocess.run([sys.executable, "-c", script], env=environment, check=True)


@pytest.mark.parametrize("layout", LAYOUTS.values(), ids=LAYOUTS)
@settings(max_examples=40)
@given(awkward((17, 70, 257, 700)), st.sampled_from(sorted(oracle.METRICS)), st.integers(1, 3))
def test_every_layout_equals_a_scan_on_awkward_data(layout, data, metric, copies):
    objects, queries = (np.tile(rows, copies) for rows in data)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(ladder, "layout_for", lambda bound, _: layout(-(-bound.n_axes // 32)))
        index = Index.build(objects, metric, PCA(objects.shape[1]))
    truths = [oracle.METRICS[metric](objects, query) for query in queries]
    oracle.check_index(index, queries, truths, floor=oracle.FLOORS[metric])
    check_against_own_scan(index, queries, 3)


@pytest.mark.parametrize(
    ("width", "layout"),
    [(2**17 + 32, "by row"), (2**17 + 64, "by row"), (2_200_000, "by row"), (300_000, "mixed")],
)
def test_sums_of_the_largest_codes_do_not_overflow_on_wide_vectors(width, layout, monkeypatch):
    """The widths are one sum in int32, one rung more, and more than even one lane could hold."""
    monkeypatch.setattr(PCA, "_projection", lambda _, scaler, *__: Projection.unrotated(scaler))
    monkeypatch.setattr(ladder, "layout_for", lambda *_: LAYOUTS[layout](width // 32))
    monkeypatch.setattr(PruningHistory, "favours_scan", lambda *_: False)
    rows = np.repeat(np.array([[9], [9], [-9], [-9]], np.int8), width, axis=1)
    rows[1::2, -49:] -= 1
    index = Index.build(rows)
    monkeypatch.setattr(searchers_of(index)[0], "scan_below", 0)
    for query, expected in (rows[0], [0, 1]), (rows[3], [3, 2]):
        for found in index.search(query, 2), index.range_search(query, 7):
            assert found.ids.tolist() == expected
            assert found.distances.tolist() == [0, 7]
    assert "codes by row" in [stage.name for stage in index.explain(rows[0], 2).stages]


@pytest.mark.parametrize("kind", KINDS)
def test_no_low_plane_is_longer_than_the_high_planes_bound_allows(kind, monkeypatch):
    monkeypatch.setattr(ladder, "layout_for", lambda *_: Layout(0, 2, 0))
    rows = KINDS[kind](np.random.default_rng(0), (2000, 64))
    codes = searchers_of(Index.build(rows, embedding=PCA(64)))[0]._codes
    octets = codes.rows[:-16].view(np.uint8).reshape(-1, 16).astype(int)
    assert len(octets) == 4000
    assert (
        np.linalg.norm(np.hstack([octets & 15, octets >> 4]) - MIDDLE, axis=1).max() <= LOW_LENGTH
    )


@pytest.mark.parametrize("count", [3, 5, 64, 65, 300])
def test_groups_of_any_size_over_removed_rows(count):
    rows = decaying(9000 + count, 200)
    objects, queries, is_live = rows[count:], rows[:count], np.arange(9000) % 7 > 2
    index = Index.build(objects)
    index.remove(np.flatnonzero(~is_live))
    found, within = index.search(queries, 12, threads=1), index.range_search(queries, 0.6)
    for at in range(0, count, count // 8 + 1):
        truth = np.where(is_live, oracle.euclidean(objects, queries[at]), np.inf)
        oracle.check_nearest((found.distances[at], found.ids[at]), truth, 12)
        oracle.check_within(within[at], truth, 0.6)


def test_blocks_of_several_segments_are_visited_until_none_is_near():
    """The first segment has more blocks than a node has children, and the last has only one."""
    rows = np.random.default_rng(0).standard_normal((80_070, 12)).astype(np.float32)
    objects, queries = rows[70:], rows[:70] * np.linspace(0, 3, 70, dtype=np.float32)[:, None]
    index = Index.build(objects[:70_000])
    index.add(objects[70_000:79_000])
    index.add(objects[79_000:])
    found, within = index.search(queries, 300), index.range_search(queries, 2.5)
    for at in range(0, 70, 6):
        truth = oracle.euclidean(objects, queries[at])
        for answer in (found.distances[at], found.ids[at]), index.search(queries[at], 300):
            oracle.check_nearest(answer, truth, 300)
        for answer in within[at], index.range_search(queries[at], 2.5):
            oracle.check_within(answer, truth, 2.5)


def test_explain_counts_only_live_rows():
    index = Index.build(decaying(1001, 100))
    index.remove(np.arange(0, 1001, 7))
    stages = index.explain(np.zeros(100), radius=1e9).stages
    assert {stage.examined for stage in stages[1:]} == {len(index)}


def test_wide_noise_with_few_rows_is_pruned_without_a_rotation():
    rows = np.random.default_rng(0).standard_normal((1004, 1536), np.float32)
    index = Index.build(rows[4:], "cosine")
    assert index.explain(rows[0]).refined < 150
    assert index.info()["bytes"] < 1.35 * rows.nbytes
    truths = [oracle.cosine(rows[4:], query) for query in rows[:4]]
    oracle.check_index(index, rows[:4], truths, floor=1.0)


@pytest.mark.parametrize("n_long", [1, 30])
def test_a_few_long_rows_do_not_stop_pruning_under_inner_product(n_long):
    rows = decaying(10_004, 64).astype(np.float64)
    rows[4 : 4 + n_long] *= 1000
    index = Index.build(rows[4:], "inner_product")
    assert index.explain(rows[0], 50).refined < 500
    oracle.check_index(index, rows[:4], -rows[:4] @ rows[4:].T, [50], floor=1e4)


def test_expensive_distances_get_more_axes():
    rows = decaying(1500, 300)
    cheap, expensive = (
        Index.build(rows, metric) for metric in ("euclidean", Mahalanobis(np.eye(300)))
    )
    assert searchers_of(expensive)[0].bound.n_axes > searchers_of(cheap)[0].bound.n_axes


def searcher_of(rows, earlier=()):
    metric = metric_of(snapshot_of(Index.build(rows[:1])))
    indexer = SegmentIndexer(settings_for(metric, None, None, True))
    _, objects, recipe, arrays = indexer.index(Dense(rows), Workspace(), earlier)
    return indexer.load_searcher(recipe, objects, arrays)


@pytest.mark.parametrize(
    ("change", "is_shared"),
    [
        (lambda rows: rows[:3000], True),
        (lambda rows: rows[:100] * 1e6, True),
        (lambda rows: rows, False),
        (lambda rows: rows[:3000] + 1, False),
        (lambda rows: rows[:3000] / 10, False),
        (lambda rows: rows[:3000, ::-1], False),
    ],
    ids=["alike", "few", "far more", "shifted", "shrunk", "turned"],
)
def test_a_projection_is_reused_until_the_data_outgrows_it_or_drifts(change, is_shared):
    first = searcher_of(decaying(2500, 96))
    second = searcher_of(change(decaying(10_000, 96, seed=1)), [first])
    assert (second.group_key() == first.group_key()) == is_shared


def test_a_damaged_projection_is_not_passed_on():
    first = searcher_of(decaying(2500, 96))
    first.bound._panels = first.bound._panels * 2
    assert searcher_of(decaying(500, 96), [first]).group_key() != first.group_key()
