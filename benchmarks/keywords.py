"""BM25 beside bm25s and tantivy: quality on SciFact, and speed on a dictionary's passages."""

from collections.abc import Callable
from functools import partial
from pathlib import Path
from statistics import fmean, median

from benchmarks.support import corpora
from benchmarks.support.harness import duration, options, table, timed, warn_if_busy
from benchmarks.support.keyword_peers import Bm25s, Gemini, KeywordIndex, Tantivy

K = 10
LIBRARIES: tuple[Callable[[list[str]], KeywordIndex], ...] = (Gemini, Bm25s, Tantivy)
BUILD_TURNS = 3
QUERY_TURNS = 5
QUICK_TEXTS = 10_000
LEAST_AGREEMENT = 0.5  # Their analyses differ a little. Less than this means a broken search.


def quality(corpus: corpora.JudgedCorpus) -> str:
    """It also has each library compile what it needs, before anything is timed."""
    indexes = [build(corpus.texts) for build in LIBRARIES]
    scores = [corpus.ndcg(index.search(query, K) for query in corpus.queries) for index in indexes]
    title = f"SciFact: {len(corpus.texts):,} abstracts and {len(corpus.queries)} claims.\n\n"
    header = ["", *(index.name for index in indexes), "Target"]
    return title + table(header, [[f"nDCG@{K}", *(f"{score:.3f}" for score in scores), "0.675"]])


def _mean_seconds(index: KeywordIndex, queries: list[str]) -> float:
    return timed(lambda: [index.search(query, K) for query in queries])[0] / len(queries)


def _row(work: str, turns: list[list[float]], target: str) -> list[str]:
    """Each library's median time, and the ratio of the faster peer's to ours."""
    ours, *peers = map(median, zip(*turns, strict=True))
    ratios = [min(theirs) / own for own, *theirs in turns]
    spread = f"{min(ratios):.1f}x to {max(ratios):.1f}x"
    return [work, *map(duration, (ours, *peers)), f"{min(peers) / ours:.1f}x", spread, target]


def _check_agreement(indexes: list[KeywordIndex], queries: list[str]) -> None:
    ours, *peers = indexes
    found = {query: hits for query in queries if (hits := set(ours.search(query, K)))}
    for peer in peers:
        shared = fmean(
            len(hits & set(peer.search(query, K))) / len(hits) for query, hits in found.items()
        )
        if shared < LEAST_AGREEMENT:
            raise SystemExit(f"{peer.name} has only {shared:.0%} of our hits.")


def speed(passages: corpora.Passages, build_turns: int) -> str:
    building = []
    for _ in range(build_turns):
        built = [timed(partial(build, passages.texts)) for build in LIBRARIES]
        building.append([seconds for seconds, _ in built])
    indexes = [index for _, index in built]
    rows = [_row("Building", building, "0.5x")]
    kinds = {
        "Three words": passages.short_queries,
        "A passage": passages.long_queries,
        "A passage and two words that most texts have": passages.full_queries,
    }
    for kind, queries in kinds.items():
        # No turn repeats a query, so that caches help only as they would in a service.
        warming, *turns = (queries[turn :: QUERY_TURNS + 1] for turn in range(QUERY_TURNS + 1))
        _check_agreement(indexes, warming)
        times = [[_mean_seconds(index, own) for index in indexes] for own in turns]
        rows.append(_row(kind, times, "1.3x"))
    title = f"dict-gcide: {len(passages.texts):,} passages; one query, from text to {K} hits.\n\n"
    header = ["", *(index.name for index in indexes), "Speed-up", "Over the turns", "Target"]
    return title + table(header, rows)


def main() -> None:
    parser = options(__doc__)
    parser.add_argument(
        "--data", type=Path, help="a folder with SciFact; without it, it is fetched"
    )
    arguments = parser.parse_args()
    warn_if_busy()
    print(quality(corpora.scifact(arguments.data)))
    passages = corpora.gcide()
    if arguments.quick:
        passages = passages._replace(texts=passages.texts[:: len(passages.texts) // QUICK_TEXTS])
    print(speed(passages, 1 if arguments.quick else BUILD_TURNS))


if __name__ == "__main__":
    main()
