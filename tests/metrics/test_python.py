import math
import pickle
from dataclasses import astuple, dataclass

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from gemini import Index, Metric
from gemini.embeddings import FastMap, Pivots
from gemini.inputs.codec import from_bytes, to_bytes
from tests.support.strings import (
    check_answers,
    check_life_cycle,
    families,
    listed,
    reference,
)


@dataclass
class Place:
    x: float
    y: float


def between(a, b):
    return math.hypot(a.x - b.x, a.y - b.y)


def squared(a, b):
    return math.dist(a, b) ** 2


def manhattan(a, b):
    return sum(abs(x - y) for x, y in zip(a, b, strict=True))


def points(count, width=3):
    return np.random.default_rng(0).random((count, width))


PLACES = [Place(*row) for row in points(700, 2).tolist()]
ENCODED = Metric(between, "euclidean", encode=astuple, decode=lambda pair: Place(*pair))


@pytest.mark.parametrize(
    ("items", "metric", "tree"),
    [
        (families(700, 12), Metric(reference, "metric"), None),
        (families(700, 12), Metric(reference, "metric"), "packed"),
        (list(points(700)), Metric(math.dist, "euclidean"), None),
        (list(points(700) + 1e9), Metric(math.dist, "euclidean"), "packed"),
        ([tuple(row) for row in (points(700) * 6).astype(int)], Metric(manhattan, "metric"), None),
        (points(700).tolist(), squared, None),
        (PLACES, ENCODED, None),
    ],
)
def test_ids_filters_writes_and_reopening(tmp_path, items, metric, tree):
    function, options = getattr(metric, "function", metric), {"metric": metric, "tree": tree}
    check_life_cycle(tmp_path / "index", items, function, options, {"metric": metric})


@pytest.mark.parametrize(
    ("kind", "embedding", "least", "most"),
    [("metric", "Pivots()", 10, 100), ("euclidean", "FastMap()", 10, 40), (None, None, 3000, 3000)],
)
def test_the_kind_picks_the_embedding_which_saves_calls(kind, embedding, least, most):
    calls = []
    metric = Metric(lambda a, b: calls.append(None) or math.dist(a, b), kind)
    index = Index.build(points(3000).tolist(), metric)
    calls.clear()
    index.search([0.5, 0.5, 0.5])
    assert (index.info()["embedding"], index.info()["tree"]) == (embedding, "rstar")
    assert least <= len(calls) <= most


@pytest.mark.parametrize("kind", ["metric", "euclidean"])
@pytest.mark.parametrize("scale", [1e-200, 1, 1e200])
def test_collinear_objects_where_the_bound_is_tight(kind, scale):
    values = (np.arange(200) * 0.1 * scale).tolist()
    index = Index.build(values, Metric(lambda a, b: abs(a - b), kind))
    queries = [values[50], 3.33 * scale, 1e6 * scale]
    check_answers(index, dict(enumerate(values)), queries, lambda a, b: abs(a - b))


@pytest.mark.parametrize("kind", ["metric", "euclidean"])
@pytest.mark.parametrize("count", [1, 2, 300])
def test_copies_of_one_object(kind, count):
    index = Index.build([(1, 1)] * count, Metric(math.dist, kind))
    assert listed(index.search((4, 5), 2)) == [(5, 0), (5, 1)][:count]


def test_short_axes_do_not_cost_fastmap_its_pruning():
    rows = (points(1001, 30) * 0.7 ** np.arange(30)).tolist()
    assert Index.build(rows[1:], Metric(math.dist, "euclidean")).explain(rows[0]).refined <= 30


def test_a_function_in_float32_is_within_the_tolerance():
    rows = points(400, 100).astype(np.float32) * np.float32(0.8) ** np.arange(100, dtype="f4")

    def norm(a, b):
        return np.linalg.norm(a - b)

    index = Index.build(rows, Metric(norm, "euclidean"))
    check_answers(index, dict(enumerate(rows)), list(rows[:3]), norm)


def test_infinite_and_negative_distances():
    def islands(a, b):
        return abs(a - b) if a % 7 == b % 7 else math.inf

    numbers = dict(enumerate(range(100)))
    check_answers(Index.build(range(100), Metric(islands, "metric")), numbers, [3, 500], islands)
    assert listed(Index.build(range(9), lambda a, b: -a * b).range_search(1, -7)) == [
        (-8, 8),
        (-7, 7),
    ]


@pytest.mark.parametrize(
    ("function", "kind", "message"),
    [
        (squared, "metric", r"(?s)triangle inequality.*a = \[0\..*b = \[0\..*c = \[0\."),
        (lambda a, b: math.dist(a, b) * (1 + (a < b)), "metric", r"but d\(b, a\)"),
        (lambda a, b: math.exp(-math.dist(a, b)), "metric", r"d\(a, a\) = 1.0, not 0"),
        (manhattan, "euclidean", r"(?s)not Euclidean.*d = \[0\..*kind=\"metric\""),
        (lambda a, b: -math.dist(a, b), "metric", "not a distance"),
    ],
)
def test_a_false_declaration_is_refused_with_the_objects(tmp_path, function, kind, message):
    with pytest.raises(ValueError, match=message):
        Index.build(points(500).tolist(), Metric(function, kind), path=tmp_path / "index")
    assert not (tmp_path / "index").exists()


def test_edit_distance_is_not_euclidean():
    with pytest.raises(ValueError, match="not Euclidean"):
        Index.build(families(300, 8), Metric(reference, "euclidean"))
    with pytest.raises(ValueError, match=r"not contractive.*Pivots"):
        Index.build(families(300, 8), Metric(reference, "metric"), FastMap())
    with pytest.raises(ValueError, match="not contractive"):
        Index.build(families(300, 8), reference, Pivots())


@pytest.mark.parametrize("result", [math.nan, None, "1", [1.0], np.ones(1), 1j])
def test_a_result_that_is_no_number_names_its_objects(result):
    with pytest.raises(ValueError, match="for 'query' and 'stored', which is not a distance"):
        Index.build(["stored"], lambda a, b: result).search("query")


@pytest.mark.parametrize("error", [KeyError, ValueError, OSError, StopIteration, KeyboardInterrupt])
def test_an_exception_reaches_the_caller_and_leaves_the_index_whole(tmp_path, error):
    def fussy(a, b):
        if "bad" in (a, b):
            raise error("mine")
        return reference(a, b)

    items = families(600, 10)
    with Index.build(items[:300], Metric(fussy, "metric"), path=tmp_path / "index") as index:
        for action in lambda: index.search("bad"), lambda: index.add([*items[300:], "bad"]):
            with pytest.raises(error, match="mine") as caught:
                action()
            assert caught.type is error
        check_answers(index, dict(enumerate(items[:300])), items[-2:])
    with Index.open(tmp_path / "index", metric=fussy) as index:
        index.verify()
        check_answers(index, dict(enumerate(items[:300])), items[-2:])


@pytest.mark.parametrize(
    ("given", "message"),
    [
        (None, "function between.*pass it again"),
        ("euclidean", "pass it again"),
        (between, "with encode and decode"),
        (Metric(between, "metric", encode=astuple, decode=Place), "built with kind='euclidean'"),
    ],
)
def test_opening_asks_for_the_same_code(tmp_path, given, message):
    Index.build(PLACES[:20], ENCODED, path=tmp_path / "index").close()
    with pytest.raises(ValueError, match=message):
        Index.open(tmp_path / "index", metric=given)


def test_a_built_in_metric_cannot_be_swapped_on_opening(tmp_path):
    Index.build(points(5), path=tmp_path / "index").close()
    Index.open(tmp_path / "index", metric="l2").close()
    for code in {"metric": "cosine"}, {"metric": math.dist}, {"embedding": Pivots()}:
        with pytest.raises(ValueError, match="was built with"):
            Index.open(tmp_path / "index", **code)


@pytest.mark.parametrize("kind", ["metric", "euclidean"])
def test_another_function_is_noticed(tmp_path, kind):
    Index.build(points(100), Metric(math.dist, kind), path=tmp_path / "index").close()
    with (
        Index.open(tmp_path / "index", metric=manhattan) as index,
        pytest.raises(ValueError, match="does not reproduce"),
    ):
        index.search([0, 0, 0])


def test_objects_with_no_encoding_live_in_memory_only(tmp_path):
    index = Index.build(PLACES[:400], Metric(between, "metric"))
    index.add(PLACES[400:690])
    index.add(PLACES[690])
    index.remove(0)
    objects = dict(list(enumerate(PLACES[:691]))[1:])
    for each in index, pickle.loads(pickle.dumps(index)):
        check_answers(each, objects, PLACES[691:694], between)
    assert index.get(500) is PLACES[500]
    with pytest.raises(TypeError, match=r"Place\(.*cannot be stored.*encode and decode"):
        index.save(tmp_path / "copy")
    with Index(between, path=tmp_path / "index") as stored:
        with pytest.raises(TypeError, match="cannot be stored"):
            stored.add(PLACES[0])
        assert len(stored) == 0
    assert not (tmp_path / "copy").exists()


def test_later_changes_to_an_object_do_not_reach_the_index():
    items = [[0, 0], [5, 5]]
    index = Index.build(items, manhattan)
    items[0][0] = index.get(1)[0] = 99
    assert listed(index.search([0, 0])) == [(0, 0), (10, 1)]


@pytest.mark.parametrize(
    "items",
    [
        ["ab", "c"],
        [b"ab", b""],
        [{"a": 1}, {"a": [2]}],
        [{1, 2}, set()],
        [(1, 2), (3, 4)],
        [["to", "be"], ["or"]],
        [[(0, 1), (2, 3)], [(4, 5)]],
        [("+", 1, ("*", 2, 3)), ("-", 4)],
        [np.zeros(3), np.ones(5)],
        [np.zeros((2, 2)), np.ones((2, 2))],
    ],
    ids=lambda items: repr(items[0])[:20],
)
def test_one_object_is_told_from_a_batch(items):
    index = Index.build(items, Metric(lambda a, b: repr(a) != repr(b), "metric"))
    assert listed(index.search(items[1])) == [(0, 1), (1, 0)]
    assert index.search(items, 1).ids.tolist() == [[0], [1]]
    assert index.add(items[0]).tolist() == [2]
    assert [column.tolist() for column in index.pairs(0)] == [[0], [2], [0]]


def test_numbers_are_a_batch_to_build_and_a_vector_to_an_empty_index():
    assert len(Index.build(np.arange(5), lambda a, b: abs(a - b))) == 5
    index = Index(math.dist)
    for row in points(4):
        index.add(row)
    assert np.array_equal(index.get([0, 1, 2, 3]), points(4))


def test_only_indexes_of_one_function_are_joined():
    left, right = (Index.build([1, 2], each) for each in (lambda a, b: 0, lambda a, b: 1))
    with pytest.raises(ValueError, match="metrics differ"):
        left.pairs(1, right)


@pytest.mark.parametrize(
    ("arguments", "error"),
    [
        ({"function": "euclidean"}, TypeError),
        ({"function": between, "kind": "cosine"}, ValueError),
        ({"function": between, "encode": astuple}, ValueError),
        ({"function": between, "tolerance": -1}, ValueError),
    ],
)
def test_bad_arguments(arguments, error):
    with pytest.raises(error, match=list(arguments)[-1]):
        Metric(**arguments)


atoms = st.none() | st.booleans() | st.integers() | st.floats() | st.text() | st.binary()
values = st.recursive(
    atoms,
    lambda inner: st.lists(inner) | st.tuples(inner, inner) | st.dictionaries(atoms, inner),
    max_leaves=8,
).filter(lambda value: "nan" not in repr(value))


@given(values)
def test_plain_values_come_back_with_their_types(value):
    assert repr(from_bytes(to_bytes(value))) == repr(value)


@pytest.mark.parametrize(
    "array",
    [np.arange(6, dtype=">i2").reshape(2, 3).T, np.empty((0, 3)), np.array(["é"]), np.float32(1.5)],
)
def test_arrays_come_back(array):
    restored = from_bytes(to_bytes({"in": array}))["in"]
    assert np.array_equal(restored, array)
    assert (type(restored), restored.dtype) == (type(array), array.dtype.newbyteorder("="))


@pytest.mark.parametrize("content", [b"", b"x", b"t\xff", b"j{", b'j{"eval":1}', b"aO 1\n12345678"])
def test_malformed_bytes_are_refused(content):
    with pytest.raises(ValueError):
        from_bytes(content)
