"""Mail is known by its content, and each message is a match of its own."""

import datetime as dt
import tracemalloc
from pathlib import Path

import pytest

from gemini.media import FileIndex
from gemini.media.file_table import FileTable
from gemini.media.kinds import document_files
from gemini.media.readers.documents import mail, read_documents
from tests.media.documents.writing import shown, write
from tests.media.stand_ins import word_counts

WORDS = ["walrus", "zebra", "okapi", "heron", "lemur", "tapir", "gecko"]
models = pytest.mark.parametrize("model", [None, word_counts])


def letter(number, body):
    return (
        f"From: =?utf-8?q?Zo=C3=AB?= <z@example.org>\nSubject: Letter {number}\nMIME-Version: 1.0\n"
        f"Date: {number} Mar 2024 10:00 +0100\n\n{body}\n"
    )


def mailbox(bodies):
    start = "From - Mon Mar  4 10:00:00 2024\n"
    return "".join(f"{start}{letter(n, body)}\n" for n, body in enumerate(bodies, 1))


@models
def test_a_message_is_a_match_that_follows_its_mailbox(tmp_path, model):
    path = write(tmp_path / "Inbox", mailbox(WORDS))
    files = FileIndex.build(None, tmp_path, model=model)
    (match,) = files.search("okapi", k=1)
    assert match.id == f"{path}#3"
    assert [match.metadata[key] for key in ("subject", "sender")] == [
        "Letter 3",
        "Zoë <z@example.org>",
    ]
    recent = files.search("okapi letter", where={"date": {"$gte": dt.datetime(2024, 3, 7, 9)}})
    assert [each.id for each in recent] == [f"{path}#7"]
    moved = path.rename(tmp_path / "Archive")
    assert files.add(tmp_path).moved == 1
    assert files.search(f"{moved}#3", stored=True, k=1)[0].id == f"{moved}#3"
    files.search("okapi", k=1, html=tmp_path / "page.html")
    assert "<mark>okapi</mark>" in (tmp_path / "page.html").read_text("utf-8")
    assert files.remove(moved) == 1 and not len(files.index)


@models
def test_whole_mailboxes_are_duplicates_and_their_messages_never(tmp_path, model):
    for name, bodies in {"a": WORDS, "b": WORDS, "c": WORDS[:-1]}.items():
        write(tmp_path / f"{name}.mbox", mailbox(bodies))
    files = FileIndex.build(None, tmp_path, model=model)
    for radius in (None, 0.1):
        (group,) = files.duplicates(radius, html=tmp_path / "page.html")
        assert [Path(member.id).name for member in group] == ["a.mbox", "b.mbox"]


def test_a_maildir_is_read_with_its_dotted_folders(tmp_path):
    write(tmp_path / "cur/1709.M1.host,S=9", letter(1, "walrus"))
    write(tmp_path / ".Sent/new/1710.M2.host", letter(2, "zebra"))
    (tmp_path / ".Sent/cur").mkdir()
    write(tmp_path / "dovecot-uidlist", "3 V1 N2")
    files = FileIndex.build(None, tmp_path)
    assert str(files.summary) == "2 files added"
    assert files.search("zebra", k=1)[0].metadata["subject"] == "Letter 2"


def test_what_only_looks_like_mail_is_left_as_it_is(tmp_path):
    memo = "From: Ann\nTo: Bob\nDate: Monday\nRoom: 4\n\nHello"
    assert shown(write(tmp_path / "memo.txt", memo)) == " ".join(memo.split())
    body = "From Ann at 10:30 we heard\nnothing.\n>From then on"
    (message,) = read_documents(write(tmp_path / "box", mailbox([body])))
    assert message.text.endswith("From Ann at 10:30 we heard\nnothing.\nFrom then on\n\n")


def test_a_mailbox_is_never_held_whole(tmp_path, monkeypatch):
    monkeypatch.setattr(mail, "MAX_MESSAGE_BYTES", 50_000)
    line = "word " * 200 + "\n"
    path = write(tmp_path / "box", mailbox([line * 20] * 25 + [line * 3000]))
    tracemalloc.start()
    unread = [dict(message.unread) for message in read_documents(path)]
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert unread == [{}] * 25 + [{"overlong message": 1}]
    assert peak < path.stat().st_size / 2


@models
def test_a_large_mailbox_is_stored_in_parts_and_resumed(tmp_path, monkeypatch, model):
    path = write(tmp_path / "box", mailbox(WORDS))
    expected = FileIndex.build(None, path, model=model).search("gecko zebra")
    monkeypatch.setattr(document_files, "_LEAST_STREAMED_BYTES", 0)
    monkeypatch.setattr(document_files, "_MESSAGES_A_PART", 2)
    record, calls = FileTable.record, []

    def interrupted(*arguments):
        calls.append(len(arguments[3]))
        if len(calls) == 3:
            raise OSError("the disk is full")
        record(*arguments)

    monkeypatch.setattr(FileTable, "record", interrupted)
    with pytest.raises(OSError, match="full"):
        FileIndex.build(tmp_path / "index", path, model=model)
    with FileIndex.open(tmp_path / "index", model=model) as files:
        assert len(files.index) == 4
        assert files.add(path).added == 1 and calls == [2, 2, 2, 2, 1]
        assert files.search("gecko zebra") == expected
        assert files.add(path).unchanged == 1
        assert files.add(write(path, mailbox(WORDS[:3]))).updated == 1
        assert len(files.index) == 3


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
@pytest.mark.parametrize("line_end", ["\r\n", "\r"])
def test_a_mailbox_however_it_was_saved(tmp_path, encoding, line_end):
    (tmp_path / "box").write_bytes(
        mailbox(["café", "thé"]).replace("\n", line_end).encode(encoding)
    )
    assert [each.text.split()[-1] for each in read_documents(tmp_path / "box")] == ["café", "thé"]
