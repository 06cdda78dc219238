"""`LowerBound`, and `Pivots` under the built-in metrics."""

import numpy as np
import pytest
from hypothesis import given, settings
from scipy.spatial.distance import cdist

from gemini import Index, Metric
from gemini.embeddings import PCA, LowerBound, Pivots
from gemini.metrics import Mahalanobis, Minkowski
from tests.support import oracle
from tests.support.strings import check_life_cycle, families, reference
from tests.support.vectors import awkward

GRID = np.random.default_rng(0).integers(0, 60, (700, 6)) // [1, 1, 8, 8, 8, 8]


def euclidean(a, b):
    return np.sqrt(np.square(a - b).sum())


class Head(LowerBound):
    def __init__(self, stretch=1):
        self.factor = stretch

    def transform(self, objects):
        return np.asarray(objects)[:, :2] * self.factor


class Length(LowerBound):
    def transform(self, objects):
        return [len(text) for text in objects]


class Widest(LowerBound):
    """It learns by changing a list in place and by setting an attribute."""

    norm = np.inf

    def __init__(self):
        self.columns = []

    def fit(self, objects, y=None):
        self.columns.extend(np.argsort(-objects.std(axis=0))[:2].tolist())
        self.centre = objects.mean(axis=0)
        return self

    def transform(self, objects):
        return (objects - self.centre)[:, self.columns]


@pytest.mark.parametrize(
    ("items", "distance", "metric", "embedding", "tree"),
    [
        (list(GRID), euclidean, "euclidean", Head, None),
        (list(GRID), euclidean, "euclidean", Widest, "packed"),
        (list(GRID), euclidean, "euclidean", Pivots, None),
        (list(GRID), euclidean, euclidean, Head, None),
        (families(700, 20), reference, "levenshtein", Length, None),
    ],
)
def test_ids_filters_writes_and_reopening(tmp_path, items, distance, metric, embedding, tree):
    options = {"metric": metric, "embedding": embedding(), "tree": tree}
    code = {"metric": metric, "embedding": embedding()}
    check_life_cycle(tmp_path / "index", items, distance, options, code)


@pytest.mark.parametrize("embedding", [Head(), Widest(), Pivots()], ids=repr)
def test_the_bound_prunes(embedding):
    assert 10 <= Index.build(GRID, embedding=embedding).explain(GRID[0]).refined <= 100


def test_the_given_embedding_is_left_unfitted():
    embedding = Widest()
    assert Index.build(GRID, embedding=embedding).info()["tree"] == "rstar"
    assert vars(embedding) == {"columns": []}


def test_an_expanding_map_is_refused_unless_inexact():
    with pytest.raises(ValueError, match=r"(?s)Head is not a lower bound.*a = array.*b = array"):
        Index.build(GRID, embedding=Head(1.1))
    index = Index.build(GRID, embedding=Head(1.1), exact=False)
    assert index.search(GRID[5], 1).ids.tolist() == [5]
    assert not index.explain(GRID[5]).exact


def test_opening_asks_for_the_same_embedding(tmp_path):
    path = tmp_path / "index"
    Index.build(GRID, embedding=Head(), path=path).close()
    with pytest.raises(ValueError, match=r"embedding Head.*pass it again"):
        Index.open(path)
    for other in Widest(), PCA():
        with pytest.raises(ValueError, match="built with the embedding Head"):
            Index.open(path, embedding=other)
    with (
        Index.open(path, embedding=Head(0.5)) as index,
        pytest.raises(ValueError, match="does not reproduce"),
    ):
        index.search(GRID[0])


@pytest.mark.parametrize(
    ("attributes", "error", "message"),
    [
        ({"transform": lambda self, rows: rows[:1]}, ValueError, r"gave shape \(1, 6\)"),
        ({"transform": lambda self, rows: rows[:, :0]}, ValueError, "gave shape"),
        ({"transform": lambda self, rows: rows * np.nan}, ValueError, "nan.* for array"),
        ({"transform": lambda self, rows: None}, TypeError, "real numbers"),
        ({"norm": 0.5}, ValueError, "norm"),
    ],
)
def test_a_malformed_embedding_is_refused(attributes, error, message):
    with pytest.raises(error, match=message):
        Index.build(GRID, embedding=type("Broken", (Head,), attributes)())


@settings(max_examples=60)
@given(awkward((1, 2, 17, 100)))
def test_pivots_are_exact_at_any_scale(data):
    objects, queries = data
    index = Index.build(objects, embedding=Pivots(4))
    for query in queries:
        found = index.search(query, 5)
        oracle.check_nearest(found, oracle.euclidean(objects, query), 5)
        assert found.ids[-1] in index.range_search(query, found.distances[-1]).ids


FORM = np.exp(-np.abs(np.arange(6) - np.arange(6)[:, None]))


@pytest.mark.parametrize(
    ("metric", "name", "arguments"),
    [
        ("manhattan", "cityblock", {}),
        ("chebyshev", "chebyshev", {}),
        (Minkowski(3), "minkowski", {"p": 3}),
        (Mahalanobis(FORM), "mahalanobis", {"VI": FORM}),
    ],
)
def test_pivots_serve_the_vector_metrics(tmp_path, metric, name, arguments):
    Index.build(GRID, metric, Pivots(), path=tmp_path / "index").close()
    queries = GRID[:5] + 0.3
    with Index.open(tmp_path / "index") as index:
        for query, truth in zip(queries, cdist(queries, GRID, name, **arguments), strict=True):
            oracle.check_nearest(index.search(query), truth, 10)
            assert index.explain(query).refined < 200


@pytest.mark.parametrize("name", ["hamming", "jaccard"])
def test_pivots_serve_bits_and_sets(name):
    bits = np.random.default_rng(0).random((300, 16)) < 0.5
    objects = bits if name == "hamming" else [set(np.flatnonzero(row).tolist()) for row in bits]
    index = Index.build(objects, name, Pivots())
    for at, truth in enumerate(cdist(bits[:5], bits, name) * (16 if name == "hamming" else 1)):
        oracle.check_nearest(index.search(objects[at]), truth, 10)


@pytest.mark.parametrize("metric", ["cosine", "inner_product"])
def test_pivots_are_refused_where_there_is_no_triangle_inequality(metric):
    with pytest.raises(ValueError, match="not contractive"):
        Index.build(GRID, metric, Pivots())


def test_pivots_on_their_own_give_distances_to_some_of_the_objects():
    items = sorted(set(families(80, 9)))
    points = Pivots(5).fit_transform(items, metric=Metric(reference, "metric"))
    pivots = [items[row] for row in points.argmin(axis=0)]
    assert len(set(pivots)) == 5
    assert points.tolist() == [[reference(item, pivot) for pivot in pivots] for item in items]
