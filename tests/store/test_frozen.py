import shutil
from pathlib import Path

import pytest

from gemini import Index
from tests.store import frozen
from tests.store.model import Model


@pytest.fixture
def stores(tmp_path):
    return shutil.copytree(Path(__file__).parent / "format-1", tmp_path / "stores")


def test_vectors_in_format_1_can_be_searched_and_changed(stores):
    model = Model()
    frozen.write_vectors(model)
    with Index.open(stores / "vectors") as index:
        index.verify()
        model.check(index)
        model.check_search(index, frozen.vector(5), where={"n": 1})
        for target in index, model:
            target.add([frozen.vector(1)], ["new"])
        index.compact()
        model.check(index)


def test_words_in_format_1_can_be_searched_and_changed(stores):
    with Index.open(stores / "words") as index:
        index.verify()
        distances, ids = index.search("mitten", k=3)
        assert (distances.tolist(), ids.tolist()) == ([1, 1, 3], [0, 5, 1])
        assert list(index.get([3, 4])) == ["naïve", ""]
        assert index.add(["bitten"]).tolist() == [6]
