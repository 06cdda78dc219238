"""Published examples and their values."""

import math

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse, stats
from scipy.spatial.distance import pdist, squareform

from gemini.embeddings import LSI, PCA, FastMap, QueryBased, RandomProjection

TWO_GROUPS = np.array(
    [
        [0, 1, 1, 100, 100],
        [1, 0, 1, 100, 100],
        [1, 1, 0, 100, 100],
        [100, 100, 100, 0, 1],
        [100, 100, 100, 1, 0],
    ]
)
TITLES_BY_TERM = {
    "human": "100100000",
    "interface": "101000000",
    "computer": "110000000",
    "user": "011010000",
    "system": "011200000",
    "response": "010010000",
    "time": "010010000",
    "eps": "001100000",
    "survey": "010000001",
    "trees": "000001110",
    "graph": "000000111",
    "minors": "000000011",
}
TITLES = np.array([list(map(int, counts)) for counts in TITLES_BY_TERM.values()]).T
HUMAN_COMPUTER = np.array([term in ("human", "computer") for term in TITLES_BY_TERM], int)
NSANG = np.array(
    [
        [5, 6, 7, 9, 0, 9, 8, 7, 6, 11, 6, 74],
        [3, 2, 10, 6, 3, 5, 9, 4, 10, 5, 0, 57],
        [10, 0, 10, 3, 4, 6, 2, 8, 12, 0, 9, 64],
        [6, 3, 10, 3, 4, 0, 2, 7, 0, 1, 5, 0],
        [6, 0, 8, 6, 1, 5, 5, 7, 11, 0, 2, 51],
        [1, 3, 4, 8, 8, 8, 5, 6, 7, 9, 0, 9],
        [2, 2, 9, 5, 0, 5, 10, 6, 3, 5, 9, 4],
        [2, 0, 5, 2, 7, 7, 4, 6, 2, 8, 12, 0],
        [6, 7, 4, 7, 4, 4, 0, 10, 8, 4, 9, 5],
        [5, 2, 10, 3, 1, 8, 10, 6, 8, 8, 0, 9],
    ]
)


@pytest.mark.parametrize("seed", range(5))
def test_fastmap_of_faloutsos_and_lin(seed):
    fastmap = FastMap(4, seed, metric="precomputed")
    points = fastmap.fit_transform(TWO_GROUPS)
    assert fastmap.pivots_[0].tolist() == [0, 3]
    assert_allclose(points[:, 0], [0, 0.005, 0.005, 100, 99.995], atol=1e-9)
    assert_allclose(squareform(pdist(points)), TWO_GROUPS, atol=1e-7)


def test_fastmap_of_faloutsos_and_lin_from_a_function():
    points = FastMap(1, metric=lambda a, b: TWO_GROUPS[a, b]).fit_transform(list(range(5)))
    assert_allclose(points[:, 0], [0, 0.005, 0.005, 100, 99.995], atol=1e-9)


@pytest.mark.parametrize("form", [np.asarray, sparse.csr_matrix, sparse.coo_array])
def test_lsi_of_deerwester_and_others(form):
    lsi = LSI(2).fit(form(TITLES))
    assert_allclose(lsi.singular_values_, [3.341, 2.542], atol=5e-4)
    assert_allclose(lsi.fold_in(HUMAN_COMPUTER), [0.138, -0.028], atol=5e-4)
    assert_allclose(lsi.transform(HUMAN_COMPUTER), [0.46, -0.07], atol=5e-3)
    cosines = [0.998, 0.937, 0.998, 0.987, 0.908, -0.124, -0.106, -0.099, 0.050]
    assert_allclose(lsi.document_similarity(HUMAN_COMPUTER, form(TITLES)), cosines, atol=5e-4)


def test_lsi_similarities_are_those_of_the_rank_two_table():
    left, values, right = np.linalg.svd(TITLES, full_matrices=False)
    smoothed, lsi = left[:, :2] * values[:2] @ right[:2], LSI(2).fit(TITLES)
    terms = 1 - squareform(pdist(smoothed.T, "cosine"))
    assert_allclose(lsi.term_similarity(), terms, atol=1e-12)
    assert_allclose(lsi.term_similarity(0, [3, 11]), terms[0, [3, 11]], atol=1e-12)
    assert_allclose(lsi.document_similarity(TITLES), 1 - squareform(pdist(smoothed, "cosine")))
    assert_allclose(lsi.term_document_similarity(TITLES), smoothed.T, atol=1e-12)
    assert_allclose(lsi.term_document_similarity(TITLES[2], [0, 1]), smoothed[2, :2])


def test_query_based_reduction_of_nsang_and_ralescu():
    spectrum = [132.97, 35.98, 17.24, 13.43, 11.41, 8.58, 5.50, 3.38, 2.35, 0.72]
    whole = QueryBased([4], PCA(center=False)).fit(NSANG)
    assert_allclose(whole.reducer_.singular_values_, spectrum, atol=5e-3)
    reduced = QueryBased(keep=[4], reducer=PCA(6, center=False)).fit_transform(NSANG)
    selected = np.flatnonzero(reduced[:, 0] % 2 == 0)
    assert_array_equal(selected + 1, [1, 3, 4, 6, 7, 9])
    expected = [433.2, 5797.7, 4369.3, 4999.3, 4945.3, 4316.7, 3390.6, 3842.7, 3635.5, 391.7]
    expected += [156.3, 197.2, 255.2, 226.4, 222.4]
    assert_allclose(pdist(reduced[selected], "sqeuclidean"), expected, atol=0.05)


@pytest.mark.parametrize("matrix", ["gaussian", "sign", "sparse"])
def test_johnson_lindenstrauss_keeps_squared_distances(matrix):
    objects = np.random.default_rng(1).normal(size=(100, 1000))
    points = RandomProjection(eps=0.5, matrix=matrix, scaling="jl").fit_transform(objects)
    assert points.shape[1] == math.ceil(4 * math.log(100) / (1 / 8 - 1 / 24)) == 222
    ratios = pdist(points, "sqeuclidean") / pdist(objects, "sqeuclidean")
    assert 0.5 < ratios.min() < 1 < ratios.max() < 1.5
    assert ratios.mean() == pytest.approx(1, abs=0.03)


@pytest.mark.parametrize(
    ("matrix", "entries", "shares"),
    [("sign", [-1, 1], [1 / 2] * 2), ("sparse", [-(3**0.5), 0, 3**0.5], [1 / 6, 2 / 3, 1 / 6])],
)
def test_achlioptas_matrices(matrix, entries, shares):
    projection = RandomProjection(100, matrix=matrix, scaling="jl").fit(np.zeros((1, 1000)))
    found, counts = np.unique(projection.components_ * 10, return_counts=True)
    assert_allclose(found, entries)
    assert_allclose(counts / counts.sum(), shares, atol=0.01)


def test_the_gaussian_matrix_has_independent_normal_entries():
    entries = RandomProjection(81, scaling="jl").fit(np.zeros((1, 1001))).components_ * 9
    assert stats.kstest(entries.ravel(), "norm").pvalue > 0.01
    assert_allclose(np.corrcoef(entries), np.eye(81), atol=0.15)
