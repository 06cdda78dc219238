"""A damaged segment with fields: `verify` names it, and `salvage` keeps what is whole."""

import shutil

import pytest

from gemini import DamagedStoreError, Index
from tests.index_store.processes import segment_files
from tests.support import fields as scan

NAMES = "title", "body", "photo", "tags"
OBJECTS = scan.records(NAMES, 400, missing=0.15)


@pytest.fixture(scope="module")
def whole(tmp_path_factory):
    path = tmp_path_factory.mktemp("fields") / "whole"
    with Index.build(OBJECTS, fields=scan.metrics_of(NAMES), path=path) as index:
        index.remove([3])
    return path


def test_a_byte_anywhere_costs_only_the_objects_near_it(whole, tmp_path):
    size = segment_files(whole)[0].stat().st_size
    counts = []
    for place in range(100, size - 4000, size // 40):
        damaged = shutil.copytree(whole, tmp_path / f"damaged-{place}")
        (file,) = segment_files(damaged)
        content = bytearray(file.read_bytes())
        content[place] ^= 0x5A
        file.write_bytes(content)
        with pytest.raises(DamagedStoreError, match=file.name), Index.open(damaged) as index:
            index.verify()
        report = Index.salvage(damaged, tmp_path / f"copy-{place}")
        assert report.count + report.lost_count == len(OBJECTS) - 1
        assert report.problems
        with Index.open(tmp_path / f"copy-{place}") as copy:
            ids = copy.ids().tolist()
            objects = [OBJECTS[id_] for id_ in ids]
            assert scan.same_objects(copy.get(ids), objects)
            query = {"title": "zaak zadk", "photo": range(12)}
            scan.check_hits(copy.query(query, 5), ids, *scan.scan(objects, query), 5)
        counts.append(report.count)
    assert max(counts) == len(OBJECTS) - 1 > min(counts) > len(OBJECTS) / 2
