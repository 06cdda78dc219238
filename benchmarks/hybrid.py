"""Words and meaning in one ranking: quality on SciFact, and speed beside LanceDB and zvec."""

import tempfile
from collections.abc import Callable
from functools import partial
from pathlib import Path
from statistics import fmean, median

import numpy as np

from benchmarks.support import corpora
from benchmarks.support.datasets import cache_folder, minilm_folder
from benchmarks.support.harness import duration, options, table, timed, warn_if_busy
from benchmarks.support.hybrid_peers import LanceDB, Zvec
from gemini import Field, Index, warmup
from gemini.models import Model

K = 10
TURNS = 5
PEER_QUERIES = 6  # In each turn. They take far longer, and vary far less.
CHECKED_QUERIES = 3
QUICK_TEXTS = 10_000

Search = Callable[[str, np.ndarray], object]


def quality(corpus: corpora.JudgedCorpus, models: dict[str, str]) -> str:
    rows = []
    for name, model in models.items():
        index = Index.build(
            corpus.texts, fields={"words": "bm25", "meaning": Field("cosine", model)}
        )
        scores = [
            corpus.ndcg(index.search(corpus.queries, K, weights=weights).ids)
            for weights in ({"meaning": 0}, {"words": 0}, None)
        ]
        rows.append([name, *(f"{score:.3f}" for score in scores)])
    title = f"SciFact, nDCG@{K}. The target for both, with wordllama, is 0.695.\n\n"
    return title + table(["Model", "Words", "Meaning", "Both"], rows)


def _vectors(model: Model, texts: list[str]) -> np.ndarray:
    path = cache_folder() / f"gcide-wordllama-{len(texts)}.npy"
    if not path.exists():
        np.save(path, model.encode_in_batches(texts, model.record().width))
    return np.load(path)


def _check(index: Index, text: str, vector: np.ndarray) -> None:
    """The hybrid hits must be the first by the sum of the two whole rankings."""
    words = index.search({"words": text}, len(index))
    meaning = index.search({"meaning": vector}, len(index))
    total = np.ones(len(index))
    if len(words.ids):
        total[words.ids] -= words.distances / words.distances[0]
    total[meaning.ids] += meaning.distances
    found = index.search({"words": text, "meaning": vector}, K)
    if not np.allclose(found.distances, np.sort(total)[:K], rtol=1e-9, atol=0):
        raise SystemExit(f"The hits for {text!r} are not those of a scan.")


def _times(search: Search, queries: list[tuple[str, np.ndarray]]) -> list[float]:
    return [timed(partial(search, *query))[0] for query in queries]


def _ratio(over: list[float], under: list[float]) -> str:
    ratios = [a / b for a, b in zip(over, under, strict=True)]
    return f"{median(over) / median(under):.2f}x ({min(ratios):.2f} to {max(ratios):.2f})"


def speed(texts: list[str], kinds: dict[str, list[str]], folder: Path, has_peers: bool) -> str:
    model = Model("wordllama")
    vectors = _vectors(model, texts)
    fields = {"words": "bm25", "meaning": "cosine"}
    index = Index.build({"words": texts, "meaning": vectors}, fields=fields, path=folder / "ours")
    peers = [kind(folder / kind.name, texts, vectors) for kind in (LanceDB, Zvec) if has_peers]
    ours: dict[str, Search] = {
        "Words": lambda text, _: index.search({"words": text}, K),
        "Meaning": lambda _, vector: index.search({"meaning": vector}, K),
        "Both": lambda text, vector: index.search({"words": text, "meaning": vector}, K),
    }
    rows = []
    for kind, questions in kinds.items():
        queries = list(zip(questions, model.encode(questions, are_queries=True), strict=True))
        # No turn repeats a query, so that caches help only as they would in a service.
        warming, *turns = (queries[turn :: TURNS + 1] for turn in range(TURNS + 1))
        for query in warming[:CHECKED_QUERIES]:
            _check(index, *query)
            for peer in peers:
                peer.search(*query, K)
        means: dict[str, list[float]] = {name: [] for name in (*ours, *(p.name for p in peers))}
        worst = 0.0
        for own in turns:
            for name, search in ours.items():
                _times(search, warming[:CHECKED_QUERIES])
                times = _times(search, own)
                means[name].append(fmean(times))
            worst = max(worst, *times)
            for peer in peers:
                means[peer.name].append(
                    fmean(_times(partial(peer.search, k=K), own[:PEER_QUERIES]))
                )
        apart = [a + b for a, b in zip(means["Words"], means["Meaning"], strict=True)]
        row = [kind, *(duration(median(means[name])) for name in ours), duration(worst)]
        row.append(_ratio(means["Both"], apart))
        for peer in peers:
            row += duration(median(means[peer.name])), _ratio(means[peer.name], means["Both"])
        rows.append(row)
    index.close()
    header = ["Query", *ours, "Worst", "Both over apart"]
    header += [cell for peer in peers for cell in (peer.name, "Speed-up")]
    title = (
        f"dict-gcide: {len(texts):,} passages with wordllama's vectors; one query, {K} hits. The "
        "targets are at most 1.5x over the two apart, 10x LanceDB and 3x zvec.\n\n"
    )
    return title + table(header, rows)


def main() -> None:
    parser = options(__doc__)
    parser.add_argument("--data", type=Path, help="a folder with SciFact; else it is fetched")
    parser.add_argument("--only", choices=["quality", "speed"], help="run one part")
    parser.add_argument("--no-peers", action="store_true", help="time only our own index")
    arguments = parser.parse_args()
    warn_if_busy()
    warmup("bm25", "cosine")
    corpus = corpora.scifact(arguments.data)
    if arguments.only != "speed":
        larger = {} if arguments.quick else {"MiniLM": str(minilm_folder())}
        print(quality(corpus, {"wordllama": "wordllama", **larger}))
    if arguments.only != "quality":
        passages = corpora.gcide()
        step = len(passages.texts) // QUICK_TEXTS if arguments.quick else 1
        kinds = {
            "Three words": passages.short_queries,
            "A passage": passages.long_queries,
            "A claim of SciFact's": corpus.queries,
        }
        with tempfile.TemporaryDirectory() as folder:
            print(speed(passages.texts[::step], kinds, Path(folder), not arguments.no_peers))


if __name__ == "__main__":
    main()
