import datetime as dt
import json

import pytest

from gemini import Index

RECORDS = [
    {"source": {"site": "wiki"}, "title": "Café Müller", "at": dt.datetime(2025, 3, 1, 12)},
    {"source": {"site": "forum"}, "title": "Cats"},
    {},
]


@pytest.fixture(autouse=True)
def _index(tmp_path):
    Index.build([[0, 0], [1, 1], [2, 2]], metadata=RECORDS, path=tmp_path / "index").close()


@pytest.mark.parametrize(
    ("where", "expected"),
    [
        ('{"source.site": {"$ne": "wiki"}}', [1, 2]),
        ('{"$not": {"title": {"$exists": true}}}', [2]),
        ('{"title": {"$contains": "é M"}}', [0]),
        ('{"title": {"$startswith": "Cat"}}', [1]),
        ('{"at": {"$gte": "2025-03-01", "$lt": "2025-03-02"}}', [0]),
    ],
)
def test_every_filter_can_be_typed(run, where, expected):
    printed = run("search", "index", "0,0", "--where", where, "--format", "jsonl").out
    assert [json.loads(line)["id"] for line in printed.splitlines()] == expected


@pytest.mark.parametrize(
    ("where", "status", "message"),
    [
        ('{"$not":' * 101 + "{}" + "}" * 101, 1, "more than 100 levels"),
        ('{"$not":' * 50_000 + "{}" + "}" * 50_000, 2, "nested too deeply"),
        ('{"title": {"$contains": 1}}', 1, "takes a string"),
    ],
    ids=["deep", "too deep for JSON", "not a string"],
)
def test_a_bad_filter_is_explained(run, where, status, message):
    assert message in run("search", "index", "0,0", "--where", where, status=status).err
