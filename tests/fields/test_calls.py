"""What the calls of an index with fields take, return and refuse."""

import pickle
from collections import namedtuple

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest

from gemini import Field, Hit, Index, Metric
from gemini.embeddings import PCA
from tests.support import fields as scan

FIELDS = {"title": "bm25", "size": "euclidean"}
TITLES = ["red shoes", None, "blue hat"]
SIZES = [[42.0], [7.0], None]


@pytest.fixture
def shop():
    return Index.build({"title": TITLES, "size": SIZES}, fields=FIELDS, ids=["a", "b", "c"])


@pytest.mark.parametrize(
    "given",
    [
        {"title": TITLES, "size": SIZES},
        {"title": np.array(TITLES, object), "size": tuple(SIZES)},
        {"title": pd.Series(TITLES, index=[7, 3, 5]), "size": pd.Series(SIZES)},
        {"title": pd.Series(TITLES, dtype="string"), "size": pl.Series(SIZES)},
        {"title": pl.Series(TITLES), "size": pa.array(SIZES)},
        [{"title": "red shoes", "size": [42]}, {"size": [7]}, {"title": "blue hat", "size": None}],
        pd.DataFrame({"title": TITLES, "size": SIZES}),
        pl.DataFrame({"title": TITLES, "size": SIZES}),
        pa.table({"title": TITLES, "size": SIZES}),
    ],
    ids=range(9),
)
def test_objects_come_by_column_by_row_or_as_a_frame(given):
    index = Index.build(given, fields=FIELDS)
    expected = [{"title": title, "size": size} for title, size in zip(TITLES, SIZES, strict=True)]
    assert scan.same_objects(index.get([0, 1, 2]), expected)


def test_what_pandas_has_for_a_missing_value_is_one():
    frame = pd.DataFrame({"title": [np.nan, np.nan], "size": [[1], [2]]})
    index = Index.build(frame, fields=FIELDS)
    index.add(frame.iloc[0].to_dict())
    assert [each["title"] for each in index.get([0, 1, 2])] == [None] * 3


def test_one_object_and_chunks(shop):
    assert shop.add({"title": "green sock", "size": [9]}, ids="d").tolist() == ["d"]
    shop.add(iter([{"title": ["x"]}, {"size": [[1], [2]]}]), ids=["e", "f", "g"])
    assert shop.get("d")["title"] == "green sock"
    assert [each["title"] for each in shop.get(["g", "e"])] == [None, "x"]
    assert shop.get([]) == []
    assert shop.add([], ids=[]).tolist() == []


def test_a_hit_is_still_a_tuple_of_four(shop):
    (hit,) = shop.query({"title": "shoes", "size": [40]}, weights={"size": 3}, objects=True)
    id_, distance, metadata, held = hit
    assert (id_, distance, metadata, held["title"]) == ("a", 6.0, {}, "red shoes")
    assert type(hit) is Hit
    assert hit.distances == pickle.loads(pickle.dumps(hit)).distances == {"title": 0, "size": 2}
    assert Index.build([[1]]).query([0])[0].distances == {}


def test_a_batch_of_unequal_answers_is_not_padded():
    index = Index.build(["red shoes", "red hat", "blue hat"], "bm25")
    distances, ids = index.search(["red", "shoes", "sock"], k=2)
    assert [row.tolist() for row in ids] == [[0, 1], [0], []]
    assert [len(row) for row in distances] == [2, 1, 0]
    assert index.get(ids) == [["red shoes", "red hat"], ["red shoes"], []]
    assert index.search(["red", "hat"], k=5).ids.tolist() == [[0, 1], [1, 2]]
    assert index.search([], k=5).ids.shape[0] == 0


def test_a_text_is_kept_once_however_many_fields_got_it():
    texts = [f"{'filler ' * 300}{number}" for number in range(50)]
    fields = {"english": "bm25", "other": "bm25", "third": "bm25"}
    size = sum(map(len, texts))
    for given in texts, {"english": texts, "other": list(texts), "third": [*texts[:-1], "odd"]}:
        index = Index.build(given, fields=fields)
        assert size < index.info()["object_bytes"] < 1.2 * size
        assert index.get(3) == dict.fromkeys(fields, texts[3])


def test_explain_shows_each_fields_funnel():
    names = "title", "photo"
    index = Index.build(scan.records(names, 4000), fields=scan.metrics_of(names))
    explanation = index.explain({"title": "zbbk zbck", "photo": np.arange(12)}, k=3)
    shown = [stage.name for stage in explanation.stages]
    assert {"title: true distance", "photo: true distance"} < set(shown)
    assert explanation.stages[-1][:3] == ("true distance", explanation.refined, 3)
    assert explanation.refined < explanation.total / 8 == 500
    assert "photo: true distance" in str(explanation)


def test_each_field_has_its_own_options(tmp_path):
    fields = {
        "a": Field("cosine", embedding=PCA(2), dtype="float16"),
        "b": Field("l2", tree="rstar"),
    }
    rows = np.random.default_rng(0).random((300, 4))
    Index.build(rows, fields=fields, path=tmp_path / "index").close()
    with Index.open_or_create(tmp_path / "index", fields=dict(reversed(fields.items()))) as index:
        a, b = index.info()["fields"].values()
        assert (a["dtype"], a["width"], b["tree"]) == ("float16", 4, "rstar")
        assert [value.dtype for value in index.get(0).values()] == [np.float16, np.float64]
    for other, message in [
        ({"fields": {"a": "cosine"}}, r"with the fields \['a', 'b'\], not \['a'\]"),
        ({"fields": fields | {"c": "cosine"}}, "no field 'c'"),
        ({"fields": fields | {"b": "cosine"}}, "in the field 'b', this index was built with the"),
        ({"fields": fields | {"a": Field("cosine", dtype="int8")}}, "'a'.*dtype='float16'"),
        ({"metric": "cosine"}, "has the fields 'a', 'b'"),
    ]:
        with pytest.raises(ValueError, match=message):
            Index.open_or_create(tmp_path / "index", **other)
    Index(path=tmp_path / "plain").close()
    with pytest.raises(ValueError, match="built without `fields`"):
        Index.open_or_create(tmp_path / "plain", fields=fields)


def hours_apart(a, b):
    return min((a - b) % 24, (b - a) % 24)


def test_a_field_with_a_users_metric_is_given_again(tmp_path):
    fields = {"hour": Metric(hours_apart, kind="metric"), "title": "bm25"}
    given = {"hour": [1, 9, None, 20], "title": ["tea", "tea", "tea", "cake"]}
    Index.build(given, fields=fields, path=tmp_path / "index").close()
    with pytest.raises(ValueError, match=r"in the field 'hour'.*code is never stored"):
        Index.open(tmp_path / "index")
    with Index.open(tmp_path / "index", fields={"hour": hours_apart}) as index:
        found = pickle.loads(pickle.dumps(index)).query({"hour": 23, "title": "tea"})
    assert [hit[:2] for hit in found] == [(0, 2.0), (3, 4.0), (1, 10.0)]


@pytest.mark.parametrize(
    ("options", "error", "message"),
    [
        ({"fields": FIELDS, "metric": "euclidean"}, ValueError, "excludes `metric`"),
        ({"fields": FIELDS, "dtype": "float32"}, ValueError, "excludes `dtype`"),
        ({"fields": {}}, ValueError, "at least one"),
        ({"fields": ["title"]}, TypeError, "must be a dict"),
        ({"fields": {1: "bm25"}}, TypeError, "name must be a string"),
        ({"fields": {"a": "bm26"}}, ValueError, "in the field 'a', unknown metric"),
        ({"fields": {"a": Field("bm25", dtype="int8")}}, ValueError, "'a', dtype is only for"),
        ({"metric": FIELDS}, TypeError, "fields="),
        ({"metric": "bm25", "model": len}, ValueError, "a model gives vectors"),
    ],
)
def test_bad_options(options, error, message):
    with pytest.raises(error, match=message):
        Index(**options)


@pytest.mark.parametrize(
    ("given", "error", "message"),
    [
        ({"titel": ["x"]}, ValueError, "no field 'titel'; its fields are 'title', 'size'"),
        ([{"title": "x"}, {"colour": 1}], ValueError, "no field 'colour'"),
        ([{"title": "x"}, "y"], TypeError, "row 1 holds 'y'"),
        (
            {"title": ["x", "y"], "size": [[1]]},
            ValueError,
            "'title' has 2 values, but 'size' has 1",
        ),
        ({"size": [None, None, [np.nan]]}, ValueError, "in the field 'size', row 2"),
        ({"title": [None, "x", 5]}, TypeError, "in the field 'title', row 2 holds 5"),
        ({"size": [1.0, None]}, ValueError, "in the field 'size', item 1"),
        ({}, ValueError, "needs a value in one of the fields"),
        (["x"], TypeError, "in the field 'size'"),
    ],
)
def test_bad_objects_are_named_and_nothing_is_added(shop, given, error, message):
    with pytest.raises(error, match=message):
        shop.add(given, ids=["x", "y", "z"])
    assert len(shop) == 3


def test_a_form_that_only_a_later_chunk_would_teach_is_refused():
    with pytest.raises(ValueError, match="'size' learns the form of its values from the first"):
        Index.build(iter([{"title": ["x"]}, {"size": [[1]]}]), fields=FIELDS)


@pytest.mark.parametrize(
    ("arguments", "error", "message"),
    [
        ({"weights": {"colour": 1}}, ValueError, "no field 'colour'"),
        ({"weights": {"size": -1}}, ValueError, "finite and at least 0"),
        ({"weights": {"size": np.nan}}, ValueError, "finite and at least 0"),
        ({"weights": {"size": "2"}}, TypeError, "must be a number"),
        ({"weights": [1, 2]}, TypeError, "must be a dict"),
        ({"weights": {"size": 0, "title": 0}}, ValueError, "no value in any field that weighs"),
        ({"radius": -1}, ValueError, "radius must be at least 0"),
        ({"like": "a"}, TypeError, "a query or `like`, not both"),
    ],
)
def test_bad_arguments_of_a_query(shop, arguments, error, message):
    with pytest.raises(error, match=message):
        shop.query({"title": "red", "size": [1]}, **arguments)


@pytest.mark.parametrize("metric, objects", [("euclidean", [[1]]), ("bm25", ["x"])])
def test_weights_need_fields(metric, objects):
    with pytest.raises(ValueError, match="weights are for an index with `fields`"):
        Index.build(objects, metric).query(objects[0], weights={"a": 1})


@pytest.mark.parametrize("row_of", [pd.Series, lambda cells: namedtuple("Row", cells)(**cells)])
def test_a_row_that_names_fields_is_one_object_or_query(row_of):
    index = Index(fields={"title": "bm25", "body": "bm25"})
    cat = {"title": "cat", "body": "dog"}
    dog = {"title": "dog", "body": "cat"}
    index.add(row_of(cat))
    index.add([row_of(dog), row_of({"title": np.nan, "body": "bird"})])
    index.add([{"title": np.nan, "body": "fish"}])
    untitled = [{"title": None, "body": body} for body in ("bird", "fish")]
    assert index.get(index.ids()) == [cat, dog, *untitled]
    assert index.query(row_of(dog)) == index.query(dog)
    with pytest.raises(ValueError, match="no field 'price'"):
        index.add(row_of(cat | {"price": 3}))
