"""What each release pickled still loads, and answers as it did."""

import pickle
from zipfile import ZipFile

import pytest

from tests.release.questions import RELEASES, as_queries, ask_pickled, assert_close, recorded

RECORDS = recorded("pickles.zip")


def unpickled(release, name):
    with ZipFile(RELEASES[release] / "pickles.zip") as archive:
        return pickle.loads(archive.read(f"{name}.pickle"))


def named(*prefixes):
    keys = [key for key in RECORDS if key[1].startswith(prefixes)]
    return pytest.mark.parametrize("key", keys, ids=" ".join)


@named("index/", "series/", "neighbors/")
def test_distances_are_the_same_bit_for_bit(key):
    found = ask_pickled(unpickled(*key), as_queries(RECORDS[key]))
    assert {part: found[part] for part in RECORDS[key]["answers"]} == RECORDS[key]["answers"]


@named("embedding/")
def test_an_embedding_transforms_as_it_did(key):
    found = ask_pickled(unpickled(*key), as_queries(RECORDS[key]))
    assert_close(found, RECORDS[key]["answers"], 1e-7)


@named("index/")
def test_an_index_still_takes_writes(key):
    index, queries = unpickled(*key), as_queries(RECORDS[key])
    ids = ["x", "y", "z"] if isinstance(index.ids()[0], str) else None
    added = index.add(queries, ids).tolist()
    assert sorted(index.search(queries, among=added).ids[0].tolist()) == added
    index.remove(added)
    index.compact()
    distances, ids = index.search(queries, k=7)
    assert [distances.tolist(), ids.tolist()] == RECORDS[key]["answers"]["search"]
