"""Every reduction inside an index, against a scan."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse
from scipy.spatial.distance import cdist, pdist

import gemini
from gemini.bounds.projection import Projection
from gemini.embeddings import (
    LLE,
    LSI,
    MDS,
    PAA,
    PCA,
    Chain,
    FastMap,
    KLandmarks,
    LocalPCA,
    QueryBased,
    RandomProjection,
)
from gemini.embeddings.families.reduction import euclidean
from gemini.metrics.registry import resolve_metric
from index_store.rows import Dense
from tests.embeddings.samples import CONTRACTIVE, NOT_CONTRACTIVE, decaying, sheets
from tests.support import oracle

COUNT = 1500
DATA, QUERIES = np.split(decaying(COUNT + 6, 10, rate=0.5), [COUNT])
EXACT = [*CONTRACTIVE, PCA(0.9), LocalPCA(), RandomProjection(eps=0.9)]
AWKWARD = {
    "one object": DATA[:1],
    "two objects": DATA[:2],
    "copies": np.ones((40, 10)),
    "a line": np.outer(np.arange(40), np.ones(10)),
    "nearly a line": np.outer(np.arange(40), np.ones(10)) + 1e-5 * DATA[:40],
    "tiny": DATA[:40] * 1e-290,
    "huge": DATA[:40] * 1e290,
    "offset": DATA[:40] + 1e9,
    "an outlier": np.vstack([DATA[:40], DATA[40] * 1e100]),
}


def assert_within_reach(bound, metric, stored_rows, objects):
    size = np.ptp(objects[:40]) or 1
    nudged = [objects[:8] + step * size * DATA[-1] for step in (0, 1e-12, 1e-6, 1, 1e6)]
    queries, rows = metric.read(np.vstack(nudged)).rows, np.arange(len(stored_rows))
    stored, probes = bound.embed(stored_rows, False), bound.embed(queries, True)
    for query, (point, error) in enumerate(zip(*probes, strict=True)):
        gaps = np.hypot.reduce(np.abs(stored.points.astype(float) - point), axis=1)
        true = metric.distances(queries, query, stored_rows, rows)
        feature_radii = [bound.feature_radius(distance, queries, query) for distance in true]
        assert (gaps * (1 - 1e-15) - stored.errors - error <= feature_radii).all()


def assert_scans_answers(index, objects, queries, metric="euclidean", among=None):
    is_wanted = among is None or np.isin(np.arange(len(objects)), among)
    truths = np.where(is_wanted, cdist(queries, objects, metric), np.inf)
    oracle.check_index(index, queries, truths, floor=1.0, among=among)


@pytest.mark.parametrize("method", EXACT, ids=repr)
@pytest.mark.parametrize("tree", ["packed", "rstar"])
@pytest.mark.parametrize("metric", ["euclidean", "cosine"])
def test_a_contractive_method_gives_a_scans_answers(method, tree, metric, tmp_path):
    index = gemini.Index.build(DATA, metric, method, tree)
    queries = np.vstack([QUERIES, DATA[5], QUERIES[0] * 1e3])
    assert_scans_answers(index, DATA, queries, metric)
    explanation = index.explain(QUERIES[0], 5)
    assert explanation.exact and explanation.refined < COUNT / 2
    index.save(tmp_path / "saved")
    with gemini.Index.open(tmp_path / "saved") as opened:
        assert_scans_answers(opened, DATA, queries, metric)


@pytest.mark.parametrize("method", EXACT, ids=repr)
@pytest.mark.parametrize("name", AWKWARD)
def test_no_bound_exceeds_its_reach(method, name):
    objects, metric = AWKWARD[name], euclidean(10)
    bound = method._restore(metric, method._bind(metric, Dense(objects)).to_arrays())
    assert_within_reach(bound, metric, Dense(objects), objects)


@pytest.mark.parametrize("method", NOT_CONTRACTIVE, ids=repr)
@pytest.mark.parametrize("metric", ["euclidean", "cosine"])
def test_any_other_needs_exact_false_and_says_so(method, metric, tmp_path):
    with pytest.raises(ValueError, match=r"not contractive.*PCA.*exact=False"):
        gemini.Index.build(DATA, metric, method)
    index = gemini.Index.build(DATA, metric, method, exact=False)
    assert "may miss neighbours" in str(index.explain(QUERIES[0]))
    true, found = cdist(QUERIES, DATA, metric), index.search(QUERIES, 10)
    assert_allclose(found.distances, np.take_along_axis(true, found.ids, axis=1), atol=1e-12)
    assert (found.distances <= np.sort(true)[:, 9:10] + 1e-12).mean() > 0.85
    assert index.explain(QUERIES[0]).refined < COUNT
    assert index.range_search(DATA[9], 1e-15).ids.tolist() == [9]
    index.save(tmp_path / "saved")
    with gemini.Index.open(tmp_path / "saved") as opened:
        assert_array_equal(opened.search(QUERIES, 10).ids, found.ids)


@pytest.mark.parametrize("method", NOT_CONTRACTIVE, ids=repr)
@pytest.mark.parametrize("name", AWKWARD)
def test_any_other_binds_to_whatever_a_segment_holds(method, name):
    objects = Dense(AWKWARD[name])
    bound = method._bind(euclidean(10), objects)
    points = method._restore(euclidean(10), bound.to_arrays()).embed(objects, False).points
    before, errors = bound.embed(objects, False)
    assert np.isfinite(errors[:40]).all()  # The outlier's place may overflow.
    assert (np.abs(points - before).sum(axis=1) <= errors).all()


@pytest.mark.parametrize("method", [KLandmarks(3), LocalPCA(2), MDS(2, n_landmarks=9)], ids=repr)
def test_a_missing_array_is_a_value_error(method):
    arrays = method._bind(euclidean(10), Dense(DATA[:50])).to_arrays()
    for name in arrays:
        with pytest.raises(ValueError, match=r"missing|malformed"):
            method._restore(euclidean(10), {key: arrays[key] for key in arrays.keys() - {name}})


def test_linear_chains_and_fastmap_take_the_fast_path_with_their_own_axes():
    for method in FastMap(4), Chain([RandomProjection(6), PCA(3)]), QueryBased([2], PCA(2)):
        bound = method._bind(euclidean(10), Dense(DATA[:200]))
        assert isinstance(bound, Projection)
        points = bound.embed(Dense(DATA[:200]), False).points[:, : bound.n_axes]
        expected = pdist(method.fit_transform(DATA[:200]))
        assert_allclose(pdist(points) / bound.scaler.arrays.unit, expected, atol=1e-5)


@pytest.mark.parametrize(
    "method", [FastMap(4), KLandmarks(4), Chain([FastMap(5), PCA(3)])], ids=repr
)
@pytest.mark.parametrize("dtype", [np.float64, np.float32])
def test_python_objects_under_a_euclidean_function(method, dtype):
    objects = [{"at": row} for row in DATA[:600].astype(dtype)]

    def distance(a, b):
        return float(np.linalg.norm(a["at"] - b["at"]))

    index = gemini.Index.build(objects, gemini.Metric(distance, kind="euclidean"), method)
    for row in np.vstack([QUERIES, DATA[:3] + 1e-6]).astype(dtype):
        true = np.array([distance({"at": row}, other) for other in objects])
        assert_array_equal(index.search({"at": row}, 5).ids, true.argsort(kind="stable")[:5])
    assert index.explain(objects[0], 5).refined < 100


def test_fastmap_on_words_is_refused_unless_inexact_and_vectors_methods_always():
    rng = np.random.default_rng(0)
    words = list({"".join(rng.choice(list("abcdef"), 7)): 0 for _ in range(COUNT)})
    with pytest.raises(ValueError, match="not contractive"):
        gemini.Index.build(words, "levenshtein", FastMap(8))
    index = gemini.Index.build(words, "levenshtein", FastMap(8), exact=False)
    assert index.search(words[3] + "z", 1).distances.tolist() == [1]
    for method in PCA(2), LLE(2, n_landmarks=20):
        with pytest.raises(ValueError, match="even with exact=False"):
            gemini.Index.build(words, "levenshtein", method, exact=False)


def test_kept_columns_are_checked_as_soon_as_the_width_is_known():
    index = gemini.Index(embedding=QueryBased([12]))
    with pytest.raises(ValueError, match="no column 12"):
        index.add(DATA[:2])
    assert len(index) == 0


@pytest.mark.parametrize("tree", ["packed", "rstar"])
def test_local_pca_refines_less_than_one_pca_on_flat_clusters(tree):
    objects = sheets(6, 400)[0]
    queries = objects[::97] + 1e-3
    local = gemini.Index.build(objects, embedding=LocalPCA(2, n_clusters=6), tree=tree)
    whole = gemini.Index.build(objects, embedding=PCA(2), tree=tree)
    refined = [sum(each.explain(query).refined for query in queries) for each in (local, whole)]
    assert refined[0] < refined[1] / 2
    clusters = local.explain(queries[0]).stages[0]
    assert (clusters.name, clusters.examined) == ("clusters", 2400) and clusters.left <= 800


@pytest.mark.parametrize("tree", ["packed", "rstar"])
def test_local_pca_with_ties_across_clusters_filters_and_later_writes(tree):
    grid = np.random.default_rng(0).integers(0, 5, (3000, 4)).astype(float)
    queries = np.vstack([grid[:20], grid[:20] + 0.5, np.full(4, 1e6)])
    index = gemini.Index.build(grid[:1500], embedding=LocalPCA(1, n_clusters=7), tree=tree)
    index.add(grid[1500:])
    assert_scans_answers(index, grid, queries)
    assert_scans_answers(index, grid, queries, among=np.flatnonzero(grid[:, 0] > 2))
    assert len(index.search(queries[0], 2999).ids) == 2999


SPARSE_METHODS = [LSI(4), PCA(), PCA(0.8), PAA(5), Chain([RandomProjection(8), LSI(4)])]


@pytest.mark.parametrize("method", [*SPARSE_METHODS, QueryBased([0], LSI(3))], ids=repr)
@pytest.mark.parametrize("metric", ["euclidean", "cosine"])
def test_linear_methods_are_exact_on_sparse_vectors(method, metric, tmp_path):
    objects = np.hstack([DATA * (np.abs(DATA) > 0.1), DATA[:, :1], np.zeros((COUNT, 30))])
    queries = np.hstack([QUERIES, QUERIES[:, :1], np.eye(6, 30) / 10])
    objects[:, 11] = np.linspace(0.01, 0.02, COUNT)  # No two rows are parallel.
    gemini.Index.build(sparse.csr_array(objects), metric, method, path=tmp_path / "saved").close()
    with gemini.Index.open(tmp_path / "saved") as index:
        assert_scans_answers(index, objects, queries, metric)
        assert index.explain(objects[0], 5).refined < COUNT / 2


def test_sparse_vectors_get_no_projection_unasked():
    assert gemini.Index.build(sparse.eye_array(3), "cosine").info()["embedding"] is None


@pytest.mark.parametrize("metric", ["euclidean", "cosine"])
@pytest.mark.parametrize("name", AWKWARD)
def test_no_bound_on_sparse_vectors_exceeds_its_reach(metric, name):
    objects = sparse.csr_array(np.vstack([AWKWARD[name], np.zeros(10)]))
    distance = resolve_metric(metric).adapted_to(objects)
    for method in LSI(3), RandomProjection(10):
        rows = distance.read(objects).rows
        assert_within_reach(method._bind(distance, rows), distance, rows, AWKWARD[name])
