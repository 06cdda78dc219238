"""The embedded stores that `benchmarks.application` races, and one step of a race as a program.

`python -m benchmarks.support.stores STEP STORE FOLDER` prints its figures as a line of JSON. Each
step has a process to itself, which imports no other store.
"""

import itertools
import json
import sys
import time
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

K, BATCH_ROWS = 10, 100
FIRST_YEAR = 2000
YEARS = 25
FILTERED_YEARS = 5  # So a filter passes one object in five.
FROM_YEAR = FIRST_YEAR + YEARS - FILTERED_YEARS  # Where the last such years start.
QUERY_SECONDS = 2.0

Record = dict[str, Any]
Hits = list[tuple[str, str]]  # Each with its id and its text.


class Choice(NamedTuple):
    """A query's filter: the years from `start` up to `stop`, from any source but one."""

    start: int
    stop: int
    other_than: str

    @classmethod
    def numbered(cls, number: int) -> "Choice":
        """A filter that no other number gives."""
        source, year = divmod(number, FROM_YEAR - FIRST_YEAR + 1)
        return cls(FIRST_YEAR + year, FIRST_YEAR + year + FILTERED_YEARS, f"file-{source}.pdf")

    def as_dict(self) -> Record:
        """In the operators that we share with Chroma."""
        years = {"year": {"$gte": self.start}}, {"year": {"$lt": self.stop}}
        return {"$and": [*years, {"source": {"$ne": self.other_than}}]}

    def as_sql(self) -> str:
        """As a condition in SQL."""
        return f"year >= {self.start} AND year < {self.stop} AND source != '{self.other_than}'"

    def passes(self, record: Record) -> bool:
        """Whether an object's metadata passes."""
        return self.start <= record["year"] < self.stop and record["source"] != self.other_than


class Gemini:
    """Ours. Every add is durable when it returns."""

    def __init__(self, path: str, width: int | None) -> None:
        from gemini import Index

        self.index = Index.open_or_create(path, metric="cosine")

    def add(self, ids: list[str], vectors: np.ndarray, records: list[Record]) -> None:
        self.index.add(vectors, ids, records)

    def query(self, vector: np.ndarray, choice: Choice | None) -> Hits:
        where = choice.as_dict() if choice else None
        return [(hit.id, hit.metadata["text"]) for hit in self.index.query(vector, K, where=where)]

    def close(self) -> None:
        self.index.close()


class Chroma:
    """Chroma's HNSW index, which is approximate."""

    def __init__(self, path: str, width: int | None) -> None:
        import chromadb

        client = chromadb.PersistentClient(path, chromadb.Settings(anonymized_telemetry=False))
        self.collection = client.get_or_create_collection(
            "chunks", metadata={"hnsw:space": "cosine"}, embedding_function=None
        )

    def add(self, ids: list[str], vectors: np.ndarray, records: list[Record]) -> None:
        fields = [{"source": record["source"], "year": record["year"]} for record in records]
        self.collection.add(ids, vectors, fields, [record["text"] for record in records])

    def query(self, vector: np.ndarray, choice: Choice | None) -> Hits:
        where = choice.as_dict() if choice else None
        found = self.collection.query([vector], n_results=K, where=where)
        return list(zip(found["ids"][0], found["documents"][0], strict=True))

    def close(self) -> None:
        pass


class Zvec:
    """zvec's flat index."""

    def __init__(self, path: str, width: int | None) -> None:
        import zvec

        self.zvec, types = zvec, zvec.DataType
        if width is None:
            self.collection = zvec.open(path)
            return
        kinds = {"text": types.STRING, "source": types.STRING, "year": types.INT64}
        flat = zvec.FlatIndexParam(metric_type=zvec.MetricType.COSINE)
        schema = zvec.CollectionSchema(
            "chunks",
            [zvec.FieldSchema(name, kind) for name, kind in kinds.items()],
            zvec.VectorSchema("vector", types.VECTOR_FP32, width, flat),
        )
        self.collection = zvec.create_and_open(path, schema)

    def add(self, ids: list[str], vectors: np.ndarray, records: list[Record]) -> None:
        rows = zip(ids, vectors, records, strict=True)
        self.collection.insert(
            [self.zvec.Doc(id_, vectors={"vector": x}, fields=record) for id_, x, record in rows]
        )

    def query(self, vector: np.ndarray, choice: Choice | None) -> Hits:
        where = choice.as_sql() if choice else None
        query = self.zvec.Query("vector", vector=vector)
        found = self.collection.query(query, topk=K, filter=where)
        return [(doc.id, doc.fields["text"]) for doc in found]

    def close(self) -> None:
        self.collection.close()


class LanceDB:
    """A LanceDB table with no index."""

    def __init__(self, path: str, width: int | None) -> None:
        import lancedb
        import pyarrow as pa

        self.pa, database = pa, lancedb.connect(path)
        if width is None:
            self.table = database.open_table("chunks")
            return
        kinds = {"text": pa.string(), "source": pa.string(), "year": pa.int64()}
        kinds |= {"id": pa.string(), "vector": pa.list_(pa.float32(), width)}
        self.table = database.create_table("chunks", schema=pa.schema(kinds))

    def add(self, ids: list[str], vectors: np.ndarray, records: list[Record]) -> None:
        column = self.pa.FixedSizeListArray.from_arrays(vectors.ravel(), vectors.shape[1])
        rows = self.pa.Table.from_pylist(records).append_column("id", [ids])
        self.table.add(rows.append_column("vector", column))

    def query(self, vector: np.ndarray, choice: Choice | None) -> Hits:
        search = self.table.search(vector).distance_type("cosine").limit(K)
        search = search.where(choice.as_sql()) if choice else search
        found = search.select(["id", "text", "source", "year", "_distance"]).to_list()
        return [(row["id"], row["text"]) for row in found]

    def close(self) -> None:
        pass


STORES = {"gemini-search": Gemini, "Chroma": Chroma, "zvec": Zvec, "LanceDB": LanceDB}
BUILT = "gemini-search, built in one call"


def years_of(count: int) -> np.ndarray:
    """The year of each object."""
    return FIRST_YEAR + np.random.default_rng(0).integers(YEARS, size=count)


def labels_of(count: int) -> tuple[list[str], list[Record]]:
    """The ids, and for each a kilobyte of text, a source and a year."""
    letters = np.frombuffer(b"etaoinshrdlucmfw    ", np.uint8)
    prose = np.random.default_rng(0).choice(letters, 1 << 20).tobytes().decode()
    starts = np.random.default_rng(1).integers(len(prose) - 1000, size=count).tolist()
    records = [
        {"text": prose[start : start + 1000], "source": f"file-{row // 40}.pdf", "year": year}
        for row, (start, year) in enumerate(zip(starts, years_of(count).tolist(), strict=True))
    ]
    return [f"chunk-{row}" for row in range(count)], records


def _bytes_written() -> int:
    """What this process has sent towards the disk, through calls or maps. Linux counts it."""
    lines = Path("/proc/self/io").read_text().splitlines()
    return int(dict(line.split(": ") for line in lines)["write_bytes"])


def load(name: str, folder: Path) -> Record:
    """Add the folder's objects a batch at a time, and close the store. Importing is not timed."""
    vectors = np.load(folder / "objects.npy")
    ids, records = labels_of(len(vectors))
    if name == BUILT:
        from gemini import Index

        Index.build(vectors, "cosine", ids=ids, metadata=records, path=folder / name).close()
        return {}
    store = STORES[name](str(folder / name), vectors.shape[1])
    written, ends = _bytes_written(), [time.perf_counter()]
    for first in range(0, len(vectors), BATCH_ROWS):
        span = slice(first, first + BATCH_ROWS)
        store.add(ids[span], vectors[span], records[span])
        ends.append(time.perf_counter())
    store.close()
    seconds, written = time.perf_counter() - ends[0], _bytes_written() - written
    added = vectors.nbytes + sum(len(json.dumps(record)) for record in records)
    adds = np.diff(ends)
    return {
        "load": seconds,
        "median add": np.median(adds),
        "worst add": adds.max(),
        "amplification": written / added,
    }


def first(name: str, folder: Path) -> Record:
    """Open the store and answer one filtered query. The caller times the whole launch."""
    store = STORES.get(name, Gemini)(str(folder / name), None)
    return {"hits": store.query(np.load(folder / "queries.npy")[0], Choice.numbered(0))}


def ask(name: str, folder: Path) -> Record:
    """Open the store, and give `answers_of` it."""
    store = STORES.get(name, Gemini)(str(folder / name), None)
    return answers_of(store, np.load(folder / "queries.npy"))


def answers_of(store: Any, vectors: np.ndarray) -> Record:
    """The hits of the first queries, and the best mean time of three rounds. No filter repeats."""
    figures = {}
    new_filters = map(Choice.numbered, itertools.count())
    for key, choices in ("plain", itertools.repeat(None)), ("filtered", new_filters):
        hits = [store.query(vector, next(choices)) for vector in vectors[:20]]
        means = []
        for _ in range(3):
            began, done = time.perf_counter(), 0
            while done < len(vectors) and time.perf_counter() - began < QUERY_SECONDS:
                store.query(vectors[done], next(choices))
                done += 1
            means.append((time.perf_counter() - began) / done)
        figures[key] = {"hits": hits, "seconds": min(means)}
    segments = store.index.info()["segments"] if isinstance(store, Gemini) else None
    return figures | {"segments": segments}


if __name__ == "__main__":
    step, store_name, place = sys.argv[1:]
    outcome = {"load": load, "first": first, "ask": ask}[step](store_name, Path(place))
    print(json.dumps(outcome), flush=True)
