"""Edit distance on a word list: against RapidFuzz, and as a Python function against a scan."""

from collections.abc import Callable

import numpy as np
from rapidfuzz import process
from rapidfuzz.distance import Levenshtein

import gemini
from benchmarks.support import datasets
from benchmarks.support.harness import (
    best_time,
    duration,
    options,
    table,
    time_each,
    timed,
    warn_if_busy,
)

K, RADIUS = 10, 2
PEER_BATCH = 256  # The matrix of a batch takes a byte a pair.


def extract(query: str, words: list[str], **limits: int | None) -> list[tuple[str, int, int]]:
    return process.extract(query, words, scorer=Levenshtein.distance, **limits)


def cdist(queries: list[str], words: list[str], cutoff: int | None = None) -> np.ndarray:
    """RapidFuzz's matrix, on every core. Picking the neighbours from it is not timed."""
    scorer = Levenshtein.distance
    return process.cdist(
        queries, words, scorer=scorer, score_cutoff=cutoff, dtype=np.uint8, workers=-1
    )


def check(found: gemini.Neighbors, distances: np.ndarray, radius: float, k: int | None) -> None:
    """Stop unless the answer is that of the peer's row of distances."""
    within = np.flatnonzero(distances <= radius)
    ids = within[np.argsort(distances[within], kind="stable")][:k]
    if not (np.array_equal(found.ids, ids) and np.array_equal(found.distances, distances[ids])):
        raise SystemExit("An answer differs from RapidFuzz's.")


def speed(words: list[str], queries: list[str], budget: float) -> str:
    gemini.Index.build(words[:300], "levenshtein").search(queries[0])  # Compiles.
    building, index = timed(lambda: gemini.Index.build(words, "levenshtein"))
    few = queries[:PEER_BATCH]
    nearest, within = index.search(few, K), index.range_search(few, RADIUS)
    for at, distances in enumerate(cdist(few, words)):
        check(gemini.Neighbors(nearest.distances[at], nearest.ids[at]), distances, np.inf, K)
        check(index.search(few[at], K), distances, nearest.distances[at, -1], K)
        check(within[at], distances, RADIUS, None)

    def one(action: Callable[[str], object]) -> float:
        return time_each(action, queries, budget)

    def batch(action: Callable[[list[str]], object]) -> float:
        return best_time(lambda: action(few)) / len(few)

    rows = [
        (
            f"{K} nearest, one query",
            "extract",
            one(lambda query: index.search(query, K)),
            one(lambda query: extract(query, words, limit=K)),
            30,
        ),
        (
            f"radius {RADIUS}, one query",
            "extract",
            one(lambda query: index.range_search(query, RADIUS)),
            one(lambda query: extract(query, words, limit=None, score_cutoff=RADIUS)),
            30,
        ),
        (
            f"{K} nearest, batch",
            "cdist",
            batch(lambda some: index.search(some, K)),
            batch(lambda some: cdist(some, words)),
            4,
        ),
        (
            f"radius {RADIUS}, batch",
            "cdist",
            batch(lambda some: index.range_search(some, RADIUS)),
            batch(lambda some: cdist(some, words, RADIUS)),
            4,
        ),
    ]
    title = (
        f"`levenshtein` on {len(words):,} words, built in {duration(building)}; time per query.\n\n"
    )
    return title + table(
        ["Search", "gemini-search", "RapidFuzz", "Its time", "Speed-up", "Target"],
        (
            (
                work,
                duration(ours),
                f"`{peer}`",
                duration(theirs),
                f"{theirs / ours:.1f}x",
                f"{goal}x",
            )
            for work, peer, ours, theirs, goal in rows
        ),
    )


def calls(words: list[str], queries: list[str]) -> str:
    count = 0

    def edit_distance(left: str, right: str) -> int:
        nonlocal count
        count += 1
        return Levenshtein.distance(left, right)

    index = gemini.Index.build(words, gemini.Metric(edit_distance, kind="metric"))
    title = (
        f"Edit distance as a Python function on {len(words):,} words; "
        f"building took {count / len(words):.1f} calls per word.\n\n"
    )
    rows, truth = [], cdist(queries, words, RADIUS)
    for radius, goal in (1, ""), (RADIUS, "5%"):
        count = 0
        for query, distances in zip(queries, truth, strict=True):
            check(index.range_search(query, radius), distances, radius, None)
        mean = count / len(queries)
        rows.append((f"radius {radius}", f"{mean:,.0f}", f"{mean / len(words):.2%}", goal))
    return title + table(["Search", "Calls per query", "Share of a scan's", "Target"], rows)


def main() -> None:
    is_quick = options(__doc__).parse_args().quick
    warn_if_busy()
    words, queries = (column.tolist() for column in datasets.load("words"))
    if is_quick:
        words, queries = words[::30], queries[:40]
    print(speed(words, queries, 0.1 if is_quick else 3.0))
    print(calls(words, queries[:100]))


if __name__ == "__main__":
    main()
