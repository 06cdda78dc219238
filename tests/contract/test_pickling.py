import pickle
import shutil

import numpy as np
import pytest

from gemini import Index, StoreError

ROWS = np.random.default_rng(0).normal(size=(600, 8))


def with_history(path=None):
    index = Index.build(
        ROWS[:590], "cosine", metadata=[{"n": n % 3} for n in range(590)], path=path
    )
    index.add(ROWS[590:])
    index.remove([3, 599])
    return index


@pytest.mark.parametrize("protocol", [2, pickle.HIGHEST_PROTOCOL])
def test_an_index_in_memory_pickles_whole_and_apart(protocol):
    index = with_history()
    twin = pickle.loads(pickle.dumps(index, protocol))
    for where in None, {"n": 1}:
        np.testing.assert_array_equal(twin.search(ROWS, 5, where), index.search(ROWS, 5, where))
    assert twin.add(ROWS[0]).tolist() == [600]
    assert (len(index), len(twin), twin.path) == (598, 599, None)


def test_buffers_sent_out_of_band_are_not_kept():
    index, buffers = with_history(), []
    blob = pickle.dumps(index, 5, buffer_callback=buffers.append)
    received = [bytearray(buffer) for buffer in buffers]
    twin = pickle.loads(blob, buffers=received)
    for buffer in received:
        buffer[:] = bytes(len(buffer))
    np.testing.assert_array_equal(twin.search(ROWS), index.search(ROWS))


def test_a_stored_index_pickles_as_its_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    index = with_history("index")
    blob = pickle.dumps(index)
    assert len(blob) < 1000
    index.remove([4])
    monkeypatch.chdir(tmp_path.parent)
    with pickle.loads(blob) as twin:
        assert twin.path == tmp_path / "index"
        np.testing.assert_array_equal(twin.search(ROWS), index.search(ROWS))
        twin.remove([5])
    assert 5 not in index
    index.close()
    shutil.rmtree(tmp_path / "index")
    with pytest.raises(StoreError, match="no index at"):
        pickle.loads(blob)


def test_a_read_only_index_stays_so(tmp_path):
    with_history(tmp_path / "index").close()
    twin = pickle.loads(pickle.dumps(Index.open(tmp_path / "index", read_only=True)))
    with pytest.raises(StoreError, match="read-only"):
        twin.remove([5])
