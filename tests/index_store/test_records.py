"""SQL rows and data frames as metadata, and the types that they hold."""

import collections
import datetime as dt
import enum
import ipaddress
import json
import math
import sqlite3
from contextlib import closing
from decimal import Decimal

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest

from gemini import Index
from tests.index_store.model import points

State = enum.Enum("State", {"LIVE": "live", "SINCE": dt.date(2025, 3, 1)})
Right = enum.Flag("Right", ["READ", "WRITE"])
TOKYO = dt.timezone(dt.timedelta(hours=9))


def stored(metadata, count=1):
    return Index.build(points(count), metadata=metadata).metadata(range(count))


@pytest.mark.parametrize(
    ("value", "expected"),
    [
        (Decimal("9.99"), 9.99),
        (Decimal("100.00"), 100.0),
        (Decimal("7"), 7),
        (Decimal("12345678901234567890123456789012345.00"), 12345678901234567890123456789012345),
        (Decimal("9007199254740993.0"), 2**53 + 1),
        (State.LIVE, "live"),
        (State.SINCE, "2025-03-01"),
        (Right.READ | Right.WRITE, 3),
        (dt.time(9, 30), "09:30:00.000000"),
        (dt.time(8, 30, tzinfo=TOKYO), "23:30:00.000000"),
        (dt.timedelta(minutes=1, microseconds=5), 60.000005),
        (pd.Timedelta(minutes=1, microseconds=5), 60.000005),
        (np.timedelta64(60_000_005_000, "ns"), 60.000005),
        (ipaddress.ip_interface("10.0.0.1/8"), "10.0.0.1/8"),
        (pd.NA, None),
    ],
    ids=repr,
)
def test_a_value_converts_alike_in_metadata_updates_and_filters(value, expected):
    index = Index.build(points(3), metadata=[{"a": value}, {}, {"a": "other"}])
    index.update(1, {"a": [value]})
    assert json.dumps(index.metadata([0, 1])) == json.dumps([{"a": expected}, {"a": [expected]}])
    for condition in value, expected, {"$in": [value]}, {"$in": {value}}:
        assert index.ids({"a": condition}).tolist() == [0, 1]


@pytest.mark.parametrize(
    "ascending",
    [
        [Decimal("-1"), Decimal("9.99"), 20, Decimal("100.00")],
        [dt.time(0), dt.time(10, tzinfo=TOKYO), dt.time(9, 30), dt.time(9, 30, 0, 1)],
        [dt.timedelta(-1), np.timedelta64(9, "s"), pd.Timedelta("10s"), np.timedelta64(1, "D")],
    ],
)
def test_converted_values_keep_their_order(ascending):
    index = Index.build(points(4), metadata=[{"a": value} for value in ascending])
    for row, value in enumerate(ascending):
        assert index.ids({"a": {"$gte": value}}).tolist() == list(range(row, 4))


def test_a_set_is_a_sorted_list():
    given = {"tags": {"b", "a", State.LIVE}, "mixed": frozenset({10, 9.5, None, "x", True, (1,)})}
    assert stored(given) == [{"tags": ["a", "b", "live"], "mixed": [True, [1], None, 9.5, 10, "x"]}]


@pytest.mark.parametrize(
    ("value", "message"),
    [
        (Decimal("NaN"), "NaN or infinity.* use None"),
        (Decimal("1e999999"), "NaN or infinity"),
        (np.timedelta64("NaT", "s"), "NaT"),
        (np.timedelta64(1, "M"), "no fixed number of seconds"),
    ],
)
def test_what_is_no_number_is_refused_in_a_dict(value, message):
    with pytest.raises(ValueError, match=f"row 1 .*{message}"):
        stored([{}, {"a": value}], 2)


@pytest.mark.parametrize(
    "convert",
    [
        lambda table: table,
        lambda table: table.to_pandas(),
        lambda table: table.to_pandas(types_mapper=pd.ArrowDtype),
        lambda table: table.to_pandas().convert_dtypes(),
        lambda table: [row for _, row in table.to_pandas().iterrows()],
        lambda table: table.to_pandas().itertuples(index=False),
        pl.from_arrow,
    ],
    ids=["Arrow", "pandas", "pandas on Arrow", "nullable", "pandas rows", "tuples", "Polars"],
)
def test_every_kind_of_table_gives_the_same_dicts(convert):
    table = pa.table(
        {
            "count": [1, None],
            "weight": [0.5, math.nan],
            "name": ["a", None],
            "sold": [False, None],
            "price": [Decimal("9.99"), None],
            "at": [dt.datetime(2025, 3, 1, 12, tzinfo=dt.UTC), None],
            "day": [dt.date(2025, 3, 1), None],
            "opens": [dt.time(9, 30), None],
            "took": [dt.timedelta(seconds=90), None],
            "sizes": [[1.5, None, math.nan], None],
            "maker": [{"name": "x", "rating": math.nan}, None],
            "tags": [["a"], []],
        }
    )
    filled = {
        "count": 1,
        "weight": 0.5,
        "name": "a",
        "sold": False,
        "price": 9.99,
        "at": "2025-03-01T12:00:00.000000+00:00",
        "day": "2025-03-01",
        "opens": "09:30:00.000000",
        "took": 90.0,
        "sizes": [1.5, None, None],
        "maker": {"name": "x", "rating": None},
        "tags": ["a"],
    }
    assert stored(convert(table), 2) == [filled, {"tags": []}]


def test_other_forms_of_rows_and_columns():
    expected = [{"a": 1, "b": 0.5}, {"a": 2}]
    array = np.array([(1, 0.5), (2, np.nan)], [("a", "i4"), ("b", "f4")])
    assert stored(array, 2) == stored(array.view(np.recarray), 2) == expected
    assert stored(pd.Series(expected, index=["x", "y"]), 2) == expected
    assert stored(pd.DataFrame(expected).iloc[1]) == expected[1:]
    assert stored(pd.DataFrame(index=range(2)), 2) == [{}, {}]
    assert stored(collections.namedtuple("Row", "a columns")(1, 2)) == [{"a": 1, "columns": 2}]
    assert stored(pd.DataFrame({"keys": [1], "to_dicts": [2]})) == [{"keys": 1, "to_dicts": 2}]


def test_a_frames_row_may_hold_nothing_or_only_dicts():
    frame = pd.DataFrame({"a": [1.5, None, None], "b": [None, None, {"c": 1}]})
    assert stored([row for _, row in frame.iterrows()], 3) == [{"a": 1.5}, {}, {"b": {"c": 1}}]


def test_sql_rows_are_records():
    query = "SELECT 1 AS a, NULL AS b UNION SELECT 2, 'x'"
    expected = [{"a": 1, "b": None}, {"a": 2, "b": "x"}]
    with closing(sqlite3.connect(":memory:")) as connection:
        with pytest.raises(TypeError, match=r"row 0 .* rows that name their columns"):
            stored(connection.execute(query), 2)
        connection.row_factory = sqlite3.Row
        assert stored(connection.execute(query), 2) == expected
        index = Index.build(points(2))
        index.update([0, 1], connection.execute(query).fetchone())
        assert index.metadata([0, 1]) == [expected[0]] * 2
        with pytest.raises(ValueError, match="two columns of one name: 'id'"):
            stored(connection.execute("SELECT 1 AS id, 2 AS id"))


def test_two_columns_of_one_name_are_refused():
    for table in pd.DataFrame([[1, 2]], columns=["a", "a"]), pa.table([[1], [2]], ["a", "a"]):
        with pytest.raises(ValueError, match="two columns of one name: 'a'"):
            stored(table)
