"""Text in and hits out, through a model."""

import os
import pickle

import numpy as np
import pytest
from PIL import Image

from gemini import Field, Index
from tests.media.stand_ins import colours, word_counts
from tests.support.python import run_python

TEXTS = ["the rent is due on Friday", "the cat sleeps", "error E-4012 in the printer"]


def other_counts(texts):
    return np.roll(word_counts(texts), 1, axis=1)


def test_wordllama_is_recorded_and_finds_by_meaning(tmp_path):
    with Index.open_or_create(tmp_path / "index", model="wordllama") as index:
        index.add(TEXTS)
    with Index.open(tmp_path / "index") as index:
        assert index.query("a kitten naps", k=1, objects=True)[0].object == TEXTS[1]
        info = index.info()
    assert (info["metric"], info["model"], info["width"]) == ("cosine", "wordllama", 256)


def test_words_and_meaning_together():
    fields = {"words": "bm25", "meaning": Field("cosine", model="wordllama")}
    notes = pickle.loads(pickle.dumps(Index.build(TEXTS, fields=fields)))
    assert [hits[0].id for hits in notes.query(["E-4012", "paying the landlord"])] == [2, 0]
    assert notes.get(1) == {"words": TEXTS[1], "meaning": TEXTS[1]}


def test_answers_are_those_of_the_models_vectors():
    vectors = word_counts(TEXTS)
    by_text = Index.build(TEXTS, "cosine", model=word_counts)
    expected = Index.build(vectors, "cosine").search(vectors[2])
    for query in TEXTS[2], vectors[2]:
        found = by_text.search(query)
        assert found.ids.tolist() == expected.ids.tolist()
        np.testing.assert_allclose(found.distances, expected.distances, atol=1e-6)


def test_ready_vectors_are_taken_and_returned_as_they_are():
    index = Index("cosine", model=word_counts)
    index.add([TEXTS[0], np.ones(64)])
    index.add(np.eye(2, 64))
    text, *vectors = index.get([0, 1, 2, 3])
    assert text == TEXTS[0]
    assert np.array_equal(vectors, [np.ones(64), *np.eye(2, 64)])
    with pytest.raises(ValueError, match="64"):
        index.add([[1, 2]])


def test_the_model_runs_once_for_each_text_and_not_for_like_or_a_weight_of_0():
    seen = []

    def model(texts):
        seen.extend(text for text in texts if text in TEXTS)
        return word_counts(texts)

    index = Index.build(TEXTS[:2], fields={"words": "bm25", "meaning": Field("cosine", model)})
    index.add(TEXTS[2])
    index.compact()
    assert len(index.query(like=0)) == 2
    assert len(index.query(TEXTS[1], weights={"meaning": 0})) == 1
    assert sorted(seen) == sorted(TEXTS)


def test_other_writers_do_not_wait_for_the_model(tmp_path):
    def model(texts):
        if texts == ["slow"]:
            with Index.open(tmp_path / "index", lock_timeout=0) as other:
                other.add(np.ones(64), ids=[7])
        return word_counts(texts)

    with Index(path=tmp_path / "index", model=model) as index:
        index.add("slow")
        assert index.ids().tolist() == [7, 8]


def test_a_function_is_given_again_and_another_is_refused(tmp_path):
    path = tmp_path / "index"
    Index.build(TEXTS, model=word_counts, path=path).close()
    with Index.open(path) as index:
        assert index.query(like=0, k=1)
        with pytest.raises(ValueError, match="give it again"):
            index.query("cat")
    with Index.open(path, model=word_counts) as index:
        assert index.query("cat", k=1)[0].id == 1
    for opening in Index.open, Index.open_or_create:
        with pytest.raises(ValueError, match="other_counts is another"):
            opening(path, model=other_counts)


def test_a_model_that_has_changed_under_its_name_is_refused(tmp_path):
    Index.build(TEXTS, model=lambda texts: word_counts(texts), path=tmp_path / "index").close()
    changed = Index.open_or_create(tmp_path / "index", model=lambda texts: other_counts(texts))
    with changed, pytest.raises(ValueError, match="it has changed"):
        changed.add("more")


def test_a_model_is_refused_by_an_index_that_has_none(tmp_path):
    Index("cosine", path=tmp_path / "index").close()
    with pytest.raises(ValueError, match="built without a model"):
        Index.open(tmp_path / "index", model=word_counts)


def test_a_model_may_take_pictures():
    def model(inputs):
        return colours(
            [x if x in ("red", "blue") or not isinstance(x, str) else "green" for x in inputs]
        )

    index = Index.build([Image.new("RGB", (2, 2), name) for name in ("red", "blue")], model=model)
    assert index.query("blue", k=1)[0].id == 1


@pytest.mark.skipif(not hasattr(os, "fork"), reason="needs fork")
def test_a_child_can_use_a_model_that_another_thread_was_using_at_the_fork():
    program = """if True:
        import os, signal, threading, warnings
        from gemini import Index

        warnings.simplefilter("ignore", DeprecationWarning)
        entered, finish = threading.Event(), threading.Event()

        def model(texts):
            if texts == ["slow"]:
                entered.set()
                finish.wait()
            return [[len(text), 1] for text in texts]

        index = Index.build(["a", "long text"], model=model)
        threading.Thread(target=index.query, args=["slow"]).start()
        entered.wait()
        if not (child := os.fork()):
            signal.alarm(60)
            os._exit(40 + index.query("some text")[0].id)
        print(os.waitstatus_to_exitcode(os.waitpid(child, 0)[1]))
        finish.set()
    """
    assert run_python(program, GEMINI_SEARCH_KERNELS="never").split() == ["41"]
