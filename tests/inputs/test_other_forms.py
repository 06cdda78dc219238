"""The names, forms and mistakes that users bring to these metrics."""

import zlib

import numpy as np
import pandas as pd
import pytest
import scipy.sparse
from scipy.spatial.distance import cdist

from gemini import Index
from gemini.embeddings import PCA, GroupSums, LetterCounts, LocalPCA
from gemini.metrics import Mahalanobis, Minkowski
from tests.support import oracle
from tests.support.metric_cases import clustered_bits, scipy_hamming, smooth, term_counts

SCIPY_NAMES = """cityblock cblock cb c chebychev chebyshev cheby cheb ch minkowski mi m pnorm
jaccard jacc ja j hamming hamm ha h matching"""


@pytest.mark.parametrize("name", SCIPY_NAMES.split())
def test_scipys_names_mean_what_they_do_there(name):
    rows = clustered_bits(20)
    expected = cdist(rows[:1], rows, name)[0]
    counts = name.startswith("h") or name == "matching"  # SciPy gives the share of the bits.
    distances, ids = Index.build(rows, name).search(rows[0], 20)
    assert distances == pytest.approx(expected[ids] * (200 if counts else 1))


@pytest.mark.parametrize(("p", "name"), [(1, "manhattan"), (2, "euclidean"), (np.inf, "chebyshev")])
def test_minkowski_at_a_named_power_is_that_metric(p, name, tmp_path):
    Index.build(smooth(5), Minkowski(p), path=tmp_path / "index").close()
    with Index.open(tmp_path / "index", metric=Minkowski(p)) as index:
        assert index.info()["metric"] == name


@pytest.mark.parametrize(
    ("make", "error", "message"),
    [
        (lambda: Minkowski(0.5), ValueError, "at least 1, not 0.5"),
        (lambda: Minkowski(np.nan), ValueError, "at least 1, not nan"),
        (lambda: Minkowski("3"), TypeError, "must be a number"),
        (lambda: Index("mahalanobis"), ValueError, "needs a matrix"),
        (lambda: Mahalanobis(np.ones((2, 3))), ValueError, "square"),
        (lambda: Mahalanobis([[1, 1], [0, 1]]), ValueError, r"symmetric.*\(0, 1\)"),
        (lambda: Mahalanobis([[1, 2], [2, 1]]), ValueError, "eigenvalue -1"),
        (lambda: Mahalanobis([[-1]]), ValueError, "eigenvalue -1"),
        (lambda: Mahalanobis([[np.nan]]), ValueError, "NaN"),
        (lambda: Index.build([[1, 2, 3]], Mahalanobis(np.eye(2))), ValueError, "3 values, but 2"),
        (lambda: Index("manhattan", PCA(2)), ValueError, "not contractive.*GroupSums"),
        (lambda: Index.build(scipy.sparse.eye(3), "manhattan"), TypeError, "toarray"),
        (lambda: Index.build(scipy.sparse.eye(3), "hamming"), TypeError, "toarray"),
        (lambda: Index.build(scipy.sparse.eye(3) * 1j), TypeError, "real numbers"),
        (lambda: Index.build([[1, 2], [3, 256]], "hamming"), ValueError, "row 1 holds 256"),
        (lambda: Index.build([[1, -1]], "hamming"), ValueError, "row 0 holds -1"),
        (lambda: Index.build([[0.5]], "hamming"), ValueError, "row 0 holds 0.5"),
        (lambda: Index.build([b"ab", b"c"], "hamming"), ValueError, "row 1 has 1 values"),
        (lambda: Index.build(["ab"], "hamming"), TypeError, "row 0 holds 'ab'"),
        (lambda: Index.build([{1}, {2.5}], "jaccard"), TypeError, "row 1 holds 2.5"),
        (lambda: Index.build([{1}, None], "jaccard"), TypeError, "row 1 is of type NoneType"),
        (lambda: Index.build([["a"], [["b"]]], "jaccard"), TypeError, "row 1 .*list"),
        (lambda: Index.build("text", "jaccard"), TypeError, "row 0 is of type str"),
        (lambda: Index.build(np.float64(3), "jaccard"), TypeError, "row 0 is of type float64"),
        (lambda: Index.build(np.array([[np.nan]]), "jaccard"), ValueError, "row 0 holds NaN"),
        (lambda: GroupSums().transform([[1]]), ValueError, "not fitted"),
    ],
)
def test_mistakes_are_named(make, error, message):
    with pytest.raises(error, match=message):
        make()


@pytest.mark.parametrize(
    ("objects", "metric", "embedding"),
    [
        (scipy.sparse.eye_array(3), "cosine", LocalPCA(2)),
        (np.eye(3), "hamming", PCA(2)),
        (np.eye(3), "cosine", GroupSums(2)),
        (np.eye(3), "manhattan", LetterCounts()),
    ],
)
def test_an_embedding_that_cannot_serve_a_metric_is_refused_outright(objects, metric, embedding):
    with pytest.raises(ValueError, match="even with exact=False; use"):
        Index.build(objects, metric, embedding, exact=False)


def test_a_projection_serves_manhattan_distance_if_the_user_insists(tmp_path):
    rows = smooth(501)
    Index.build(rows[:500], "manhattan", PCA(8), path=tmp_path / "index", exact=False).close()
    with Index.open(tmp_path / "index") as index:
        truth = cdist(rows[500:], rows[:500], "cityblock")[0]
        oracle.check_nearest(index.search(rows[500]), truth, 10)


def test_reopening_with_another_matrix_is_refused(tmp_path):
    Index.build([[1, 2]], Mahalanobis(np.eye(2)), path=tmp_path / "index").close()
    with pytest.raises(ValueError, match="was built with"):
        Index.open(tmp_path / "index", metric=Mahalanobis(2 * np.eye(2)))


def test_the_pseudo_inverse_of_a_singular_covariance_is_a_matrix_that_prunes():
    rows = np.random.default_rng(0).standard_normal((4001, 8))
    rows[:, 3], rows[:, 6] = 7, rows[:, 0] + rows[:, 1]
    inverse = np.linalg.pinv(np.cov(rows.T))
    explanation = Index.build(rows[:4000], Mahalanobis(inverse)).explain(rows[4000])
    truth = cdist(rows[4000:], rows[:4000], "mahalanobis", VI=inverse)[0]
    oracle.check_nearest(explanation.neighbors, truth, 10)
    assert explanation.refined <= 100


def test_inner_product_takes_negative_radii_and_zero_vectors():
    index = Index.build([[1, 0], [0, 0], [3, 1], [-2, 0]], "inner_product")
    assert index.range_search([2, 0], -2).distances.tolist() == [-6, -2]
    assert index.search([0, 0], 3).ids.tolist() == [0, 1, 2]


def test_group_sums_find_columns_that_move_together():
    rng = np.random.default_rng(0)
    sources = rng.permutation(np.arange(30) % 3)
    rows = rng.standard_normal((200, 3))[:, sources] + rng.normal(0, 0.05, (200, 30))
    embedding = GroupSums(3).fit(rows)
    assert len(set(zip(sources, embedding.labels_, strict=True))) == 3
    assert embedding.transform(rows[0]) == pytest.approx(np.bincount(embedding.labels_, rows[0]))


@pytest.mark.parametrize("width", [1, 7, 8, 63, 64, 65, 300])
def test_codes_of_any_width_are_searched_as_bits_or_bytes(width):
    bits = clustered_bits(600, width=width)
    packed, truth = np.packbits(bits, axis=1), scipy_hamming(bits[:1], bits)[0]
    forms = [bits[0], packed[0], packed[0].tobytes()] if width > 1 else []
    for objects in bits, np.asfortranarray(packed), [row.tobytes() for row in packed]:
        index = Index.build(objects, "hamming")
        for query in objects[0], *forms:
            oracle.check_nearest(index.search(query, 30), truth, 30)
    oracle.check_nearest(Index.build((bits * 1).tolist(), "hamming").search(bits[0], 30), truth, 30)


def test_codes_of_the_wrong_width_are_refused():
    index = Index.build(np.zeros((3, 12), bool), "hamming")
    with pytest.raises(ValueError, match="11 values, but 12 bits"):
        index.search(np.zeros(11, bool))
    with pytest.raises(ValueError, match="more than 12 bits"):
        index.search(np.array([0, 1], np.uint8))
    with pytest.raises(ValueError, match="row 0 holds 2"):
        index.search([2] * 12)


def test_many_codes_answer_alike_on_any_number_of_threads():
    codes = np.random.default_rng(0).integers(0, 256, (150_000, 32), np.uint8)
    truth = np.bitwise_count(codes ^ ~codes[0]).sum(axis=1).astype(float)
    index = Index.build(codes, "hamming")
    for threads in 1, 2:
        oracle.check_nearest(index.search(~codes[0], 50, threads=threads), truth, 50)
        oracle.check_within(index.range_search(~codes[0], 125, threads=threads), truth, 125)


def test_members_of_every_kind_come_back_and_stay_distinct():
    members = {1, "1", b"1", "", b"", -5, 2**62, -(2**62), 2**200, "a", "a\0", "🙂" * 40, "\ud800"}
    index = Index.build([members, set(), *({member} for member in members)], "jaccard")
    assert index.get([0, 1]) == [members, set()]
    for id, member in enumerate(members, 2):
        distances, ids = index.search({member}, 3)
        assert (ids.tolist(), distances.tolist()) == ([id, 0, 1], [0, 12 / 13, 1])
    assert index.search(set(), 2).distances.tolist() == [0, 1]
    assert Index.build([{"e\u0301"}], "jaccard").search({"\xe9"}).distances.tolist() == [0]


def test_members_with_equal_checksums_are_told_apart():
    rng, seen = np.random.default_rng(0), {}
    while (twin := seen.setdefault(zlib.crc32(word := rng.bytes(9)), word)) == word:
        pass
    sets = [{twin}, {word, twin}, {word}] + [{at} for at in range(300)]
    distances, ids = Index.build(sets, "jaccard").search({word}, 3)
    assert (ids.tolist(), distances.tolist()) == ([2, 1, 0], [0, 0.5, 1])


@pytest.mark.parametrize(
    ("objects", "query"),
    [
        ([["a", "b", "b"], ("c",)], ["a"]),
        ([[4, 9], [5]], {4}),
        ([np.array([4, 9]), range(5, 6)], np.array([4])),
        (pd.Series([{"a", "b"}, frozenset("c")], index=[7, 3]), frozenset("a")),
        (np.array([["a", "b"], ["c", "d"]]), np.array(["a"])),
        ([[1, 1, 0], [0, 0, 1]], [1, 0, 0]),
        (np.array([[3, 2, 0], [0, 0, 1]]), {0}),
        ([np.array([3, 2, 0]), np.array([0, 0, 1])], np.array([5, 0, 0])),
        (pd.DataFrame([[True, True, False], [False, False, True]]), [True, False, False]),
        (scipy.sparse.csc_matrix([[1, 1, 0], [0, 0, 1]]), np.array([1, 0, 0])),
    ],
)
def test_sets_in_every_form(objects, query):
    assert Index.build(objects, "jaccard").search(query).distances.tolist() == [0.5, 1]


def test_a_set_must_name_columns_of_an_index_of_rows():
    with pytest.raises(ValueError, match="holds 3, but this index has the columns 0 to 2"):
        Index.build(np.eye(3), "jaccard").search({3})


def test_rows_of_marks_are_not_mistaken_for_sets():
    with pytest.raises(TypeError, match="holds sets"):
        Index.build([{0}, {1}], "jaccard").search(np.array([True, False]))


@pytest.mark.parametrize("metric", ["euclidean", "cosine"])
@pytest.mark.parametrize(
    "form", ["csr_matrix", "csc_array", "coo_array", "lil_matrix", "dok_array"]
)
def test_dense_and_sparse_mix_in_every_format(metric, form):
    rows, sparse = term_counts(320).astype(np.uint8) * 20, getattr(scipy.sparse, form)
    truth, floor = oracle.METRICS[metric](rows, rows[0]), oracle.FLOORS[metric]
    indexes = Index.build(sparse(rows[:300]), metric), Index.build(rows[:300], metric)
    for index in indexes:
        index.add([sparse(rows[at : at + 1]) for at in range(300, 310)])
        index.add(rows[310:].astype(np.float16))
        oracle.check_nearest(index.search(rows[0], 320), truth, 320, floor)
        oracle.check_nearest(
            next(zip(*index.search(sparse(rows[:1]), 9), strict=True)), truth, 9, floor
        )
    assert len(indexes[0].pairs(1e-9, indexes[1]).left) >= 300


def test_a_huge_width_is_never_made_dense():
    columns = np.arange(400) << 30
    matrix = scipy.sparse.csr_array((np.arange(1.0, 401), columns, np.arange(401)), (400, 1 << 40))
    index = Index.build(iter([matrix[:150], matrix[150:]]))
    assert index.search(index.get([2]), 2).distances.tolist() == [[0, 10**0.5]]


def test_unsorted_repeated_and_zero_entries_are_read_as_scipy_does_and_left_alone():
    matrix = scipy.sparse.csr_array(([1.0, 0, 2, 3, -3, 4], [2, 1, 2, 0, 0, 1], [0, 3, 6]), (2, 3))
    before = matrix.data.copy(), matrix.indices.copy()
    indexes = Index.build(matrix), Index.build(matrix, "jaccard")
    assert np.array_equal((matrix.data, matrix.indices), before)
    matrix.data[:] = 9
    assert indexes[0].get([0, 1]).toarray().tolist() == [[0, 0, 3], [0, 4, 0]]
    assert indexes[1].search({2}).distances.tolist() == [0, 1]


def test_a_bad_sparse_row_is_named_and_nothing_is_added():
    index = Index.build(scipy.sparse.eye_array(3), "cosine")
    with pytest.raises(ValueError, match="row 2 holds NaN in column 1"):
        index.add(scipy.sparse.csr_array([[1, 0, 0], [0, 0, 0], [0, np.nan, 0]]))
    with pytest.raises(ValueError, match="4 values, but 3"):
        index.add(scipy.sparse.eye_array(4))
    with pytest.raises(ValueError, match="row 1 has column 10, but the width is 3"):
        index.add(scipy.sparse.csr_array(([1], [10], [0, 0, 1]), (2, 3)))
    assert len(index) == 3
