"""Every format's frozen stores open, whole, and the first write upgrades them atomically."""

import shutil
import signal
from itertools import count

import numpy as np
import pytest

from gemini import Index, SeriesIndex
from index_store.storage.catalog.schema import FORMAT
from tests.index_store import frozen, processes
from tests.index_store.model import Model
from tests.index_store.test_damage import execute
from tests.index_store.test_durability import at_step
from tests.index_store.test_folder import contents


@pytest.fixture(params=frozen.VERSIONS, ids="format {}".format)
def version(request):
    return request.param


@pytest.fixture
def stores(tmp_path, version):
    return shutil.copytree(frozen.HERE / f"format-{version}", tmp_path / "stores")


@pytest.fixture
def model(version):
    model = Model()
    frozen.write_vectors(model)
    if version > 1:
        frozen.write_updates(model)
    return model


def test_reading_changes_nothing_and_a_reader_follows_the_first_write(stores, model):
    path, before = stores / "vectors", contents(stores / "vectors")
    for read_only in True, False:
        with Index.open(path, read_only) as index:
            model.check(index)
    assert contents(path) == before
    with Index.open(path, read_only=True) as reader, Index.open(path) as writer:
        for target in writer, model:
            target.update(["é5"], [{"new": True}])
        model.check(reader)
    assert execute(path, "PRAGMA user_version") == [(FORMAT,)]


def test_a_kill_at_any_step_of_the_first_write_leaves_one_format_or_the_other(
    stores, model, version, path
):
    after, outcomes = model.copy(), []
    model.check(Index.open(stores / "vectors", read_only=True))
    after.update(["é5"], [{"new": True}])

    def writer(step):
        index = Index.open(path)
        with at_step(step, lambda _: processes.die()):
            index.update(["é5"], [{"new": True}])

    for step in count():
        shutil.rmtree(path, ignore_errors=True)
        shutil.copytree(stores / "vectors", path)
        status = processes.run(writer, step)
        with Index.open(path, read_only=True) as index:
            outcomes.append("new" in index.metadata("é5"))
            (after if outcomes[-1] else model).check(index)
        assert execute(path, "PRAGMA user_version") == [(FORMAT if outcomes[-1] else version,)]
        if status != -signal.SIGKILL:
            break
    assert (status, outcomes[0], outcomes[-1], sorted(outcomes)) == (0, False, True, outcomes)


@pytest.mark.parametrize("version", [version for version in frozen.VERSIONS if version > 1])
def test_rows_that_were_not_indexed_yet_can_be_searched(tmp_path, version):
    model = Model()
    model.add(frozen.WIDE, range(len(frozen.WIDE)))
    model.remove([7])
    with Index.open(frozen.unpack_layouts(tmp_path, version) / "wide") as index:
        index.verify()
        model.check_search(index, frozen.WIDE[7])


def test_vectors_can_be_searched_and_changed(stores, model):
    with Index.open(stores / "vectors") as index:
        index.verify()
        model.check(index)
        model.check_search(index, frozen.vector(5), where={"n": 1})
        for target in index, model:
            target.add([frozen.vector(1)], ["new"])
        index.compact()
        model.check(index)


def test_words_can_be_searched_and_changed(stores):
    with Index.open(stores / "words") as index:
        index.verify()
        distances, ids = index.search("mitten", k=3)
        assert (distances.tolist(), ids.tolist()) == ([1, 1, 3], [0, 5, 1])
        assert list(index.get([3, 4])) == ["naïve", ""]
        assert index.add(["bitten"]).tolist() == [6]


@pytest.mark.parametrize(
    ("version", "name"), [(v, name) for v in frozen.VERSIONS for name in frozen.layouts_of(v)]
)
def test_every_layout_answers_as_a_new_index_does(tmp_path, name, version):
    objects, options = frozen.layouts_of(version)[name]
    expected = Index.build(objects, **options).search(objects, k=4)
    with Index.open(frozen.unpack_layouts(tmp_path, version) / name) as index:
        index.verify()
        np.testing.assert_array_equal(index.search(objects, k=4), expected)


def test_long_series_can_be_searched(tmp_path, version):
    query = frozen.SERIES[200:216]
    expected = SeriesIndex.build(frozen.SERIES, window=16).search(query, k=4)
    with SeriesIndex.open(frozen.unpack_layouts(tmp_path, version) / "series") as index:
        np.testing.assert_array_equal(index.search(query, k=4), expected)
