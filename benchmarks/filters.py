"""Queries that never share a filter, as in a service with many users: beside FAISS, beside no
filter, beside a steady writer, and among ten times the rows.
"""

import multiprocessing
import tempfile
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from functools import partial
from itertools import count
from pathlib import Path
from statistics import median
from typing import Any, NamedTuple

import numpy as np

import gemini
from benchmarks.support import datasets
from benchmarks.support.harness import duration, options, table, warn_if_busy
from gemini import Index

K = 10
ROUNDS = 7
CHECKED = 3  # The first queries of each kind, whose answers are compared with a scan's.
WARMING = 200
LAST_TIME = 10**9
OWNERS = {"user": 1000, "team": 100, "region": 10}  # Each key, and how many values it has.
LEAST_SPEEDS = {"user": 0.4, "team": 1.0, "region": 4.0}  # The aims, as multiples of FAISS's speed.
MOST_SLOWDOWN = 1.5
WRITES_PER_SECOND = 50
LOADED_IN_PIECES = 0.2  # The share of the rows that come in small adds, and so leave segments.

Columns = dict[str, np.ndarray]


class Question(NamedTuple):
    """A filter, and the same as a function from the columns to a flag for each row."""

    where: dict[str, Any] | None
    passes: Callable[[Columns], np.ndarray]


Asker = Callable[[np.random.Generator], Question]


def columns_of(size: int, owners: dict[str, int] = OWNERS, seed: int = 0) -> Columns:
    """Random owners and a random time for each row."""
    rng = np.random.default_rng(seed)
    drawn = {key: rng.integers(n_values, size=size) for key, n_values in owners.items()}
    return drawn | {"time": rng.integers(LAST_TIME, size=size)}


def records_of(columns: Columns) -> list[dict[str, Any]]:
    """The metadata, in which each owner is a string."""
    cells = [
        values.tolist() if key == "time" else [f"{key}-{value}" for value in values.tolist()]
        for key, values in columns.items()
    ]
    return [dict(zip(columns, row, strict=True)) for row in zip(*cells, strict=True)]


def one_owner(key: str, n_values: int, rng: np.random.Generator) -> Question:
    """One value of a key, since a time in the first twentieth."""
    value = int(rng.integers(n_values))
    start = int(rng.integers(LAST_TIME // 20))
    where = {key: f"{key}-{value}", "time": {"$gte": start}}
    return Question(where, lambda own: (own[key] == value) & (own["time"] >= start))


def window(share: float, rng: np.random.Generator) -> Question:
    """A span of time anywhere, which holds a share of the rows."""
    start = int(rng.integers(int(LAST_TIME * (1 - share))))
    stop = start + int(LAST_TIME * share)
    where = {"time": {"$gte": start, "$lt": stop}}
    return Question(where, lambda own: (own["time"] >= start) & (own["time"] < stop))


def own_or_shared(rng: np.random.Generator) -> Question:
    """One user's rows and those of three teams."""
    user = int(rng.integers(OWNERS["user"]))
    teams = rng.choice(OWNERS["team"], 3, replace=False)
    shared = {"team": {"$in": [f"team-{team}" for team in teams]}}
    where = {"$or": [{"user": f"user-{user}"}, shared]}
    return Question(where, lambda own: (own["user"] == user) | np.isin(own["team"], teams))


def other_regions(rng: np.random.Generator) -> Question:
    """All but one region, since a time in the first twentieth."""
    region = int(rng.integers(OWNERS["region"]))
    start = int(rng.integers(LAST_TIME // 20))
    where = {"region": {"$ne": f"region-{region}"}, "time": {"$gte": start}}
    return Question(where, lambda own: (own["region"] != region) & (own["time"] >= start))


def no_filter(rng: np.random.Generator) -> Question:
    """Every row."""
    return Question(None, lambda own: own["time"] >= 0)


BY_OWNER = {key: partial(one_owner, key, n_values) for key, n_values in OWNERS.items()}
FILTERS: dict[str, Asker] = {
    "none": no_filter,
    **{f"one {key}, since ({1 / OWNERS[key]:.1%})": ask for key, ask in BY_OWNER.items()},
    "a user or three teams (3%)": own_or_shared,
    **{f"a window of time ({x:.1%})": partial(window, x) for x in (0.005, 0.02, 0.3, 0.6, 0.99)},
    "not one region, since (88%)": other_regions,
}


class Bench:
    """An index with its objects and their columns, and new questions for it."""

    def __init__(self, index: Index, objects: np.ndarray, columns: Columns) -> None:
        self.index = index
        self.objects = objects
        self.columns = columns
        self._rng = np.random.default_rng(1)
        self._asked: set[str] = set()

    def questions(self, ask: Asker, number: int) -> list[Question]:
        """Questions whose filters this index has never had."""
        found: list[Question] = []
        while len(found) < number:
            question = ask(self._rng)
            if question.where is None or repr(question.where) not in self._asked:
                self._asked.add(repr(question.where))
                found.append(question)
        return found

    def check(self, ask: Asker, queries: np.ndarray) -> None:
        """Compare some answers with a float64 scan's, and then ask some more, untimed.

        So the filters' columns are sorted and the files' pages mapped, as in a running service.
        """
        for query, question in zip(queries, self.questions(ask, CHECKED), strict=False):
            rows = np.flatnonzero(question.passes(self.columns))
            pieces = np.array_split(rows, len(rows) // 4096 + 1)
            gaps = (self.objects[piece] - query.astype(np.float64) for piece in pieces)
            distances = np.concatenate([np.einsum("ij,ij->i", gap, gap) for gap in gaps])
            expected = rows[np.argsort(distances, kind="stable")[:K]]
            if self.index.search(query, K, question.where).ids.tolist() != expected.tolist():
                raise SystemExit(f"The answer under {question.where} is not the scan's.")
        first = queries[:WARMING]
        self.seconds(self.questions(ask, len(first)), first, threads=None)

    def seconds(self, questions: Sequence[Question], queries: np.ndarray, threads: Any) -> float:
        """The mean time of a query, each with its own question."""
        began = time.perf_counter()
        for query, question in zip(queries, questions, strict=True):
            self.index.search(query, K, question.where, threads=threads)
        return (time.perf_counter() - began) / len(queries)


@contextmanager
def stored(objects: np.ndarray, columns: Columns, in_pieces: float = 0.0) -> Iterator[Bench]:
    """An index in a folder. It is built in one call, but for a last share that comes in adds."""
    records = records_of(columns)
    first = len(objects) - int(in_pieces * len(objects))
    with tempfile.TemporaryDirectory(dir=datasets.cache_folder()) as folder:
        path = Path(folder, "index")
        with Index.build(objects[:first], metadata=records[:first], path=path) as index:
            while first < len(objects):
                span = slice(first, first + (len(objects) - first) * 5 // 6 + 1)
                index.add(objects[span], metadata=records[span])
                first = span.stop
        with Index.open(path) as index:
            index.verify()  # It reads the files, so that no query waits for the disk.
            yield Bench(index, objects, columns)


def rounds_of(queries: np.ndarray) -> list[np.ndarray]:
    """The queries in even shares. Times are the medians of the shares' means."""
    return np.array_split(queries, ROUNDS)


def verdict(ratio: float, is_met: bool) -> str:
    """A ratio, marked if it misses its aim."""
    return f"{ratio:.2f}x" if is_met else f"{ratio:.2f}x (missed)"


def beside_faiss(bench: Bench, queries: np.ndarray) -> Iterator[list[str]]:
    """Both on one thread. FAISS is handed the matching rows, which are found outside its time."""
    import faiss

    faiss.omp_set_num_threads(1)
    flat = faiss.IndexFlatL2(bench.objects.shape[1])
    flat.add(bench.objects)

    def theirs(questions: Sequence[Question], own: np.ndarray) -> float:
        rows = [np.flatnonzero(question.passes(bench.columns)) for question in questions]
        selectors = list(map(faiss.IDSelectorArray, rows))
        parameters = [faiss.SearchParameters(sel=selector) for selector in selectors]
        began = time.perf_counter()
        for query, each in zip(own[:, None], parameters, strict=True):
            flat.search(query, K, params=each)
        return (time.perf_counter() - began) / len(own)

    for key, ask in BY_OWNER.items():
        bench.check(ask, queries)
        times = []
        for own in rounds_of(queries):
            questions = bench.questions(ask, len(own))
            times.append((bench.seconds(questions, own, threads=1), theirs(questions, own)))
        ours, peer = map(median, zip(*times, strict=True))
        speed = verdict(peer / ours, peer / ours >= LEAST_SPEEDS[key])
        yield [
            f"{1 / OWNERS[key]:.1%}",
            duration(ours),
            duration(peer),
            speed,
            f"{LEAST_SPEEDS[key]}x",
        ]


def beside_no_filter(bench: Bench, queries: np.ndarray, threads: int | None) -> list[str]:
    """For each of `FILTERS` its time, and that over the time without a filter."""
    times: dict[str, list[float]] = {name: [] for name in FILTERS}
    for own in rounds_of(queries):
        for name, ask in FILTERS.items():
            times[name].append(bench.seconds(bench.questions(ask, len(own)), own, threads))
    plain, *filtered = map(median, times.values())
    cells = [f"{duration(x)}, {verdict(x / plain, x <= MOST_SLOWDOWN * plain)}" for x in filtered]
    return [duration(plain), *cells]


def write_steadily(path: Path, objects: np.ndarray, started: Any, stopped: Any) -> None:
    """Add, update and remove single objects at an even pace, until told to stop."""
    records = records_of(columns_of(len(objects), seed=1))
    with Index.open(path) as index:
        victims = np.random.default_rng(0).permutation(len(index)).tolist()
        for step in count():
            at = step % len(objects)
            if step % 5 == 0:
                index.update([victims[step]], records[at])
            elif step % 5 == 1:
                index.remove([victims[step]])
            else:
                index.add(objects[at : at + 1], metadata=records[at : at + 1])
            started.set()
            if stopped.wait(1 / WRITES_PER_SECOND):
                return


@contextmanager
def steady_writer(path: Path, objects: np.ndarray) -> Iterator[None]:
    """A block during which another process writes to the index."""
    context = multiprocessing.get_context("spawn")
    started = context.Event()
    stopped = context.Event()
    writer = context.Process(target=write_steadily, args=(path, objects, started, stopped))
    writer.start()
    try:
        while writer.is_alive() and not started.wait(0.1):
            pass
        yield
    finally:
        stopped.set()
        writer.join()
    if writer.exitcode:
        raise SystemExit("The writer failed.")


def among_more_rows(objects: np.ndarray, queries: np.ndarray) -> Iterator[list[str]]:
    """A tenth of the rows against all of them, with ten times the owners for the same matches."""
    few = np.ascontiguousarray(objects[::10])
    OWNERS = {"user": 1000, "team": 100, "region": 10}
    many_owners = {key: 10 * n_values for key, n_values in OWNERS.items()}
    with (
        stored(few, columns_of(len(few))) as small,
        stored(objects, columns_of(len(objects), many_owners)) as large,
    ):
        for key, n_values in OWNERS.items():
            sides = [
                (small, partial(one_owner, key, n_values)),
                (large, partial(one_owner, key, many_owners[key])),
            ]
            for bench, ask in sides:
                bench.check(ask, queries)
            times = [
                [bench.seconds(bench.questions(ask, len(own)), own, 1) for bench, ask in sides]
                for own in rounds_of(queries)
            ]
            before, after = map(median, zip(*times, strict=True))
            ratio = verdict(after / before, after <= MOST_SLOWDOWN * before)
            yield [f"{len(few) / n_values:,.0f}", duration(before), duration(after), ratio]


def report(name: str, objects: np.ndarray, queries: np.ndarray) -> None:
    """Print the tables of one set beside FAISS and beside no filter."""
    print(f"## {name}: {len(objects):,} x {objects.shape[1]}, k = {K}\n")
    columns = columns_of(len(objects))
    with stored(objects, columns) as bench:
        header = ["passing", "gemini-search", "FAISS, given the rows", "our speed", "aim"]
        print(table(header, beside_faiss(bench, queries)))
        for ask in FILTERS.values():
            bench.check(ask, queries)
        cells = {"one thread": beside_no_filter(bench, queries, 1)}
        cells["all cores"] = beside_no_filter(bench, queries, None)
    with stored(objects, columns, LOADED_IN_PIECES) as bench:
        for ask in FILTERS.values():
            bench.check(ask, queries)
        with steady_writer(bench.index.path, queries[::-1] + objects.std()):
            cells["one thread, beside a writer"] = beside_no_filter(bench, queries, 1)
            cells["all cores, beside a writer"] = beside_no_filter(bench, queries, None)
        n_segments = bench.index.info()["segments"]
    print(table(["filter", *cells], zip(FILTERS, *cells.values(), strict=True)))
    print(f"The writer left {n_segments} segments.\n")


def enlarged(objects: np.ndarray) -> np.ndarray:
    """Ten times the rows: each object, and nine that lie near it."""
    rng = np.random.default_rng(0)
    more = np.repeat(objects, 10, axis=0)
    spread = objects.std(axis=0) / 4
    for copy in range(1, 10):
        more[copy::10] += spread * rng.standard_normal(objects.shape, np.float32)
    return more


def report_growth(objects: np.ndarray, queries: np.ndarray) -> None:
    """Print the table for every tenth object and for all."""
    sizes = [f"{size:,} rows" for size in (len(objects[::10]), len(objects))]
    print(table(["matches", *sizes, "ratio"], among_more_rows(objects, queries)), flush=True)


def main() -> None:
    parser = options(__doc__)
    parser.add_argument("--sets", nargs="+", default=["mpnet", "sift"], choices=datasets.RECIPES)
    parser.add_argument(
        "--tenfold", action="store_true", help="only the last table, for each set and ten times it"
    )
    arguments = parser.parse_args()
    warn_if_busy()
    gemini.warmup("euclidean")
    for name in ["walk"] if arguments.quick else arguments.sets:
        if arguments.quick:
            objects = datasets.random_walks(20_000, 64)
            queries = datasets.random_walks(70, 64, seed=1)
        else:
            objects, queries = datasets.load(name)
        if arguments.tenfold:
            report_growth(enlarged(objects), queries)
        else:
            report(name, objects, queries)
            report_growth(objects, queries)


if __name__ == "__main__":
    main()
