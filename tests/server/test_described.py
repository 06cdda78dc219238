"""Queries that a collection's kind must turn into objects before the engine sees them."""

import pytest

from gemini.media import FileIndex
from tests.server.running import post, refusal, serving


@pytest.fixture(scope="module")
def client(tmp_path_factory):
    table = tmp_path_factory.mktemp("described") / "towns.csv"
    table.write_text("town,x,y\nAyr,0,0\nEly,2000,2\n")
    with serving(FileIndex.build(None, table, id_column="town", standardize=True)) as client:
        yield client


def test_hits_bring_their_stored_objects(client):
    hits = post(client, "/query", query=[2000, 2], objects=True)["hits"]
    assert [(hit["id"], hit["object"]) for hit in hits] == [("Ely", [1, 1]), ("Ayr", [-1, -1])]
    (hit,) = post(client, "/query", query=[2000, 2], among=["Ayr"])["hits"]
    assert (hit["id"], "object" in hit) == ("Ayr", False)


@pytest.mark.parametrize("bad", [[1, None], [1, True], [1, [2]], [1, 2, 3], 7], ids=str)
def test_a_bad_row_of_a_batch_is_named(client, bad):
    assert "query[1]" in refusal(client.post("/query", json={"query": [[0, 0], bad]}), 400)
