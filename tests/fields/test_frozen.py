"""The frozen stores with fields open whole, and answer as new ones do."""

import pickle
import shutil

import pytest

from gemini import Index
from tests.fields import frozen
from tests.support import fields as scan
from tests.support.internals import snapshot_of

QUESTIONS = ["renting a cafe", "e4012 config", "東京"]


@pytest.fixture
def stores(tmp_path):
    shutil.unpack_archive(frozen.ARCHIVE, tmp_path)
    return tmp_path


def test_keywords(stores):
    fresh = frozen.write(Index("bm25"), frozen.text)
    with Index.open(stores / "keywords") as index:
        index.verify()
        assert snapshot_of(index).parts[0].segment.is_indexed
        assert list(index.items()) == list(fresh.items())
        for _ in "as stored", "merged":
            assert all(index.query(QUESTIONS, 30))
            assert index.query(QUESTIONS, 30) == fresh.query(QUESTIONS, 30)
            index.compact()


@pytest.mark.parametrize("is_pickled", [False, True])
def test_fields(stores, is_pickled):
    fresh = frozen.write(Index(fields=frozen.FIELDS), frozen.record)
    queries = [{"words": each, "meaning": each, "size": [3, 4]} for each in QUESTIONS]
    if is_pickled:
        index = pickle.loads((stores / "fields.pickle").read_bytes())
    else:
        index = Index.open(stores / "fields", fields=frozen.FIELDS)
    with index:
        index.verify()
        assert snapshot_of(index).parts[0].segment.is_indexed
        assert scan.same_objects(index.get(fresh.ids()), fresh.get(fresh.ids()))
        for _ in "as stored", "merged":
            assert index.query(queries, 30, where={"n": 1}) == fresh.query(
                queries, 30, where={"n": 1}
            )
            index.compact()
