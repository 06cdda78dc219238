"""No request ends or starves the server, and its answers stay true while it stops."""

import asyncio
import io
import os
import socket
import threading
import time
import tracemalloc
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from pathlib import Path

import numpy as np
import psutil
import pytest
from starlette.applications import Starlette

from gemini import Index
from gemini.media import FileIndex
from gemini.server import create_app, limits
from gemini.server.workers import Workers
from index_store.collection import Collection
from index_store.native.threads import parallel_map
from index_store.write.transaction import Transaction
from tests.media.samples import write_texts
from tests.server.running import command, post, refusal, running, serving


@pytest.fixture
def client():
    with serving(Index.build([[0, 1], [1, 0]]), writable=True) as client:
        yield client


def connect(client):
    return socket.create_connection(("127.0.0.1", client.base_url.port), 30)


def rest_of(connection):
    """All that comes until the server hangs up."""
    received = b""
    with suppress(ConnectionError):
        while chunk := connection.recv(1 << 16):
            received += chunk
    return received


@pytest.mark.parametrize(
    "start",
    [
        b"GET /",
        b"GET /info HTTP/1.1\r\nHost: localhost\r\nX: ",
        b"POST /count HTTP/1.1\r\nHost: localhost\r\nTransfer-Encoding: chunked\r\n\r\n0\r\nX: ",
    ],
    ids=["address", "header", "trailer"],
)
def test_endless_headers_end_the_connection(client, start):
    with connect(client) as connection, pytest.raises(ConnectionError):
        connection.sendall(start + b"a" * (32 << 20))
    assert client.get("/health").status_code == 200


def test_long_headers_are_named(client):
    assert "headers" in refusal(client.get("/info", headers={"x": "a" * 70_000}), 431)


def test_a_silent_client_is_dropped(client, monkeypatch):
    monkeypatch.setattr(limits, "SILENT_SECONDS", 0.2)
    head = b"POST /count HTTP/1.1\r\nHost: localhost\r\nContent-Length: 2\r\n"
    for sent, answer in (b"", b""), (head, b""), (head + b"\r\n{", b"HTTP/1.1 408"):
        with connect(client) as connection:
            connection.sendall(sent)
            assert rest_of(connection)[:12] == answer


def test_input_is_bounded_before_it_is_expanded(client, monkeypatch):
    nested = b'{"query": [%b[]]}' % (b"[]," * limits.JSON_CONTAINERS)
    assert "arrays and objects" in refusal(client.post("/query", content=nested), 413)
    text = "1" * (limits.TEXT_LENGTH + 1)
    for path, body in [
        ("/query", {"query": text}),
        ("/query", {"query": ["1,2", text]}),
        ("/explain", {"query": text}),
        ("/page/search", {"text": text}),
    ]:
        assert "characters" in refusal(client.post(path, json=body), 413)
    wide = {"$or": [{"n": n} for n in range(limits.CONDITIONS)]}
    assert "filter" in refusal(client.post("/count", json={"where": wide}), 413)
    monkeypatch.setattr(limits, "BODIES", limits.Budget(100_000))
    assert "busy" in refusal(client.post("/count", content=b"{}" + b" " * 200_000), 503)
    assert client.post("/count", content=b"{}" + b" " * 90_000).json() == {"count": 2}


def test_an_upload_of_too_many_rows_is_refused_before_they_become_queries(client):
    def upload(n_rows):
        np.savez_compressed(content := io.BytesIO(), np.ones((n_rows, 2), np.uint8))
        return client.post("/query/file?name=rows.npz", content=content.getvalue())

    assert upload(3).status_code == 200
    tracemalloc.start()
    try:
        assert "queries" in refusal(upload(300_000), 413)
        assert tracemalloc.get_traced_memory()[1] < 10 << 20
    finally:
        tracemalloc.stop()


def test_a_full_disk_is_named(client, monkeypatch):
    def refuse(*_, **__):
        raise OSError(28, "No space left on device")

    monkeypatch.setattr(Path, "open", refuse)
    assert "No space" in refusal(client.post("/query/file?name=a.csv", content=b"1,2"), 409)


def test_work_stops_when_its_client_leaves(client, monkeypatch):
    has_begun, has_ended, steps = threading.Event(), threading.Event(), []

    def step(number):
        has_begun.set()
        steps.append(number)
        time.sleep(0.01)

    def count(*_):
        try:
            parallel_map(step, range(2000), 1)
        finally:
            has_ended.set()

    monkeypatch.setattr(Index, "count", count)
    with connect(client) as connection:
        connection.sendall(b"POST /count HTTP/1.1\r\nHost: localhost\r\n\r\n")
        assert has_begun.wait(30)
    assert has_ended.wait(60)
    assert len(steps) < 2000


@pytest.mark.parametrize("is_committing", [False, True])
def test_a_cancelled_write_is_undone_or_else_answered(monkeypatch, is_committing):
    index = Index.build([[0]])
    workers = Workers(index, True)
    is_there, may_go_on = threading.Event(), threading.Event()
    paused = (Transaction, "commit") if is_committing else (Collection, "add")
    original = getattr(*paused)

    def pause(*arguments, **options):
        is_there.set()
        assert may_go_on.wait(30)
        return original(*arguments, **options)

    async def cancelled_write():
        writing = asyncio.create_task(
            workers.write(lambda served: served.index.add([[1]]).tolist())
        )
        assert await asyncio.to_thread(is_there.wait, 30)
        for _ in range(2):
            writing.cancel()
            await asyncio.sleep(0.01)
        may_go_on.set()
        await asyncio.wait([writing])
        return None if writing.cancelled() else writing.result()

    monkeypatch.setattr(*paused, pause)
    answer = asyncio.run(cancelled_write())
    workers.close()
    assert (answer, len(index)) == (([1], 2) if is_committing else (None, 1))


def test_stopping_refuses_a_waiting_write_and_does_not_wait_for_its_lock(tmp_path):
    with Index.build([[0]], path=tmp_path / "i") as index:
        with command(tmp_path / "i", "--writable") as (process, client), index.transaction():
            index.add([[1]])
            with ThreadPoolExecutor(1) as pool:
                writing = pool.submit(client.post, "/add", json={"objects": [[7]], "ids": [7]})
                time.sleep(0.5)
                process.terminate()
                assert "nothing was changed" in refusal(writing.result(), 503)
            assert process.wait(60) == 0
        assert index.ids().tolist() == [0, 1]


def test_a_mounted_application_closes_with_its_loop_and_can_be_run_again(tmp_path):
    def held():
        return [each for each in psutil.Process().open_files() if str(tmp_path) in each.path]

    Index.build([[0]], path=tmp_path / "i").close()
    site = Starlette()
    site.mount("/search", create_app(tmp_path / "i"))
    for _ in range(2):
        with running(site) as client:
            assert post(client, "/search/count") == {"count": 1}
            assert held()
        assert not held()


def replace_by_link(path, other):
    path.unlink()
    path.symlink_to(other)


def replace_keeping_size_and_time(path, other):
    was = path.stat()
    path.write_bytes(other.read_bytes())
    os.utime(path, ns=(was.st_atime_ns, was.st_mtime_ns))


def replace_by_pipe(path, _):
    path.unlink()
    os.mkfifo(path)


@pytest.mark.parametrize(
    "replace", [replace_by_link, replace_keeping_size_and_time, replace_by_pipe]
)
def test_a_file_is_sent_and_read_only_if_it_is_the_one_indexed(tmp_path, replace):
    note = write_texts(tmp_path / "notes", {"a.txt": "knead dough", "b.txt": "pears"}) / "a.txt"
    (secret := tmp_path / "diary").write_text("dough plots")
    with serving(FileIndex.build(None, note.parent)) as client:
        os.utime(note, (0, 0))  # This alone changes nothing that was indexed.
        assert client.get("/file", params={"id": str(note)}).text == "knead dough"
        replace(note, secret)
        assert "changed" in refusal(client.get("/file", params={"id": str(note)}), 404)
        assert "plots" not in post(client, "/page/search", text="dough")["html"]
        assert "plots" not in post(client, "/page/browse")["html"]
        refusal(client.post("/query/like", json={"id": str(note)}), 404)


@pytest.mark.filterwarnings("ignore::gemini.media.ReadingWarning")
@pytest.mark.parametrize("codec", ["utf-8", "utf-8-sig", "utf-16", "cp1252"])
def test_text_is_declared_in_its_own_character_set(tmp_path, codec):
    text = "Die Stra\xdfe f\xfchrt \xfcber die gr\xfcne H\xf6he zur M\xfchle.\n" * 4
    (note := tmp_path / "note.txt").write_bytes(text.encode(codec))
    with serving(FileIndex.build(None, note)) as client:
        response = client.get("/file", params={"id": str(note)})
    assert response.content.decode(response.charset_encoding).removeprefix("\ufeff") == text


def test_an_allowed_host_keeps_its_port():
    with serving(Index(), token="secret", allowed_hosts=["box.test:8080"]) as client:

        def status(host, origin):
            headers = {"host": host, "origin": origin, "authorization": "Bearer secret"}
            return client.post("/count", headers=headers).status_code

        for host in "box.test", client.base_url.netloc.decode():
            assert status(host, "http://box.test:8080") == 200
            assert status(host, "http://box.test:8081") == 403


@pytest.mark.parametrize(
    ("path", "body"),
    [
        ("/query", {"query": [0, "a" * 5000] + [0] * 5000}),
        ("/add", {"objects": [[0, 0]] * 2500 + [[0, "a" * 5000]]}),
        ("/add", {"objects": ["a" * 5000] + ["a"] * 5000}),
    ],
    ids=["vector", "batch", "strings"],
)
def test_one_long_string_does_not_widen_every_number(client, path, body):
    post(client, "/query", query=[0, 0])
    tracemalloc.start()
    try:
        assert "not a real number" in refusal(client.post(path, json=body), 400)
        assert tracemalloc.get_traced_memory()[1] < 10 << 20
    finally:
        tracemalloc.stop()


def test_answers_that_nobody_reads_do_not_pile_up(monkeypatch):
    monkeypatch.setattr(limits, "UNREAD_BYTES", 1 << 20)
    size = 32 << 20
    request = b"POST /list HTTP/1.1\r\nHost: localhost\r\nConnection: close\r\n\r\n"
    index = Index.build([[0]], metadata=[{"text": "a" * size}])
    with serving(index) as client, connect(client) as older, connect(client) as newer:
        for connection in older, newer:
            connection.sendall(request)
            assert connection.recv(12) == b"HTTP/1.1 200"
        assert len(rest_of(newer)) > size > len(rest_of(older))
