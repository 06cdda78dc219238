"""The database of format 3, which every later release must open. It is never written again."""

import shutil
from pathlib import Path

from gemini import Database, Index
from tests.index_store.frozen import write_updates, write_vectors


def test_the_frozen_database_opens_and_takes_writes(tmp_path):
    copy = shutil.copy(Path(__file__).with_name("format-3.sqlite"), tmp_path)
    expected = Index()
    write_vectors(expected)
    write_updates(expected)
    with Index.open(Database(copy, "vectors")) as index:
        index.verify()
        for _ in range(2):
            assert index.ids().tolist() == expected.ids().tolist()
            assert index.query([1] * 6, k=400) == expected.query([1] * 6, k=400)
            for each in index, expected:
                each.upsert([[2] * 6], ["é5"])
                each.compact()
