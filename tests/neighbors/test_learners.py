"""The classifiers, regressors, outlier detector and graphs give scikit-learn's results."""

import inspect

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from sklearn import neighbors as theirs

import gemini
from gemini import neighbors as ours
from gemini.metrics import Minkowski
from tests.neighbors.test_estimators import REAL, SPARSE, assert_same_graph, both

FITTED, QUERIES = REAL[30:], REAL[:30] / 2
CLASSES = np.array(list("abc"))[np.digitize(FITTED[:, 0] + FITTED[:, 1], [-1, 1])]
LEARNERS = {
    "KNeighborsClassifier": ({"n_neighbors": 4}, CLASSES),
    "RadiusNeighborsClassifier": ({"radius": 2.5, "outlier_label": "most_frequent"}, CLASSES),
    "KNeighborsRegressor": ({}, FITTED[:, 2]),
    "RadiusNeighborsRegressor": ({"radius": 4}, FITTED[:, 2]),
}


@pytest.fixture
def searches(monkeypatch):
    """One entry for each search of an `Index`."""
    calls = []
    for name in "search", "range_search":
        search = getattr(gemini.Index, name)

        def counted(*arguments, search=search, **options):
            calls.append(search)
            return search(*arguments, **options)

        monkeypatch.setattr(gemini.Index, name, counted)
    return calls


@pytest.mark.parametrize("outputs", [1, 2])
@pytest.mark.parametrize("p", [1.5, 2])
@pytest.mark.parametrize("weights", ["uniform", "distance"])
@pytest.mark.parametrize("name", LEARNERS)
def test_predictions_come_from_the_index(name, weights, p, outputs, searches):
    options, y = LEARNERS[name]
    y = y if outputs == 1 else np.column_stack([y, y[::-1]])
    mine, model = (each.fit(FITTED, y) for each in both(name, weights=weights, p=p, **options))
    if "Classifier" in name:
        assert_array_equal(mine.predict(QUERIES), model.predict(QUERIES))
        assert_allclose(mine.predict_proba(QUERIES), model.predict_proba(QUERIES))
        assert_allclose(mine.predict_proba(None), model.predict_proba(None))
    else:
        assert_allclose(mine.predict(QUERIES), model.predict(QUERIES))
    assert len(searches) == (3 if "Classifier" in name else 1)
    assert mine.get_params() == model.get_params()


def test_a_classifier_is_exact_far_from_the_origin():
    """There scikit-learn's scan loses the distances to cancellation."""
    expected = theirs.KNeighborsClassifier(1).fit(FITTED, CLASSES).predict(QUERIES)
    mine = ours.KNeighborsClassifier(1, algorithm="brute").fit(FITTED + 1e9, CLASSES)
    assert_array_equal(mine.predict(QUERIES + 1e9), expected)


def test_outlier_scores_come_from_the_index(searches):
    mine, model = (each.fit(FITTED) for each in both("LocalOutlierFactor", novelty=True))
    assert_allclose(mine.negative_outlier_factor_, model.negative_outlier_factor_)
    assert_allclose(mine.score_samples(QUERIES * 4), model.score_samples(QUERIES * 4))
    assert len(searches) == 2
    assert_array_equal(*(each.fit_predict(FITTED) for each in both("LocalOutlierFactor")))


@pytest.mark.parametrize("mode", ["connectivity", "distance"])
def test_the_radius_transformer(mode, searches):
    models = both("RadiusNeighborsTransformer", mode=mode, radius=1.5)
    assert_same_graph(*(each.fit(FITTED).transform(QUERIES) for each in models))
    assert len(searches) == 1


@pytest.mark.parametrize("samples", [REAL, SPARSE], ids=["dense", "sparse"])
@pytest.mark.parametrize("include_self", [False, True, "auto"])
@pytest.mark.parametrize("mode", ["connectivity", "distance"])
@pytest.mark.parametrize(("name", "size"), [("kneighbors_graph", 3), ("radius_neighbors_graph", 1)])
def test_the_graph_functions(name, size, mode, include_self, samples, searches):
    mine, function = getattr(ours, name), getattr(theirs, name)
    options = {"mode": mode, "include_self": include_self}
    assert_same_graph(mine(samples, size, **options), function(samples, size, **options))
    assert len(searches) == 1


@pytest.mark.parametrize("name", ["kneighbors_graph", "radius_neighbors_graph"])
def test_a_graph_functions_arguments(name):
    mine, function = getattr(ours, name), getattr(theirs, name)
    own, expected = (inspect.signature(each).parameters.values() for each in (mine, function))
    assert [each.replace(annotation=each.empty) for each in own] == list(expected)
    assert_same_graph(mine(REAL, 3, metric=Minkowski(1)), function(REAL, 3, p=1))
    assert_same_graph(mine(ours.NearestNeighbors().fit(REAL), 3), function(REAL, 3))
    with pytest.raises(ValueError, match="'mode' parameter"):
        mine(REAL, 3, mode="weights")


@pytest.mark.parametrize("name", LEARNERS)
def test_a_learner_takes_a_metric_object_and_leaves_other_metrics_alone(name, searches):
    options, y = LEARNERS[name]
    mine = getattr(ours, name)(metric=Minkowski(3), **options).fit(FITTED, y)
    model = getattr(theirs, name)(p=3, **options).fit(FITTED, y)
    assert mine.score(FITTED, y) == pytest.approx(model.score(FITTED, y))
    scores = [
        each.fit(FITTED, y).score(FITTED, y) for each in both(name, metric="canberra", **options)
    ]
    assert scores[0] == scores[1]
    assert len(searches) == 1


def test_every_name_of_scikit_learns_can_be_imported():
    assert [name for name in theirs.__all__ if not hasattr(ours, name)] == []
    assert ours.KDTree is theirs.KDTree
    assert not hasattr(ours, "KNeighborsClustering")
