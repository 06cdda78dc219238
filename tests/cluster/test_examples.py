"""The examples in `ShardedIndex`'s methods run, each on a new copy of the class's example index."""

import doctest

import pytest

from gemini.cluster import ShardedIndex, sharded

EXAMPLES = [
    test
    for test in doctest.DocTestFinder().find(sharded)
    if test.examples and ".ShardedIndex." in test.name
]


@pytest.mark.parametrize("example", EXAMPLES, ids=lambda test: test.name.rpartition(".")[2])
def test_a_methods_example(example, client, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    with ShardedIndex.build([[0, 0], [3, 4], [6, 8]], "points.shards", 2, client) as index:
        example.globs |= {"index": index, "client": client}
        failed, attempted = doctest.DocTestRunner().run(example)
    assert attempted == len(example.examples)
    assert not failed
