"""The JSON routes over an `Index`."""

import json
from contextlib import closing
from http.client import HTTPConnection

import numpy as np
import pytest
import scipy.sparse
from starlette.applications import Starlette

from gemini import Index
from gemini.server import create_app, limits
from tests.server.running import post, refusal, running, serving

POINTS = np.random.default_rng(0).standard_normal((300, 6))
RECORDS = [{"row": row, "doc": row % 7} for row in range(len(POINTS))]


@pytest.fixture(scope="module")
def index():
    return Index.build(POINTS, metadata=RECORDS)


@pytest.fixture(scope="module")
def client(index):
    with serving(index) as client:
        yield client


def test_hits_are_those_of_a_scan(client):
    distances = np.linalg.norm(POINTS - 0.25, axis=1)
    rows = np.argsort(distances)[:10]
    assert post(client, "/query", query=[0.25] * 6) == {
        "hits": [
            {"id": row, "distance": pytest.approx(distances[row]), "metadata": RECORDS[row]}
            for row in rows
        ]
    }


@pytest.mark.parametrize(
    "arguments",
    [
        {"k": 300},
        {"k": None, "radius": 2.0},
        {"k": 5, "radius": 1.2},
        {"k": None, "radius": 0},
        {"where": {"doc": {"$gte": 5}}, "offset": 3},
        {"among": [4, 5, 6, 1000]},
        {"group_by": "doc", "k": 4},
        {"objects": True, "k": 2},
    ],
    ids=str,
)
def test_every_argument_of_query_gives_what_the_library_does(client, index, arguments, monkeypatch):
    monkeypatch.setattr("gemini.search.query._PAIRS_AT_ONCE", 400)
    batch = np.vstack([POINTS[:2], POINTS[2:5] + 0.1]).tolist()
    fields = ["id", "distance", "metadata", *["object"] * ("objects" in arguments)]
    expected = [
        [dict(zip(fields, [*hit[:3], np.asarray(hit[3]).tolist()], strict=False)) for hit in hits]
        for hits in index.query(batch, **arguments)
    ]
    assert any(expected)
    assert post(client, "/query", query=batch, **arguments)["hits"] == expected
    assert post(client, "/query", query=batch[:1], **arguments)["hits"] == expected[:1]
    assert post(client, "/query", query=batch[0], **arguments)["hits"] == expected[0]


def test_info_health_like_and_explain(client, index):
    assert client.get("/info").json() == index.info()
    assert client.get("/health").json() == {"status": "ok"}
    assert post(client, "/query", query=[]) == {"hits": []}
    by_value = post(client, "/query", query=POINTS[7].tolist(), group_by="doc")
    assert post(client, "/query/like", id=7, group_by="doc") == by_value
    funnel = post(client, "/explain", query=[0] * 6, k=3, where={"doc": 0})
    assert (funnel["total"], funnel["stages"][-1]["left"]) == (43, 3)


SPARSE = {"indices": [1, 900], "values": [3.0, 4.0], "width": 1000}


@pytest.mark.parametrize(
    ("metric", "objects", "query", "distances"),
    [
        ("levenshtein", ["kitten", "/etc/hostname"], "/etc/hostnames", [1, 11]),
        ("jaccard", [["a"], ["b"]], ["a", "c"], [0.5, 1]),
        ("hamming", [[True, False, True], [False] * 3], [True] * 3, [1, 3]),
        ("euclidean", [SPARSE, SPARSE | {"indices": [2, 3]}], SPARSE, [0, 50**0.5]),
    ],
)
def test_every_form_of_object_goes_in_and_comes_back(metric, objects, query, distances):
    with serving(Index(metric), writable=True) as client:
        assert post(client, "/add", objects=objects) == {"ids": [0, 1]}
        hits = post(client, "/query", query=query, objects=True)["hits"]
        assert [hit["distance"] for hit in hits] == pytest.approx(distances)
        assert sorted(json.dumps(hit["object"]) for hit in hits) == sorted(map(json.dumps, objects))
        assert post(client, "/page/search", like="0")["status"].startswith("1 found")


def test_a_sparse_index_takes_dense_queries_too():
    with serving(Index.build(scipy.sparse.eye_array(3, format="csr"))) as client:
        assert post(client, "/query", query=[0, 1, 0], k=1)["hits"][0]["id"] == 1


def test_writes(tmp_path):
    Index(path=tmp_path / "i").close()
    with serving(tmp_path / "i", writable=True) as client:
        added = post(
            client, "/add", objects=[[0, 0], [1, 1]], ids=["a", "b"], metadata=[{"n": 1}, {}]
        )
        assert added == {"ids": ["a", "b"]}
        assert post(client, "/upsert", objects=[[2, 2], [3, 3]], ids=["b", "c"])["ids"] == [
            "b",
            "c",
        ]
        assert post(client, "/update", ids=["a", "b"], metadata={"m": 2}, drop="n") == {"count": 2}
        assert post(client, "/remove", ids=["c", "x"], missing_ok=True) == {"count": 1}
        assert "'x'" in refusal(client.post("/remove", json={"ids": ["a", "x"]}), 404)
        assert "where" in refusal(client.post("/remove", json={}), 400)
        assert "row 1" in refusal(client.post("/add", json={"objects": [[5, 5], [6]]}), 400)
        assert "'a'" in refusal(client.post("/add", json={"objects": [[5, 5]], "ids": ["a"]}), 400)
    with Index.open(tmp_path / "i") as stored:
        items = [(id_, vector.tolist(), record) for id_, vector, record in stored.items()]
    assert items == [("a", [0, 0], {"m": 2}), ("b", [2, 2], {"m": 2})]


def test_float32_vectors_stay_narrow_and_others_are_never_rounded():
    index = Index.build(POINTS.astype(np.float32))
    with serving(index, writable=True) as client:
        post(client, "/add", objects=POINTS[:2].astype(np.float32).tolist())
        assert index.get([0, 300]).dtype == np.float32
        post(client, "/add", objects=[[0.1] * 5 + [1e200]])
        assert index.get(302).tolist() == [0.1] * 5 + [1e200]


def test_large_integers_and_awkward_text_survive():
    record = {"n": 2**63 - 1, "text": '\u2028"\\\0\U0001f600'}
    with serving(Index(), writable=True) as client:
        post(client, "/add", objects=[[1]], ids=[2**63 - 1], metadata=[record])
        hit = {"id": 2**63 - 1, "distance": 0, "metadata": record}
        assert post(client, "/query", query=[1]) == {"hits": [hit]}


@pytest.mark.parametrize("path", ["/add", "/upsert", "/update", "/remove"])
def test_it_is_read_only_by_default(client, index, path):
    body = {"ids": [1]} | ({"objects": [[0] * 6]} if path in ("/add", "/upsert") else {})
    assert "--writable" in refusal(client.post(path, json=body), 403)
    assert len(index) == len(POINTS)


def test_a_locked_collection_says_so(tmp_path):
    with (
        Index(path=tmp_path / "i", lock_timeout=0) as index,
        Index.open(tmp_path / "i") as other,
        serving(index, writable=True) as client,
        other.transaction(),
    ):
        refusal(client.post("/add", json={"objects": [[1]]}), 423)


Q = '"query": [0, 0, 0, 0, 0, 0]'


@pytest.mark.parametrize(
    ("body", "cause"),
    [
        ("", "query"),
        ("{", "truncated"),
        ("[]", "object"),
        (b'{"query": "\xff"}', "UTF-8"),
        ('{"query": null}', "null"),
        ('{"query": [1, 2]}', "2 values, but 6"),
        ('{"query": [NaN, 0, 0, 0, 0, 0]}', "malformed"),
        ('{"query": [1e999, 0, 0, 0, 0, 0]}', "range"),
        ('{"query": [1e301, 0, 0, 0, 0, 0]}', "finite"),
        ('{"query": [null, 0, 0, 0, 0, 0]}', "null"),
        ('{"query": "words"}', "numbers"),
        ('{"query": {"indices": [9], "values": [1], "width": 6}}', "9"),
        ('{"query": {"a": 1}}', "sparse"),
        ('{"query": ' + "[" * 100_000 + "]" * 100_000 + "}", "nested"),
        ('{"query": "' + "x" * 100_000 + '"}', "numbers"),
        (f'{{{Q}, "top_k": 3}}', "top_k"),
        (f'{{{Q}, "k": 0}}', "`k`"),
        (f'{{{Q}, "k": true}}', "`k`"),
        (f'{{{Q}, "k": 10001}}', "10000"),
        (f'{{{Q}, "k": null}}', "radius"),
        (f'{{{Q}, "radius": -1}}', "radius"),
        (f'{{{Q}, "where": {{"a": {{"$near": 1}}}}}}', "$near"),
    ],
    ids=lambda value: repr(value)[:40],
)
def test_bad_input_is_named(client, body, cause):
    message = refusal(client.post("/query", content=body), 400)
    assert cause in message
    assert len(message) < 1100


def test_unknown_routes_and_methods_are_json_errors(client):
    refusal(client.get("/nowhere"), 404)
    refusal(response := client.get("/query"), 405)
    assert response.headers["allow"] == "POST"
    refusal(client.post("/query/like", json={"id": 1000}), 404)


def test_a_fault_of_the_server_is_logged_and_not_shown(client, monkeypatch, caplog):
    def fail(*_):
        raise RuntimeError("a secret")

    monkeypatch.setattr("gemini.search.query.locate", fail)
    assert "secret" not in refusal(client.post("/query", json={"query": [0] * 6}), 500)
    assert "a secret" in caplog.text


@pytest.mark.parametrize(
    ("limit", "value", "path", "within", "beyond"),
    [
        ("QUERIES", 3, "/query", {"query": [[0] * 6] * 3}, {"query": [[0] * 6] * 4}),
        ("HITS", 20, "/query", {"query": [[0] * 6] * 2}, {"query": [[0] * 6] * 2, "offset": 1}),
        ("HITS", 300, "/query", {"k": 10_000}, {"query": [[0] * 6] * 2, "k": None, "radius": 99}),
        ("ANSWER_BYTES", 1000, "/query", {"k": 10}, {"k": 10, "objects": True}),
        ("BODY_BYTES", 100, "/query", {}, {"among": list(range(50))}),
        ("PAIRS", 1000, "/duplicates", {"radius": 0.8}, {"radius": 99}),
    ],
)
def test_limits(client, monkeypatch, limit, value, path, within, beyond):
    monkeypatch.setattr(limits, limit, value)
    base = {"query": [0] * 6} if path == "/query" else {}
    post(client, path, **base | within)
    assert f"limit of {value:,}" in refusal(client.post(path, json=base | beyond), 413)


def test_a_body_that_is_declared_too_large_is_refused_before_it_is_sent(client):
    with closing(HTTPConnection("127.0.0.1", client.base_url.port, timeout=60)) as connection:
        connection.request("POST", "/query", headers={"Content-Length": limits.BODY_BYTES + 1})
        assert connection.getresponse().status == 413


def test_a_body_of_undeclared_length_is_limited_too(client, monkeypatch):
    monkeypatch.setattr(limits, "BODY_BYTES", 100)
    refusal(client.post("/query", content=iter([b" " * 60] * 2)), 413)


def test_it_can_be_mounted_and_leaves_the_callers_index_open(index):
    site = Starlette()
    site.mount("/search", create_app(index, token="secret"))
    with running(site) as client:
        refusal(client.get("/search/info"), 401)
        assert client.get("/search/").headers["content-type"].startswith("text/html")
        assert client.get("/search/openapi.json").json()["servers"] == [{"url": "/search"}]
        client.headers["authorization"] = "Bearer secret"
        assert len(post(client, "/search/query", query=[0] * 6)["hits"]) == 10
    with serving(index):
        pass
    assert len(index) == len(POINTS)
