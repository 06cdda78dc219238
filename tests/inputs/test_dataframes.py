import subprocess
import sys
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest

from gemini import Index
from gemini.embeddings import PCA
from gemini.inputs.arrays import as_real_array
from gemini.metrics import Mahalanobis
from gemini.neighbors import NearestNeighbors

ROWS = np.random.default_rng(0).integers(0, 50, (40, 3)).astype(np.float32)


class Tensor:
    """The part of torch's interface that is used, and its refusals."""

    def __init__(self, values, dtype=None, requires_grad=False, device="cpu"):
        self._values, self.requires_grad, self.ndim = values, requires_grad, values.ndim
        self.dtype, self.device = dtype or f"torch.{values.dtype}", SimpleNamespace(type=device)

    def detach(self):
        return Tensor(self._values, self.dtype)

    def is_floating_point(self):
        return "float" in self.dtype

    def float(self):
        return Tensor(self._values.astype(np.float32), requires_grad=self.requires_grad)

    def numpy(self, force=False):
        if self.dtype == "torch.bfloat16" or (self.requires_grad and not force):
            raise RuntimeError("NumPy cannot hold this tensor")
        return self._values

    def __array__(self, dtype=None, copy=None):
        return self.numpy()


def named(rows):
    return {f"x{place}": column for place, column in enumerate(rows.T)}


def fixed_lists(rows):
    return pa.FixedSizeListArray.from_arrays(pa.array(rows.ravel()), rows.shape[1])


FORMS = {
    "pandas": lambda rows: pd.DataFrame(rows, index=np.arange(len(rows))[::-1]),
    "pandas, nullable": lambda rows: pd.DataFrame(rows).convert_dtypes(),
    "pandas on Arrow": lambda rows: pd.DataFrame(rows).convert_dtypes(dtype_backend="pyarrow"),
    "pandas column": lambda rows: pd.Series(list(rows), index=np.arange(len(rows)) + 5),
    "pandas, one column": lambda rows: pd.DataFrame({"vector": rows.tolist()}),
    "Polars": lambda rows: pl.DataFrame(named(rows)),
    "Polars arrays": pl.Series,
    "Polars lists": lambda rows: pl.Series(rows.tolist()),
    "Polars, one column": lambda rows: pl.DataFrame({"vector": rows}),
    "Arrow table": lambda rows: pa.table(named(rows)),
    "Arrow batch": lambda rows: pa.record_batch(named(rows)),
    "Arrow lists": lambda rows: pa.array(rows.tolist()),
    "Arrow, sliced": lambda rows: fixed_lists(np.vstack([rows[:1], rows]))[1:],
    "Arrow, chunked": lambda rows: pa.chunked_array([fixed_lists(rows[:1]), fixed_lists(rows[1:])]),
    "Arrow, one column": lambda rows: pa.table({"vector": fixed_lists(rows)}),
    "tensor": Tensor,
    "tensor with a gradient": lambda rows: Tensor(rows, requires_grad=True),
}


def gap(a, b):
    return float(np.abs(np.subtract(a, b, dtype=float)).sum())


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize(
    ("metric", "rows"),
    [("euclidean", ROWS), (gap, ROWS), ("hamming", ROWS > 20), ("jaccard", ROWS > 20)],
    ids=["euclidean", "function", "hamming", "jaccard"],
)
def test_a_form_works_as_its_array_does(form, metric, rows):
    index, wrap = Index.build(FORMS[form](rows[:30]), metric), FORMS[form]
    index.add(wrap(rows[30:]))
    expected = Index.build(rows, metric).search(rows[:3], 40)
    np.testing.assert_array_equal(index.search(wrap(rows[:3]), 40), expected, strict=True)


@pytest.mark.parametrize("form", FORMS)
def test_embeddings_and_matrices_take_it_too(form):
    wrap, matrix = FORMS[form], np.diag([1.0, 2, 3])
    rows = ROWS.astype(np.float64)  # Not every form can hold float32.
    np.testing.assert_allclose(PCA(2).fit_transform(wrap(rows)), PCA(2).fit_transform(rows), 1e-9)
    np.testing.assert_array_equal(Mahalanobis(wrap(matrix)).matrix, matrix)


@pytest.mark.parametrize("form", ["Polars", "Arrow table", "Arrow lists", "tensor with a gradient"])
def test_the_estimators_take_it_too(form):
    found = NearestNeighbors().fit(FORMS[form](ROWS)).kneighbors(FORMS[form](ROWS[:3]))
    np.testing.assert_array_equal(found, Index.build(ROWS).search(ROWS[:3], 5))


@pytest.mark.parametrize(
    "query",
    [
        pd.DataFrame(ROWS).iloc[7],
        pl.Series(ROWS[7]),
        pa.array(ROWS[7]),
        fixed_lists(ROWS)[7],
        Tensor(ROWS[7], "torch.bfloat16", requires_grad=True),
    ],
    ids=lambda query: type(query).__name__,
)
def test_one_query_and_a_list_of_them(query):
    index = Index.build(ROWS)
    assert index.search(query, 1).ids.tolist() == [7]
    assert index.search([query, query], 1).ids.tolist() == [[7], [7]]


@pytest.mark.parametrize("column", [pd.Series, pl.Series, pa.array])
def test_columns_of_strings_sets_and_ids(column):
    words = Index.build(column(["cat", "dog"]), "levenshtein", ids=column(["c", "d"]))
    assert words.search(column(["dig"]), 1).ids.tolist() == [["d"]]
    sets = Index.build(column([["a", "b"], ["c"]]), "jaccard", ids=column([7, 9]))
    assert sets.search({"a"}, among=column([7])).distances.tolist() == [0.5]


@pytest.mark.parametrize("table", [pd.DataFrame, pl.DataFrame, pa.table])
def test_tables_of_metadata(table):
    index = Index.build(ROWS[:2], ids=Tensor(np.array([5, 6])), metadata=table({"a": ["x", "y"]}))
    assert index.search(ROWS[0], where={"a": "y"}).ids.tolist() == [6]


def test_memory_is_shared_and_nothing_is_narrowed():
    for wrapped in fixed_lists(ROWS), pa.table({"v": fixed_lists(ROWS)}), Tensor(ROWS):
        assert np.shares_memory(as_real_array(wrapped), ROWS)
    assert as_real_array(Tensor(np.array([0.1]))).tolist() == [0.1]
    assert as_real_array(pd.DataFrame([[2**60 + 1]], dtype="Int64")).tolist() == [[2**60 + 1]]


@pytest.mark.parametrize(
    ("objects", "message"),
    [
        (pd.DataFrame({"a": pd.array([1, None]), "b": [1, 2]}), "row 1"),
        (pd.DataFrame({"a": [1, 2], "b": ["x", "y"]}), "row 0 holds 'x'"),
        (pd.DataFrame({"a": [1, 2], "b": pd.to_timedelta([1, 2], "s")}), "row 0"),
        (pl.DataFrame({"a": [1, None], "b": [1, 2]}), "row 1"),
        (pl.DataFrame({"a": pl.Series([1, 2]).cast(pl.Date), "b": [1.0, 2.0]}), "row 0 .*1970"),
        (pl.Series([[1, 2], None], dtype=pl.Array(pl.Int32, 2)), "row 1"),
        (pa.array([[1, 2], None, [3, 4]], pa.list_(pa.int32(), 2)), "row 1"),
        (pa.array([[1, 2], [3, None]], pa.list_(pa.int32(), 2)), "row 1"),
        (pa.array([[1, 2], [3]]), "row 1"),
        (Tensor(ROWS, device="cuda"), r"\.cpu\(\)"),
    ],
)
def test_what_is_not_a_number_is_refused(objects, message):
    with pytest.raises((TypeError, ValueError), match=message):
        Index.build(objects)


def test_none_of_them_is_imported():
    extras = {"pandas", "polars", "pyarrow", "torch", "sklearn", "dask", "distributed"}
    program = (
        f"import sys, gemini.index, gemini.cluster; sys.exit(bool({extras} & {{*sys.modules}}))"
    )
    subprocess.run([sys.executable, "-c", program], check=True, cwd=Path(__file__).parents[2])
