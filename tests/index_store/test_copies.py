import pickle
import struct

import pytest

from gemini import Index
from tests.index_store.model import points


@pytest.mark.parametrize("count", [20, 300], ids=["in the tail", "in a segment"])
@pytest.mark.parametrize("metric", ["levenshtein", "euclidean"])
def test_copies_hold_nothing_that_was_removed_or_replaced(place, tmp_path, metric, count):
    objects = [f"word {row}" for row in range(count)] if metric == "levenshtein" else points(count)
    objects[7] = "SECRET word" if metric == "levenshtein" else 1234.5
    secrets = [b"SECRET", "SECRET".encode("utf-32-le"), struct.pack("<f", 1234.5)]
    ids = ["SECRET id" if row == 7 else f"id {row}" for row in range(count)]
    records = [{"text": "SECRET" if row in (7, 8, 9) else "public"} for row in range(count)]
    with Index(metric, path=place) as index:
        index.add(objects, ids, records)
        index.remove(ids[7])
        index.update(ids[8], drop="text")
        index.upsert(objects[:1], ids[9:10])
        index.save(tmp_path / "copy")
        with index.snapshot() as frozen:
            pickled = pickle.dumps(frozen)
        expected = index.ids().tolist(), index.metadata(index.ids())
    for content in pickled, *(file.read_bytes() for file in (tmp_path / "copy").iterdir()):
        assert [secret for secret in secrets if secret in content] == []
    for copy in pickle.loads(pickled), Index.open(tmp_path / "copy"):
        with copy:
            assert (copy.ids().tolist(), copy.metadata(copy.ids())) == expected
