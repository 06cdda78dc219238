import pickle

import ml_dtypes
import numpy as np
import pytest
import scipy.sparse

from gemini import Index
from tests.support import oracle

ROWS = np.random.default_rng(0).standard_normal((400, 8))


@pytest.mark.parametrize("dtype", ["float16", np.float32])
def test_objects_are_rounded_to_the_dtype_and_queries_are_not(tmp_path, dtype):
    Index.build(iter([ROWS[:50], ROWS[50:300]]), path=tmp_path, dtype=dtype).close()
    with Index.open(tmp_path) as index:
        index.add(ROWS[300:].tolist())
        index.compact()
        kept = index.get(range(400))
        assert kept.dtype == dtype and kept.dtype == index.info()["dtype"]
        assert np.array_equal(kept, ROWS.astype(dtype))
        oracle.check_index(index, ROWS[:3], [oracle.euclidean(kept, query) for query in ROWS[:3]])


def test_without_a_dtype_nothing_is_rounded():
    index = Index.build(ROWS[:9].astype(np.float32))
    index.add(ROWS[9].tolist())
    index.compact()
    assert np.array_equal(index.get(9), ROWS[9])


@pytest.mark.parametrize(
    ("dtype", "value"),
    [("f2", 7e4), ("f4", 1e39), ("u1", 256), ("u1", -1), ("i1", 0.5), ("i8", 2.0**63), ("u8", -1)],
)
def test_a_value_that_the_dtype_cannot_hold_is_refused(dtype, value):
    index = pickle.loads(pickle.dumps(Index.build([[1.0, 2.0]], dtype=dtype)))
    with pytest.raises(ValueError, match=r"row 2 holds .* column 1, but this index's dtype"):
        index.add(iter([[[0, 0]], [[0, 0], [0, value]]]))
    assert (len(index), index.get(0).dtype) == (1, dtype)


@pytest.mark.parametrize(
    ("make", "error", "message"),
    [
        (lambda: Index(dtype="flaot32"), TypeError, "dtype must be float16"),
        (lambda: Index(dtype=complex), ValueError, "not complex128"),
        (lambda: Index(dtype=ml_dtypes.bfloat16), ValueError, "'float32' holds every"),
        (lambda: Index("levenshtein", dtype="f4"), ValueError, "only for dense vectors"),
        (lambda: Index(dtype="f4").add(scipy.sparse.eye_array(3)), ValueError, "sparse"),
        (lambda: Index.build([[1.0, 2.0], None]), ValueError, "row 1 is None, not a vector"),
        (lambda: Index.build([None, [1.0, 2.0]]), ValueError, "row 0 is None, not a vector"),
    ],
)
def test_errors_name_the_cause(make, error, message):
    with pytest.raises(error, match=message):
        make()


@pytest.mark.parametrize("name", ["bfloat16", "float8_e4m3fn", "float8_e5m2", "int4"])
def test_narrow_types_are_widened_exactly(name):
    narrow = ROWS.astype(getattr(ml_dtypes, name))
    wide = narrow.astype(np.float64)
    for given in narrow, list(narrow), [list(row) for row in narrow]:
        index = Index.build(given)
        assert np.array_equal(index.get(range(400)), wide)
    oracle.check_index(index, narrow[:3], [oracle.euclidean(wide, query) for query in wide[:3]])
