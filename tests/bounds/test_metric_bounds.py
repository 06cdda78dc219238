"""No bound drops a neighbour, and distances stay right, on data chosen to strain rounding."""

import numpy as np
import pytest
import scipy.sparse
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.spatial.distance import cdist

from gemini import Index
from gemini.bounds.scaling import Scaler
from gemini.embeddings import GroupSums
from gemini.metrics import Mahalanobis, Minkowski
from gemini.metrics.registry import resolve_metric
from tests.support import oracle
from tests.support.metric_cases import check_against_own_scan, signed_terms, smooth
from tests.support.vectors import awkward

POWERS = st.sampled_from([1, 1.001, 1.5, 3, 7, 40, 2500.5, np.inf])
INDEXED = awkward((257, 700))


def norms(gaps, p):
    """SciPy's p-norm of each row, taken in units of its largest entry so that any scale works."""
    largest = np.abs(gaps).max(axis=1)
    shares = gaps / np.where(largest > 0, largest, 1)[:, None]
    return cdist(shares, np.zeros_like(gaps[:1]), "minkowski", p=p)[:, 0] * largest


def quadratic_form(width, kind):
    rng = np.random.default_rng(width)
    factor = rng.standard_normal((width, max(width // 3, 1) if kind == "low rank" else 2 * width))
    if kind == "unequal":
        factor *= 10.0 ** rng.integers(-8, 8, (width, 1))
    return np.zeros((width, width)) if kind == "zero" else factor @ factor.T


MATRICES = st.sampled_from(["full", "low rank", "unequal", "zero"])


def check_reach(metric, objects, queries, fit):
    """`fit(metric, rows)` gives the map to points, its reach and its norm."""
    metric = resolve_metric(metric).adapted_to(objects)
    rows, query_rows = metric.read(objects).rows, metric.read(queries).rows
    embed, feature_radius, norm = fit(metric, rows)
    stored, probes = embed(rows, False), embed(query_rows, True)
    for at, point in enumerate(probes.points):
        distances = metric.distances(query_rows, at, rows, np.arange(len(rows)))
        allowed = stored.errors + [
            feature_radius(distance, query_rows, at) for distance in distances
        ]
        gaps = norms(stored.points - point, norm)
        assert (gaps <= (allowed + probes.errors[at]) * (1 + 1e-15)).all()


@settings(max_examples=100)
@given(awkward((1, 2, 17, 100)), POWERS, st.sampled_from([None, 1, 5]))
def test_group_sums_are_contractive(data, p, count):
    def fit(metric, rows):
        bound = GroupSums(count)._bind(metric, rows)
        return bound.embed, bound.feature_radius, bound.norm

    check_reach(Minkowski(p), *data, fit)


@settings(max_examples=80)
@given(awkward((1, 2, 17, 100)), MATRICES)
def test_inner_product_and_quadratic_forms_are_flat(data, kind):
    def fit(metric, rows):  # With no projection, whose float32 allowance would hide a fault.
        scaler = Scaler.fit(metric, rows)[0]
        return scaler.place, scaler.feature_radius, 2

    for metric in "inner_product", Mahalanobis(quadratic_form(data[0].shape[1], kind)):
        check_reach(metric, *data, fit)


def test_vectors_that_a_singular_matrix_cannot_tell_apart_are_all_found():
    rng = np.random.default_rng(0)
    seen = np.array([3, 5, 7, 11, 13, 1])
    rows = rng.integers(-1000, 1000, (600, 6))
    rows[:, -1] = -rows[:, :-1] @ seen[:-1]
    index = Index.build(rows, Mahalanobis(np.outer(seen, seen)))
    assert index.range_search(rows[0], 0).ids.tolist() == list(range(600))


@settings(max_examples=120)
@given(INDEXED, POWERS, st.sampled_from([None, None, 3]), st.sampled_from([None, None, "rstar"]))
def test_minkowski_search(data, p, count, tree):
    objects, queries = data
    index = Index.build(objects, Minkowski(p), GroupSums(count), tree)
    for query, *found in zip(queries, *check_against_own_scan(index, queries, 7), strict=True):
        oracle.check_ranking(found, norms(objects - query, p))


@settings(max_examples=60)
@given(INDEXED)
def test_inner_product_search(data):
    objects, queries = data
    everything = check_against_own_scan(Index.build(objects, "inner_product"), queries, 7)
    for query, distances, ids in zip(queries, *everything, strict=True):
        with np.errstate(all="ignore"):
            truth, sizes = -objects[ids] @ query, np.abs(objects[ids]) @ np.abs(query)
        fits = np.isfinite(sizes)
        assert (np.abs(distances[fits] - truth[fits]) <= 1e-13 * sizes[fits] + 1e-320).all()
        assert not np.isnan(distances).any()


@settings(max_examples=60)
@given(INDEXED, MATRICES)
def test_mahalanobis_search(data, kind):
    objects, queries = data
    matrix = quadratic_form(objects.shape[1], kind)
    everything = check_against_own_scan(Index.build(objects, Mahalanobis(matrix)), queries, 7)
    for query, distances, ids in zip(queries, *everything, strict=True):
        units = norms(objects[ids] - query, np.inf).clip(1e-290)
        gaps = (objects[ids] - query) / units[:, None]
        forms = (gaps @ matrix * gaps).sum(axis=1)
        sizes = (np.abs(gaps) @ np.abs(matrix) * np.abs(gaps)).sum(axis=1)
        is_normal = units > 1e-290
        assert (np.abs((distances / units) ** 2 - forms) <= 1e-13 * sizes)[is_normal].all()


@settings(max_examples=80)
@given(INDEXED, st.sampled_from(["euclidean", "cosine"]), st.sampled_from([0.03, 0.3, 1]))
def test_sparse_search(data, metric, density):
    rng = np.random.default_rng(0)
    objects, queries = (rows * (rng.random(rows.shape) < density) for rows in data)
    queries[0] = objects[0]
    index = Index.build(scipy.sparse.csr_array(objects), metric)
    for query, *found in zip(queries, *check_against_own_scan(index, queries, 7), strict=True):
        oracle.check_ranking(found, oracle.METRICS[metric](objects, query), oracle.FLOORS[metric])


@pytest.mark.parametrize("metric", ["manhattan", "chebyshev", Minkowski(3), "inner_product"])
def test_ties_on_a_grid_go_to_the_earlier_insertion(metric):
    grid = np.random.default_rng(0).integers(0, 4, (2000, 20), np.uint8)
    index, wide = Index.build(grid, metric), grid.astype(int)
    for query in wide[:5]:
        gaps = np.abs(wide - query)
        keys = {"manhattan": gaps.sum(1), "chebyshev": gaps.max(1), "inner_product": -wide @ query}
        expected = np.argsort(keys.get(metric, (gaps**3).sum(1)), kind="stable")
        assert index.search(query, 60).ids.tolist() == expected[:60].tolist()


@pytest.mark.parametrize(("scale", "offset"), [(1e-200, 0), (1e200, 0), (1, 1e9)])
@pytest.mark.parametrize("metric", ["manhattan", "chebyshev", Mahalanobis(np.eye(70) + 1)], ids=str)
def test_pruning_survives_scale_offset_and_an_outlier(metric, scale, offset):
    rows = smooth(4001) * scale + offset
    rows[17] *= 1e40
    assert Index.build(rows[:4000], metric).explain(rows[4000]).refined <= 300


def test_inner_product_prunes_when_lengths_vary():
    rows = smooth(4001) * np.random.default_rng(0).lognormal(0, 1, (4001, 1))
    assert Index.build(rows[:4000], "inner_product").explain(rows[4000]).refined <= 200


def test_rows_that_share_no_term_with_the_query_are_not_measured():
    rows = signed_terms(3000)
    rows[:, 199] = 0
    rows[[5, 2500], 199] = 1, -1
    explanation = Index.build(scipy.sparse.csr_array(rows), "cosine").explain(np.eye(200)[199], 4)
    assert explanation.neighbors.ids.tolist() == [5, 0, 1, 2]
    assert explanation.refined <= 6


def test_leading_bits_prune_one_word_codes():
    codes = np.random.default_rng(0).integers(0, 256, (200_000, 8), np.uint8)
    assert Index.build(codes, "hamming").explain(codes[0], radius=2).refined <= 20_000
