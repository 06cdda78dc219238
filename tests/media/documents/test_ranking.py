"""Documents are ranked by their passages' words, and with a model by their meaning too."""

import json
import pickle
from pathlib import Path

import numpy as np
import pytest
from scipy.spatial.distance import cdist

from gemini.cli import main
from gemini.media import FileIndex, ReadingWarning
from gemini.media.file_index import searcher_of
from gemini.media.passages import passages_of
from gemini.metrics import BM25
from tests.media.documents.test_mail import mailbox
from tests.media.documents.writing import write
from tests.media.samples import write_texts
from tests.media.stand_ins import word_counts
from tests.media.test_models import prose
from tests.support.bm25 import scores_of_each

TEXTS = {f"{seed}.txt": prose(seed, 2 + 12 * seed) for seed in range(8)}


def scanned(texts, query, weights):
    """Each file's best passage, as its distance, name, text and distances by field."""
    names, passages = zip(*((n, p) for n, t in texts.items() for p in passages_of(t)), strict=True)
    scores = np.array(scores_of_each(passages, [query], BM25().terms)[0])
    fields = {
        "words": 1 - scores / scores.max(),
        "meaning": cdist(word_counts([query]), word_counts(passages), "cosine")[0],
    }
    used = {name: weight for name, weight in weights.items() if weight}
    sums = sum((weight if len(used) > 1 else 1) * fields[name] for name, weight in used.items())
    best = {}
    for at in np.argsort(sums, kind="stable"):
        if scores[at] or "meaning" in used:
            by_field = {name: fields[name][at] for name in used}
            best.setdefault(names[at], (sums[at], names[at], passages[at], by_field))
    return list(best.values())


def expect(found, expected):
    assert [(Path(m.id).name, m.metadata["passage"]) for m in found] == [e[1:3] for e in expected]
    assert [m.distance for m in found] == pytest.approx([e[0] for e in expected], abs=1e-6)


@pytest.mark.parametrize(
    "weights",
    [None, {}, {"words": 3, "meaning": 0.5}, {"meaning": 0, "words": 2}, {"words": 0}],
    ids=str,
)
def test_a_search_equals_a_scan_of_the_passages_through_changes(tmp_path, weights):
    model = None if weights is None else word_counts
    files = FileIndex.build(None, write_texts(tmp_path, TEXTS), model=model)
    files.remove(tmp_path / "3.txt")
    files.add(write(tmp_path / "5.txt", prose(55, 30)))
    texts = {n: t for n, t in TEXTS.items() if n not in ("3.txt", "5.txt")}
    texts["5.txt"] = prose(55, 30)
    full = {"words": 1} if weights is None else {"words": 1, "meaning": 1} | weights
    for query in "w1 w2 w3 w17 w200", prose(50, 3):
        best = scanned(texts, query, full)
        found = files.search(query, k=20, weights=weights)
        expect(found, best)
        for match, (*_, by_field) in zip(pickle.loads(pickle.dumps(found)), best, strict=True):
            assert match.distances == pytest.approx(by_field if model else {}, abs=1e-6)
        for at, match in enumerate(found):
            assert files.search(query, radius=match.distance, weights=weights) == found[: at + 1]
        expect(files.search(query, where={"name": best[2][1]}, weights=weights), best[2:3])
        searcher = searcher_of(files)
        page = searcher.request(k=2, offset=1, among=[m.id for m in found[1:]], weights=weights)
        assert searcher.answer(searcher.read([query]), page)[0].matches == found[2:4]
        ((_, explanation),) = files.explain(query, radius=found[0].distance, weights=weights)
        assert len(explanation.neighbors.ids) == 1


@pytest.mark.parametrize("model", [None, word_counts])
def test_a_file_finds_itself_and_then_its_draft(tmp_path, model):
    draft = {"draft.txt": TEXTS["4.txt"].replace("w1 ", "x ", 1) + " More."}
    files = FileIndex.build(None, write_texts(tmp_path, TEXTS | draft), model=model)
    for stored in False, True:
        found = files.search(tmp_path / "4.txt", k=2, stored=stored)
        assert {Path(match.id).name for match in found} == {"4.txt", "draft.txt"}
        assert found[0].distance == pytest.approx(0, abs=1e-6)
    assert files.duplicates() == []
    (group,) = files.duplicates(0.1)
    assert [Path(member.id).name for member in group] == ["4.txt", "draft.txt"]


def test_the_forms_of_a_word_are_found_and_marked_but_no_stop_word(tmp_path):
    texts = {"a.txt": "The printers of Zürich", "b.txt": "the cat"}
    files = FileIndex.build(None, write_texts(tmp_path, texts))
    (match,) = files.search("the printer zurich", html=tmp_path / "page.html")
    assert match.metadata["name"] == "a.txt"
    page = (tmp_path / "page.html").read_text()
    assert "The <mark>printers</mark> of <mark>Zürich</mark>" in page
    with pytest.warns(ReadingWarning, match="no word of 'the'"):
        assert files.search("the") == []


@pytest.mark.parametrize("model", [None, word_counts])
def test_the_metric_sets_the_language(tmp_path, model):
    folder = write_texts(tmp_path, {"a.txt": "Die Katze", "b.txt": "Die Häuser"})
    files = FileIndex.build(None, folder, metric=BM25("german"), model=model)
    (match,) = files.search("die Haus", weights=model and {"meaning": 0})
    assert match.metadata["name"] == "b.txt"


def test_a_message_is_removed_with_all_its_passages(tmp_path):
    box = write(tmp_path / "a.mbox", mailbox(["walrus " * 300, "walrus zebra"]))
    files = FileIndex.build(None, box)
    assert files.remove(f"{box}#1") == 1
    assert [match.id for match in files.search("walrus")] == [f"{box}#2"]


def test_what_does_not_apply_is_refused(tmp_path):
    folder = write_texts(tmp_path, {"a.txt": "cat", "b.txt": "dog"})
    for options, search, cause in [
        ({}, {"weights": {"words": 2}}, "weights are for"),
        ({"lsi": 2}, {"weights": {"words": 2}}, "weights are for"),
        ({"model": word_counts}, {"weights": {"sense": 2}}, "no field 'sense'"),
        ({"model": word_counts}, {"weights": {"words": 0, "meaning": 0}}, "weighs more than 0"),
        ({}, {"radius": -1}, "at least 0"),
        ({"lsi": 2, "metric": "bm25"}, {}, "cannot be BM25"),
    ]:
        with pytest.raises(ValueError, match=cause):
            FileIndex.build(None, folder, **options).search("cat", **search)


def test_the_command_takes_weights(tmp_path, capsys):
    folder = write_texts(tmp_path / "in", {"a.txt": "a galaxy", "b.txt": "an oven"})
    FileIndex.build(tmp_path / "i", folder, model="wordllama").close()
    search = ["search", str(tmp_path / "i"), "oven", "--format", "jsonl", "--weights"]
    main([*search, "words=3,meaning=0.5"])
    _, far = map(json.loads, capsys.readouterr().out.splitlines())
    assert far["distances"]["words"] == 1
    assert far["distance"] == 3 + 0.5 * far["distances"]["meaning"]
    for bad in "2", "words=x", "words=1,words=2":
        with pytest.raises(SystemExit):
            main([*search, bad])
