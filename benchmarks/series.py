"""DTW beside dtaidistance's C scan, and subsequence search beside STUMPY's MASS."""

import numpy as np
import stumpy
from dtaidistance import dtw

import gemini
from benchmarks.support.datasets import random_walks
from benchmarks.support.harness import (
    best_time,
    duration,
    options,
    table,
    time_each,
    timed,
    warn_if_busy,
)
from gemini.metrics import DTW

LENGTH, BAND, K = 256, 13, 10  # The band is 5% of the length.


def _row(work: str, ours: float, peers: dict[str, float]) -> list[str]:
    fastest = min(peers, key=peers.__getitem__)
    ratio = f"{peers[fastest] / ours:.1f}x"
    return [work, duration(ours), fastest, duration(peers[fastest]), ratio]


def _report(title: str, rows: list[list[str]], peers: dict[str, float]) -> None:
    print(f"{title}\n")
    print(table(["Work", "gemini, per query", "Fastest peer", "Peer, per query", "Ratio"], rows))
    print("; ".join(f"{name}: {duration(seconds)}" for name, seconds in peers.items()) + ".\n")


def whole_series(count: int, n_queries: int) -> None:
    """The 10 nearest random walks under DTW."""
    walks, queries = random_walks(count, LENGTH), random_walks(n_queries, LENGTH, seed=1)
    gemini.Index.build(walks[:1000], DTW(BAND)).search(queries[0])
    building, index = timed(lambda: gemini.Index.build(walks, DTW(BAND)))
    stacked = np.vstack([queries[:1], walks], dtype=np.float64)  # Row 0 takes each query.
    window = BAND + 1  # dtaidistance counts the diagonal.

    def parallel_scan(query: np.ndarray) -> np.ndarray:
        stacked[0] = query
        # Its threads share out the rows of a block, so each series is a row.
        block = (1, count + 1), (0, 1), False
        return np.asarray(dtw.distance_matrix_fast(stacked, block, compact=True, window=window))

    def abandoning_scan(query: np.ndarray) -> np.ndarray:
        """A first part of the series gives a cutoff for the others."""
        stacked[0], split = query, count // 20
        shared = {"compact": True, "window": window}
        first = dtw.distance_matrix_fast(stacked, ((1, split), (0, 1), False), **shared)
        shared["max_dist"] = np.sort(first)[K - 1]
        rest = dtw.distance_matrix_fast(stacked, ((split, count + 1), (0, 1), False), **shared)
        return np.concatenate([first, rest])

    scans = {"dtaidistance": parallel_scan, "dtaidistance with max_dist": abandoning_scan}
    for scan in scans.values():
        for query in queries[:2]:
            truth, found = scan(query), index.search(query, K)
            np.testing.assert_array_equal(found.ids, np.argsort(truth, kind="stable")[:K])
            np.testing.assert_allclose(found.distances, truth[found.ids], rtol=1e-9)
    peers = {name: time_each(scan, queries, 4) for name, scan in scans.items()}
    one = time_each(lambda query: index.search(query, K), queries, 4)
    batch = best_time(lambda: index.search(queries, K)) / n_queries
    title = f"DTW({BAND}) on {count:,} walks of {LENGTH} steps; built in {duration(building)}."
    _report(title, [_row(f"{K} nearest", one, peers), _row("in a batch", batch, peers)], peers)


def _best_apart(profile: np.ndarray, exclusion: int) -> list[int]:
    profile, offsets = profile.copy(), []
    for _ in range(K):
        offsets.append(best := int(profile.argmin()))
        profile[max(best - exclusion, 0) : best + exclusion + 1] = np.inf
    return offsets


def subsequences(length: int, n_queries: int) -> None:
    """The 10 best z-normalised matches in one random walk."""
    series = np.random.default_rng(0).standard_normal(length).cumsum()
    queries = random_walks(n_queries, LENGTH, seed=1).astype(np.float64)
    gemini.SeriesIndex.build(series[:10_000], LENGTH).search(queries[0])
    building, index = timed(lambda: gemini.SeriesIndex.build(series, LENGTH))
    _, means, spreads, flat = stumpy.core.preprocess(series, LENGTH)

    def mass(query: np.ndarray) -> np.ndarray:
        return stumpy.mass(query, series, means, spreads, T_subseq_isconstant=flat)

    for query in queries[:3]:
        profile = mass(query)
        for exclusion in 0, LENGTH - 1:
            found = index.search(query, K, exclusion)
            np.testing.assert_array_equal(found.offsets, _best_apart(profile, exclusion))
            # MASS gets its distances from an FFT and a difference, which lose digits.
            np.testing.assert_allclose(found.distances, profile[found.offsets], rtol=1e-6)
    # The peer is timed on the distances alone, without picking the best.
    peers = {"stumpy.mass, given the windows' statistics": time_each(mass, queries, 4)}
    searches = {
        f"{K} best that do not overlap": lambda query: index.search(query, K),
        f"{K} best, no exclusion": lambda query: index.search(query, K, 0),
    }
    rows = [_row(work, time_each(search, queries, 4), peers) for work, search in searches.items()]
    title = f"Windows of {LENGTH} in a walk of {length:,} steps; built in {duration(building)}."
    _report(title, rows, peers)


def main() -> None:
    quick = options(__doc__).parse_args().quick
    warn_if_busy()
    whole_series(*((2000, 10) if quick else (100_000, 200)))
    subsequences(*((100_000, 10) if quick else (10_000_000, 200)))


if __name__ == "__main__":
    main()
