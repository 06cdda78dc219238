import shutil
from pathlib import Path

import numpy as np
import pytest

from gemini import Index, SeriesIndex
from tests.index_store import frozen
from tests.index_store.model import Model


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


@pytest.mark.parametrize("name", frozen.LAYOUTS)
def test_every_layout_of_format_1_answers_as_a_new_index_does(tmp_path, name):
    objects, options = frozen.LAYOUTS[name]
    expected = Index.build(objects, **options).search(objects, k=4)
    with Index.open(frozen.unpack_layouts(tmp_path) / name) as index:
        index.verify()
        np.testing.assert_array_equal(index.search(objects, k=4), expected)


def test_long_series_in_format_1_can_be_searched(tmp_path):
    query = frozen.SERIES[200:216]
    expected = SeriesIndex.build(frozen.SERIES, window=16).search(query, k=4)
    with SeriesIndex.open(frozen.unpack_layouts(tmp_path) / "series") as index:
        np.testing.assert_array_equal(index.search(query, k=4), expected)
