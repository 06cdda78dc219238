import inspect
import pickle
import warnings

import numpy as np
import pandas as pd
import pytest
from scipy import sparse
from scipy.spatial.distance import cdist
from sklearn import neighbors as theirs
from sklearn.base import clone
from sklearn.cluster import DBSCAN
from sklearn.datasets import make_blobs, make_swiss_roll
from sklearn.manifold import Isomap
from sklearn.pipeline import make_pipeline
from sklearn.utils.estimator_checks import check_estimator

import gemini
from gemini import neighbors as ours
from gemini.metrics import Minkowski

NAMES = [name for name in ours.__all__ if name[0].isupper()]
_rng = np.random.default_rng(0)
REAL, BITS = _rng.normal(size=(330, 6)), _rng.random((330, 21)) < 0.4
COUNTS = _rng.integers(0, 3, (330, 21))
SPARSE = sparse.csr_matrix(REAL * (_rng.random(REAL.shape) < 0.6))
SPARSE = SPARSE[SPARSE.getnnz(axis=1) > 1]
COVARIANCE = np.cov(REAL.cumsum(axis=1).T)


def both(name="NearestNeighbors", **options):
    return getattr(ours, name)(**options), getattr(theirs, name)(**options)


def assert_same_graph(found, expected):
    assert type(found) is type(expected)
    assert (found.shape, found.nnz) == (expected.shape, expected.nnz)
    np.testing.assert_allclose(found.toarray(), expected.toarray(), atol=1e-7)


@pytest.mark.parametrize("name", NAMES)
def test_scikit_learns_own_checks(name):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        results = check_estimator(getattr(ours, name)())
    assert sum(result["status"] == "passed" for result in results) > 35


@pytest.mark.parametrize("name", NAMES)
def test_the_arguments_and_methods_are_scikit_learns(name):
    mine, model = both(name)
    assert mine.get_params() == model.get_params()
    public = [each for each in dir(model) if not each.startswith("_")]
    assert [each for each in dir(mine) if not each.startswith("_")] == public
    for method in filter(lambda each: inspect.ismethod(getattr(model, each)), public):
        own, expected = (inspect.signature(getattr(each, method)) for each in (mine, model))
        assert [(each.name, each.default) for each in own.parameters.values()] == [
            (each.name, each.default) for each in expected.parameters.values()
        ]


def scaled_gap(a, b, scale):
    return scale * np.abs(a - b).sum()


# The data, the arguments, and whether an Index does the work.
CASES = {
    "default": (REAL, {}, True),
    "float32": (REAL.astype(np.float32), {"algorithm": "kd_tree", "n_jobs": -1}, True),
    "p=1": (REAL, {"p": 1}, True),
    "p=3": (REAL, {"p": 3}, True),
    "p=inf": (REAL, {"p": np.inf}, True),
    "p in metric_params": (REAL, {"p": None, "metric_params": {"p": 3}}, True),
    "p is only minkowski's": (REAL, {"metric": "l2", "p": 1}, True),
    "cityblock": (REAL, {"metric": "cityblock"}, True),
    "chebyshev": (REAL, {"metric": "chebyshev"}, True),
    "cosine": (REAL, {"metric": "cosine"}, True),
    "V": (REAL, {"metric": "mahalanobis", "metric_params": {"V": COVARIANCE}}, True),
    "VI": (REAL, {"metric": "mahalanobis", "metric_params": {"VI": COVARIANCE}}, True),
    "seuclidean": (REAL, {"metric": "seuclidean", "metric_params": {"V": COVARIANCE[-1]}}, True),
    "hamming of bits": (BITS, {"metric": "hamming"}, True),
    "hamming of 0.0 and 1.0": (BITS * 1.0, {"metric": "hamming"}, True),
    "hamming of bytes": (COUNTS.astype(np.uint8), {"metric": "hamming"}, False),
    "jaccard": (BITS, {"metric": "jaccard"}, True),
    "jaccard of counts": (COUNTS, {"metric": "jaccard"}, True),
    "sparse": (SPARSE, {}, True),
    "sparse cosine": (SPARSE, {"metric": "cosine"}, True),
    "sparse manhattan": (SPARSE, {"p": 1}, False),
    "p=0.5": (REAL, {"p": 0.5}, False),
    "weights": (REAL, {"metric_params": {"w": np.arange(6.0)}}, False),
    "sqeuclidean": (COUNTS, {"metric": "sqeuclidean"}, False),
    "haversine": (REAL[:, :2] / 4, {"metric": "haversine"}, True),
    "function": (REAL[:70], {"metric": scaled_gap, "metric_params": {"scale": 2}}, False),
}


@pytest.mark.filterwarnings("ignore:Mind that for 0 < p < 1", "ignore:Data was converted")
@pytest.mark.parametrize("case", CASES)
def test_a_metric_means_what_it_does_in_scikit_learn(case):
    samples, options, is_indexed = CASES[case]
    mine, model = (each.fit(samples[30:]) for each in both(**options))
    assert (mine._index is not None) == is_indexed
    assert mine.effective_metric_ == model.effective_metric_
    for queries in samples[:30], None:
        everything = model.kneighbors_graph(queries, model.n_samples_fit_ - 1, "distance").toarray()
        (distances, indices), expected = mine.kneighbors(queries), model.kneighbors(queries)
        assert (indices.shape, indices.dtype) == (expected[1].shape, expected[1].dtype)
        np.testing.assert_allclose(distances, expected[0], atol=1e-7)
        np.testing.assert_allclose(np.take_along_axis(everything, indices, 1), distances, atol=1e-7)
        # Shares of bits are exact, so their radius can lie on a tie.
        radius = np.sort(expected[0][:, -1])[15] + 1e-6 * (options.get("metric") != "hamming")
        graphs = (
            each.radius_neighbors_graph(queries, radius, "distance") for each in (mine, model)
        )
        assert_same_graph(*graphs)


def test_queries_that_are_not_bits_still_get_the_share_of_unequal_columns():
    distances, _ = ours.NearestNeighbors(metric="hamming").fit(BITS).kneighbors(COUNTS)
    np.testing.assert_allclose(distances, np.sort(cdist(COUNTS, BITS, "hamming"))[:, :5])


def test_empty_sets_and_precomputed_distances():
    sets = np.array([[0, 0], [0, 0], [1, 0], [1, 1]], bool)
    graphs = (
        each.fit(sets).kneighbors_graph(sets, 4, "distance") for each in both(metric="jaccard")
    )
    assert_same_graph(*graphs)
    matrix = cdist(REAL, REAL)
    assert_same_graph(
        *(
            each.fit_transform(matrix)
            for each in both("KNeighborsTransformer", metric="precomputed")
        )
    )


@pytest.mark.parametrize("metric", [Minkowski(1), gemini.Metric(lambda a, b: abs(a - b).sum())])
def test_this_librarys_metric_objects(metric):
    mine = clone(ours.NearestNeighbors(metric=metric)).fit(REAL[:40])
    model = theirs.NearestNeighbors(p=1).fit(REAL[:40])
    for queries in None, REAL[40:41]:
        assert_same_graph(
            *(each.kneighbors_graph(queries, 3, "distance") for each in (mine, model))
        )
        assert_same_graph(*(each.radius_neighbors_graph(queries, 4) for each in (mine, model)))
    with pytest.raises(TypeError, match="dense"):
        mine.fit(SPARSE)


@pytest.mark.parametrize("queries", [None, REAL[:7] + 0.1], ids=["fitted", "given"])
def test_every_form_of_result(queries):
    mine, model = (each.fit(REAL) for each in both(n_neighbors=4, radius=1.2))
    indices = (each.kneighbors(queries, 2, return_distance=False) for each in (mine, model))
    np.testing.assert_array_equal(*indices, strict=True)
    for mode in "connectivity", "distance":
        assert_same_graph(*(each.kneighbors_graph(queries, mode=mode) for each in (mine, model)))
        assert_same_graph(
            *(each.radius_neighbors_graph(queries, mode=mode) for each in (mine, model))
        )
    for radius in None, 0, np.inf, np.linspace(0, 2, len(REAL if queries is None else queries)):
        results = (
            each.radius_neighbors(queries, radius, sort_results=True) for each in (mine, model)
        )
        for found, expected in zip(*results, strict=True):
            assert (found.dtype, found.shape) == (expected.dtype, expected.shape)
            for own, wanted in zip(found, expected, strict=True):
                np.testing.assert_allclose(own, wanted, strict=True)


@pytest.mark.parametrize("mode", ["connectivity", "distance"])
def test_the_transformer(mode):
    mine, model = both("KNeighborsTransformer", mode=mode, n_neighbors=3)
    assert_same_graph(mine.fit_transform(REAL), model.fit_transform(REAL))
    assert_same_graph(mine.transform(REAL[:5] * 2), model.transform(REAL[:5] * 2))
    assert mine.get_feature_names_out().tolist() == model.get_feature_names_out().tolist()


def test_a_sample_is_not_its_own_neighbour_but_its_duplicates_are():
    model = ours.NearestNeighbors(n_neighbors=2).fit([[0], [0], [0], [0], [1]])
    assert model.kneighbors()[1].tolist() == [[1, 2], [0, 2], [0, 1], [0, 1], [0, 1]]
    within = model.radius_neighbors(radius=0, return_distance=False)
    assert [row.tolist() for row in within] == [[1, 2, 3], [0, 2, 3], [0, 1, 3], [0, 1, 2], []]


@pytest.mark.parametrize(
    ("options", "call"),
    [
        ({}, lambda model: model.kneighbors(REAL)),
        ({}, lambda model: model.radius_neighbors(REAL)),
        ({}, lambda model: model.fit(REAL[0])),
        ({}, lambda model: model.fit(REAL[:0])),
        ({}, lambda model: model.fit([[np.inf]])),
        ({}, lambda model: model.fit(REAL).kneighbors(REAL[0])),
        ({}, lambda model: model.fit(REAL).kneighbors(REAL[:, :2])),
        ({}, lambda model: model.fit(REAL).kneighbors(REAL * np.nan)),
        ({}, lambda model: model.fit(REAL).kneighbors(REAL, 0)),
        ({}, lambda model: model.fit(REAL).kneighbors(REAL, 2.5)),
        ({}, lambda model: model.fit(REAL).kneighbors(REAL, 331)),
        ({}, lambda model: model.fit(REAL).kneighbors(None, 330)),
        ({}, lambda model: model.fit(REAL).kneighbors_graph(mode="weights")),
        ({}, lambda model: model.fit(REAL).radius_neighbors(REAL, 1, False, True)),
        ({"metric": "jaccard"}, lambda model: model.fit(SPARSE)),
        ({"metric": "cosine", "algorithm": "kd_tree"}, lambda model: model.fit(REAL)),
        ({"p": 0.5, "algorithm": "ball_tree"}, lambda model: model.fit(REAL)),
        ({"p": -1}, lambda model: model.fit(REAL)),
        ({"n_neighbors": 0}, lambda model: model.fit(REAL)),
        ({"metric_params": 3}, lambda model: model.fit(REAL)),
        ({"algorithm": "quick"}, lambda model: model.fit(REAL)),
        ({"metric": "inner_product"}, lambda model: model.fit(REAL)),
    ],
)
def test_errors_are_scikit_learns(options, call):
    errors = []
    for model in both(**options):
        with pytest.raises((TypeError, ValueError)) as raised:
            call(model)
        errors.append((raised.type, sorted(str(raised.value))))  # It lists sets in any order.
        assert model.get_params().items() >= options.items()
    assert errors[0] == errors[1]


@pytest.mark.parametrize(
    ("radius", "error"),
    [(-1, ValueError), (np.nan, ValueError), ([1, 2], ValueError), ("1", TypeError)],
)
def test_a_bad_radius(radius, error):
    with pytest.raises(error, match="radi"):
        ours.NearestNeighbors().fit(REAL).radius_neighbors(REAL, radius)


def test_clone_pickle_refit_and_the_names_of_columns():
    frame = pd.DataFrame(REAL, columns=list("abcdef"))
    model = ours.NearestNeighbors(n_neighbors=3, metric="cosine").fit(frame)
    expected = model.kneighbors(frame)
    np.testing.assert_array_equal(pickle.loads(pickle.dumps(model)).kneighbors(frame), expected)
    np.testing.assert_array_equal(clone(model).fit(frame).kneighbors(frame), expected)
    with pytest.raises(ValueError, match="same order"):
        model.kneighbors(frame[list("bacdef")])
    distances, _ = model.set_params(metric="canberra").fit(REAL).kneighbors(REAL)
    np.testing.assert_allclose(distances, np.sort(cdist(REAL, REAL, "canberra"))[:, :3])


def test_scikit_learns_functions_and_trees_work_with_it():
    mine = ours.NearestNeighbors().fit(theirs.KDTree(REAL))
    assert_same_graph(theirs.kneighbors_graph(mine, 3), theirs.kneighbors_graph(REAL, 3))


def test_dbscan_over_our_graph():
    samples, _ = make_blobs(600, centers=5, random_state=0)
    graph = (
        ours.NearestNeighbors(radius=0.4)
        .fit(samples)
        .radius_neighbors_graph(samples, mode="distance")
    )
    labels = DBSCAN(0.4, metric="precomputed").fit_predict(graph)
    assert len(set(labels)) > 3
    np.testing.assert_array_equal(labels, DBSCAN(0.4).fit_predict(samples))


def test_isomap_over_our_graph():
    samples, _ = make_swiss_roll(400, random_state=0)
    options = {"n_neighbors": 10, "eigen_solver": "dense"}
    chained = make_pipeline(
        ours.KNeighborsTransformer(n_neighbors=10), Isomap(metric="precomputed", **options)
    )
    direct = Isomap(**options)
    fitted, later = samples[:350], samples[350:]
    np.testing.assert_allclose(
        chained.fit_transform(fitted), direct.fit_transform(fitted), atol=1e-6
    )
    np.testing.assert_allclose(chained.transform(later), direct.transform(later), atol=1e-6)


@pytest.mark.parametrize("weights", ["uniform", "distance"])
def test_a_classifier_over_our_graph(weights):
    samples, classes = make_blobs(600, 20, centers=4, cluster_std=12, random_state=0)
    chained = make_pipeline(
        ours.KNeighborsTransformer(n_neighbors=7),
        theirs.KNeighborsClassifier(7, weights=weights, metric="precomputed"),
    )
    found, expected = (
        model.fit(samples[:500], classes[:500]).predict_proba(samples[500:])
        for model in (chained, theirs.KNeighborsClassifier(7, weights=weights))
    )
    np.testing.assert_allclose(found, expected)


@pytest.mark.parametrize("width", [1, 20])
@pytest.mark.parametrize("scale", [1, 1e-200, 1e200, 0])
def test_a_large_batch_is_answered_in_its_own_order(width, scale):
    samples = np.random.default_rng(1).normal(size=(1100, width)) * scale
    model, index = ours.NearestNeighbors().fit(samples[:50]), gemini.Index.build(samples[:50])
    np.testing.assert_array_equal(model.kneighbors(samples), index.search(samples, 5))
    radius = width**0.5 * scale
    within = model.radius_neighbors(samples, radius, return_distance=False)
    assert list(map(list, within)) == [list(ids) for _, ids in index.range_search(samples, radius)]
