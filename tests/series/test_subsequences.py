"""`SeriesIndex` gives the answers of a scan over every window."""

from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from dtaidistance import dtw as dtaidistance
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.lib.stride_tricks import sliding_window_view
from scipy.stats import zscore

from gemini import SeriesIndex
from gemini.metrics import DTW
from gemini.series import search
from gemini.series.refine import refine_scratch
from index_store.write import merge_policy
from tests.series import oracle


def walk(length, seed=0):
    return np.random.default_rng(seed).standard_normal(length).cumsum()


def listed(matches):
    return list(zip(*(field.tolist() for field in matches), strict=True))


def _spikes(rng, length):
    return rng.standard_normal(length) * 10.0 ** (30 * (rng.random(length) < 0.01))


def _repeated(values, times, length):
    return np.repeat(values, times)[:length]


KINDS = {
    "walk": lambda rng, length: rng.standard_normal(length).cumsum(),
    "noise": lambda rng, length: rng.standard_normal(length),
    "grid": lambda rng, length: rng.integers(0, 2, length).astype(float),
    "constant": lambda rng, length: np.full(length, 0.1),
    "line": lambda rng, length: np.arange(length) * 0.1,
    "counter": lambda rng, length: np.arange(length) * 3.0,
    "steps": lambda rng, length: np.arange(length) // 4 * 0.7,
    "periodic": lambda rng, length: np.resize(rng.standard_normal(7), length),
    "plateaus": lambda rng, length: _repeated(rng.standard_normal(length), 45, length),
    "ripples": lambda rng, length: 1 + rng.integers(0, 2, length) * 2.0**-52,
    "loud and quiet": lambda rng, length: (
        rng.standard_normal(length) * _repeated(10.0 ** rng.integers(-90, 90, length), 50, length)
    ),
    "spikes": _spikes,
}


@st.composite
def awkward(draw):
    """Some series and three queries: a stored window, one of their kind, and a flat one."""
    rng = np.random.default_rng(draw(st.integers(0, 2**32)))
    window = draw(st.sampled_from([1, 2, 5, 15, 16, 17, 31, 40, 64]))
    extras = [draw(st.sampled_from([0, 15, 16, 200, 700]))]
    extras += draw(st.lists(st.sampled_from([-1, 0, 1, 17, 90]), max_size=3))
    make = KINDS[draw(st.sampled_from(sorted(KINDS)))]
    offset = draw(st.sampled_from([0, 0, 1e3, 1e12]))
    scale = 10.0 ** draw(st.sampled_from([0, 0, 0, -310, -160, -25, 25, 160]))
    *series, other = ((make(rng, window + extra) + offset) * scale for extra in [*extras, 0])
    stored = series[0][extras[0] // 2 :][:window]
    return [series[at] for at in rng.permutation(len(series))], [
        stored,
        other,
        other * 0 + other[0],
    ]


def check_everything(index, series, query, band, normalize):
    """Returns the product's own ranking of all windows, once it is known to be right."""
    truth, numbers, offsets = oracle.every_window(series, query, band, normalize)
    everything = index.range_search(query, np.inf, exclusion=0)
    by_place = np.lexsort((everything.offsets, everything.series))
    assert np.array_equal(everything.series[by_place], numbers)
    assert np.array_equal(everything.offsets[by_place], offsets)
    floor = 1e-13 * len(query) if normalize else 1e-323
    np.testing.assert_allclose(everything.distances[by_place], truth, rtol=1e-12, atol=floor)
    ranking = listed(everything)
    assert ranking == sorted(ranking)
    return ranking


@settings(max_examples=250)
@given(
    awkward(),
    st.sampled_from([0, 0, 1, 4]),
    st.booleans(),
    st.sampled_from([1, 2, 10, 300]),
    st.sampled_from([0, 0, 1, 3, 20, 1000]),
)
def test_answers_equal_a_scan_on_awkward_series(data, band, normalize, k, exclusion):
    series, queries = data
    index = SeriesIndex.build(series, len(queries[0]), DTW(band), normalize)
    for query in queries:
        ranking = check_everything(index, series, query, band, normalize)
        expected = oracle.suppressed(ranking, exclusion)
        assert listed(index.search(query, k, exclusion)) == expected[:k]
        radius = expected[:k][-1][0]
        within = [match for match in expected if match[0] <= radius]
        assert listed(index.range_search(query, radius, exclusion)) == within


@pytest.mark.parametrize("normalize", [True, False])
@pytest.mark.parametrize(("metric", "band"), [("euclidean", 0), (DTW(2), 2)])
def test_long_series_in_several_segments(metric, band, normalize, monkeypatch):
    monkeypatch.setattr(merge_policy, "SEGMENT_BYTES", 150_000)
    monkeypatch.setattr(merge_policy, "TAIL_BYTES", 0)
    series, query = [walk(25_000), walk(5), walk(9000, 1), walk(3000, 2)], walk(32, 3)
    index = SeriesIndex.build(series, 32, metric, normalize)
    assert len(index._searcher.segments) > 1
    ranking = check_everything(index, series, query, band, normalize)
    for exclusion in 0, 8, 31, 3000:
        expected = oracle.suppressed(ranking, exclusion)
        for k in 1, 7, 60:
            assert listed(index.search(query, k, exclusion)) == expected[:k]


def test_warped_windows_agree_with_dtaidistance():
    series, query = walk(1500), walk(50, 1)
    windows = zscore(sliding_window_view(series, 50), axis=1)
    truth = np.array([dtaidistance.distance_fast(row, zscore(query), window=6) for row in windows])
    found = SeriesIndex.build(series, 50, DTW(5)).search(query, 20, exclusion=0)
    assert found.offsets.tolist() == np.argsort(truth)[:20].tolist()
    np.testing.assert_allclose(found.distances, truth[found.offsets], rtol=1e-12)


@pytest.mark.parametrize("metric", ["euclidean", DTW(3)])
def test_flat_windows_are_at_zero_from_each_other_and_root_window_from_the_rest(metric):
    series = np.r_[walk(100), np.full(23, 0.1), walk(100, 1)]
    index = SeriesIndex.build(series, 20, metric)
    found = index.search(np.full(20, -7.3), 7, exclusion=0)
    assert found.offsets.tolist() == [100, 101, 102, 103, 0, 1, 2]
    assert found.distances.tolist() == [0] * 4 + [np.sqrt(20)] * 3
    found = index.range_search(walk(20, 2), np.sqrt(20), exclusion=0)
    assert found.offsets[-4:].tolist() == [100, 101, 102, 103]
    assert found.distances[-4:].tolist() == [np.sqrt(20)] * 4


@pytest.mark.parametrize("metric", ["euclidean", DTW(3)])
def test_a_huge_offset_changes_no_bit(metric):
    series, query = np.round(walk(4000) * 8), np.round(walk(40, 1) * 8)
    near = SeriesIndex.build(series, 40, metric).search(query)
    assert listed(SeriesIndex.build(series + 1e15, 40, metric).search(query - 1e14)) == listed(near)


def test_equal_windows_tie_in_order_wherever_they_lie():
    cycle = walk(37)
    index = SeriesIndex.build([np.tile(cycle, 3), np.tile(cycle, 400)], 37)
    expected = [(0, 0), (0, 37), (0, 74), *((1, 37 * at) for at in range(400))]
    assert [
        match[1:] for match in listed(index.search(walk(37) + 1e-3 * walk(37, 1), 40))
    ] == expected[:40]
    assert listed(index.range_search(cycle, 0)) == [(0, *place) for place in expected]


def test_exclusion_is_inclusive_keeps_to_one_series_and_by_default_forbids_overlap():
    index = SeriesIndex.build([np.zeros(14), np.zeros(6)], 5)

    def places(**options):
        return [match[1:] for match in listed(index.search(np.zeros(5), 5, **options))]

    assert places() == [(0, 0), (0, 5), (1, 0)]
    assert places(exclusion=0) == [(0, 0), (0, 1), (0, 2), (0, 3), (0, 4)]
    assert places(exclusion=2) == [(0, 0), (0, 3), (0, 6), (0, 9), (1, 0)]
    assert places(exclusion=10**30) == [(0, 0), (1, 0)]
    assert len(index.range_search(np.zeros(5), 0, exclusion=10**30).offsets) == 2
    assert len(index.search(np.zeros(5), 10**30, exclusion=0).offsets) == len(index) == 12


def test_a_late_match_that_suppresses_two_early_ones_leaves_no_gap(monkeypatch):
    monkeypatch.setattr(search, "_FIRST_ROUND", 1)
    series = np.full(400, 9.0)
    # The outer two are found first, in trails that the value -9 makes look more promising.
    series[[95, 112, 104, 300]] = 0.011, 0.012, 0.01, 5
    series[[94, 113]] = -9
    series[96:104] = series[105:112] = 1
    found = SeriesIndex.build(series, 1, normalize=False).search([0], 2, exclusion=10)
    assert found.offsets.tolist() == [104, 300]


@pytest.mark.parametrize(("scale", "offset"), [(1, 0), (1e-200, 0), (1e200, 0), (1, 1e9)])
@pytest.mark.parametrize("normalize", [True, False])
def test_few_windows_are_read(normalize, scale, offset, monkeypatch):
    read, search_trails = [], search.search_trails

    def counting(signal, trails, *others):
        read.append(trails[:, 1].sum())
        search_trails(signal, trails, *others)

    monkeypatch.setattr(search._search_trails, "call", counting)
    index = SeriesIndex.build(walk(100_000) * scale + offset, 64, normalize=normalize)
    query = walk(64, 1) * scale + offset
    radius = index.search(query, 5).distances[-1]
    searching = sum(read)
    index.range_search(query, radius)
    knowing_the_radius = sum(read) - searching
    assert 5 <= knowing_the_radius <= len(index) // 10
    assert searching <= 2 * knowing_the_radius


def test_batches_and_threads_give_the_same_bits():
    index = SeriesIndex.build(np.random.default_rng(0).standard_normal(60_000), 64)
    queries = np.random.default_rng(1).standard_normal((8, 64))
    alone = [listed(index.search(query, threads=1)) for query in queries]
    assert [listed(found) for found in index.search(queries)] == alone
    with ThreadPoolExecutor(8) as pool:
        assert [listed(found) for found in pool.map(index.search, queries)] == alone
    assert listed(index.range_search(queries, alone[2][-1][0])[2]) == alone[2]
    assert index.search(np.empty((0, 64))) == []


@pytest.mark.parametrize("band", [0, 3])
@pytest.mark.parametrize("kind", ["counter", "constant", "periodic"])
def test_trails_that_repeat_are_measured_once(monkeypatch, kind, band):
    series, made = KINDS[kind](np.random.default_rng(0), 20_000), []

    def remember(window):
        made.append(refine_scratch(window))
        return made[-1]

    monkeypatch.setattr(search, "refine_scratch", remember)
    found = SeriesIndex.build(series, 32, DTW(band)).search(series[:32], k=3, threads=1)
    assert found.offsets.tolist() == ([0, 35, 70] if kind == "periodic" else [0, 32, 64])
    assert sum(scratch.measured[0] for scratch in made) <= 16
