"""Stores that rank by words and meaning together. Each scans its vectors, as exactness needs."""

import os
import re
from pathlib import Path

import numpy as np

_BATCH_ROWS = 1000
_NOT_WORDS = re.compile(r"\W+")


class LanceDB:
    """LanceDB's full-text index beside its vector scan, fused by its default reciprocal ranks."""

    name = "LanceDB"

    def __init__(self, folder: Path, texts: list[str], vectors: np.ndarray) -> None:
        os.environ.setdefault("LANCEDB_LOG", "error")  # Or it would log two warnings per query.
        import lancedb
        import pyarrow as pa

        column = pa.FixedSizeListArray.from_arrays(vectors.ravel(), vectors.shape[1])
        rows = pa.table({"id": np.arange(len(texts)), "text": texts, "vector": column})
        self._table = lancedb.connect(folder).create_table("passages", rows)
        self._table.create_fts_index("text", stem=True, remove_stop_words=True)

    def search(self, text: str, vector: np.ndarray, k: int) -> list[int]:
        search = self._table.search(query_type="hybrid").text(_NOT_WORDS.sub(" ", text))
        # The vectors have length 1, and the inner product is its quickest metric.
        found = search.vector(vector).distance_type("dot").select(["id"]).limit(k).to_arrow()
        return found["id"].to_pylist()


class Zvec:
    """zvec's full-text index beside its flat index, fused by reciprocal ranks."""

    name = "zvec"

    def __init__(self, folder: Path, texts: list[str], vectors: np.ndarray) -> None:
        import zvec

        self._zvec = zvec
        words = zvec.FtsIndexParam(filters=["lowercase", "stemmer"])
        flat = zvec.FlatIndexParam(metric_type=zvec.MetricType.IP)
        schema = zvec.CollectionSchema(
            "passages",
            [zvec.FieldSchema("text", zvec.DataType.STRING, index_param=words)],
            zvec.VectorSchema("vector", zvec.DataType.VECTOR_FP32, vectors.shape[1], flat),
        )
        self._collection = zvec.create_and_open(str(folder), schema)
        for first in range(0, len(texts), _BATCH_ROWS):
            rows = range(first, min(first + _BATCH_ROWS, len(texts)))
            self._collection.insert(
                [
                    zvec.Doc(
                        str(row), vectors={"vector": vectors[row]}, fields={"text": texts[row]}
                    )
                    for row in rows
                ]
            )
        self._collection.optimize()

    def search(self, text: str, vector: np.ndarray, k: int) -> list[int]:
        zvec = self._zvec
        queries = [
            zvec.Query("text", fts=zvec.Fts(match_string=text)),
            zvec.Query("vector", vector=vector),
        ]
        found = self._collection.query(
            queries, topk=k, output_fields=[], reranker=zvec.RrfReRanker()
        )
        return [int(doc.id) for doc in found]
