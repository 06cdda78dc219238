"""The command line, the server and LangChain take a URL."""

import pytest
from langchain_core.embeddings import DeterministicFakeEmbedding
from starlette.testclient import TestClient

from gemini import Database, Index
from gemini.cli import main
from gemini.integrations.langchain import GeminiVectorStore
from gemini.server import create_app, listener
from tests.support.databases import PASSWORD


def test_the_command_line(url, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(listener, "run", lambda app, socket, announce, *_: announce())
    (tmp_path / "points.csv").write_text("x,y\n0,0\n3,4\n")
    (tmp_path / "bad.csv").write_text("")
    place = f"{url}#points"
    assert main(["build", place, "bad.csv"]) != 0
    assert main(["build", place, "points.csv"]) == 0
    for command, *others in ["info"], ["verify"], ["compact"], ["search", "0,0"]:
        assert main([command, place, *others]) == 0
    assert main(["serve", place, f"{url}#new", "--create", "euclidean", "--port", "0"]) == 0
    for words in ["salvage", place, "copy"], ["info", f"{url}#no"]:
        assert main(words) != 0
    for words in ["info", "x", place], [place]:
        with pytest.raises(SystemExit):
            main(words)
    printed = "".join(capsys.readouterr())
    assert "#points is intact" in printed
    assert PASSWORD not in printed
    assert len(Index.open(place)) == 2


@pytest.mark.parametrize("url", ["postgresql"], indirect=True)
def test_two_servers_share_an_index_and_outlive_its_replacement(url):
    Index(path=url).close()
    base = {"base_url": "http://127.0.0.1"}
    with (
        TestClient(create_app(url, writable=True), **base) as first,
        TestClient(create_app(Database(url)), **base) as second,
    ):
        first.post("/add", json={"objects": [[0, 0], [3, 4]]}).raise_for_status()
        assert second.post("/count", json={}).json() == {"count": 2}
        Database(url).drop()
        Index.build([[1, 1]], path=url).close()
        assert second.post("/count", json={}).json() == {"count": 1}


def test_langchain(url):
    embedding = DeterministicFakeEmbedding(size=8)
    GeminiVectorStore(embedding, path=url).add_texts(["bread", "sky"])
    found = GeminiVectorStore(embedding, path=Database(url)).similarity_search("sky", k=1)
    assert [document.page_content for document in found] == ["sky"]
