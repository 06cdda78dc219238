"""What release 0.1.0 pickled still loads, and answers as it did."""

import json
import pickle
from zipfile import ZipFile

import pytest

from tests.release.questions import HERE, as_queries, ask_pickled, assert_close

with ZipFile(HERE / "pickles.zip") as archive:
    RECORDS = json.loads(archive.read("answers.json"))
    PICKLES = {name: archive.read(f"{name}.pickle") for name in RECORDS}


def named(*prefixes):
    return pytest.mark.parametrize("name", [name for name in RECORDS if name.startswith(prefixes)])


@named("index/", "series/", "neighbors/")
def test_distances_are_the_same_bit_for_bit(name):
    found = ask_pickled(pickle.loads(PICKLES[name]), as_queries(RECORDS[name]))
    assert {key: found[key] for key in RECORDS[name]["answers"]} == RECORDS[name]["answers"]


@named("embedding/")
def test_an_embedding_transforms_as_it_did(name):
    found = ask_pickled(pickle.loads(PICKLES[name]), as_queries(RECORDS[name]))
    assert_close(found, RECORDS[name]["answers"], 1e-7)


@named("index/")
def test_an_index_still_takes_writes(name):
    index, queries = pickle.loads(PICKLES[name]), as_queries(RECORDS[name])
    ids = ["x", "y", "z"] if isinstance(index.ids()[0], str) else None
    added = index.add(queries, ids).tolist()
    assert sorted(index.search(queries, among=added).ids[0].tolist()) == added
    index.remove(added)
    index.compact()
    distances, ids = index.search(queries, k=7)
    assert [distances.tolist(), ids.tolist()] == RECORDS[name]["answers"]["search"]
