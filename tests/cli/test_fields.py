"""The commands on an index that a program built with BM25, a model or fields."""

import json

import pytest

from gemini import Field, Index
from gemini.embeddings import Pivots
from gemini.metrics import BM25
from gemini.neighbors import NearestNeighbors

TEXTS = ["a cat sleeps", "the rent is due", "a cat hunts mice"]
FIELDS = {"words": "bm25", "meaning": Field("cosine", "wordllama"), "size": "euclidean"}
BY_FIELD = {"words": TEXTS, "meaning": TEXTS, "size": [[1], [2], None]}


def lines(printed):
    return [json.loads(line) for line in printed.out.splitlines()]


def hits(printed):
    return [(each["id"], each["distance"], each.get("distances", {})) for each in lines(printed)]


def answer(index, query, **options):
    return [(hit.id, hit.distance, hit.distances) for hit in index.query(query, **options)]


@pytest.mark.parametrize(
    ("options", "objects", "query"),
    [
        ({"metric": "bm25"}, TEXTS, "cats"),
        ({"model": "wordllama"}, TEXTS, "cats"),
        ({"fields": FIELDS}, BY_FIELD, {"words": "cats", "meaning": "cats"}),
    ],
)
def test_every_command_works_or_says_why_not(run, tmp_path, options, objects, query):
    with Index.build(objects, path="i", **options) as index:
        expected = answer(index, query)
        like_first = answer(index, index.get(0))
    assert lines(run("info", "i", "--format", "jsonl"))[0]["count"] == 3
    run("verify", "i")
    run("compact", "i")
    run("salvage", "i", "new")
    for name in "i", "new":
        found = run("search", name, "cats", "--format", "jsonl", "--explain", "--html", "a.html")
        assert hits(found) == expected
    assert "a cat sleeps" in (tmp_path / "a.html").read_text()
    assert hits(run("search", "i", 0, "--stored", "--format", "jsonl")) == like_first
    (tmp_path / "a.txt").write_text("cat")
    for command in "add", "search":
        assert "reads no files" in run(command, "i", "a.txt", status=1).err
    run("remove", "i", 1)
    assert lines(run("info", "i", "--format", "jsonl"))[0]["count"] == 2


def test_a_query_by_field_is_json(run):
    query = {"words": "cat", "size": [2]}
    with Index.build(BY_FIELD, path="i", fields=FIELDS) as index:
        expected = answer(index, query, weights={"size": 3})
    found = run("search", "i", json.dumps(query), "--weights", "size=3", "--format", "jsonl")
    assert hits(found) == expected
    assert "must be JSON" in run("search", "i", "{size", status=1).err
    Index.build({"size": [[1]]}, path="j", fields={"size": "euclidean"}).close()
    assert "no field takes text" in run("search", "j", "cat", status=1).err


def test_bm25_is_refused_where_it_has_no_meaning(run, tmp_path):
    Index.build(TEXTS, "bm25", path="i").close()
    assert "below 0" in run("duplicates", "i", status=1).err
    (tmp_path / "a.txt").write_text("cat")
    (tmp_path / "a.csv").write_text("1,2\n3,4\n")
    assert "BM25" in run("evaluate", "a.txt", "--metric", "bm25", status=1).err
    assert "BM25" in run("build", "j", "a.csv", "--metric", "bm25", status=1).err
    with pytest.raises(ValueError, match="BM25"):
        Pivots(1).fit(TEXTS, metric="bm25")
    with pytest.raises(ValueError, match="BM25"):
        NearestNeighbors(metric=BM25()).fit([[1, 2]])
