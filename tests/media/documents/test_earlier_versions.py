"""The collections of earlier releases go on reading files as they did."""

from unittest.mock import patch

import pytest

from gemini.media import FileIndex
from gemini.media.file_table import FileTable
from gemini.media.kinds import KINDS
from tests.media.documents.test_mail import mailbox
from tests.media.documents.test_summary import TinyModel
from tests.media.documents.writing import write
from tests.media.stand_ins import word_counts


def earlier(path, model):
    """A collection of the version before the newest."""
    older = {name: kind._replace(versions=kind.versions[:-1]) for name, kind in KINDS.items()}
    with patch.dict(KINDS, {name: older[name] for name in ("documents", "documents by model")}):
        files = FileIndex.build(None, write(path, "seed"), model=model)
    table = FileTable(files.index)
    record = table.read()
    kept = {key: value for key, value in record.settings.items() if key != "model_prompts"}
    table.write(record._replace(settings=kept))
    return files


@pytest.mark.parametrize("model", [None, word_counts])
def test_their_formats_text_and_duplicates_stay(tmp_path, model):
    files = earlier(tmp_path / "seed.txt", model)
    write(tmp_path / "a.html", "C<small>HAPTER</small>!")
    write(tmp_path / "a.txt", "c hapter")
    write(tmp_path / "a.rtf", r"{\rtf1 new}")
    box = write(tmp_path / "a.mbox", mailbox(["walrus", "zebra"]))
    assert (files.add(tmp_path).added, files.summary.ignored) == (3, 1)
    assert files.search("zebra", k=1)[0].id == str(box)
    assert [match.distance for match in files.search("c hapter", k=2)] == pytest.approx(
        [0, 0], abs=1e-6
    )
    assert [[m.metadata["name"] for m in group] for group in files.duplicates()] == [
        ["a.html", "a.txt"]
    ]


def test_their_models_get_the_passages_and_prompts_that_they_got(tmp_path):
    model = TinyModel()
    files = earlier(tmp_path / "seed.txt", model)
    text = " ".join(["word"] * 50)
    files.add(write(tmp_path / "a.txt", text))
    assert model.texts == [text]
