"""The methods that work from distances, and the manifold methods."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import optimize
from scipy.spatial.distance import cdist, pdist, squareform
from scipy.stats import spearmanr
from sklearn import decomposition, manifold

from gemini.embeddings import (
    LLE,
    MDS,
    MVU,
    PCA,
    FastMap,
    Isomap,
    KernelPCA,
    KLandmarks,
    LaplacianEigenmaps,
)
from tests.embeddings.samples import assert_same_up_to_sign, decaying, spiral

DATA, NEW = np.split(decaying(100, 8), [80])
WORDS = ["cat", "cart", "card", "bard", "bird", "dog", "dot", "cot", "coat", "boat", "at", "a"]


@pytest.mark.parametrize("kind", [FastMap, KLandmarks, MDS, Isomap, LaplacianEigenmaps])
def test_a_matrix_a_function_and_a_name_agree(kind):
    named = kind(2, metric="euclidean").fit(DATA).transform(NEW)
    matrix = kind(2, metric="precomputed").fit(cdist(DATA, DATA)).transform(cdist(NEW, DATA))
    function = kind(2, metric=lambda a, b: np.linalg.norm(a - b))
    assert_allclose(matrix, named, atol=1e-8)
    assert_allclose(function.fit(list(DATA)).transform(list(NEW)), named, atol=1e-8)


@pytest.mark.parametrize(
    ("matrix", "message"),
    [
        ([[0, 1, 2], [1, 0, 3]], "square"),
        ([[0, 1], [2, 0]], r"symmetric, but \[1, 0\] is 2"),
        ([[0, 1], [1, 5]], "row 1 is at distance 5"),
        ([[0, -1], [-1, 0]], "negative"),
    ],
)
def test_a_bad_distance_matrix_is_named(matrix, message):
    with pytest.raises(ValueError, match=message):
        FastMap(1, metric="precomputed").fit(matrix)


@pytest.mark.parametrize("kind", [FastMap, MDS])
@pytest.mark.parametrize("distance", [-1.0, np.inf])
def test_a_function_that_gives_no_distance_is_named(kind, distance):
    with pytest.raises(ValueError, match=f"gave {distance}"):
        kind(1, metric=lambda a, b: distance).fit(WORDS)


def test_fastmap_is_the_textbook_recursion():
    fastmap = FastMap(5).fit(DATA)
    objects = np.vstack([DATA, NEW])
    left_sq, columns = cdist(objects, objects, "sqeuclidean"), []
    for a, b in fastmap.pivots_:
        assert left_sq[a, b] > 0.5 * left_sq[:80, :80].max()
        columns.append((left_sq[a] + left_sq[a, b] - left_sq[b]) / (2 * np.sqrt(left_sq[a, b])))
        left_sq = left_sq - (columns[-1] - columns[-1][:, None]) ** 2
    assert_allclose(fastmap.transform(objects), np.transpose(columns), atol=1e-10)


@pytest.mark.parametrize("kind", [FastMap, KLandmarks])
def test_enough_axes_keep_every_distance_and_spare_ones_are_zero(kind):
    points = kind(12).fit_transform(DATA)
    assert_allclose(pdist(points), pdist(DATA), atol=1e-9)
    assert_allclose(points[:, 8:], np.zeros((80, 4)), atol=1e-6)


@pytest.mark.parametrize("count", [100, 400])
def test_fastmap_measures_linearly_many_distances(count):
    calls = []

    def distance(a, b):
        calls.append(1)
        return float(np.linalg.norm(a - b))

    fastmap = FastMap(4, metric=distance).fit(list(decaying(count, 8)))
    assert 4 * count <= len(calls) <= 3 * 4 * count
    calls.clear()
    fastmap.transform(list(NEW[:1]))
    assert len(calls) <= 2 * 4


def test_signed_residuals_rebuild_distances_that_no_euclidean_space_has():
    true = pdist(DATA[:12], "cityblock")
    fastmap = FastMap(11, metric="precomputed", signed=True)
    points = fastmap.fit_transform(squareform(true))
    assert set(fastmap.signs_) == {-1, 1}
    rebuilt_sq = np.square(points[:, None] - points) @ fastmap.signs_
    assert_allclose(rebuilt_sq, squareform(true) ** 2, atol=1e-8)
    plain = FastMap(11, metric="precomputed")
    assert np.abs(pdist(plain.fit_transform(squareform(true))) - true).max() > 0.1
    assert set(plain.signs_) == {1}


def test_fastmap_on_edit_distance_expands_some_pairs():
    points = FastMap(6, metric="levenshtein").fit_transform(WORDS)
    assert np.linalg.norm(points[:, None] - points, axis=2)[[0, 1, 2, 5], [1, 2, 3, 6]].max() > 1


@pytest.mark.parametrize("count", [1, 2, 5])
def test_k_landmarks_keeps_the_distances_to_its_landmarks(count):
    fitted = KLandmarks(count).fit(DATA)
    landmarks = DATA[fitted.landmarks_]
    assert len(landmarks) == count
    found = cdist(fitted.transform(NEW), fitted.transform(landmarks))
    assert_allclose(found, cdist(NEW, landmarks), atol=1e-10)


def test_an_object_whose_square_overflows_is_refused():
    with pytest.raises(ValueError, match="row 1 is too far"):
        FastMap(2).fit(DATA).transform([DATA[0], DATA[0] * 1e200])


def test_classical_mds_of_vectors_is_pca():
    found, expected = MDS(3).fit(DATA), PCA(3).fit(DATA)
    assert_same_up_to_sign(found.transform(NEW), expected.transform(NEW))


@pytest.mark.parametrize("method", ["classical", "stress"])
def test_mds_on_few_landmarks_recovers_a_plane(method):
    plane = DATA[:, :2] @ np.random.default_rng(0).normal(size=(2, 6))
    points = MDS(3, method=method, n_landmarks=10).fit_transform(plane)
    assert_allclose(pdist(points), pdist(plane), atol=1e-6)


def test_stress_mds_lowers_the_stress_of_old_and_new_objects():
    fitted, classical = MDS(2, method="stress").fit(DATA), MDS(2).fit(DATA)
    errors = [pdist(each.transform(DATA)) - pdist(DATA) for each in (fitted, classical)]
    assert np.square(errors[0]).sum() < 0.7 * np.square(errors[1]).sum()
    places = fitted.transform(DATA)
    for point, distances in zip(fitted.transform(NEW), cdist(NEW, DATA), strict=True):

        def stress(at, distances=distances):
            return np.square(np.linalg.norm(places - at, axis=1) - distances).sum()

        assert stress(point) < 1.01 * optimize.minimize(stress, point).fun


@pytest.mark.parametrize("kind", [MDS, Isomap])
def test_axes_that_a_metric_lacks_are_zero(kind):
    points = kind(10, metric="levenshtein").fit_transform(WORDS)
    assert points[:, 0].any() and not points[:, -1].any()


@pytest.mark.parametrize(
    ("ours", "theirs"),
    [
        (Isomap(2), manifold.Isomap(n_neighbors=10)),
        (LLE(2), manifold.LocallyLinearEmbedding(n_neighbors=10, eigen_solver="dense")),
        *(
            (
                KernelPCA(2, kernel=name, gamma=0.2),
                decomposition.KernelPCA(2, kernel=name, gamma=0.2),
            )
            for name in ("rbf", "poly", "cosine")
        ),
    ],
    ids=repr,
)
def test_new_objects_go_where_scikit_learn_puts_them(ours, theirs):
    assert_same_up_to_sign(ours.fit(DATA).transform(NEW), theirs.fit(DATA).transform(NEW), 1e-7)


@pytest.mark.parametrize("kind", [Isomap, LLE, LaplacianEigenmaps, MVU])
def test_a_spiral_is_unrolled_with_the_objects_between_its_landmarks(kind):
    objects, along = spiral(241)
    points = kind(1, n_neighbors=4).fit(objects[::3]).transform(objects)
    assert abs(spearmanr(points[:, 0], along)[0]) > 0.995
    assert abs(spearmanr(PCA(1).fit_transform(objects)[:, 0], along)[0]) < 0.7


@pytest.mark.parametrize("kind", [Isomap, LaplacianEigenmaps, MVU])
def test_a_graph_in_pieces_keeps_the_pieces_apart(kind):
    points = kind(1, n_neighbors=3).fit_transform(np.vstack([DATA[:12], DATA[:12] + 50]))[:, 0]
    assert abs(points[:12].mean() - points[12:].mean()) > 2 * np.ptp(points[:12])


def test_mvu_reaches_the_optimum_of_its_programme():
    objects = spiral(9)[0] + np.random.default_rng(3).normal(size=(9, 3))
    between = squareform(pdist(objects))
    ends = np.repeat(np.arange(9), 2), between.argsort(axis=1)[:, 1:3].ravel()

    def slack(flat):
        points = flat.reshape(9, -1)
        return between[ends] ** 2 - np.square(points[ends[0]] - points[ends[1]]).sum(axis=1)

    best = optimize.minimize(
        lambda flat: -flat.reshape(9, -1).var(axis=0).sum(),
        np.random.default_rng(0).normal(0, 0.1, 9 * 5),
        method="SLSQP",
        constraints={"type": "ineq", "fun": slack},
        options={"maxiter": 500},
    )
    points = MVU(5, n_neighbors=2).fit_transform(objects)
    assert points.var(axis=0).sum() == pytest.approx(-best.fun, rel=0.005)
    assert -best.fun > 1.1 * objects.var(axis=0).sum()
    assert (slack(points.ravel()) > -0.002 * between[ends] ** 2).all()
