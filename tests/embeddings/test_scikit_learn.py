"""The embeddings as scikit-learn transformers."""

import subprocess
import sys

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
import sklearn
from numpy.testing import assert_allclose
from sklearn.base import clone
from sklearn.compose import make_column_transformer
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.utils import estimator_checks, estimator_html_repr

import gemini
import gemini.embeddings as toolbox
from gemini.embeddings.base import Embedding
from gemini.embeddings.registry import registered
from tests.embeddings.samples import METHODS, decaying
from tests.release.own_code import FirstColumns

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")

FRAME = pd.DataFrame(decaying(60, 9), columns=list("abcdefghi"), index=range(120, 0, -2))
ON_VECTORS = [
    *(toolbox.PCA(2), toolbox.LSI(2), toolbox.DCT(2), toolbox.PAA(2), toolbox.GroupSums(2)),
    *(toolbox.FastMap(2), toolbox.KLandmarks(2), toolbox.Pivots(2), toolbox.RandomProjection(2)),
    toolbox.LocalPCA(2, n_clusters=2),
    toolbox.Chain([toolbox.RandomProjection(3), toolbox.PCA(2)]),
    toolbox.QueryBased([0], toolbox.PCA(2)),
    *(each(n_landmarks=12) for each in (toolbox.MDS, toolbox.KernelPCA, toolbox.Isomap)),
    *(each(n_landmarks=12) for each in (toolbox.LLE, toolbox.LaplacianEigenmaps)),
    toolbox.MVU(n_landmarks=4),
]
on_vectors = pytest.mark.parametrize("method", ON_VECTORS, ids=lambda each: type(each).__name__)

# The tag `no_validation` makes `check_estimator` leave out its checks of bad input. They are run
# here all the same, and only these may fail.
OWN_RULES = {
    "check_fit1d": "a 1-D array is one object",
    "check_fit2d_predict1d": "a 1-D array is one object",
    "check_complex_data": "refused with a TypeError",
    "check_dtype_object": "refused in other words",
    "check_estimators_empty_data_messages": "refused in other words",
}
# scikit-learn asks these of its own transformers, beyond `check_estimator`.
FURTHER_CHECKS = [
    "check_dataframe_column_names_consistency",
    "check_get_feature_names_out_error",
    "check_transformer_get_feature_names_out",
    "check_transformer_get_feature_names_out_pandas",
    "check_set_output_transform",
    "check_set_output_transform_pandas",
    "check_set_output_transform_polars",
    "check_global_output_transform_pandas",
    "check_global_set_output_transform_polars",
]


def test_every_embedding_of_vectors_is_checked():
    others = {toolbox.LetterCounts, toolbox.LowerBound}
    assert {type(method) for method in ON_VECTORS} | others == set(registered().values())


@pytest.mark.parametrize(
    "method", [toolbox.PCA(), toolbox.FastMap(2, metric="precomputed")], ids=repr
)
def test_check_estimator_passes(method):
    results = estimator_checks.check_estimator(method)
    assert sum(result["status"] == "passed" for result in results) > 30


@on_vectors
def test_scikit_learns_checks_with_those_of_bad_input(method, monkeypatch):
    declared = Embedding.__sklearn_tags__

    def with_validation(self):
        tags = declared(self)
        tags.no_validation = False
        return tags

    monkeypatch.setattr(Embedding, "__sklearn_tags__", with_validation)
    results = estimator_checks.check_estimator(method, expected_failed_checks=OWN_RULES)
    assert sum(result["status"] == "passed" for result in results) > 35
    for check in FURTHER_CHECKS:
        getattr(estimator_checks, check)(type(method).__name__, method)


@on_vectors
def test_what_is_not_a_table_of_real_numbers_is_refused(method):
    with pytest.raises(TypeError, match="real numbers"):
        clone(method).fit(np.eye(5) * 1j)
    with pytest.raises(TypeError, match=r"row 1 holds \{\}"):
        clone(method).fit(np.array([[1, 2], [{}, 4]]))
    with pytest.raises(ValueError, match=r"shape \(12, 0\)"):
        clone(method).fit(np.empty((12, 0)))


@pytest.mark.parametrize(
    "table",
    [
        pd.DataFrame,
        pl.DataFrame,
        pa.table,
        lambda columns: FRAME[list(columns)].rename(columns=ord),
    ],
    ids=["pandas", "polars", "arrow", "numbers as labels"],
)
def test_columns_in_another_order_are_refused(table):
    given, turned = (table({c: FRAME[c].to_numpy() for c in order}) for order in ("abc", "cab"))
    pca, lsi = toolbox.PCA(2).fit(given), toolbox.LSI(2).fit(given)
    for use in pca.transform, pca.partial_fit, lsi.fold_in, lsi.document_similarity:
        with pytest.raises(ValueError, match="same order"):
            use(turned)
    assert_allclose(pca.transform(given), pca.transform(FRAME[list("abc")].to_numpy()))


def test_one_row_is_checked_too_and_unlabelled_columns_count_by_position():
    pca, row = toolbox.PCA(2).fit(FRAME), FRAME.iloc[0]
    expected = pca.transform(FRAME)
    assert_allclose(pca.transform(row), expected[0])
    with pytest.raises(ValueError, match="same order"):
        pca.transform(row[::-1])
    unlabelled = pd.DataFrame(FRAME.to_numpy())
    assert_allclose(pca.transform(unlabelled), expected)
    assert not hasattr(pca.fit(unlabelled), "feature_names_in_")
    assert_allclose(pca.transform(FRAME), expected)


def test_names_pass_through_a_pipeline():
    reduce = make_column_transformer(
        (toolbox.QueryBased(["c"], toolbox.PCA(2)), list("abcd")),
        (toolbox.DCT(1), list("efg")),
        verbose_feature_names_out=False,
    )
    model = make_pipeline(StandardScaler(), reduce).set_output(transform="pandas")
    found = model.fit_transform(FRAME)
    assert found.columns.tolist() == ["c", "querybased0", "querybased1", "dct0"]
    assert found.index.equals(FRAME.index)
    assert model.get_feature_names_out().tolist() == found.columns.tolist()
    assert "QueryBased" in estimator_html_repr(model)


def test_words_and_a_users_own_bound_work_in_a_pipeline():
    words = pd.Series(["aab", "b"], index=["x", "y"])
    counts = make_pipeline(toolbox.LetterCounts(2)).set_output(transform="pandas").fit(words)
    assert counts.transform(words).loc["x"].tolist() == [3, 2, 1]
    assert not hasattr(counts, "n_features_in_")
    rows = FRAME.to_numpy()
    assert_allclose(make_pipeline(FirstColumns()).fit(rows).transform(rows)[:, 0], rows[:, 0])


@pytest.mark.parametrize("method", METHODS, ids=repr)
def test_an_index_ignores_scikit_learns_choice_of_output(method):
    rows = FRAME.to_numpy()

    def found():
        index = gemini.Index.build(rows, embedding=method, exact=False, tree="rstar")
        return index.search(rows[:3], 4).ids.tolist()

    with sklearn.config_context(transform_output="polars"):
        configured = found()
    assert configured == found()


def test_neither_the_embeddings_nor_an_index_import_scikit_learn(tmp_path):
    program = """
import sys, numpy as np, gemini, gemini.embeddings as toolbox
pca = toolbox.PCA(2)
try:
    pca.transform(np.eye(3))
except ValueError:
    pca.fit(np.eye(3)).transform(np.eye(3)), pca.get_feature_names_out(), pca.n_features_in_
gemini.Index.build(np.eye(40), embedding=pca, path=sys.argv[1]).close()
gemini.Index.open(sys.argv[1]).close()
print(pca.n_components_, "sklearn" in sys.modules)
"""
    command = [sys.executable, "-c", program, tmp_path / "index"]
    assert subprocess.check_output(command, text=True).split() == ["2", "False"]


def test_scikit_learns_own_pca_is_told_from_ours():
    from sklearn.decomposition import PCA

    with pytest.raises(TypeError, match=r"gemini\.embeddings.* not sklearn's PCA"):
        gemini.Index.build(np.eye(20), embedding=PCA(16))
