"""A user's program, which is only type-checked.

Each `type: ignore` marks a mistake that must be found, since strict mode reports an unused one.
"""

from typing import Any, assert_type

import numpy as np
from numpy.typing import NDArray

import gemini
from gemini import Hit, Index, Matches, Neighbors, SeriesIndex
from gemini.cluster import ShardedIndex

Record = dict[str, Any]


def one_query_or_a_batch(index: Index | ShardedIndex) -> None:
    assert_type(index.query([0.5, 1], 3, where={"a": 1}), list[Hit])
    assert_type(index.query("kitten", k=None, radius=2), list[Hit])
    assert_type(index.query({"cat", "dog"}), list[Hit])
    assert_type(index.query(np.zeros(3)), list[Hit])
    assert_type(index.query([[0.5, 1]]), list[list[Hit]])
    assert_type(index.query(["kitten", "mitten"]), list[list[Hit]])
    matrix = np.zeros((2, 3), np.float32)
    assert_type(index.query(matrix), list[list[Hit]])
    assert_type(index.range_search([0, 1], 2), Neighbors)
    assert_type(index.range_search([[0, 1]], radius=2), list[Neighbors])
    assert_type(index.search([0, 1]).distances, NDArray[np.float64])
    print(index.query("kitten")[0].score)  # type: ignore[attr-defined]
    index.query("kitten", filter={})  # type: ignore[call-overload]


def an_array_of_unknown_shape(index: Index, array: NDArray[np.float32]) -> float:
    as_one: list[Hit] = index.query(array)
    as_batch: list[list[Hit]] = index.query(array)
    print(as_one, as_batch, [hit.id for hits in index.query(array) for hit in hits])
    print(index.query(array)[0][0].distance)
    print(index.range_search(array, 1).ids, index.range_search(array, 1)[0].ids)
    print(index.query(array)[0].score)  # type: ignore[union-attr]
    return index.query(array)[0].distance


def contents(index: Index | ShardedIndex) -> None:
    assert_type(index.metadata("a"), Record)
    assert_type(index.metadata(np.int64(1)), Record)
    assert_type(index.metadata(["a", "b"]), list[Record])
    assert_type(index.metadata([[1], [2]]), list[list[Record]])
    assert_type(index.count({"a": 1}), int)
    assert_type(index.facets("a"), list[tuple[Any, int]])


def series(index: SeriesIndex) -> None:
    assert_type(index.search([0.5, 1]), Matches)
    assert_type(index.range_search([[0.5, 1]], 1), list[Matches])


def names_of_the_package() -> None:
    with gemini.Index.open_or_create("notes", embedding=gemini.embeddings.PCA(4)) as index:
        assert_type(index.snapshot(), Index)
    gemini.embeddings.PCA(components=4)  # type: ignore[call-arg]
    gemini.Indx()  # type: ignore[attr-defined]


def fields(index: Index) -> None:
    Index(fields={"words": "bm25", "meaning": gemini.Field("cosine", model="wordllama")})
    assert_type(index.query({"title": "red", "photo": [0.5, 1]}, weights={"photo": 2}), list[Hit])
    assert_type(index.query([{"title": "red"}]), list[list[Hit]])
    assert_type(index.query(like="a", k=3)[0].distances["title"], float)
    index.query("red", weights=[1, 2])  # type: ignore[call-overload]
