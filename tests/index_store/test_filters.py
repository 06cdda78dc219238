import datetime as dt
import json
import uuid
from concurrent.futures import ThreadPoolExecutor
from pathlib import PurePosixPath

import numpy as np
import pandas as pd
import pyarrow
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from gemini import Index
from index_store.columns import by_key
from index_store.columns.filters import parse
from index_store.columns.metadata import Metadata, read_metadata
from index_store.columns.row_set import RowSet
from index_store.columns.selection.selector import Selector
from index_store.columns.selection.sorted_metadata import SortedMetadata
from index_store.columns.selection.sources import MetadataSource
from index_store.rows import Ragged
from tests.index_store.model import Model, passes, points, put

LONG = "a" * by_key.LONGEST_STRING
NUMBERS = [
    -1,
    0,
    -0.0,
    1,
    1.0,
    1.5,
    2**53,
    2**53 + 1,
    2.0**53,
    2**63 - 1,
    2**63,
    2.0**63,
    -(9**400),
]
STRINGS = [
    "",
    "1",
    "a",
    "a\0",
    "a\0b",
    "ab",
    "Ab",
    "ß",
    "SS",
    "É",
    "é",
    '"\n',
    "\udc80",
    "😀",
    LONG,
    LONG + "é",
    LONG + '"\n',
]
TEXT_TESTS = ["$contains", "$icontains", "$startswith"]
KEYS = st.sampled_from(["a", "b", "x') OR 1=1 --", "a.b"])
PATHS = KEYS | st.sampled_from(["a", "a.a", "a.a.b", "b.a"])
ORDERED = st.sampled_from(NUMBERS + STRINGS)
SCALARS = ORDERED | st.sampled_from([True, False, None])
VALUES = SCALARS | st.recursive(
    SCALARS, lambda inner: st.lists(inner, max_size=3) | st.dictionaries(KEYS, inner), max_leaves=4
)
RECORDS = st.dictionaries(KEYS, VALUES, max_size=3)
TESTS = st.one_of(
    st.tuples(st.sampled_from(["$eq", "$ne", "$not"]), SCALARS),
    st.tuples(st.sampled_from(["$gt", "$gte", "$lt", "$lte"]), ORDERED),
    st.tuples(st.sampled_from(["$in", "$nin", "$all"]), st.lists(SCALARS, max_size=3)),
    st.tuples(st.sampled_from(TEXT_TESTS), st.sampled_from(STRINGS)),
    st.tuples(st.just("$exists"), st.booleans()),
)
CONDITIONS = st.lists(TESTS, min_size=1, max_size=2).map(dict)
CONDITIONS |= st.fixed_dictionaries(
    {"$elemMatch": CONDITIONS | st.dictionaries(KEYS, SCALARS | CONDITIONS, max_size=2)}
)
FILTERS = st.recursive(
    st.dictionaries(
        PATHS, SCALARS | CONDITIONS | CONDITIONS.map(lambda x: {"$not": x}), max_size=2
    ),
    lambda inner: (
        st.dictionaries(st.sampled_from(["$and", "$or"]), st.lists(inner, max_size=3), min_size=1)
        | inner.map(lambda x: {"$not": x})
    ),
    max_leaves=4,
)


def as_format_1(records):
    rows = [json.dumps(record).encode() if record else b"" for record in records]
    return Metadata.from_arrays(Ragged.from_bytes(rows).to_arrays(), len(rows))


def stored(metadata):
    return Metadata.from_arrays(metadata.to_arrays(), len(metadata))


def forms_of(records):
    """The same dicts, come by in every way that a segment can come by them."""
    backwards, half = np.arange(len(records))[::-1], len(records) // 2
    yield stored(read_metadata(records))
    yield as_format_1(records)
    yield as_format_1(records[:half]).concat([read_metadata(records[half:])])
    yield stored(read_metadata([{"a": "gone"}, *records[::-1]])).take(backwards + 1)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(by_key, "MAX_KEYS", 1)
        crowded = read_metadata(records[:half]).concat([read_metadata(records[half:])])
    yield stored(crowded.part(slice(0, 1)).concat([crowded.part(slice(1, None))]))


def selector_of(metadata, wanted=None):
    """For the metadata as one segment, whose storage order is the reverse of its order of rank."""
    size = len(metadata)
    backwards = np.arange(size, dtype=np.int32)[::-1]
    rows = RowSet.full(size) if wanted is None else RowSet.of_ascending(backwards[wanted], size)
    source = MetadataSource(SortedMetadata(metadata, backwards, backwards), RowSet.full(size))
    return Selector([[source]], [rows])


def ranks_of(found):
    (rows,) = found
    return [] if rows is None else sorted((rows.size - 1 - rows.rows).tolist())


def check_filters(records, wheres):
    forms = list(forms_of(records))
    whole = [selector_of(metadata) for metadata in forms]
    last_two = [len(records) - 1, len(records) - 2]
    narrow = [selector_of(metadata, last_two) for metadata in forms]
    for where in wheres:
        expected = [rank for rank, record in enumerate(records) if passes(record, where)]
        for selector in whole:
            assert ranks_of(selector.select(parse(where), None)) == expected, where
            assert ranks_of(selector.select(parse(where), lambda job, _: job())) == expected, where
        for selector in narrow:
            assert ranks_of(selector.narrow(parse(where))) == sorted({*expected} & {*last_two})


@settings(derandomize=True, deadline=None, max_examples=100, database=None)
@given(st.lists(RECORDS, min_size=4, max_size=12), st.lists(FILTERS, min_size=3, max_size=8))
def test_filters_agree_with_the_model(records, wheres):
    check_filters(records, wheres)


def test_every_comparison_of_awkward_values_agrees_with_python():
    tests = [(test, x) for test in ("$eq", "$gt", "$gte", "$lt", "$lte") for x in NUMBERS + STRINGS]
    tests += [(test, x) for test in TEXT_TESTS for x in [*STRINGS, "1a", "\0"]]
    tests += [("$in", NUMBERS[::2] + STRINGS[::2]), ("$gt", -np.inf), ("$lt", np.inf)]
    records = [{"a": value} for value in NUMBERS + STRINGS]
    check_filters(records, [{"a": {test: operand}} for test, operand in tests])


@pytest.mark.parametrize(
    "values",
    [
        NUMBERS,
        STRINGS,
        ["a\\n\t\r", '"%s,', "é\udc80", ""],
        [None, True, 1e300],
        [1, "1,2"],
        ["\b"],
    ],
)
def test_dicts_with_the_same_keys_are_stored_as_json_would_store_them(values):
    records = [{'%b"': value, "n": row} for row, value in enumerate(values)]
    expected = [json.dumps(each, ensure_ascii=False, separators=(",", ":")) for each in records]
    rows = read_metadata(records).rows.to_bytes(np.arange(len(records)))
    assert [row.decode("utf-8", "surrogatepass") for row in rows] == expected


def test_strings_with_one_checksum_are_told_apart():
    assert by_key.fingerprint(b"plumless") == by_key.fingerprint(b"buckeroo")
    wheres = [{"a": "plumless"}, {"a": {"$in": ["buckeroo", *"12345"]}}]
    check_filters([{"a": "plumless"}, {"a": "buckeroo"}], wheres)


@pytest.mark.parametrize(
    ("where", "expected"),
    [
        ({"source.site": "wiki"}, [0, 3]),
        ({"source.site": {"$ne": "wiki"}}, [1, 2, 4, 5]),
        ({"source.site": "literal"}, [2]),
        ({"source": {"$exists": True}}, [0, 1, 2, 3, 4]),
        ({"source.site": {"$exists": False}}, [4, 5]),
        ({"source.site": {"$contains": "r"}}, [1, 2, 3]),
        ({"$not": {"source.site": {"$startswith": "w"}}}, [1, 2, 4, 5]),
        ({"$not": {"$eq": 3}}, [5]),
    ],
)
def test_a_path_goes_into_dicts_and_lists_unless_a_literal_key_hides_it(where, expected):
    records = [
        {"source": {"site": "wiki"}},
        {"source": {"site": "forum"}},
        {"source": {"site": "wiki"}, "source.site": "literal"},
        {"source": [{"site": "forum"}, {"site": "wiki"}]},
        {"source": None},
        {"$not": 3},
    ]
    assert Index.build(points(6), metadata=records).ids(where).tolist() == expected


@pytest.mark.parametrize(
    ("where", "expected"),
    [
        ({"tags": {"$all": ["a", "b"]}}, [0]),
        ({"tags": {"$all": ["a"]}}, [0, 1, 2]),
        ({"tags": {"$all": []}}, []),
        ({"n": {"$gt": 3, "$lt": 6}}, [0, 1, 2]),
        ({"n": {"$elemMatch": {"$gt": 3, "$lt": 6}}}, [1]),
        ({"n": {"$elemMatch": {"$not": {"$lt": 6}}}}, [0, 3]),
        ({"acl.who": "ann", "acl.may": "write"}, [0, 1, 2]),
        ({"acl": {"$elemMatch": {"who": "ann", "may": "write"}}}, [1, 3]),
        ({"acl": {"$elemMatch": {"$or": [{"who": "bob"}, {"may": {"$ne": "write"}}]}}}, [0]),
        ({"acl": {"$all": [{"$elemMatch": {"who": "ann"}}, {"$elemMatch": {"who": "bob"}}]}}, [0]),
        ({"title": {"$icontains": "STRASSE"}}, [0, 1]),
        ({"title": {"$icontains": "éCOLE"}}, [2]),
    ],
)
def test_operators_on_lists_and_on_text_in_any_case(where, expected):
    writer = {"who": "ann", "may": "write"}
    others = [{"who": "ann", "may": "read"}, {"who": "bob", "may": "write"}]
    records = [
        {"tags": ["b", "c", "a"], "n": [1, 9], "acl": others, "title": "Hauptstraße"},
        {"tags": ["a", "a"], "n": [5], "acl": [writer], "title": f"{LONG} Strasse"},
        {"tags": "a", "n": 5, "acl": writer, "title": ["x", "École"]},
        {"n": [[5]], "acl": [writer], "acl.who": "hidden"},
    ]
    assert Index.build(points(4), metadata=records).ids(where).tolist() == expected


@pytest.fixture
def parsed_rows(monkeypatch):
    """The sizes of the batches of JSON rows that filters and merges parse."""
    sizes, records = [], Metadata.records
    monkeypatch.setattr(Metadata, "records", lambda *x: sizes.append(len(x[1])) or records(*x))
    return sizes


def test_neither_merges_nor_filters_parse_the_text_beside_their_keys(path, parsed_rows):
    with Index(path=path) as index:
        for first in range(0, 900, 100):
            rows = [
                {"text": f"{n} {LONG}é", "in": {"doc": n // 9}} for n in range(first, first + 100)
            ]
            index.add(points(100), metadata=rows)
        index.remove([0])
        index.compact()
    with Index.open(path) as index:
        assert index.count({"in.doc": {"$lt": 2}, "text": {"$exists": True, "$ne": "x"}}) == 17
        assert sum(parsed_rows) == 0
        assert index.ids({"text": {"$contains": "899 a"}}).tolist() == [899]
        assert sum(parsed_rows) == 1
    assert any("aé".encode() in file.read_bytes() for file in path.iterdir() if file.is_file())


def test_rows_of_format_1_are_parsed_once_for_all_threads(parsed_rows):
    selector = selector_of(as_format_1([{"a": row} for row in range(20_000)]))
    with ThreadPoolExecutor(4) as pool:
        found = pool.map(lambda a: selector.select(parse({"a": a}), None), range(8))
        assert list(map(ranks_of, found)) == [[a] for a in range(8)]
    assert sum(parsed_rows) == 20_000


def test_keys_that_are_data_make_a_bounded_number_of_columns():
    records = [{"n": row, "counts": {f"word {row}": 1}} for row in range(2000)]
    metadata = read_metadata(records)
    assert len(json.loads(metadata.to_arrays()["columns.contents"].tobytes())) == by_key.MAX_KEYS
    check_filters(records, [{"counts.word 1999": 1}, {"n": 1999}, {"counts.word 0": 1}])


def test_a_key_without_a_column_parses_only_the_rows_that_have_it(parsed_rows):
    index = Index.build(points(2000), metadata=[{"acl": {f"u{n // 2}": 1}} for n in range(2000)])
    assert index.ids({"acl.u999": 1}).tolist() == [1998, 1999]
    parsed_rows.clear()
    for user in range(900, 950):
        assert index.ids({f"acl.u{user}": 1, "unknown": {"$ne": user}}).tolist()[0] == 2 * user
    assert sum(parsed_rows) == 100


def test_a_long_string_is_found_without_parsing_its_like(parsed_rows):
    index = Index.build(points(3000), metadata=[{"url": f"{LONG}/{n:04}"} for n in range(3000)])
    assert index.ids({"url": f"{LONG}/0000"}, limit=1).tolist() == [0]
    parsed_rows.clear()
    assert index.ids({"url": {"$in": [f"{LONG}/2999", f"{LONG}/0007"]}}).tolist() == [7, 2999]
    assert index.ids({"url": {"$startswith": f"{LONG}/123"}}).tolist() == list(range(1230, 1240))
    assert sum(parsed_rows) == 0


@pytest.mark.parametrize(
    "condition",
    [
        {"text": {"$contains": "a"}},
        {"text": {"$icontains": "A"}},
        {"text": {"$not": {"$icontains": "z"}}},
        {"text": {"$startswith": "a"}},
        {"title": {"$icontains": "T"}},
        {"parts": {"$elemMatch": {"n": {"$gte": 0}}}},
        {"$or": [{"text": {"$contains": "a"}}, {"owner": -1}]},
    ],
)
def test_text_is_read_only_for_the_rows_that_are_left(parsed_rows, condition):
    records = [
        {"owner": row // 10, "text": f"{LONG}{row}", "title": "t", "parts": [{"n": row}]}
        for row in range(2000)
    ]
    index = Index.build(points(2000), metadata=records)
    index.update(range(0, 2000, 2), {"seen": True})
    parsed_rows.clear()
    assert index.ids(condition | {"owner": 7}).tolist() == list(range(70, 80))
    assert sum(parsed_rows) <= 15  # Five of the ten have two versions.
    parsed_rows.clear()
    assert len(index.search(points(1)[0], 20, condition, among=range(10)).ids) == 10
    assert sum(parsed_rows) <= 10


def test_a_write_keeps_the_answers_of_the_segments_that_it_left(parsed_rows):
    index = Index.build(points(1000), metadata=[{"text": f"{LONG}{n}"} for n in range(1000)])
    where = {"text": {"$icontains": "A99"}}
    assert index.count(where) == 11
    index.remove([99])
    index.update([0], {"text": "a99"})
    index.add(points(1), metadata=[{"text": f"{LONG}99"}])
    parsed_rows.clear()
    assert index.count(where) == 12
    assert sum(parsed_rows) == 1


def test_times_keep_their_order_across_zones_and_types():
    tokyo, noon = dt.timezone(dt.timedelta(hours=9)), dt.datetime(2025, 3, 1, 12, tzinfo=dt.UTC)
    ascending = [
        dt.datetime(987, 1, 1),
        dt.datetime(2025, 3, 1, 8, tzinfo=tokyo),
        dt.date(2025, 3, 1),
        np.datetime64("2025-03-01T00:00"),
        pd.Timestamp("2025-03-01 20:00", tz=tokyo),
        noon,
        dt.datetime(2025, 3, 1, 12, 0, 0, 1),
        np.datetime64("2025-03-02"),
    ]
    index = Index.build(points(8), metadata=[{"at": time} for time in ascending])
    for row, time in enumerate(ascending):
        assert index.ids({"at": {"$gte": time}}).tolist() == list(range(row, 8))
    assert index.ids({"at": noon.astimezone(tokyo)}).tolist() == [5]
    assert index.ids({"at": {"$in": np.array(["2025-03-01T12"], "M8[ns]")}}).tolist() == [5]
    assert index.metadata([2, 5]) == [
        {"at": "2025-03-01"},
        {"at": "2025-03-01T12:00:00.000000+00:00"},
    ]
    assert dt.datetime.fromisoformat(index.metadata(5)["at"]) == noon
    for missing in pd.NaT, np.datetime64("NaT", "s"):
        with pytest.raises(ValueError, match=r"row 0 .* NaT"):
            index.add(points(1), metadata=[{"at": missing}])


def test_paths_and_uuids_are_their_strings():
    key, file = uuid.UUID(int=7), PurePosixPath("/notes/a.txt")
    index = Index.build(points(2), metadata=[{"by": [key], "file": file}, {"by": str(key)}])
    assert index.metadata(0) == {"by": [str(key)], "file": "/notes/a.txt"}
    assert index.ids({"by": key}).tolist() == [0, 1]
    assert index.ids({"by": {"$in": pyarrow.array([str(key)])}}).tolist() == [0, 1]
    assert index.ids({"file": {"$startswith": file.parent}}).tolist() == [0]


def test_nesting_is_allowed_up_to_the_limit_and_refused_beyond():
    where, condition, record = {"a": 1}, {"$eq": 1}, 1
    for _ in range(100):
        where, condition, record = {"$or": [where]}, {"$not": condition}, {"a": record}
    index = Index.build(points(2), metadata=[{"a": 1}, record])
    assert index.ids(where).tolist() == index.ids({"a": condition}).tolist() == [0]
    assert index.ids({".".join("a" * 100): 1}).tolist() == [1]
    for deeper in {"$not": where}, {"a": {"$not": condition}}:
        with pytest.raises(ValueError, match="more than 100 levels"):
            index.ids(deeper)
    with pytest.raises(ValueError, match=r"row 0 .* more than 100 levels"):
        index.add(points(1), metadata=[{"a": record}])


@pytest.mark.parametrize(
    ("where", "expected"),
    [
        ({"a": 1}, [0, 1, 5]),
        ({"a": True}, [2]),
        ({"a": "1"}, [3]),
        ({"a": None}, [6]),
        ({"a": {"$ne": 1}}, [2, 3, 4, 6]),
        ({"a": {"$gt": 0}}, [0, 1, 5]),
        ({"a": np.float32(1)}, [0, 1, 5]),
        ({"a": np.True_}, [2]),
        ({"a": {"$in": np.array([7, 8])}}, [5]),
        ({"a": {"$in": {np.str_("1"), True}}}, [2, 3]),
        ({"a": {"$lt": np.inf}}, [0, 1, 5]),
        ({"$price": {"$eq": 3}}, [4]),
        ({}, [0, 1, 2, 3, 4, 5, 6]),
    ],
)
def test_values_compare_only_within_their_kind(where, expected):
    records = [{"a": 1}, {"a": 1.0}, {"a": True}, {"a": "1"}, {"$price": 3}, {"a": [7, 1]}]
    index = Index.build(points(7), metadata=[*records, {"a": None}])
    index.ids({"a": 1})  # Cached, and in Python equal to a filter on True.
    assert index.ids(where).tolist() == expected


@pytest.mark.parametrize(
    ("where", "error", "message"),
    [
        ("a = 1", TypeError, "must be a dict"),
        ({1: 1}, TypeError, "keys must be strings"),
        ({"a": {"$like": "x"}}, ValueError, r"unknown operator '\$like'"),
        ({"$nor": [{"a": 1}]}, ValueError, r"unknown operator '\$nor'"),
        ({"a": {"b": 1}}, ValueError, "for a nested key write 'a.b'"),
        ({"$not": [{"a": 1}]}, TypeError, "must be a dict"),
        ({"a": {"$exists": 1}}, TypeError, "True or False"),
        ({"a": {"$all": "xy"}}, TypeError, r"\$all on 'a' takes a list"),
        ({"a": {"$all": [[1]]}}, TypeError, "needs a string, number"),
        ({"a": {"$elemMatch": [1]}}, TypeError, "takes a condition"),
        ({"a": {"$elemMatch": {"$gt": 1, "b": 2}}}, ValueError, "unknown operator 'b'"),
        ({"a": {"$elemMatch": {"$like": 1}}}, ValueError, "unknown operator"),
        ({"a": {"$icontains": 1}}, TypeError, "takes a string"),
        ({"a": {"$contains": 1}}, TypeError, "takes a string"),
        ({"a": {"$gt": b"x"}}, TypeError, "not the bytes b'x'$"),
        ({"a": {}}, ValueError, "is empty"),
        ({"a": [1, 2]}, TypeError, r"use \$in"),
        ({"a": {"$in": "xy"}}, TypeError, "a list of values"),
        ({"a": {"$gt": None}}, TypeError, "a number or a string"),
        ({"a": float("nan")}, ValueError, "NaN"),
        ({"$or": {"a": 1}}, TypeError, "a list of filters"),
    ],
)
def test_a_bad_filter_is_refused_even_by_an_empty_index(where, error, message):
    with pytest.raises(error, match=message):
        Index().search(points(1)[0], where=where)


def test_every_query_filters_before_it_takes_the_nearest(index):
    objects, model = points(5000), Model()
    objects[::100] += 500
    for target in index, model:
        target.add(objects, range(5000), [{"far": row % 100 == 0} for row in range(5000)])
        target.remove([0, 1])
    put(10, 5000, index, model)
    query = points(1, seed=1)[0]
    among = [*range(0, 5010, 3), 3, -5, 2**70]
    for filters in (
        {"where": {"far": True}},
        {"among": among},
        {"among": among, "where": {"far": True}},
    ):
        distances, ids = model.ranking(query, **filters)
        for k in 10, 100:
            model.check_search(index, query, k, **filters)
        assert index.search(query[None], 10, **filters).ids.tolist() == [ids[:10]]
        assert [id_ for _, id_ in index.nearest(query, **filters)] == ids
        radius = distances[9] + 1e-6
        within = ids[: np.sum(distances <= radius)]
        assert index.range_search(query, radius, **filters).ids.tolist() == within
    assert index.explain(query, 1, among=[7, 8, 9]).refined <= 3
    assert len(index.search(query, among=[]).ids) == 0


@pytest.mark.parametrize("among", [[0, 1], np.arange(2)])
def test_a_repeated_filter_sees_changes_to_itself_and_to_the_index(index, among):
    model, query, where, among = Model(), points(1)[0], {"group": {"$in": [0]}}, among.copy()
    put(300, 0, index, model)
    for step in range(4):
        model.check_search(index, query, 300, where)
        model.check_search(index, query, among=among)
        if step % 2:
            where["group"]["$in"].append(step // 2 + 1)
            among[0] += 5
        else:
            put(2, 300 + step, index, model)
            for target in index, model:
                target.remove([int(among[0])])


def test_flags_are_not_taken_for_ids():
    index = Index.build(points(2))
    index.search(points(1), among=[1, 0])
    for flags in [True, False], np.array([True, False]):
        with pytest.raises(TypeError, match="bool"):
            index.search(points(1), among=flags)
