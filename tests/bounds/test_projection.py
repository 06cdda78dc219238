"""Every bound is at most the true distance, and bounds really prune."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from gemini import Index
from gemini.embeddings import PCA, FastMap, RandomProjection
from gemini.metrics.registry import resolve_metric
from tests.support import oracle
from tests.support.vectors import awkward, decaying


@pytest.mark.parametrize("embedding", [PCA(), PCA(2), FastMap(8), RandomProjection(8)], ids=repr)
@settings(max_examples=60)
@given(awkward((1, 2, 17, 100)), st.sampled_from(sorted(oracle.METRICS)))
def test_embedded_points_are_within_reach_of_their_true_distance(embedding, data, name):
    objects, queries = data
    metric = resolve_metric(name).adapted_to(objects)
    rows, query_rows = metric.read(objects).rows, metric.read(queries).rows
    bound = embedding._bind(metric, rows)
    stored, probes = bound.embed(rows, False), bound.embed(query_rows, True)
    for at in range(len(queries)):
        distances = metric.distances(query_rows, at, rows, np.arange(len(rows)))
        feature_radii = np.array(
            [bound.feature_radius(distance, query_rows, at) for distance in distances]
        )
        gaps = oracle.euclidean(stored.points, probes.points[at])
        assert (gaps <= (feature_radii + stored.errors + probes.errors[at]) * (1 + 1e-15)).all()


@settings(max_examples=60)
@given(awkward((40, 300)), st.sampled_from(sorted(oracle.METRICS)))
def test_no_rung_drops_an_object_that_lies_exactly_on_the_radius(data, metric):
    objects, queries = data
    index = Index.build(objects, metric)
    for query in queries:
        distances, ids = index.search(query, len(objects))
        for distance, id in zip(distances[::3], ids[::3], strict=True):
            assert id in index.range_search(query, distance).ids


@settings(max_examples=100)
@given(awkward((17,)), st.integers(0, 300))
def test_no_sum_is_abandoned_at_a_cutoff_that_is_its_own_distance(data, before):
    # Zeros move the differences about, and let the sum be whole before it is last looked at.
    objects, queries = (np.pad(rows, ((0, 0), (before, 300))) for rows in data)
    metric = resolve_metric("euclidean").adapted_to(objects)
    rows, query_rows = metric.read(objects).rows, metric.read(queries).rows
    for at in range(len(queries)):
        for row, distance in enumerate(metric.distances(query_rows, at, rows, range(len(rows)))):
            assert metric.distances(query_rows, at, rows, [row], distance) == [distance]


@pytest.mark.parametrize("tree", ["packed", "rstar"])
@pytest.mark.parametrize(
    ("embedding", "most"),
    [(None, 100), (PCA(8), 800), (FastMap(16), 800), (RandomProjection(48), 800)],
)
def test_few_true_distances_are_computed(embedding, most, tree):
    rows = decaying(8010, 64)
    index = Index.build(rows[:8000], embedding=embedding, tree=tree)
    assert 10 <= np.mean([index.explain(query).refined for query in rows[8000:]]) <= most


@pytest.mark.parametrize(("scale", "offset"), [(1e-200, 0), (1e200, 0), (1, 1e9)])
def test_pruning_survives_scale_offset_and_an_outlier(scale, offset):
    rows = decaying(8001, 64).astype(np.float64) * scale + offset
    rows[17] *= 1e40
    assert Index.build(rows[:8000]).explain(rows[8000]).refined <= 150


def test_the_tree_drops_most_leaves_in_few_dimensions():
    points = np.random.default_rng(0).random((100_000, 3))
    stages = {stage.name: stage for stage in Index.build(points).explain([0.5] * 3).stages}
    assert 10 <= stages["tree"].left <= 500


def test_explain_gives_the_answer_and_stages_that_narrow():
    rows = decaying(5001, 128)
    index = Index.build(rows[:5000])
    explanation = index.explain(rows[5000], 7)
    assert explanation.neighbors.ids.tolist() == index.search(rows[5000], 7).ids.tolist()
    left = [stage.left for stage in explanation.stages]
    assert left == sorted(left, reverse=True)
    assert (left[0], left[-1]) == (5000, 7)
    assert all(stage.seconds >= 0 for stage in explanation.stages)
    assert f"{explanation.refined} true distances for 5,000 objects" in str(explanation)
    radius = explanation.neighbors.distances[3]
    assert index.explain(rows[5000], radius=radius).stages[-1].left == 4


def test_a_narrow_filter_goes_straight_to_its_rows():
    explanation = Index.build(decaying(5000, 64)).explain(np.zeros(64), 2, among=[4, 40, 400])
    assert [stage.name for stage in explanation.stages] == ["true distance"]
    assert explanation.refined == 3
