"""Every form of array is read as a clean copy would be, and bad input is named."""

import numpy as np
import pytest

from gemini import Index
from gemini.embeddings import PCA
from tests.support import oracle

ROWS = np.random.default_rng(0).integers(0, 100, (300, 19))
DTYPES = ["f2", "f4", "f8", "g", "u1", "i1", "u2", "i2", "u4", "i4", "u8", "i8", "?", ">f4", ">i2"]


@pytest.mark.parametrize("dtype", DTYPES)
def test_any_real_dtype_is_searched_and_kept(dtype):
    objects = (ROWS > 50 if dtype == "?" else ROWS).astype(dtype)
    index = Index.build(objects)
    oracle.check_nearest(index.search(objects[3], 9), oracle.euclidean(objects, objects[3]), 9)
    assert index.get([5, 2]).dtype == objects.dtype.newbyteorder("=")
    assert np.array_equal(index.get([5, 2]), objects[[5, 2]])


@pytest.mark.parametrize("dtype", ["u1", "i1", "i2", "u4", "i8", "u8"])
def test_integers_never_wrap(dtype):
    low, high = np.iinfo(dtype).min, np.iinfo(dtype).max
    index = Index.build(np.array([[low] * 20, [high] * 20], dtype))
    distances = index.search(np.full(20, low, dtype), 2).distances
    assert distances.tolist() == pytest.approx([0, (high - low) * 20**0.5], rel=1e-12)


def test_float64_is_never_narrowed():
    index = Index.build([[1 + 2e-12], [1 + 1e-12], [1 + 3e-12]])
    assert index.search([1.0], 3).ids.tolist() == [1, 0, 2]
    assert Index.build(np.float32([[1]])).search([1 + 2.0**-40]).distances.tolist() == [2.0**-40]


@pytest.mark.parametrize(
    "disguise",
    [
        np.asfortranarray,
        np.ndarray.tolist,
        lambda rows: np.repeat(rows, 2, axis=1)[:, ::2],
        lambda rows: rows[::-1].copy()[::-1],
        lambda rows: rows.astype(object),
        lambda rows: np.frombuffer(b"x" + rows.tobytes(), rows.dtype, offset=1).reshape(rows.shape),
        list,
    ],
)
def test_layout_does_not_matter(disguise):
    expected = Index.build(ROWS).search(ROWS[:4])
    found = Index.build(disguise(ROWS)).search(disguise(ROWS[:4]))
    assert np.array_equal(found.ids, expected.ids)
    assert np.array_equal(found.distances, expected.distances)


@pytest.mark.parametrize("metric", oracle.METRICS)
def test_the_index_neither_changes_nor_shares_the_callers_array(metric):
    objects = ROWS.astype(np.float64)
    index = Index.build(objects[:290], metric)
    index.add(objects[290:])
    assert np.array_equal(objects, ROWS)
    objects[:] = 0
    index.get([7, 295])[:] = 0
    assert index.search(ROWS[[7, 295]], 1).ids.tolist() == [[7], [295]]


def test_the_embedding_given_is_not_fitted_or_changed():
    embedding = PCA(3)
    before = dict(vars(embedding))
    Index.build(ROWS, embedding=embedding)
    assert vars(embedding) == before


def test_shapes_of_results():
    index = Index.build(ROWS[:4], ids=list("abcd"))
    assert index.search(ROWS[1], 2).ids.shape == (2,)
    assert index.search(ROWS[1:2], 2).ids.shape == (1, 2)
    assert index.search(ROWS[:3], 10**12).distances.shape == (3, 4)
    assert index.search(ROWS[:0], 3).ids.shape == (0, 3)
    assert index.search(ROWS[:2], among=[]).ids.shape == (2, 0)
    assert [found.ids.tolist() for found in index.range_search(ROWS[:2], 0)] == [["a"], ["b"]]
    assert index.range_search(ROWS[:0], 1) == []


@pytest.mark.parametrize("empty", [Index, lambda: Index.build([]), lambda: Index.build(ROWS[:0])])
def test_an_empty_index_gives_empty_results_and_then_works(empty):
    index = empty()
    assert len(index) == 0
    assert index.search(ROWS[0]).ids.shape == index.range_search(ROWS[0], 9).ids.shape == (0,)
    assert index.search(ROWS[:2]).distances.shape == (2, 0)
    assert list(index.nearest(ROWS[0])) == []
    assert len(index.pairs(1).left) == index.explain(ROWS[0]).refined == 0
    index.add(ROWS)
    assert index.search(ROWS[8], 1).ids.tolist() == [8]


@pytest.mark.parametrize(("value", "shown"), [(np.nan, "NaN"), (np.inf, "inf"), (-1e305, "-1e")])
def test_a_bad_value_is_named_and_the_whole_batch_refused(value, shown):
    spoiled = ROWS.astype(np.float64)
    spoiled[123, 4] = value
    index = Index.build(ROWS[:5])
    chunks = iter([spoiled[:100], spoiled[100:]])
    for call in (Index.build, index.add, index.search, lambda _: index.add(chunks)):
        with pytest.raises(ValueError, match=f"row 123 holds {shown}"):
            call(spoiled)
    assert len(index) == 5


@pytest.mark.parametrize(
    ("call", "error", "message"),
    [
        (lambda index: index.search(ROWS[0, :5]), ValueError, "5 values, but 19"),
        (lambda index: index.add(ROWS[:, :5]), ValueError, "5 values, but 19"),
        (lambda index: index.search(ROWS[None]), ValueError, "shape"),
        (lambda index: index.search("text"), TypeError, "real numbers"),
        (lambda index: index.search(None), TypeError, "real numbers"),
        (lambda index: index.search(ROWS[0] * 1j), TypeError, "complex"),
        (lambda index: index.search(ROWS[0], 0), ValueError, "k must be at least 1"),
        (lambda index: index.search(ROWS[0], 2.0), TypeError, "k must be a whole number"),
        (lambda index: index.search(ROWS[0], threads=0), ValueError, "threads must be"),
        (lambda index: index.range_search(ROWS[0], -1), ValueError, "at least 0"),
        (lambda index: index.range_search(ROWS[0], np.nan), ValueError, "NaN"),
        (lambda index: index.range_search(ROWS[0], "1"), TypeError, "radius must be a number"),
        (lambda index: index.explain(ROWS[:2]), ValueError, "one query"),
        (lambda index: index.nearest(ROWS[:2]), ValueError, "one query"),
        (lambda index: index.pairs(1, other=ROWS), TypeError, "must be an Index"),
        (lambda index: index.pairs(1, Index.build(ROWS, "cosine")), ValueError, "metrics differ"),
        (lambda index: index.upsert(ROWS, None), TypeError, "needs ids"),
        (lambda _: Index.build([[1, 2], [3]]), ValueError, "row 1 has 1 values"),
        (lambda _: Index.build([[1, 2], [3, None]]), TypeError, "row 1 holds None"),
        (lambda _: Index.build(np.empty((3, 0))), ValueError, "shape"),
        (lambda _: Index.build(ROWS, "nearness"), ValueError, "unknown metric"),
        (lambda _: Index.build(ROWS, tree="oak"), ValueError, "unknown tree"),
        (lambda _: Index.build(ROWS, embedding="pca"), TypeError, "PCA"),
        (lambda _: Index.build(ROWS, embedding=PCA(0)), ValueError, "n_components"),
    ],
)
def test_bad_arguments_are_named(call, error, message):
    with pytest.raises(error, match=message):
        call(Index.build(ROWS[:20]))


def test_a_refused_first_write_does_not_fix_the_width():
    index = Index()
    with pytest.raises(ValueError, match="NaN"):
        index.add([[np.nan, 1]])
    assert index.add([[1, 2, 3]]).tolist() == [0]


def test_progress_goes_to_standard_error(capsys):
    Index.build(iter([ROWS, ROWS]), progress=True)
    printed = capsys.readouterr()
    assert "objects" in printed.err
    assert printed.out == ""
