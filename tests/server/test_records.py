"""Reading without a search, ids as strings, fields, several collections, tokens and CORS."""

import re

import numpy as np
import pytest

from gemini import Index
from gemini.cli import main
from gemini.media import FileIndex
from gemini.server import create_app
from tests.media.samples import write_texts
from tests.server.running import command, post, refusal, serving

BIG = 2**60
ROWS = [{"n": (7 * n) % 10, "tags": ["all", f"t{n % 3}"]} for n in range(10)]


@pytest.fixture
def index():
    return Index.build([[n, 0] for n in range(10)], ids=[BIG + n for n in range(10)], metadata=ROWS)


@pytest.fixture
def client(index):
    with serving(index, writable=True) as client:
        yield client


def ids_of(items):
    return [each["id"] for each in items]


def test_get_list_count_and_facets(client):
    assert post(client, "/get", ids=[BIG + 3, BIG], objects=True)["items"] == [
        {"id": BIG + 3, "metadata": ROWS[3], "object": [3, 0]},
        {"id": BIG, "metadata": ROWS[0], "object": [0, 0]},
    ]
    assert post(client, "/get", ids=BIG) == {"items": [{"id": BIG, "metadata": ROWS[0]}]}
    assert post(client, "/get", ids=[]) == {"items": []}
    assert "5" in refusal(client.post("/get", json={"ids": [BIG, 5]}), 404)
    where = {"n": {"$gte": 4}}
    page = post(client, "/list", where=where, order_by="n", descending=True, offset=1, limit=2)
    assert [item["metadata"]["n"] for item in page["items"]] == [8, 7]
    assert page["count"] == post(client, "/count", where=where)["count"] == 6
    assert ids_of(post(client, "/list")["items"]) == [BIG + n for n in range(10)]
    assert post(client, "/list", offset=99) == {"items": [], "count": 10}
    assert post(client, "/facets", key="tags", limit=2) == {
        "facets": [{"value": "all", "count": 10}, {"value": "t0", "count": 4}]
    }


def test_every_route_takes_and_gives_integer_ids_as_strings(client, index):
    one, two, new = str(BIG + 1), str(BIG + 2), str(BIG + 99)

    def ask(path, **body):
        return post(client, path, ids_as_strings=True, **body)

    assert ids_of(ask("/query", query=[0, 0], among=[two, BIG + 1])["hits"]) == [one, two]
    assert ids_of(ask("/query", query=[1, 0], k=1)["hits"]) == [one]
    assert ids_of(ask("/query", like=one, among=[one, two])["hits"]) == [two]
    assert ids_of(ask("/query/like", id=one, k=1)["hits"]) == [one]
    assert ids_of(ask("/get", ids=[one])["items"]) == [one]
    assert ids_of(ask("/list", offset=1, limit=1)["items"]) == [one]
    uploaded = client.post("/query/file?name=a.csv&k=1&ids_as_strings=true", content=b"1,0\n")
    assert ids_of(uploaded.json()["hits"]) == [one]
    assert post(client, "/explain", query=[0, 0], among=[one])["total"] == 1
    assert ask("/add", objects=[[5, 5]], ids=[new]) == {"ids": [new]}
    assert ask("/upsert", objects=[[2, 0]], ids=[new]) == {"ids": [new]}
    assert list(map(ids_of, ask("/duplicates")["groups"])) == [[two, new]]
    assert post(client, "/update", ids=one, metadata={"n": -1}) == {"count": 1}
    assert post(client, "/update", where={"n": -1}, drop="tags") == {"count": 1}
    assert index.metadata(BIG + 1) == {"n": -1}
    assert post(client, "/remove", ids=[one]) == {"count": 1}
    assert [BIG + n in index for n in range(3)] == [True, False, True]


def test_digits_stay_text_where_the_ids_are_text():
    with serving(Index.build([[0], [1]], ids=["7", "007"])) as client:
        assert ids_of(post(client, "/get", ids=["007", "7"])["items"]) == ["007", "7"]


def test_like_leaves_out_the_object_or_file_itself(client, index, photos):
    lists = post(client, "/query", like=[BIG, BIG + 9], k=2, offset=1)["hits"]
    assert list(map(ids_of, lists)) == [[BIG + 2, BIG + 3], [BIG + 7, BIG + 6]]
    for body in {}, {"like": BIG, "query": [0, 0]}:
        assert "either" in refusal(client.post("/query", json=body), 400)
    with serving(photos) as pictures:
        own = str(photos.parent / "photos" / "0.png")
        with_itself = ids_of(post(pictures, "/query/like", id=own, k=4)["hits"])
        with_itself.remove(own)
        assert ids_of(post(pictures, "/query", like=own, k=3)["hits"]) == with_itself


def test_fields_are_written_searched_and_weighed():
    index = Index(fields={"title": "bm25", "photo": "euclidean"})
    with serving(index, writable=True) as client:
        columns = {"title": ["red shoes", "blue hat"], "photo": [[0.0, 0.5], [3.0, 4.5]]}
        post(client, "/add", objects=columns, ids=["shoes", "hat"])
        post(client, "/add", objects=[{"title": "red hat", "photo": None}], ids=["cap"])
        query = {"title": "shoes", "photo": [3, 4.5]}
        hits = post(client, "/query", query=query, weights={"photo": 0.1})["hits"]
        assert [(hit["id"], hit["distance"], hit["distances"]) for hit in hits] == [
            ("shoes", 0.5, {"title": 0, "photo": 5}),
            ("hat", 1, {"title": 1, "photo": 0}),
        ]
        assert ids_of(post(client, "/query", query=query)["hits"]) == ["hat", "shoes"]
        lists = post(client, "/query", query=[{"title": "blue"}, {"title": "shoes"}])["hits"]
        assert list(map(ids_of, lists)) == [["hat"], ["shoes"]]
        assert ids_of(post(client, "/query", like="shoes", weights={"photo": 0})["hits"]) == ["cap"]
        assert post(client, "/explain", query=query, weights={"photo": 2})["stages"]
        (item,) = post(client, "/get", ids="hat", objects=True)["items"]
        assert item["object"] == {"title": "blue hat", "photo": [3, 4.5]}
        wrong = {"query": query, "weights": {"colour": 1}}
        assert "colour" in refusal(client.post("/query", json=wrong), 400)


def test_keywords_take_text():
    with serving(Index(metric="bm25"), writable=True) as client:
        post(client, "/add", objects=["rent is due", "the oven is hot"])
        assert ids_of(post(client, "/query", query="ovens")["hits"]) == [1]
        weighed = {"query": "oven", "weights": {"a": 1}}
        assert "named fields" in refusal(client.post("/query", json=weighed), 400)


@pytest.mark.parametrize(
    ("path", "body"),
    [
        ("/query", {"query": [0, 0], "k": None}),
        ("/query", {"query": [None, 0]}),
        ("/query", {"query": [0, 0], "where": {"n": {"$gt": None}}}),
        ("/query", {"query": [0, 0], "where": {"$and": [True]}}),
        ("/query", {"query": [0, 0], "where": {"n": {"$in": 3}}}),
        ("/add", {"objects": [[0, 0]], "ids": [BIG]}),
        ("/add", {"objects": [[0, 0]], "ids": ["text"]}),
        ("/remove", {}),
        ("/update", {"metadata": {"n": 1}}),
    ],
)
def test_errors_do_not_speak_python(client, path, body):
    message = refusal(client.post(path, json=body), 400)
    assert not re.search(r"None|True|False|\bdict\b|\bstr\b|`nearest`|`upsert`|\w=", message)


def test_errors_quote_the_clients_text_as_it_was():
    with serving(Index.build([[0]], ids=["a"])) as client:
        assert "'None True'" in refusal(client.post("/get", json={"ids": "None True"}), 404)


def test_several_collections(tmp_path, capsys):
    Index.build([[0], [1]], path=tmp_path / "points.gemini").close()
    Index.build(["cat"], "levenshtein", path=tmp_path / "my words").close()
    paths = tmp_path / "points.gemini", tmp_path / "my words"
    with command(*paths, "--writable", GEMINI_SEARCH_READ_TOKEN="look") as (_, client):
        for path in "/collections", "/collections/points/info", "/page/about":
            refusal(client.get(path), 401)
        assert client.get("/health").json() == {"status": "ok"}
        client.headers["authorization"] = "Bearer look"
        assert client.get("/collections").json()["collections"] == [
            {"name": "points", "count": 2},
            {"name": "my words", "count": 1},
        ]
        assert post(client, "/collections/my words/query", query="cot")["hits"][0]["distance"] == 1
        assert post(client, "/collections/points/count") == {"count": 2}
        refusal(client.post("/collections/points/remove", json={"ids": 0}), 403)
        assert "'other'" in refusal(client.post("/collections/other/count"), 404)
        assert client.get("/collections/points").headers["location"] == "./points/"
    assert main(["serve", str(paths[0]), str(tmp_path / "b" / "points")]) == 1
    assert "two collections" in capsys.readouterr().err


def test_a_read_only_token_reads_and_cannot_write(index):
    with serving(index, writable=True, token="all", read_token="look") as client:
        client.headers["authorization"] = "Bearer look"
        assert post(client, "/count") == {"count": 10}
        for path in "/add", "/upsert", "/update", "/remove":
            assert "token is read-only" in refusal(client.post(path, json={"ids": BIG}), 403)
        client.headers["authorization"] = "Bearer all"
        assert post(client, "/remove", ids=BIG) == {"count": 1}


def test_only_the_listed_origins_may_ask(index):
    def headers(origin):
        return {"origin": origin, "sec-fetch-site": "cross-site"}

    allowed = "http://app.test:3000"
    with serving(index, token="secret", cors_origins=[allowed]) as client:
        asks = {"access-control-request-method": "POST"}
        asks["access-control-request-headers"] = "authorization, content-type"
        assert client.options("/query", headers=headers(allowed) | asks).status_code == 200
        refused = client.post("/count", headers=headers(allowed))
        assert (refused.status_code, refused.headers["access-control-allow-origin"]) == (
            401,
            allowed,
        )
        client.headers["authorization"] = "Bearer secret"
        assert client.post("/count", headers=headers(allowed)).json() == {"count": 10}
        other = client.post("/count", headers=headers("http://app.test:3001"))
        assert other.status_code == 403
        assert "access-control-allow-origin" not in other.headers
    for origin in "*", "app.test", "http://app.test/path":
        with pytest.raises(ValueError, match="origin"):
            create_app(index, cors_origins=[origin])


def test_documents_with_a_model_are_weighed_by_words_and_meaning(tmp_path):
    def model(texts):
        return np.array([[text.count(letter) + 0.1 for letter in "aeiou"] for text in texts])

    folder = write_texts(tmp_path, {"a.txt": "banana salad moon", "o.txt": "good wool"})
    files = FileIndex.build(None, folder, model=model)
    with serving(files) as client:
        for weights, first in ({"words": 1}, "a.txt"), ({"words": 0.01}, "o.txt"):
            hits = post(client, "/query", query="moon", weights=weights)["hits"]
            assert hits[0]["metadata"]["name"] == first
            matches = files.search("moon", weights=weights)
            assert [hit["distances"] for hit in hits] == [match.distances for match in matches]
        assert ids_of(post(client, "/query", like=hits[0]["id"])["hits"]) == [hits[1]["id"]]
        assert 'class="shares"' in post(client, "/page/search", text="moon")["html"]
