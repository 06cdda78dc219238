"""What `SeriesIndex` accepts, refuses, saves and opens."""

import pickle

import numpy as np
import pytest

import gemini
from gemini import SeriesIndex
from gemini.metrics import DTW
from gemini.series.trails import Trails
from index_store.rows import strip_prefix
from tests.series.test_subsequences import listed, walk

COUNTS = np.random.default_rng(0).integers(0, 120, (3, 200))
QUERY = COUNTS[1, 50:70] + np.arange(20)


def answer(index):
    return listed(index.search(QUERY))


class Column:
    """Has only `__array__` in common with an array, as a data frame's column need."""

    def __array__(self, dtype=None, copy=None):
        return COUNTS[0]


@pytest.mark.parametrize(
    "form",
    [
        *(lambda rows, dtype=dtype: rows.astype(dtype) for dtype in ("u1", ">i2", "f2", "f4", "g")),
        np.asfortranarray,
        np.ndarray.tolist,
        tuple,
        iter,
        lambda rows: rows.astype(object),
        lambda rows: [rows[0].astype("u8"), rows[1].astype("i1"), rows[2].tolist()],
    ],
)
@pytest.mark.parametrize("normalize", [True, False])
def test_every_form_of_many_series_is_read_as_a_clean_copy(form, normalize):
    clean = SeriesIndex.build(COUNTS.astype(float), 20, normalize=normalize)
    assert answer(SeriesIndex.build(form(COUNTS), 20, normalize=normalize)) == answer(clean)


@pytest.mark.parametrize(
    "series", [COUNTS[0].tolist(), COUNTS[:1], COUNTS.T.copy()[:, 0], Column()]
)
def test_every_form_of_one_series(series):
    assert answer(SeriesIndex.build(series, 20)) == answer(SeriesIndex.build(COUNTS[0], 20))


def test_the_index_owns_its_series():
    series = walk(500)
    index = SeriesIndex.build(series, 20)
    before = answer(index)
    assert np.array_equal(series, walk(500))
    series[:] = 0
    assert answer(index) == before


@pytest.mark.parametrize(
    ("arguments", "error", "message"),
    [
        (([[1, 2, 3], [1, 2, np.nan]], 2), ValueError, "series 1 holds NaN at offset 2"),
        ((np.float32([1, -np.inf]), 2), ValueError, "series 0 holds -inf at offset 1"),
        (([1, 1e305], 2), ValueError, "at most 1e\\+300"),
        ((np.ma.masked_equal([1, 2, 3], 2), 2), ValueError, "series 0 is masked at offset 1"),
        (([1, 2, 3], 4), ValueError, "window of 4 steps.*which has 3"),
        ((np.zeros((100, 1)), 4), ValueError, "one series per row"),
        (([], 4), ValueError, "which has 0"),
        ((np.zeros((2, 5, 5)), 2), ValueError, "series 0 must be 1-D"),
        ((3.0, 1), ValueError, "must be 1-D"),
        (([1j, 2j], 1), TypeError, "real numbers"),
        (("series.csv", 2), TypeError, "real numbers"),
        (({"a": [1, 2]}, 2), TypeError, "real numbers"),
        (([1, 2, 3], 0), ValueError, "window must be at least 1"),
        (([1, 2, 3], 2.5), TypeError, "window must be a whole number"),
        (([1, 2, 3], 2, "cosine"), ValueError, "DTW\\(window\\), not 'cosine'"),
        (([1, 2, 3], 2, "euclidean", "no"), TypeError, "normalize"),
    ],
)
def test_bad_input_to_build_is_named(arguments, error, message):
    with pytest.raises(error, match=message):
        SeriesIndex.build(*arguments)


@pytest.mark.parametrize(
    ("call", "error", "message"),
    [
        (lambda index: index.search(QUERY[:19]), ValueError, "19 values, but the window is 20"),
        (lambda index: index.search([]), ValueError, "0 values, but the window is 20"),
        (lambda index: index.search(QUERY * np.nan), ValueError, "NaN"),
        (lambda index: index.search(QUERY, 0), ValueError, "k must be at least 1"),
        (lambda index: index.search(QUERY, exclusion=-1), ValueError, "exclusion"),
        (lambda index: index.search(QUERY, exclusion=0.5), TypeError, "exclusion"),
        (lambda index: index.range_search(QUERY, -1), ValueError, "radius"),
        (lambda index: index.range_search(QUERY, np.nan), ValueError, "radius"),
        (lambda index: SeriesIndex(COUNTS), TypeError, "SeriesIndex.build"),
    ],
)
def test_a_bad_query_is_named(call, error, message):
    with pytest.raises(error, match=message):
        call(SeriesIndex.build(COUNTS, 20))


@pytest.mark.parametrize("metric", ["euclidean", DTW(3), DTW()])
@pytest.mark.parametrize("normalize", [True, False])
def test_saving_opening_and_pickling_change_no_answer(metric, normalize, tmp_path):
    series = [[1, 2], *COUNTS]
    index = SeriesIndex.build(series, 20, metric, normalize)
    index.save(tmp_path / "saved")
    SeriesIndex.build(series, 20, metric, normalize, tmp_path / "built").close()
    assert answer(pickle.loads(pickle.dumps(index))) == answer(index)
    for name in "saved", "built":
        with SeriesIndex.open(str(tmp_path / name)) as opened:
            assert (repr(opened), len(opened)) == (repr(index), 3 * 181)
            assert answer(opened) == answer(pickle.loads(pickle.dumps(opened))) == answer(index)
        with pytest.raises(ValueError, match="closed"):
            opened.search(QUERY)


@pytest.fixture
def saved(tmp_path):
    SeriesIndex.build(COUNTS, 20).save(tmp_path / "saved")
    return tmp_path / "saved"


def test_nothing_is_overwritten(saved):
    with pytest.raises(FileExistsError):
        SeriesIndex.build(walk(50), 20).save(saved)
    assert answer(SeriesIndex.open(saved)) == answer(SeriesIndex.build(COUNTS, 20))


def _flipped(content):
    middle = len(content) // 2
    return content[:middle] + bytes([content[middle] ^ 1]) + content[middle + 1 :]


@pytest.mark.parametrize(
    ("pattern", "change"),
    [
        ("*.segment", _flipped),
        ("*.segment", lambda content: content[:-1]),
        ("*.segment", lambda content: b"\xff" * len(content)),
        ("*.sqlite", lambda content: content[:200]),
    ],
)
def test_damage_is_a_store_error_that_names_the_file(saved, pattern, change):
    (file,) = saved.glob(pattern)
    file.write_bytes(change(file.read_bytes()))
    with pytest.raises(gemini.DamagedStoreError, match=file.name):
        SeriesIndex.open(saved)


@pytest.mark.parametrize("trail", [(-1, 1), (581, 1), (570, 16), (0, 0), (0, 17), (2**63 - 1, 16)])
def test_a_trail_outside_the_series_never_reaches_a_kernel(trail):
    index = SeriesIndex.build(COUNTS, 20)
    segment = index._collection.snapshot().parts[0].segment
    arrays = strip_prefix("searcher", segment.to_arrays())
    arrays["trails"] = np.vstack([trail, arrays["trails"][1:]])
    with pytest.raises(ValueError, match="outside the series"):
        Trails(index._window_metric, segment.objects, arrays)


def test_a_folder_of_another_kind_is_refused(saved, tmp_path):
    with pytest.raises(gemini.StoreError, match=r"gemini\.SeriesIndex"):
        gemini.Index.open(saved)
    gemini.Index(path=tmp_path / "whole").close()
    with pytest.raises(gemini.StoreError, match=r"gemini\.Index"):
        SeriesIndex.open(tmp_path / "whole")
    with pytest.raises(FileNotFoundError):
        SeriesIndex.open(tmp_path / "absent")


def test_windows_are_not_stored(tmp_path):
    series = walk(100_000)
    SeriesIndex.build(series, 256).save(tmp_path / "saved")
    assert sum(file.stat().st_size for file in (tmp_path / "saved").iterdir()) < 5 * series.nbytes
