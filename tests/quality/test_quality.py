"""The measures, against loops over all pairs."""

from itertools import combinations

import numpy as np
import pytest
from matplotlib.colors import to_rgba
from numpy.testing import assert_allclose
from scipy import sparse
from scipy.spatial.distance import cdist, pdist, squareform

import gemini
from gemini.embeddings import MDS, PAA, PCA, Chain, GroupSums, LocalPCA, Pivots, RandomProjection
from gemini.quality import (
    compare,
    intrinsic_dimension,
    measure,
    plot_candidates,
    plot_distortion,
    plot_map,
)

rng = np.random.default_rng(0)
VECTORS = rng.normal(size=(120, 24)) * 0.7 ** np.arange(24)
WORDS = ["".join(rng.choice(list("abcdefgh"), rng.integers(3, 9))) for _ in range(80)]


def by_definition(true, reduced, k):
    """Every measure, from the two square tables of distances."""
    count = len(true)
    before, after = np.array([(true[p], reduced[p]) for p in combinations(range(count), 2)]).T
    refined = found = 0
    for query in range(count):
        others = sorted(set(range(count)) - {query}, key=true[query].__getitem__)
        passes = reduced[query, others] <= true[query, others[k - 1]] * (1 + 1e-12)
        refined, found = refined + passes.sum(), found + passes[:k].sum()
    return {
        "stress": np.sqrt(np.square(after - before).sum() / np.square(before).sum()),
        "lower": min(after / before),
        "upper": max(after / before),
        "expanded": np.mean(after > before * (1 + 1e-12)),
        "tightness": np.mean(after / before),
        "refined": refined / (count * (count - 1)),
        "recall": found / (count * k),
    }


def assert_quality(quality, true, reduced, k=10):
    expected = by_definition(true, reduced, k)
    assert {name: getattr(quality, name) for name in expected} == pytest.approx(expected)


def apart(points, metric="euclidean"):
    return squareform(pdist(points, metric))


@pytest.mark.parametrize("k", [1, 10])
@pytest.mark.parametrize("method", [PCA(3), RandomProjection(3, scaling="jl")], ids=repr)
@pytest.mark.parametrize("metric", ["euclidean", "cityblock"])
def test_every_measure_is_its_definition(metric, method, k):
    points, true = method.fit_transform(VECTORS), apart(VECTORS, metric)
    assert_quality(measure(VECTORS, points, metric, k=k), true, apart(points), k)
    assert_quality(measure(true, points, "precomputed", k=k), true, apart(points), k)


@pytest.mark.parametrize("scale", [1e-200, 1e200])
def test_scale_does_not_matter(scale):
    quality = measure(VECTORS * scale, VECTORS[:, :3] * scale)
    assert_quality(quality, apart(VECTORS), apart(VECTORS[:, :3]))
    trial = compare(VECTORS * scale, [PCA()], [3]).trials[0]
    assert_quality(trial.quality, apart(VECTORS), apart(PCA(3).fit_transform(VECTORS)))


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_rounding_is_no_expansion_but_a_thousandth_is(dtype):
    turned = PCA().fit_transform(VECTORS.astype(dtype))
    quality = measure(VECTORS, turned)
    assert (quality.expanded, quality.recall) == (0, 1)
    assert measure(VECTORS, turned * dtype(1.001)).expanded == 1


def test_copies_have_no_ratio_and_k_may_exceed_the_count():
    quality = measure([[0, 0], [0, 0], [3, 4]], [0, 0, 4], k=10)
    assert quality.ratios.tolist() == [0.8, 0.8]
    assert (quality.stress, quality.refined, quality.recall) == pytest.approx((0.2, 1, 1))


def test_the_sample_bounds_the_distances_measured_and_the_seed_draws_it():
    calls, numbers = [], list(range(50_000))

    def gap(a, b):
        calls.append(None)
        return abs(a - b)

    first, again, other = (
        measure(numbers, np.sqrt(numbers), gap, sample_size=40, seed=seed) for seed in (0, 0, 1)
    )
    assert len(calls) <= 3 * 40 * 40
    assert first == again != other


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: measure(VECTORS, VECTORS[:5]), "120 objects but 5 rows"),
        (lambda: measure([[1, 2]], [[1]]), "at least 2 objects, not 1"),
        (lambda: measure(np.ones((5, 2)), np.ones((5, 1))), "objects are the same"),
        (lambda: measure([[0], [1]], [[0], [np.nan]]), "row 1"),
        (lambda: measure(VECTORS, VECTORS, k=0), "k must be at least 1"),
        (lambda: measure(VECTORS, VECTORS, seed=-1), "seed must be at least 0"),
        (lambda: measure(VECTORS, VECTORS, "inner_product"), "can be negative"),
        (lambda: intrinsic_dimension(VECTORS, sample_size=1), "sample_size must be at least 2"),
        (lambda: compare(VECTORS, dimensions=[0]), "dimension must be at least 1"),
        (lambda: compare(WORDS, [PCA()], metric="levenshtein"), "cannot reduce"),
        (lambda: plot_candidates(compare(VECTORS, [])), "no trials"),
        (lambda: plot_map(VECTORS, [1, 2]), "120 rows of coordinates but 2 labels"),
    ],
)
def test_bad_input_is_named(call, message):
    with pytest.raises(ValueError, match=message):
        call()


@pytest.mark.parametrize("given", [{"methods": PCA()}, {"dimensions": 2}, {"methods": [PCA]}])
def test_methods_and_dimensions_are_lists(given):
    with pytest.raises(TypeError, match=f"{next(iter(given))} must"):
        compare(VECTORS, **given)


@pytest.mark.parametrize("dimension", [1, 2, 5])
def test_the_intrinsic_dimension_of_a_bent_cube_with_copies(dimension):
    angles = np.random.default_rng(0).uniform(0, 2 * np.pi, (1500, dimension))
    torus = np.hstack([np.cos(angles), np.sin(angles), np.ones((1500, 7))])
    assert intrinsic_dimension(torus) == pytest.approx(dimension, rel=0.15)
    assert intrinsic_dimension(np.vstack([torus, torus[:99]])) == pytest.approx(dimension, rel=0.15)


def test_the_intrinsic_dimension_of_a_point_a_pair_and_a_simplex():
    found = [intrinsic_dimension(each) for each in (np.ones((9, 3)), np.eye(2), np.eye(9))]
    assert found == [0, 1, np.inf]


@pytest.mark.parametrize("form", [np.asarray, sparse.csr_array])
def test_cosine_is_compared_as_euclidean_distance_between_unit_vectors(form):
    units = VECTORS / np.linalg.norm(VECTORS, axis=1, keepdims=True)
    (trial,) = compare(form(VECTORS), [PCA()], [3], "cosine").trials
    assert_quality(trial.quality, apart(units), apart(PCA(3).fit_transform(units)))


def test_a_bound_is_measured_under_its_own_norm():
    (trial,) = compare(VECTORS, [GroupSums()], [1], "manhattan").trials
    sums = VECTORS.sum(axis=1, keepdims=True)
    assert_quality(trial.quality, apart(VECTORS, "cityblock"), apart(sums))


def test_dtw_is_measured_against_the_querys_envelope():
    series, band = np.array([[0, 0, 0, 0], [1, 1, 3, 3]]), gemini.metrics.DTW(1)
    (trial,) = compare(series, [PAA()], [1], band).trials
    # Sums over the root of 4: the flat query's envelope is 0, and the other's from 3 to 5.
    assert min(abs(trial.quality.tightness - gap / 20**0.5) for gap in (4, 3)) < 1e-9


def test_local_pca_is_measured_on_each_objects_own_axes():
    lines = np.vstack(
        [np.outer(rng.random(40), [1, 0, 0]), 9 + np.outer(rng.random(40), [0, 1, 0])]
    )
    reduced = np.hstack(
        [cdist(lines[:, :1], lines[:40, :1]), cdist(lines[:, 1:2], lines[40:, 1:2])]
    )
    quality = compare(lines, [LocalPCA(n_clusters=2)], [1]).trials[0].quality
    assert quality.refined == pytest.approx(by_definition(apart(lines), reduced, 10)["refined"])


@pytest.mark.parametrize(
    ("objects", "metric"),
    [
        *((VECTORS, name) for name in ("euclidean", "cosine", "manhattan", "chebyshev")),
        (VECTORS, gemini.metrics.Mahalanobis(np.diag(np.arange(1, 25)))),
        (rng.normal(size=(120, 24)).cumsum(axis=1), gemini.metrics.DTW(2)),
        (WORDS, "levenshtein"),
    ],
    ids=lambda each: None if isinstance(each, str) else type(each).__name__,
)
def test_what_is_called_contractive_expands_and_misses_nothing(objects, metric):
    trials = compare(objects, dimensions=[2, 8], metric=metric).trials
    sound = [trial.quality for trial in trials if trial.contractive]
    assert sound and all((each.expanded, each.recall) == (0, 1) for each in sound)
    assert all(0.05 < each.tightness < each.upper < 1 + 1e-6 for each in sound)
    assert any(trial.quality.expanded for trial in trials if not trial.contractive)


def test_it_recommends_the_least_contractive_dimension_that_holds_the_data():
    flat = rng.normal(size=(300, 4)) @ rng.normal(size=(4, 100))
    best = compare(flat, dimensions=[2, 4, 16]).recommended
    assert (best.dimension, best.contractive) == (4, True)
    assert best.work == pytest.approx(10 / 299 + 4 / 100)
    found = gemini.Index.build(flat, embedding=best.embedding).search(flat[0])
    assert found.ids.tolist() == np.argsort(cdist(flat[:1], flat)[0])[:10].tolist()


def test_it_recommends_nothing_for_noise():
    assert compare(rng.normal(size=(300, 100)), dimensions=[2, 8]).recommended is None


def test_given_enough_objects_it_fits_to_others_than_it_measures():
    noise = rng.normal(size=(40, 200))
    assert compare(noise[:20], [PCA()], [19], sample_size=20).trials[0].quality.stress < 1e-9
    assert compare(noise, [PCA()], [19], sample_size=20).trials[0].quality.stress > 0.5


def test_trials_are_named_once_each_and_the_methods_are_left_alone():
    methods = [PCA(5, seed=1), Pivots(), MDS(), Chain([RandomProjection(8), PCA(3)])]
    trials = compare(VECTORS, methods, [2, 2, 1]).trials
    assert [(trial.method, trial.dimension, trial.contractive) for trial in trials] == [
        *((name, d, name != "MDS") for name in ("PCA(seed=1)", "Pivots", "MDS") for d in (1, 2)),
        (repr(methods[3]), 3, True),
    ]
    assert vars(methods[0]) == vars(PCA(5, seed=1))
    assert [trial.dimension for trial in compare(VECTORS, [PCA()], [30, 40]).trials] == [24]


def test_the_plots_show_the_trials():
    comparison = compare(VECTORS, [PCA(), RandomProjection(scaling="jl")], [2, 4])
    qualities, best = [trial.quality for trial in comparison.trials], comparison.recommended
    *lines, ring = plot_candidates(comparison).axes[0].lines
    assert [line.get_label().endswith("may miss") for line in lines] == [False, True]
    assert_allclose(
        [y for line in lines for y in line.get_ydata()], [100 * q.refined for q in qualities]
    )
    assert_allclose(ring.get_xydata(), [[best.dimension, 100 * best.quality.refined]])
    outlines = [patch for panel in plot_distortion(comparison).axes for patch in panel.patches]
    for outline, quality in zip(outlines, qualities, strict=True):
        shares, edges, _ = outline.get_data()
        assert shares @ (edges[1:] + edges[:-1]) / 2 == pytest.approx(quality.tightness, abs=0.03)


def test_a_map_gives_each_dot_its_labels_colour_and_shows_labels_as_text(tmp_path):
    labels = ["_a", r"$\nonsense$", None, "_a", float("nan")]
    figure = plot_map(np.arange(10).reshape(5, 2), labels, r"$\title$")
    figure.savefig(tmp_path / "map.png")
    legend, dots = figure.legends[0], figure.axes[0].collections[0]
    keys = zip(legend.legend_handles, legend.get_texts(), strict=True)
    names = {to_rgba(mark.get_color()): text.get_text() for mark, text in keys}
    shown = [names[tuple(dots.get_facecolors()[at])] for at in dots.get_offsets()[:, 0].argsort()]
    assert shown == ["_a", r"$\nonsense$", "other or none", "_a", "other or none"]


def test_many_numbers_get_a_scale_and_many_names_a_short_legend():
    figure = plot_map(VECTORS, VECTORS[:, 0])
    assert not figure.legends
    assert_allclose(figure.axes[0].collections[0].get_array(), VECTORS[:, 0])
    assert len(plot_map(VECTORS, map(str, range(120))).legends[0].get_texts()) == 21
