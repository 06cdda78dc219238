"""The server beside other threads and processes, and the command from its start to its end."""

import shutil
import signal
import threading
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress

import httpx
import pytest

from gemini import Index, Metric
from gemini.cli import main
from gemini.server.listener import listen
from tests.server.running import command, post, refusal, serving


def test_a_slow_query_holds_up_no_other_request():
    has_begun, may_end = threading.Event(), threading.Event()

    def distance(left, right):
        if "slow" in (left, right):
            has_begun.set()
            assert may_end.wait(60)
        return abs(len(left) - len(right))

    with serving(Index.build(["a"], Metric(distance))) as client, ThreadPoolExecutor(1) as pool:
        slow = pool.submit(post, client, "/query", query="slow")
        assert has_begun.wait(60)
        assert post(client, "/query", query="quick")["hits"][0]["distance"] == 4
        assert not slow.done()
        may_end.set()
        assert slow.result()["hits"][0]["distance"] == 3


def test_readers_beside_a_writer_in_another_process(tmp_path):
    """Each commit replaces all eight objects, so an answer must hold one round alone."""
    index, committed, last = Index(path=tmp_path / "i"), [0], 40

    def write(round_):
        with index.transaction():
            index.remove(where={})
            index.add([[round_, n] for n in range(8)], metadata=[{"round": round_}] * 8)
        committed[0] = round_

    def read(client, query):
        seen = set()
        while last not in seen:
            before = committed[0]
            hits = post(client, "/query", query=query, objects=True)["hits"]
            (round_,) = {n for hit in hits for n in (hit["metadata"]["round"], hit["object"][0])}
            assert len(hits) == 8
            assert round_ >= before
            seen.add(round_)
            progress.release()
        return seen

    progress = threading.Semaphore(0)
    write(0)
    with index, command(tmp_path / "i") as (_, client), ThreadPoolExecutor(4) as pool:
        readers = [pool.submit(read, client, query) for query in ([0, 0], "0,0") * 2]
        for round_ in range(1, last + 1):
            if not progress.acquire(timeout=60):
                break
            write(round_)
        assert len(set().union(*(reader.result() for reader in readers))) > 1


@pytest.mark.parametrize("stop", [signal.SIGTERM, signal.SIGINT, signal.SIGKILL], ids=str)
def test_no_acknowledged_write_is_lost_when_it_is_stopped(tmp_path, stop):
    acknowledged, progress = [], threading.Semaphore(0)

    def write(client, writer):
        with suppress(httpx.TransportError):
            for n in range(10_000):
                answer = post(client, "/add", objects=[[writer, n]], ids=[f"{writer} {n}"])
                acknowledged.extend(answer["ids"])
                progress.release()

    words = tmp_path / "i", "--writable", "--create", "cosine"
    with command(*words, GEMINI_SEARCH_TOKEN="secret") as (process, client):
        refusal(client.get("/info"), 401)
        client.headers["authorization"] = "Bearer secret"
        with ThreadPoolExecutor(3) as pool:
            writers = [pool.submit(write, client, writer) for writer in range(3)]
            assert all(progress.acquire(timeout=60) for _ in range(15))
            process.send_signal(stop)
            for writer in writers:
                writer.result()
        ending = (-stop if stop == signal.SIGKILL else 0, "", "")
        assert (process.wait(60), process.stdout.read(), process.stderr.read()) == ending
    with Index.open(tmp_path / "i") as index:
        index.verify()
        assert index.info()["metric"] == "cosine"
        assert set(acknowledged) <= set(index.ids().tolist())


def test_a_collection_that_is_built_anew_is_opened_again(tmp_path):
    Index.build([[0]], ids=["old"], path=tmp_path / "i").close()
    with serving(tmp_path / "i") as client:
        assert post(client, "/query", query=[0])["hits"][0]["id"] == "old"
        shutil.rmtree(tmp_path / "i")
        Index.build(["word"], "levenshtein", ids=["new"], path=tmp_path / "i").close()
        assert post(client, "/query", query="ward")["hits"][0]["id"] == "new"


def test_the_command_says_why_it_cannot_start(tmp_path, capsys):
    with listen("127.0.0.1", 0) as taken:
        assert main(["serve", str(tmp_path), "--port", str(taken.getsockname()[1])]) == 1
    assert "already in use" in capsys.readouterr().err
    assert main(["serve", str(tmp_path / "absent"), "--port", "0"]) == 1
    assert "absent" in capsys.readouterr().err
