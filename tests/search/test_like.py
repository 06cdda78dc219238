"""`query(like=...)`: more like a stored object."""

import numpy as np
import pytest

from gemini import Index
from tests.support.metric_cases import CASES


@pytest.mark.parametrize("case", CASES.values(), ids=CASES)
def test_it_is_a_query_by_the_stored_object_without_that_object(case):
    index = Index.build(case.given(case.rows(60)), case.metric)
    expected = [hit for hit in index.query(index.get([5]), k=60)[0] if hit.id != 5]
    assert index.query(like=5, k=4) == expected[:4]
    assert index.query(like=5, k=3, offset=2) == expected[2:5]


def test_copies_and_the_objects_own_group_stay():
    docs = [{"doc": name} for name in "aaab"]
    index = Index.build([[0], [0], [1], [2]], ids=list("wxyz"), metadata=docs)
    assert [hit.id for hit in index.query(like="w", group_by="doc")] == ["x", "z"]
    assert [hit.id for hit in index.query(like="z", where={"doc": "a"}, k=1)] == ["y"]


def test_several_ids_are_a_batch():
    index = Index.build(np.arange(5)[:, None] ** 2)
    assert [[hit.id for hit in hits] for hits in index.query(like=[4, 0], k=1)] == [[3], [1]]
    assert index.query(like=[]) == []


def test_an_unknown_id_and_no_query_at_all_are_refused():
    index = Index.build([[0]])
    with pytest.raises(KeyError, match="7"):
        index.query(like=7)
    with pytest.raises(TypeError, match="needs a query or `like`"):
        index.query()
