"""Haversine, and what any new metric gets for its one file and one line."""

import numpy as np
import pytest
import sklearn.neighbors

import gemini.neighbors
from gemini import Index
from gemini.metrics import registry
from gemini.metrics.families.dense import VectorMetric
from gemini.metrics.haversine import Haversine
from tests.support import oracle
from tests.support.metric_cases import angles, places

PLACES = places(5000)


def test_paris_to_buenos_aires_is_11100_kilometres():
    index = Index.build(np.radians([[49.0083899664, 2.53844117956]]), "haversine")
    angle = index.search(np.radians([-34.83333, -58.5166646])).distances[0]
    assert angle * 6371 == pytest.approx(11099.54, abs=0.01)


def test_it_is_pruned_by_default():
    assert Index.build(PLACES, "haversine").explain([0.3, 3.1]).refined < 100


def test_degrees_are_refused_with_the_cure():
    with pytest.raises(ValueError, match=r"row 1 is \[51.5, 0.1\].*numpy.radians"):
        Index.build([[0, 0], [51.5, 0.1]], "haversine")


@pytest.mark.parametrize("scale", [1, 40], ids=["radians", "no latitudes"])
def test_the_estimator_agrees_with_scikit_learns(scale):
    rows = np.random.default_rng(0).uniform(-1.5, 1.5, (300, 2)) * scale
    ours, theirs = (
        module.NearestNeighbors(metric="haversine").fit(rows[:290]).kneighbors(rows[290:])
        for module in (gemini.neighbors, sklearn.neighbors)
    )
    assert np.array_equal(ours[1], theirs[1])
    assert np.allclose(ours[0], theirs[0], 1e-9, 0)


def test_the_estimator_uses_an_index(monkeypatch):
    searches, search = [], Index.search
    monkeypatch.setattr(Index, "search", lambda *a, **k: searches.append(1) or search(*a, **k))
    gemini.neighbors.NearestNeighbors(metric="haversine").fit(PLACES).kneighbors(PLACES[:3])
    assert searches


def test_a_new_true_metric_with_no_bound_of_its_own_gets_pivots(monkeypatch):
    class Angle(VectorMetric):
        name, is_metric, relative_error = "angle", True, 1e-9
        distance_routine = Haversine.distance_routine

    monkeypatch.setattr(registry, "METRICS", (*registry.METRICS, Angle))
    index = Index.build(PLACES, "angle")
    assert index.explain([0.3, 3.1]).refined < 500
    queries = places(3, seed=1)
    oracle.check_index(index, queries, angles(queries, PLACES), floor=1.0)
