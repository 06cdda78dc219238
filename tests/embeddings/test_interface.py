"""What every reduction promises when it is used by itself."""

import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.spatial.distance import pdist
from sklearn.base import clone
from sklearn.model_selection import GridSearchCV
from sklearn.neighbors import KNeighborsClassifier
from sklearn.pipeline import Pipeline, make_pipeline
from sklearn.preprocessing import StandardScaler

import gemini.embeddings as toolbox
from gemini.embeddings.families.reduction import Reduction
from tests.embeddings.samples import CONTRACTIVE, METHODS, NOT_CONTRACTIVE, decaying

DATA, NEW = np.split(decaying(70, 9) + 1, [60])
every_method = pytest.mark.parametrize("method", METHODS, ids=repr)


def test_every_exported_reduction_is_tested():
    exported = (getattr(toolbox, name) for name in toolbox.__all__)
    reductions = {
        each for each in exported if isinstance(each, type) and issubclass(each, Reduction)
    }
    assert reductions == {type(method) for method in METHODS}


@every_method
def test_it_says_whether_it_is_contractive(method):
    assert method.is_contractive() == method.is_contractive("cosine") == (method in CONTRACTIVE)
    assert not method.is_contractive("levenshtein")


@every_method
def test_fitting_is_repeatable_and_batches_do_not_matter(method):
    fitted, given = clone(method), DATA.copy()
    points = fitted.fit_transform(given)
    assert_array_equal(given, DATA)
    assert points.shape == (60, 3) == (60, fitted.n_components_)
    assert (points.std(axis=0) > 1e-6).all()
    given[:] = 0
    assert_allclose(fitted.transform(DATA), points, atol=1e-9)
    assert_allclose(clone(method).fit(DATA).transform(NEW), fitted.transform(NEW), atol=1e-9)
    assert_allclose(fitted.transform(NEW[3]), fitted.transform(NEW)[3], atol=1e-9)
    assert_array_equal(pickle.loads(pickle.dumps(fitted)).transform(NEW), fitted.transform(NEW))
    assert fitted.transform(NEW[:0]).shape == (0, 3)


@pytest.mark.parametrize("method", CONTRACTIVE, ids=repr)
@pytest.mark.parametrize(("scale", "offset"), [(1, 0), (1e-200, 0), (1e200, 0), (1, 1e6)])
def test_a_contractive_method_expands_no_pair(method, scale, offset):
    objects = np.vstack([DATA, 3 * NEW])
    fitted = clone(method).fit((DATA + offset) * scale)
    points = fitted.transform((objects + offset) * scale) / scale
    compared = slice(None)
    if hasattr(fitted, "predict"):
        compared = pdist(fitted.predict((objects + offset) * scale)[:, None]) == 0
    ratios = (pdist(points) / pdist(objects))[compared]
    assert ratios.mean() > 0.3 and ratios.max() <= 1 + 1e-8


@every_method
def test_array_forms_give_what_a_clean_copy_does(method):
    whole = np.rint(DATA * 30 + 100)
    fitted = clone(method).fit(whole)
    expected = fitted.transform(whole)
    frame = pd.DataFrame(whole, index=np.arange(60)[::-1])
    forms = whole.astype(np.uint8), whole.astype(">f8"), whole.tolist(), frame
    for form in (*forms, np.repeat(whole, 2, axis=1)[:, ::2]):
        assert_allclose(fitted.transform(form), expected, atol=1e-8)
    assert_allclose(clone(method).fit_transform(forms[0]), expected, atol=1e-8)


@every_method
def test_bad_input_is_named(method):
    with pytest.raises(ValueError, match="not fitted"):
        clone(method).transform(DATA)
    with pytest.raises(ValueError, match="at least one object"):
        clone(method).fit(DATA[:0])
    fitted = clone(method).fit(DATA)
    with pytest.raises(ValueError, match="8 values, but 9"):
        fitted.transform(DATA[:, 1:])
    for column, value in (0, np.nan), (4, np.inf), (8, -np.inf):
        spoilt = DATA.copy()
        spoilt[7, column] = value
        for use in fitted.transform, clone(method).fit:
            with pytest.raises(ValueError, match=f"row 7 .* column {column}"):
                use(spoilt)


@every_method
@pytest.mark.parametrize("objects", [np.ones((20, 9)), np.outer(np.arange(20), np.ones(9))])
def test_degenerate_data_gives_finite_coordinates(method, objects):
    assert np.isfinite(clone(method).fit(objects).transform(NEW)).all()


@every_method
def test_it_works_in_a_pipeline(method):
    last = make_pipeline(StandardScaler(), clone(method)).fit(DATA)
    scaler = StandardScaler().fit(DATA)
    expected = clone(method).fit(scaler.transform(DATA)).transform(scaler.transform(NEW))
    assert_allclose(last.transform(NEW), expected, atol=1e-9)
    labels = np.arange(60) % 2
    middle = clone(make_pipeline(method, KNeighborsClassifier(1))).fit(DATA, labels)
    assert middle.score(DATA, labels) == 1


@pytest.mark.parametrize(
    ("bound", "objects", "metric", "other"),
    [
        (toolbox.Pivots(2), np.eye(4), "chebyshev", "inner_product"),
        (toolbox.GroupSums(2), np.eye(4), "manhattan", "cosine"),
        (toolbox.LetterCounts(2), ["cat", "cart"], "levenshtein", "euclidean"),
    ],
)
def test_the_bounds_of_other_metrics_share_the_interface(bound, objects, metric, other):
    assert bound.is_contractive(metric) and not bound.is_contractive(other)
    piped = make_pipeline(clone(bound)).fit(objects).transform(objects)
    assert piped.tolist() == bound.fit_transform(objects).tolist()


def test_a_grid_search_reaches_nested_parameters():
    rng = np.random.default_rng(0)
    objects = rng.normal(size=(120, 4)) * [0.01, 2, 1, 0.01]
    steps = [("reduce", toolbox.QueryBased([0], toolbox.PCA())), ("vote", KNeighborsClassifier())]
    search = GridSearchCV(Pipeline(steps), {"reduce__reducer__n_components": [1, 2]}, cv=3)
    assert list(search.fit(objects, objects[:, 2] > 0).best_params_.values()) == [2]


def test_cross_validation_cuts_a_distance_matrix_both_ways():
    line = np.arange(30.0)
    model = make_pipeline(toolbox.FastMap(metric="precomputed"), KNeighborsClassifier(1))
    search = GridSearchCV(model, {"fastmap__n_components": [1]}, cv=3, error_score="raise")
    assert search.fit(np.abs(line - line[:, None]), line > 14).best_score_ > 0.8


@pytest.mark.parametrize(
    ("method", "error", "message"),
    [
        (toolbox.PCA(0), ValueError, "at least 1"),
        (toolbox.PCA(1.0), ValueError, "between 0 and 1"),
        (toolbox.PCA("2"), TypeError, "whole number"),
        (toolbox.PCA(0.5, seed="a"), TypeError, "seed"),
        (toolbox.LSI(0.5), TypeError, "whole number"),
        (toolbox.LocalPCA(2, n_clusters=0), ValueError, "n_clusters"),
        (toolbox.RandomProjection(2, matrix="dense"), ValueError, "'gaussian', 'sign', 'sparse'"),
        (toolbox.RandomProjection(2, eps=0.5), ValueError, "not both"),
        (toolbox.RandomProjection(eps=1.5), ValueError, "between 0 and 1"),
        (toolbox.RandomProjection(eps=0.5), ValueError, "197 dimensions for 60 objects"),
        (toolbox.Chain([]), ValueError, "at least one step"),
        (toolbox.Chain(toolbox.PCA(2)), TypeError, "list"),
        (toolbox.Chain([toolbox.LocalPCA(3), toolbox.PCA(2)]), ValueError, "last step"),
        (toolbox.QueryBased([9]), ValueError, "no column 9"),
        (toolbox.QueryBased([8, -1]), ValueError, "twice"),
        (toolbox.QueryBased("age"), TypeError, "list of columns"),
        (toolbox.QueryBased([0], toolbox.Isomap()), TypeError, "linear"),
        (toolbox.FastMap(2, metric="near"), ValueError, "unknown metric"),
        (toolbox.MDS(2, method="best"), ValueError, "'classical', 'stress'"),
        (toolbox.Isomap(2, n_neighbors=0), ValueError, "n_neighbors"),
        (toolbox.KernelPCA(2, gamma=-1), ValueError, "gamma"),
    ],
    ids=str,
)
def test_bad_arguments_are_named(method, error, message):
    with pytest.raises(error, match=message):
        method.fit(DATA)


@pytest.mark.parametrize(
    "method", [m for m in NOT_CONTRACTIVE if hasattr(m, "n_landmarks")], ids=repr
)
def test_quadratic_methods_refuse_what_they_cannot_hold(method):
    with pytest.raises(ValueError, match=r"200,000 x 200,000 .* n_landmarks to at most 10,000"):
        clone(method).set_params(n_landmarks=10**6).fit(np.zeros((200_000, 2)))
