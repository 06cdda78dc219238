"""An `Index` as a LangChain vector store."""

import asyncio
from collections.abc import Callable, Iterable, Sequence
from numbers import Real
from typing import TYPE_CHECKING, Any, Self

import numpy as np

from gemini.arguments import check_count
from gemini.base_index import Where
from gemini.defaults import LeftOut, left_out
from gemini.extras import require
from gemini.index import Index
from gemini.integrations import documents as stored
from gemini.search.results import Hit
from index_store.errors import StoreNotFoundError, UnfinishedStoreError
from index_store.native.threads import spans
from index_store.storage.location import PathLike

if not TYPE_CHECKING:
    require("langchain_core", "langchain")

from langchain_core.documents import Document
from langchain_core.embeddings import Embeddings
from langchain_core.vectorstores import VectorStore
from langchain_core.vectorstores.utils import maximal_marginal_relevance

__all__ = ["GeminiVectorStore"]

TEXT_KEY = "__text__"

_DEFAULT_METRIC = left_out("cosine")
_QUERY_OPTIONS = ("radius", "among", "offset", "group_by", "threads")
_SIMILARITIES: dict[str, Callable[[float], float]] = {
    "cosine": lambda distance: 1 - distance,
    "inner_product": lambda distance: -distance,
}


class GeminiVectorStore(VectorStore):
    """A LangChain vector store whose answers are exact, and whose writes are durable.

    Every search takes `filter` or `where`, a filter on the documents' metadata; `score_threshold`,
    the least relevance score; `fetch_k`; and `Index.query`'s `radius`, `among`, `offset`,
    `group_by` and `threads`. Any other argument is a `TypeError`. Each call has an async twin.

    Parameters
    ----------
    embedding : Embeddings or None
        The model that turns texts into vectors. With `None`, the index is given the texts.
    path : str or path, optional
        A folder to open, or to create if no index is there. Without one the store is in memory.
    metric : str, default "cosine"
        The distance between vectors. If it is left out, an index at `path` keeps its own.
    dtype : str or dtype, optional
        The type to round the vectors to, as for `Index`.
    index : Index, optional
        An open index to use, in place of `path`, `metric` and `dtype`.
    text_key : str, default "__text__"
        The key of the metadata that holds each document's text.

    Attributes
    ----------
    index : Index
        The index itself.

    Raises
    ------
    TypeError
        If `index` is given with an option that it replaces.
    ValueError
        If the index at `path` has another metric or dtype than is given.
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
        embedding: Embeddings | None,
        path: PathLike | None = None,
        *,
        metric: Any = _DEFAULT_METRIC,
        dtype: Any = None,
        index: Index | None = None,
        text_key: str = TEXT_KEY,
    ) -> None:
        if not isinstance(text_key, str):
            raise TypeError(f"text_key must be a string, not {text_key!r}")
        if index is None:
            index = _open_index(path, metric, dtype)
        elif not isinstance(index, Index):
            raise TypeError(f"index must be an Index, not {type(index).__name__}")
        elif path is not None or dtype is not None or not isinstance(metric, LeftOut):
            raise TypeError("an index has its own path, metric and dtype; give none of them")
        self.index = index
        self._embedding = embedding
        self._text_key = text_key

    @classmethod
    def from_texts(
        cls,
        texts: list[str],
        embedding: Embeddings | None,
        metadatas: list[dict[str, Any]] | None = None,
        *,
        ids: list[str] | None = None,
        embeddings: Any = None,
        batch_size: int | None = None,
        **options: Any,
    ) -> Self:
        """A store with these texts added, as by `add_texts`. `options` are those of the class."""
        store = cls(embedding, **options)
        store.add_texts(texts, metadatas, ids=ids, embeddings=embeddings, batch_size=batch_size)
        return store

    @classmethod
    async def afrom_texts(
        cls,
        texts: list[str],
        embedding: Embeddings | None,
        metadatas: list[dict[str, Any]] | None = None,
        *,
        ids: list[str] | None = None,
        embeddings: Any = None,
        batch_size: int | None = None,
        **options: Any,
    ) -> Self:
        """The async form of `from_texts`."""
        store = await asyncio.to_thread(cls, embedding, **options)
        await store.aadd_texts(
            texts, metadatas, ids=ids, embeddings=embeddings, batch_size=batch_size
        )
        return store

    @classmethod
    def from_documents(
        cls, documents: list[Document], embedding: Embeddings | None, **options: Any
    ) -> Self:
        """A store with these documents added. `options` are those of `from_texts`."""
        return cls.from_texts(embedding=embedding, **_unpacked(documents, **options))

    @classmethod
    async def afrom_documents(
        cls, documents: list[Document], embedding: Embeddings | None, **options: Any
    ) -> Self:
        """The async form of `from_documents`."""
        return await cls.afrom_texts(embedding=embedding, **_unpacked(documents, **options))

    @property
    def embeddings(self) -> Embeddings | None:
        """The model."""
        return self._embedding

    def close(self) -> None:
        """Close the index, which releases its files.

        Examples
        --------
        >>> from langchain_core.embeddings import DeterministicFakeEmbedding
        >>> store = GeminiVectorStore(DeterministicFakeEmbedding(size=8), "notes")
        >>> store.close()
        """
        self.index.close()

    def add_texts(
        self,
        texts: Iterable[str],
        metadatas: list[dict[str, Any]] | None = None,
        *,
        ids: list[str] | None = None,
        embeddings: Any = None,
        batch_size: int | None = None,
        **unknown: Any,
    ) -> list[str]:
        """Add texts in one write, replacing any with the same ids, and return their ids.

        `embeddings` are their ready vectors. Otherwise the model gets `batch_size` texts at a time.
        """
        _refuse(unknown)
        new, batches = self._read(texts, metadatas, ids, batch_size)
        if embeddings is None and (model := self._embedding) is not None:
            embeddings = [vector for batch in batches for vector in model.embed_documents(batch)]
        return self._store(new, embeddings)

    async def aadd_texts(
        self,
        texts: Iterable[str],
        metadatas: list[dict[str, Any]] | None = None,
        *,
        ids: list[str] | None = None,
        embeddings: Any = None,
        batch_size: int | None = None,
        **unknown: Any,
    ) -> list[str]:
        """The async form of `add_texts`."""
        _refuse(unknown)
        new, batches = await asyncio.to_thread(self._read, texts, metadatas, ids, batch_size)
        if embeddings is None and (model := self._embedding) is not None:
            embeddings = [each for batch in batches for each in await model.aembed_documents(batch)]
        return await asyncio.to_thread(self._store, new, embeddings)

    def add_documents(self, documents: list[Document], **options: Any) -> list[str]:
        """Add documents, under `ids` or else their own ids. `options` are those of `add_texts`."""
        return self.add_texts(**_unpacked(documents, **options))

    async def aadd_documents(self, documents: list[Document], **options: Any) -> list[str]:
        """The async form of `add_documents`."""
        return await self.aadd_texts(**_unpacked(documents, **options))

    def _read(
        self, texts: Iterable[str], metadatas: Any, ids: Any, batch_size: int | None
    ) -> tuple[stored.NewTexts, list[list[str]]]:
        """What is to be added, and its texts in batches for the model."""
        new = stored.read_texts(texts, metadatas, ids, self._text_key)
        stored.check_new_ids(self.index, new.ids)
        count = len(new.texts)
        size = max(count, 1) if batch_size is None else check_count("batch_size", batch_size)
        return new, [new.texts[span] for span in spans(count, size)]

    def _store(self, new: stored.NewTexts, embeddings: Any) -> list[str]:
        vectors = None if embeddings is None else stored.read_vectors(embeddings, len(new.texts))
        return stored.store(self.index, new, vectors) if new.texts else []

    def delete(
        self,
        ids: list[str] | None = None,
        filter: Where = None,
        *,
        where: Where = None,
        **unknown: Any,
    ) -> bool:
        """Delete documents by id, by filter, or those of the ids that match. Ids may be unknown."""
        _refuse(unknown)
        where = _both(filter, where)
        if ids is None and where is None:
            raise ValueError("delete needs `ids` or `filter`; to delete everything, pass filter={}")
        sought = None if ids is None else stored.sought_ids(self.index, ids)
        self.index.remove(sought, where, missing_ok=True)
        return True

    def get_by_ids(self, ids: Sequence[str], /) -> list[Document]:
        """The documents with these ids, in their order. Unknown ids are left out."""
        with self.index.snapshot() as frozen:
            known = [id_ for id_ in stored.sought_ids(frozen, ids) if id_ in frozen]
            objects = frozen.get(known) if self._embedding is None else [None] * len(known)
            return list(map(self._document, known, frozen.metadata(known), objects))

    def _document(self, id_: Any, record: dict[str, Any], object_: Any) -> Document:
        """The text is under the text key, or else is the object itself."""
        if isinstance(record.get(self._text_key), str):
            text = record.pop(self._text_key)
        else:
            text = object_ if isinstance(object_, str) else ""
        return Document(id=str(id_), page_content=text, metadata=record)

    def _document_of(self, hit: Hit) -> Document:
        return self._document(hit.id, hit.metadata, hit.object)

    def _embedded(self, query: str) -> Any:
        return query if self._embedding is None else self._embedding.embed_query(query)

    async def _aembedded(self, query: str) -> Any:
        return query if self._embedding is None else await self._embedding.aembed_query(query)

    def _hits(
        self,
        query: Any,
        k: int,
        needs_objects: bool,
        /,
        filter: Where = None,
        where: Where = None,
        score_threshold: float | None = None,
        fetch_k: int | None = None,
        **options: Any,
    ) -> list[Hit]:
        _refuse(options.keys() - _QUERY_OPTIONS)
        if np.ndim(query) > 1:
            raise ValueError(f"a search takes one vector, not an array of shape {np.shape(query)}")
        if fetch_k is not None:  # The filter applies first, so more candidates would add nothing.
            check_count("fetch_k", fetch_k)
        if options.get("among") is not None:
            options["among"] = stored.sought_ids(self.index, options["among"])
        objects = needs_objects or self._embedding is None
        hits: list[Hit] = self.index.query(
            query, k, where=_both(filter, where), objects=objects, **options
        )
        if score_threshold is None:
            return hits
        _check_share("score_threshold", score_threshold)
        relevance = self._select_relevance_score_fn()
        return [hit for hit in hits if relevance(hit.distance) >= score_threshold]

    def similarity_search_with_score_by_vector(
        self, embedding: list[float], k: int = 4, **options: Any
    ) -> list[tuple[Document, float]]:
        """The k documents nearest to a vector, each with its distance: lower is nearer.

        Parameters
        ----------
        embedding : list of float
            The vector.
        k : int, default 4
            How many documents to return, at most.
        **options
            Those that every search takes.

        Returns
        -------
        list of (Document, float)
            The documents and their distances, nearest first.

        Examples
        --------
        >>> from langchain_core.embeddings import DeterministicFakeEmbedding
        >>> store = GeminiVectorStore(DeterministicFakeEmbedding(size=2), metric="euclidean")
        >>> store.add_texts(["cats"], ids=["a"], embeddings=[[3, 4]])
        ['a']
        >>> store.similarity_search_with_score_by_vector([0, 0])
        [(Document(id='a', metadata={}, page_content='cats'), 5.0)]
        """
        hits = self._hits(embedding, k, False, **options)
        return [(self._document_of(hit), hit.distance) for hit in hits]

    def similarity_search_with_score(
        self, query: str, k: int = 4, **options: Any
    ) -> list[tuple[Document, float]]:
        """The k documents nearest to a text, each with its distance: lower is nearer."""
        vector = self._embedded(query)
        return self.similarity_search_with_score_by_vector(vector, k, **options)

    async def asimilarity_search_with_score(
        self, query: str, k: int = 4, **options: Any
    ) -> list[tuple[Document, float]]:
        """The async form of `similarity_search_with_score`."""
        vector = await self._aembedded(query)
        search = self.similarity_search_with_score_by_vector
        return await asyncio.to_thread(search, vector, k, **options)

    def similarity_search_by_vector(
        self, embedding: list[float], k: int = 4, **options: Any
    ) -> list[Document]:
        """The k documents nearest to a vector."""
        return list(map(self._document_of, self._hits(embedding, k, False, **options)))

    def similarity_search(self, query: str, k: int = 4, **options: Any) -> list[Document]:
        """The k documents nearest to a text."""
        return self.similarity_search_by_vector(self._embedded(query), k, **options)

    async def asimilarity_search(self, query: str, k: int = 4, **options: Any) -> list[Document]:
        """The async form of `similarity_search`."""
        vector = await self._aembedded(query)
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
        if isinstance(embedding, str):
            raise TypeError("maximal marginal relevance compares vectors, so it needs an embedding")
        _check_share("lambda_mult", lambda_mult)
        candidates = max(check_count("k", k), check_count("fetch_k", fetch_k))
        hits = self._hits(embedding, candidates, True, **options)
        vectors = [hit.object.astype(np.float64) for hit in hits]
        chosen = maximal_marginal_relevance(np.asarray(embedding), vectors, lambda_mult, k)
        return [self._document_of(hits[at]) for at in chosen]

    def max_marginal_relevance_search(
        self, query: str, k: int = 4, fetch_k: int = 20, lambda_mult: float = 0.5, **options: Any
    ) -> list[Document]:
        """k of the `fetch_k` documents nearest to a text, chosen to be unlike each other too."""
        search = self.max_marginal_relevance_search_by_vector
        return search(self._embedded(query), k, fetch_k, lambda_mult, **options)

    async def amax_marginal_relevance_search(
        self, query: str, k: int = 4, fetch_k: int = 20, lambda_mult: float = 0.5, **options: Any
    ) -> list[Document]:
        """The async form of `max_marginal_relevance_search`."""
        search = self.amax_marginal_relevance_search_by_vector
        vector = await self._aembedded(query)
        return await search(vector, k, fetch_k, lambda_mult, **options)

    def _select_relevance_score_fn(self) -> Callable[[float], float]:
        similarity = _SIMILARITIES.get(self.index.info()["metric"], lambda x: 1 / (1 + x))
        return lambda distance: min(max(similarity(distance), 0.0), 1.0)


def _open_index(path: PathLike | None, metric: Any, dtype: Any) -> Index:
    """The index at `path` or a new one. A metric that was left out applies only to a new one."""
    if isinstance(metric, LeftOut):
        metric = None if path is not None and _holds_index(path) else metric.default
    if path is None:
        return Index(metric, dtype=dtype)
    return Index.open_or_create(path, metric=metric, dtype=dtype)


def _holds_index(path: PathLike) -> bool:
    try:
        Index.open(path, read_only=True).close()
    except (StoreNotFoundError, UnfinishedStoreError):
        return False
    return True


def _unpacked(documents: Iterable[Document], ids: Any = None, **options: Any) -> dict[str, Any]:
    """The arguments of `add_texts`. LangChain's own way loses the documents' ids to `ids=None`."""
    documents = list(documents)
    return dict(
        texts=[document.page_content for document in documents],
        metadatas=[document.metadata for document in documents],
        ids=[document.id or None for document in documents] if ids is None else ids,
        **options,
    )


def _refuse(unknown: Iterable[str]) -> None:
    if names := ", ".join(map(repr, sorted(unknown))):
        raise TypeError(f"this call of GeminiVectorStore has no argument {names}")


def _both(first: Where, second: Where) -> Where:
    if first is None or second is None:
        return second if first is None else first
    return {"$and": [first, second]}


def _check_share(name: str, value: Any) -> None:
    if isinstance(value, bool) or not isinstance(value, Real):
        raise TypeError(f"{name} must be a number, not {value!r}")
    if not 0 <= float(value) <= 1:
        raise ValueError(f"{name} must be from 0 to 1, not {value}")
