"""The JSON routes over collections of files and of series."""

import html
import io
import json
import re
import tempfile
import zipfile

import av
import numpy as np
import pytest
import soundfile

from gemini import SeriesIndex
from gemini.media import FileIndex
from gemini.server import limits
from tests.media.samples import tune, write_texts
from tests.server.running import post, refusal, serving


def upload(client, name, content, **arguments):
    params = {key: json.dumps(value) for key, value in arguments.items()} | {"name": name}
    return client.post("/query/file", params=params, content=content)


def pairs(hits):
    return [(hit["id"], hit["distance"], hit.get("offset")) for hit in hits]


def found(path, *queries, **arguments):
    with FileIndex.open(path, read_only=True) as files:
        return [(m.id, m.distance, m.offset) for m in files.search(*queries, **arguments)]


@pytest.fixture(scope="module")
def photo_client(photos):
    with serving(photos, writable=True) as client:
        yield client


@pytest.fixture(scope="module")
def note_client(notes):
    with serving(notes) as client:
        yield client


def test_an_upload_finds_what_its_file_does(photos, photo_client, tmp_path, monkeypatch):
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path))
    file = photos.parent / "photos" / "3.png"
    expected, where = found(photos, file), {"suffix": ".jpg"}

    def hits(**arguments):
        return upload(photo_client, "../../a b.PNG", file.read_bytes(), **arguments).json()["hits"]

    assert pairs(hits()) == expected
    assert {hit["query"] for hit in hits()} == {"../../a b.PNG"}
    assert pairs(hits(k=2, offset=1)) == expected[1:3]
    assert pairs(hits(k=None, radius=expected[3][1])) == expected[:4]
    assert pairs(hits(k=8, radius=expected[3][1])) == expected[:4]
    assert pairs(hits(where=where)) == found(photos, file, where=where)
    assert pairs(post(photo_client, "/query/like", id=str(file))["hits"]) == expected
    assert list(tmp_path.iterdir()) == []


def test_a_bad_upload_is_refused_by_its_own_name(photo_client, tmp_path, monkeypatch):
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path))
    for content in b"", b"no picture":
        message = refusal(upload(photo_client, "holiday.jpg", content), 400)
        assert message.startswith("holiday.jpg: ")
        assert str(tmp_path) not in message
    assert "name" in refusal(photo_client.post("/query/file", content=b"x"), 400)
    assert "JSON" in refusal(photo_client.post("/query/file?name=a&k=ten", content=b"x"), 400)
    assert "body" in refusal(photo_client.post("/query/file", files={"file": b"x"}), 415)
    monkeypatch.setattr(limits, "UPLOAD_BYTES", 10)
    refusal(upload(photo_client, "a.jpg", iter([b"x" * 8] * 2)), 413)
    assert list(tmp_path.iterdir()) == []


def test_duplicates_and_info(photos, photo_client):
    (group,) = post(photo_client, "/duplicates")["groups"]
    assert {hit["metadata"]["name"] for hit in group} == {"0.png", "0 copy.png", "0 small.jpg"}
    with FileIndex.open(photos, read_only=True) as files:
        assert photo_client.get("/info").json() == files.info()


def test_a_collection_of_files_takes_no_writes(photo_client):
    for path, body in ("/add", {"objects": [[0]], "ids": ["/a"]}), ("/remove", {"where": {}}):
        assert "made from files" in refusal(photo_client.post(path, json=body), 403)


def test_words_are_a_query_and_a_list_of_them_a_batch(notes, note_client):
    assert pairs(post(note_client, "/query", query="hot oven")["hits"]) == found(notes, "hot oven")
    batch = post(note_client, "/query", query=["galaxy", "dough"], k=1, group_by="suffix")["hits"]
    assert [hit["metadata"]["name"] for (hit,) in batch] == ["sky.txt", "bread.txt"]
    assert post(note_client, "/explain", query="galaxy")["total"] == 5


@pytest.mark.filterwarnings("ignore::gemini.media.ReadingWarning")
def test_text_is_never_taken_for_a_path(photos, photo_client, notes, note_client, tmp_path):
    outside = write_texts(tmp_path, {"x.txt": "spiral galaxy telescope"}) / "x.txt"
    hits = post(note_client, "/query", query=str(outside))["hits"]
    assert pairs(hits) == found(notes, str(outside), typed=True) != found(notes, outside)
    refusal(note_client.post("/query/like", json={"id": str(outside)}), 404)
    inside = str(photos.parent / "photos" / "3.png")
    assert "must be a file" in refusal(photo_client.post("/query", json={"query": inside}), 400)


def test_only_the_collections_files_are_sent(photos, photo_client):
    file = photos.parent / "photos" / "3.png"
    response = photo_client.get("/file", params={"id": str(file)})
    assert (response.content, response.headers["content-type"]) == (file.read_bytes(), "image/png")
    part = photo_client.get("/file", params={"id": str(file)}, headers={"range": "bytes=1-3"})
    assert (part.status_code, part.content) == (206, b"PNG")
    for range_, status in ("bytes=9999999-", 416), ("bytes=x", 400):
        headers = {"range": range_}
        refusal(photo_client.get("/file", params={"id": str(file)}, headers=headers), status)
    others = [__file__, f"{file.parent}/../photos/3.png", str(file.parent), "3.png", "", "\0"]
    for path in "/file", "/page/clip":
        for other in others:
            refusal(photo_client.get(path, params={"id": other}), 404)


def test_a_file_that_could_run_is_only_a_download(notes, note_client):
    headers = note_client.get("/file", params={"id": f"{notes.parent}/notes/page.html"}).headers
    assert headers["content-type"] == "application/octet-stream"
    assert headers["content-disposition"].startswith("attachment")
    assert headers["x-content-type-options"] == "nosniff"


def test_a_file_that_has_gone_is_said_to_have(tmp_path):
    folder = write_texts(tmp_path, {"a.txt": "apples", "b.txt": "pears"})
    with serving(FileIndex.build(None, folder)) as client:
        (folder / "a.txt").unlink()
        assert "moved" in refusal(client.get("/file", params={"id": str(folder / "a.txt")}), 404)
        assert "has been moved" in post(client, "/page/search", text="apples")["html"]


def test_a_link_on_the_page_opens_only_its_own_file(notes):
    with serving(notes, token="secret") as client:
        token = {"authorization": "Bearer secret"}
        shown = client.post("/page/search", json={"text": "galaxy", "k": 1}, headers=token).json()
        link = html.unescape(re.search(r'href="(file\?[^"]*)"', shown["html"])[1])
        assert "secret" not in link
        assert client.get(link).text.startswith("The telescope")
        refusal(client.get(link.replace("sky.txt", "bread.txt")), 401)
        refusal(client.get(link.replace("file?", "info?")), 401)


def test_a_clip_finds_its_second_and_an_excerpt_starts_there(music):
    clip = io.BytesIO()
    soundfile.write(clip, tune(2, 16_000, 5, 4), 16_000, format="WAV")
    with serving(music) as client:
        (hit,) = upload(client, "clip.wav", clip.getvalue(), k=1).json()["hits"]
        assert (hit["metadata"]["name"], hit["offset"]) == ("2.aiff", pytest.approx(5, abs=0.05))
        excerpt = client.get("/page/clip", params={"id": hit["id"], "start": 5}).content
        with av.open(io.BytesIO(excerpt)) as container:
            assert container.duration / 1e6 == pytest.approx(7, abs=0.3)
        (again,) = upload(client, "clip.webm", excerpt, k=1).json()["hits"]
        assert again["offset"] == pytest.approx(5, abs=0.2)
        for start in "nan", "-1", "99", "1e300", "x":
            refusal(client.get("/page/clip", params={"id": hit["id"], "start": start}), 400)
        refusal(client.post("/query/like", json={"id": hit["id"], "group_by": "name"}), 400)


def test_series_from_files_and_from_python(sensors, walk, tmp_path):
    SeriesIndex.build(walk, window=16, path=tmp_path / "walk").close()
    with SeriesIndex.open(tmp_path / "walk") as index:
        expected = index.search(walk[100:116], k=3)
    for path in sensors, tmp_path / "walk":
        with serving(path) as client:
            hits = post(client, "/query", query=walk[100:116].tolist(), k=3)["hits"]
            assert [hit["offset"] for hit in hits] == expected.offsets.tolist()
            assert [hit["distance"] for hit in hits] == expected.distances.tolist()
            assert post(client, "/query", query=[walk[100:116].tolist()], k=3)["hits"] == [hits]
            assert post(client, "/query/like", id=hits[0]["id"], at=100, k=3)["hits"] == hits
            refusal(client.post("/query/like", json={"id": hits[0]["id"], "at": 585}), 400)
            assert "window is 16" in refusal(client.post("/query", json={"query": [1, 2]}), 400)
            assert "<svg" in post(client, "/page/browse")["html"]


def test_a_table_is_queried_in_its_own_units_and_is_never_sent(tmp_path):
    table = tmp_path / "towns.csv"
    table.write_text("town,x,y\nAyr,0,0\nEly,3000,4\nRye,9000,1\n")
    with serving(FileIndex.build(None, table, id_column="town", standardize=True)) as client:
        assert pairs(post(client, "/query", query=[3000, 4], k=1)["hits"]) == [("Ely", 0, None)]
        hits = upload(client, "asked.csv", b"y,x\n0,0\n1,9000\n", k=1).json()["hits"]
        assert [(hit["query"], hit["id"]) for hit in hits] == [
            ("asked.csv#0", "Ayr"),
            ("asked.csv#1", "Rye"),
        ]
        refusal(client.get("/file", params={"id": str(table)}), 404)
        packed = io.BytesIO()
        with zipfile.ZipFile(packed, "w") as archive:
            archive.writestr("inner.h5", b"x")
        for name, content in ("a.h5", b"x"), ("a.HDF5.gz", b"x"), ("a.zip", packed.getvalue()):
            assert "cannot be uploaded" in refusal(upload(client, name, content), 400)


def test_a_model_describes_typed_words(tmp_path):
    def model(texts):
        return np.array([[text.count(letter) + 0.1 for letter in "aeiou"] for text in texts])

    folder = write_texts(tmp_path, {"a.txt": "banana salad", "o.txt": "good wool"})
    with serving(FileIndex.build(None, folder, model=model)) as client:
        (hit,) = post(client, "/query", query="moon", k=1)["hits"]
        assert hit["metadata"]["passage"] == "good wool"
        assert post(client, "/page/browse")["html"].count('class="match"') == 2
        assert "<mark>wool</mark>" in post(client, "/page/search", text="wool")["html"]
