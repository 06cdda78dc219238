"""Collections with a model. `tests/with_torch` runs sentence-transformers itself."""

import re
import shutil
import sys
from pathlib import Path
from types import SimpleNamespace
from unittest.mock import Mock

import numpy as np
import pytest
from PIL import Image
from scipy.spatial.distance import cdist

from gemini.media import FileIndex, ReadingWarning, Summary, UnreadableFileError, ingest
from gemini.media.passages import passages_of
from tests.media.samples import encode, picture, write_pictures, write_texts, write_tunes
from tests.media.stand_ins import COLOURS, colours, word_counts, write_pdf

TEXTS = {
    "kitchen.txt": "Knead the dough and bake it in a hot oven.",
    "sky.txt": "The telescope shows a distant galaxy.",
    "money.txt": "The bank raised the interest on our mortgage.",
}


def prose(seed, n_sentences):
    numbers = np.random.default_rng(seed).integers(300, size=(n_sentences, 8))
    return " ".join(" ".join(f"w{number}" for number in row) + "." for row in numbers)


class Counting:
    """A model that notes its inputs, and is interrupted once it has had enough of them."""

    def __init__(self, most=np.inf):
        self.calls, self.most = [], most

    def __call__(self, texts):
        if texts[0].startswith("w"):  # Not the probes.
            if sum(self.calls) >= self.most:
                raise KeyboardInterrupt
            self.calls.append(len(texts))
        return word_counts(texts)


def test_wordllama_finds_a_text_that_shares_no_word_with_the_query(tmp_path, monkeypatch):
    monkeypatch.setattr("socket.socket", None)
    folder = write_texts(write_pictures(tmp_path / "in", 4), TEXTS)
    FileIndex.build(tmp_path / "index", folder, model="wordllama").close()
    with FileIndex.open(tmp_path / "index", read_only=True) as files:
        found = files.search("astronomy", "bread recipe", "home loan", k=1)
        assert files.info()["model"] == "wordllama"
    assert [Path(match.id).stem for match in found] == ["sky", "kitchen", "money"]
    with pytest.raises(ValueError, match="wordllama reads only text"):
        FileIndex.build(None, folder, kind="pictures", model="wordllama")


def test_each_file_comes_once_with_the_best_passage_of_a_scan(tmp_path):
    texts = {f"{seed}.txt": prose(seed, 5 + 30 * seed) for seed in range(8)}
    files = FileIndex.build(None, write_texts(tmp_path / "in", texts), model=word_counts)
    long = write_texts(tmp_path, {"query.txt": prose(99, 60)}) / "query.txt"
    for query, parts in ((prose(50, 3), [prose(50, 3)]), (long, list(passages_of(prose(99, 60))))):
        best = []
        for name, text in texts.items():
            passages = list(passages_of(text))
            gaps = cdist(word_counts(parts), word_counts(passages), "cosine").min(axis=0)
            best.append((gaps.min(), name, passages[gaps.argmin()]))
        best.sort()
        radius = (best[4][0] + best[5][0]) / 2
        for extent in {"k": 5}, {"radius": radius}:
            found = files.search(query, weights={"words": 0}, **extent)
            assert [(Path(m.id).name, m.metadata["passage"]) for m in found] == [
                each[1:] for each in best[:5]
            ]
            assert [m.distance for m in found] == pytest.approx([b[0] for b in best[:5]], abs=1e-6)


def test_a_hit_gives_its_page_even_when_the_file_is_gone(tmp_path):
    path = write_pdf(tmp_path / "a.pdf", [TEXTS["kitchen.txt"], "", TEXTS["sky.txt"]])
    files = FileIndex.build(None, path, model=word_counts)
    path.unlink()
    (match,) = files.search("distant galaxy", html=tmp_path / "page.html")
    own = {"name": "a.pdf", "folder": str(tmp_path), "suffix": ".pdf"}
    assert match.metadata == own | {"page": 3, "passage": TEXTS["sky.txt"]}
    page = (tmp_path / "page.html").read_text()
    assert "on page 3" in page and "<mark>galaxy</mark>" in page
    assert files.search("distant galaxy", where={"page": 1})[0].metadata["page"] == 1


def test_a_collection_knows_its_model_and_refuses_another(tmp_path):
    folder = write_texts(tmp_path / "in", TEXTS)
    FileIndex.build(tmp_path / "index", folder, model=word_counts).close()
    for other in (lambda texts: word_counts(texts)[:, ::-1], lambda t: word_counts(t)[:, :9]):
        with pytest.raises(ValueError, match=r"built with the model .*word_counts"):
            FileIndex.open(tmp_path / "index", model=other)
    with FileIndex.open(tmp_path / "index") as files:
        assert files.search(folder / "sky.txt", stored=True)[0].metadata["name"] == "sky.txt"
        with pytest.raises(ValueError, match="word_counts, which cannot be stored; give it again"):
            files.search("galaxy")
        with pytest.raises(ValueError, match="is another"):
            files.add(folder, model=other)
        assert files.search("galaxy", model=Counting())[0].metadata["name"] == "sky.txt"
    with pytest.raises(ValueError, match="without a model"):
        FileIndex.build(None, folder).search("galaxy", model=word_counts)


@pytest.mark.parametrize(
    ("model", "options", "cause"),
    [
        (lambda texts: np.ones((1, 4)), {}, "one row of numbers for each"),
        (lambda texts: None, {}, "gave NoneType"),
        (lambda texts: [[np.nan if "dough" in t else 1] for t in texts], {}, "NaN.*dough"),
        (lambda texts: np.ones((len(texts), len(texts))), {}, "gave 3 numbers"),
        ("./no/such/folder", {}, "folder .* does not exist"),
        (word_counts, {"lsi": 2}, "--lsi does not apply"),
        (word_counts, {"kind": "words"}, "--model does not apply to words"),
    ],
)
def test_a_model_that_cannot_serve_leaves_nothing(tmp_path, model, options, cause):
    with pytest.raises(ValueError, match=cause):
        FileIndex.build(tmp_path / "i", write_texts(tmp_path / "in", TEXTS), model=model, **options)
    assert not (tmp_path / "i").exists()


@pytest.fixture
def loads(monkeypatch):
    """The calls to a stand-in for sentence-transformers."""
    calls = []

    def load(name, **options):
        calls.append((name, options))
        counts = lambda texts, **_: word_counts(texts)  # noqa: E731
        return SimpleNamespace(encode_query=counts, encode_document=counts)

    package = SimpleNamespace(__version__="6.0.0", SentenceTransformer=load)
    monkeypatch.setitem(sys.modules, "sentence_transformers", package)
    monkeypatch.setitem(sys.modules, "transformers.utils.logging", Mock())
    return calls


def test_only_a_model_that_the_user_names_may_be_downloaded(tmp_path, loads):
    FileIndex.build(tmp_path / "i", write_texts(tmp_path / "in", TEXTS), model="some/name").close()
    with FileIndex.open(tmp_path / "i") as files:
        files.info(), files.duplicates(), files.add(tmp_path / "in")
        assert len(loads) == 1
        files.search("galaxy"), files.search("oven")
    assert loads == [
        ("some/name", {"trust_remote_code": False, "local_files_only": only_local})
        for only_local in (False, True)
    ]
    sys.modules["sentence_transformers"].__version__ = "5.1.0"
    with pytest.raises(ImportError, match="would run code"):
        FileIndex.open(tmp_path / "i").search("galaxy")


def test_a_model_s_folder_may_move(tmp_path, loads):
    (tmp_path / "old").mkdir()
    folder = write_texts(tmp_path / "in", TEXTS)
    FileIndex.build(tmp_path / "i", folder, model=tmp_path / "old").close()
    new = shutil.move(tmp_path / "old", tmp_path / "new")
    with FileIndex.open(tmp_path / "i") as files:
        with pytest.raises(ValueError, match="old does not exist; --model"):
            files.search("galaxy")
        files.add(folder, model=new)
    assert FileIndex.open(tmp_path / "i").search("galaxy")[0].metadata["name"] == "sky.txt"


@pytest.mark.parametrize("form", ["documents", "numbered rows", "named rows"])
def test_encoding_is_batched_and_resumes_within_a_file(tmp_path, monkeypatch, form):
    monkeypatch.setattr(ingest, "_BATCH_INPUTS", 10)
    if form == "documents":
        texts = {f"{n}.txt": prose(n, size) for n, size in enumerate([3] * 12 + [600, 3])}
    else:
        rows = "".join(f"k{n},{prose(n, 1)}\n" for n in range(45))
        texts = {"0.csv": f"key,text\n{rows}"}
    options = {"id_column": "key"} if form == "named rows" else {}
    folder, first, second = write_texts(tmp_path / "in", texts), Counting(20), Counting()
    with pytest.raises(KeyboardInterrupt):
        FileIndex.build(tmp_path / "index", folder, model=first, **options)
    whole = FileIndex.build(None, folder, model=word_counts, **options)
    with FileIndex.open(tmp_path / "index", model=second) as files:
        apart = {"meaning": np.ones((1, 64))} if form == "documents" else np.ones((1, 64))
        files.index.add(apart, ids=["apart"] if options else None)
        files.index.remove(files.index.ids()[-1:])
        summary = files.add(folder)
        assert summary == Summary(added=summary.added, unchanged=len(texts) - summary.added)
        assert min(first.calls) >= 10
        assert sum(first.calls + second.calls) == len(whole.index) == len(files.index)
        query = prose(44, 1)
        assert [m[2:] for m in files.search(query)] == [m[2:] for m in whole.search(query)]
        assert (files.remove(folder), len(files.index)) == (len(texts), 0)


def test_progress_counts_the_passages(tmp_path, capsys):
    folder = write_texts(tmp_path, {"a.txt": prose(0, 90)})
    count = len(FileIndex.build(None, folder, model=word_counts, progress=True).index)
    assert re.search(rf"{count}/{count} .* passages", capsys.readouterr().err)


def test_a_table_s_text_column(tmp_path):
    table = "key,Review,stars\na,The soup was cold,1\nb,Lovely view of the sea,5\nc,,3\n"
    folder = write_texts(tmp_path / "in", {"a.csv": table})
    with pytest.warns(ReadingWarning, match="no 'Review'"):
        files = FileIndex.build(None, folder, model=word_counts, id_column="key")
    files.add(write_texts(folder, {"b.csv": "STARS,review,key\n2,the soup was COLD!,d\n"}))
    (match,) = files.search("sea view", k=1)
    assert (match.id, match.metadata) == ("b", {"Review": "Lovely view of the sea", "stars": 5})
    assert [m.id for m in files.search("cold soup", k=1, where={"stars": 2})] == ["d"]
    questions = write_texts(tmp_path, {"q.csv": "question,n\nwhat of the sea view,1\n"}) / "q.csv"
    assert [m.id for m in files.search(questions, k=1)] == ["b"]
    assert [[member.id for member in group] for group in files.duplicates()] == [["a", "d"]]


def test_a_table_with_two_columns_of_prose_needs_one_named(tmp_path):
    path = write_texts(tmp_path, {"a.csv": "ask,tell,n\nwho are you,I am me,1\n"}) / "a.csv"
    with pytest.raises(UnreadableFileError, match="--text-column"):
        FileIndex.build(None, path, model=word_counts)
    with pytest.raises(ValueError, match="--text-column needs --model"):
        FileIndex.build(None, path, text_column="tell")
    files = FileIndex.build(None, path, model=word_counts, text_column="tell")
    assert files.search("I am me")[0].distance == pytest.approx(0, abs=1e-6)


def test_pictures_are_found_by_words_and_only_true_copies_are_duplicates(tmp_path):
    for name, colour in COLOURS.items():
        Image.new("RGB", (900, 600), colour).save(tmp_path / f"{name}.png")
    picture(0).save(tmp_path / "photo.png")
    picture(0).save(tmp_path / "photo.jpg", quality=90)
    picture(1).save(tmp_path / "other.png")  # Of much the same mean colour.
    files = FileIndex.build(None, tmp_path, model=colours)
    found = files.search("blue", tmp_path / "green.png", k=1, html=tmp_path / "page.html")
    assert [(match.metadata["name"], match.metadata["width"]) for match in found] == [
        ("blue.png", 900),
        ("green.png", 900),
    ]
    assert (tmp_path / "page.html").read_text().count("<img") == 3
    groups = [[Path(member.id).name for member in group] for group in files.duplicates()]
    assert groups == [["photo.jpg", "photo.png"]]


def test_a_video_is_found_by_words_or_a_still_with_its_second(tmp_path):
    def film(name, *scenes):
        shots = (
            Image.blend(picture(len(s)), Image.new("RGB", (192, 128), COLOURS[s]), 0.7)
            for s in scenes
        )
        return encode(tmp_path / name, [shot for shot in shots for _ in range(20)], 5)

    first, second = film("a.mp4", "red", "green"), film("b.mp4", "green", "red", "blue")
    copy = film("copy.mkv", "red", "green")
    files = FileIndex.build(None, tmp_path, model=colours)
    Image.new("RGB", (64, 64), "blue").save(still := tmp_path / "still.png")
    for query in ("blue", still):
        best, *others = files.search(query, html=tmp_path / "page.html")
        assert (best.id, len(others)) == (str(second), 2)
        assert 8 <= best.offset < 12
    assert files.search(second, k=1)[0].distance == pytest.approx(0, abs=1e-6)
    groups = [[member.id for member in group] for group in files.duplicates()]
    assert groups == [[str(first), str(copy)]]


def test_typed_words_without_a_model_say_how_to_get_one(tmp_path):
    files = FileIndex.build(None, write_pictures(tmp_path / "photos", 1))
    with pytest.raises(ValueError, match=r"'a dog'.*pip install.*--model clip"):
        files.search("a dog")
    with pytest.raises(UnreadableFileError, match="No such file"):
        files.search("my dog.jpg")
    with pytest.raises(ValueError, match=r"must be a file, not the text 'a dog'$"):
        FileIndex.build(None, write_tunes(tmp_path / "music", 1)).search("a dog")
