"""An `Index` as a LangChain vector store."""

import asyncio
import uuid
from collections.abc import Callable, Iterable, Sequence
from typing import TYPE_CHECKING, Any, Self

import numpy as np

from gemini.extras import require
from gemini.index import Index
from gemini.inputs.arrays import as_real_array
from gemini.search.results import Hit
from index_store.storage.folder import PathLike

if not TYPE_CHECKING:
    require("langchain_core", "langchain")

from langchain_core.documents import Document
from langchain_core.embeddings import Embeddings
from langchain_core.vectorstores import VectorStore
from langchain_core.vectorstores.utils import maximal_marginal_relevance

__all__ = ["GeminiVectorStore"]

TEXT_KEY = "__text__"

Filter = dict[str, Any] | None
Records = dict[str, dict[str, Any]]  # By id, each with its text.


class GeminiVectorStore(VectorStore):
    """A LangChain vector store whose answers are exact, and whose writes are durable.

    Every search takes `filter`, a filter on the documents' metadata, and `Index.query`'s `radius`,
    `among`, `offset`, `group_by` and `threads`. Each call has an async twin.

    Parameters
    ----------
    embedding : Embeddings
        The model that turns texts into vectors.
    path : str or path, optional
        A folder to open, or to create if no index is there. Without one the store is in memory.
    metric : str, default "cosine"
        The distance between vectors.
    dtype : str or dtype, optional
        The type to round the vectors to, as for `Index`.

    Attributes
    ----------
    index : Index
        The index itself. A document's text is in its metadata, under "__text__".

    Raises
    ------
    ValueError
        If the index at `path` has another metric or dtype.
    StoreError
        If the folder cannot be opened or created.

    Examples
    --------
    >>> from langchain_core.embeddings import DeterministicFakeEmbedding
    >>> store = GeminiVectorStore(DeterministicFakeEmbedding(size=8))
    >>> store.add_texts(["cats", "dogs"], [{"year": 2024}, {"year": 2025}], ids=["a", "b"])
    ['a', 'b']
    >>> store.similarity_search("cats", filter={"year": {"$gt": 2024}})
    [Document(id='b', metadata={'year': 2025}, page_content='dogs')]
    """

    def __init__(
        self,
        embedding: Embeddings,
        path: PathLike | None = None,
        *,
        metric: Any = "cosine",
        dtype: Any = None,
    ) -> None:
        self._embedding = embedding
        if path is None:
            self.index = Index(metric, dtype=dtype)
        else:
            self.index = Index.open_or_create(path, metric=metric, dtype=dtype)

    @classmethod
    def from_texts(
        cls,
        texts: list[str],
        embedding: Embeddings,
        metadatas: list[dict[str, Any]] | None = None,
        *,
        ids: list[str] | None = None,
        **options: Any,
    ) -> Self:
        """A store with these texts added. `options` are those of the class."""
        store = cls(embedding, **options)
        store.add_texts(texts, metadatas, ids=ids)
        return store

    @classmethod
    async def afrom_texts(
        cls,
        texts: list[str],
        embedding: Embeddings,
        metadatas: list[dict[str, Any]] | None = None,
        *,
        ids: list[str] | None = None,
        **options: Any,
    ) -> Self:
        store = await asyncio.to_thread(cls, embedding, **options)
        await store.aadd_texts(texts, metadatas, ids=ids)
        return store

    @property
    def embeddings(self) -> Embeddings:
        """The model."""
        return self._embedding

    def close(self) -> None:
        """Release the index's files."""
        self.index.close()

    def add_texts(
        self,
        texts: Iterable[str],
        metadatas: list[dict[str, Any]] | None = None,
        *,
        ids: list[str] | None = None,
        **_: Any,
    ) -> list[str]:
        """Add texts in one write, replacing any with the same ids, and return their ids."""
        ids, records = _read_texts(texts, metadatas, ids)
        if records:
            self._store(records, self._embedding.embed_documents(_texts_of(records)))
        return ids

    async def aadd_texts(
        self,
        texts: Iterable[str],
        metadatas: list[dict[str, Any]] | None = None,
        *,
        ids: list[str] | None = None,
        **_: Any,
    ) -> list[str]:
        ids, records = _read_texts(texts, metadatas, ids)
        if records:
            vectors = await self._embedding.aembed_documents(_texts_of(records))
            await asyncio.to_thread(self._store, records, vectors)
        return ids

    def _store(self, records: Records, vectors: Any) -> None:
        # Most models compute in float32, and LangChain hands that over as Python's wider floats.
        wide = as_real_array(vectors)
        with np.errstate(over="ignore"):
            narrow = wide.astype(np.float32)
        kept = narrow if np.array_equal(narrow, wide) else wide
        self.index.upsert(kept, list(records), records.values())

    def delete(self, ids: list[str] | None = None, filter: Filter = None, **_: Any) -> bool:
        """Delete documents by id, of which unknown ones are ignored, or by filter."""
        if ids is None and filter is None:
            raise ValueError("delete needs `ids` or `filter`; to delete everything, pass filter={}")
        self.index.remove(None if ids is None else _as_strings(ids), filter, missing_ok=True)
        return True

    def get_by_ids(self, ids: Sequence[str], /) -> list[Document]:
        """The documents with these ids, in their order. Unknown ids are left out."""
        with self.index.snapshot() as frozen:
            known = [id_ for id_ in _as_strings(ids) if id_ in frozen]
            return list(map(_document, known, frozen.metadata(known)))

    def _hits(
        self, vector: list[float], k: int, filter: Filter = None, **options: Any
    ) -> list[Hit]:
        hits: list[Hit] = self.index.query(vector, k, where=filter, **options)
        return hits

    def similarity_search_with_score_by_vector(
        self, embedding: list[float], k: int = 4, **options: Any
    ) -> list[tuple[Document, float]]:
        """The k documents nearest to a vector, each with its distance: lower is nearer."""
        hits = self._hits(embedding, k, **options)
        return [(_document(hit.id, hit.metadata), hit.distance) for hit in hits]

    def similarity_search_with_score(
        self, query: str, k: int = 4, **options: Any
    ) -> list[tuple[Document, float]]:
        """The k documents nearest to a text, each with its distance: lower is nearer."""
        vector = self._embedding.embed_query(query)
        return self.similarity_search_with_score_by_vector(vector, k, **options)

    async def asimilarity_search_with_score(
        self, query: str, k: int = 4, **options: Any
    ) -> list[tuple[Document, float]]:
        vector = await self._embedding.aembed_query(query)
        search = self.similarity_search_with_score_by_vector
        return await asyncio.to_thread(search, vector, k, **options)

    def similarity_search_by_vector(
        self, embedding: list[float], k: int = 4, **options: Any
    ) -> list[Document]:
        """The k documents nearest to a vector."""
        return [_document(hit.id, hit.metadata) for hit in self._hits(embedding, k, **options)]

    def similarity_search(self, query: str, k: int = 4, **options: Any) -> list[Document]:
        """The k documents nearest to a text."""
        return self.similarity_search_by_vector(self._embedding.embed_query(query), k, **options)

    async def asimilarity_search(self, query: str, k: int = 4, **options: Any) -> list[Document]:
        vector = await self._embedding.aembed_query(query)
        return await self.asimilarity_search_by_vector(vector, k, **options)

    def max_marginal_relevance_search_by_vector(
        self,
        embedding: list[float],
        k: int = 4,
        fetch_k: int = 20,
        lambda_mult: float = 0.5,
        **options: Any,
    ) -> list[Document]:
        """k of the `fetch_k` documents nearest to a vector, chosen to be unlike each other too."""
        hits = self._hits(embedding, max(k, fetch_k), objects=True, **options)
        vectors = [hit.object.astype(np.float64) for hit in hits]
        chosen = maximal_marginal_relevance(np.asarray(embedding), vectors, lambda_mult, k)
        return [_document(hits[at].id, hits[at].metadata) for at in chosen]

    def max_marginal_relevance_search(
        self, query: str, k: int = 4, fetch_k: int = 20, lambda_mult: float = 0.5, **options: Any
    ) -> list[Document]:
        """k of the `fetch_k` documents nearest to a text, chosen to be unlike each other too."""
        search = self.max_marginal_relevance_search_by_vector
        return search(self._embedding.embed_query(query), k, fetch_k, lambda_mult, **options)

    async def amax_marginal_relevance_search(
        self, query: str, k: int = 4, fetch_k: int = 20, lambda_mult: float = 0.5, **options: Any
    ) -> list[Document]:
        search = self.amax_marginal_relevance_search_by_vector
        vector = await self._embedding.aembed_query(query)
        return await search(vector, k, fetch_k, lambda_mult, **options)

    def _select_relevance_score_fn(self) -> Callable[[float], float]:
        similarity = _SIMILARITIES.get(self.index.info()["metric"], lambda x: 1 / (1 + x))
        return lambda distance: min(max(similarity(distance), 0.0), 1.0)


_SIMILARITIES: dict[str, Callable[[float], float]] = {
    "cosine": lambda distance: 1 - distance,
    "inner_product": lambda distance: -distance,
}


def _as_strings(ids: Iterable[Any]) -> list[str]:
    return [ids] if isinstance(ids, str) else list(map(str, ids))


def _read_texts(
    texts: Iterable[str], metadatas: Sequence[Any] | None, ids: Sequence[Any] | None
) -> tuple[list[str], Records]:
    """Each text's id, and what to store. Of texts with one id, the last is kept."""
    if isinstance(texts, str):
        raise TypeError("texts must be a list of strings, not one string")
    texts = list(texts)
    for name, given in ("metadatas", metadatas), ("ids", ids):
        if given is not None and len(given) not in (0, len(texts)):
            raise ValueError(f"got {len(given)} {name} for {len(texts)} texts")
    nothing = [None] * len(texts)
    named = [
        str(uuid.uuid4() if id_ is None else id_)
        for id_ in list(() if ids is None else ids) or nothing
    ]
    records = {}
    for row, (id_, text, record) in enumerate(zip(named, texts, metadatas or nothing, strict=True)):
        if record and TEXT_KEY in record:
            raise ValueError(f"the metadata in row {row} has {TEXT_KEY!r}, the key of the text")
        records[id_] = {**(record or {}), TEXT_KEY: text}
    return named, records


def _texts_of(records: Records) -> list[str]:
    return [record[TEXT_KEY] for record in records.values()]


def _document(id_: Any, record: dict[str, Any]) -> Document:
    return Document(id=str(id_), page_content=record.pop(TEXT_KEY, ""), metadata=record)
