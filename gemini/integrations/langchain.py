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
from gemini.fields.field import Field
from gemini.index import Index
from gemini.integrations import documents as stored
from gemini.integrations.text_layout import (
    MEANING,
    WORDS,
    TextLayout,
    TextQuery,
    Weights,
    most_marginal,
    text_in,
)
from gemini.search.results import Hit
from index_store.errors import StoreNotFoundError, UnfinishedStoreError
from index_store.native.threads import spans
from index_store.storage.database.place import Place

if not TYPE_CHECKING:
    require("langchain_core", "langchain")

from langchain_core.documents import Document
from langchain_core.embeddings import Embeddings
from langchain_core.vectorstores import VectorStore
from langchain_core.vectorstores.utils import maximal_marginal_relevance

__all__ = ["GeminiVectorStore"]

TEXT_KEY = "__text__"

_DEFAULT_METRIC = left_out("cosine")
_QUERY_OPTIONS = ("radius", "among", "offset", "group_by", "threads", "weights")


class GeminiVectorStore(VectorStore):
    """A LangChain vector store whose answers are exact, and whose writes are durable.

    Every search takes `filter` or `where`, a filter on the documents' metadata; `score_threshold`,
    the least relevance score; `fetch_k`; and `Index.query`'s `radius`, `among`, `offset`,
    `group_by`, `threads` and `weights`. Any other argument is a `TypeError`. Each call has an
    async twin.

    Parameters
    ----------
    embedding : Embeddings or None
        The model that turns texts into vectors. With `None`, the index is given the texts.
    path : str, path or Database, optional
        A folder to open, or to create if no index is there. Without one the store is in memory.
    metric : str, default "cosine"
        The distance between vectors. If it is left out, an index at `path` keeps its own.
    dtype : str or dtype, optional
        The type to round the vectors to, as for `Index`.
    index : Index, optional
        An open index to use, in place of `path`, `metric` and `dtype`.
    text_key : str, default "__text__"
        The key of the metadata that holds each document's text.
    hybrid : bool, optional
        Whether to rank by the fields "words", under BM25, and "meaning" together. If it is left
        out, a new index has vectors alone, and an existing one stays as it is.
    weights : dict, optional
        The weights of the fields, for the searches of a text that give none.
    vector_field : str, optional
        The field that holds the embedding's vectors, if the index has several that could.

    Attributes
    ----------
    index : Index
        The index itself.

    Raises
    ------
    TypeError
        If `index` is given with an option that it replaces.
    ValueError
        If the index at `path` has another metric, dtype or `hybrid` than is given, or no field
        for the embedding.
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
        path: Place | None = None,
        *,
        metric: Any = _DEFAULT_METRIC,
        dtype: Any = None,
        index: Index | None = None,
        text_key: str = TEXT_KEY,
        hybrid: bool | None = None,
        weights: Weights = None,
        vector_field: str | None = None,
    ) -> None:
        if not isinstance(text_key, str):
            raise TypeError(f"text_key must be a string, not {text_key!r}")
        if not isinstance(hybrid, bool | None):
            raise TypeError(f"hybrid must be True or False, not {hybrid!r:.80}")
        is_own = index is None
        if index is None:
            index = _open_index(path, metric, dtype, hybrid, embedding is not None)
        elif not isinstance(index, Index):
            raise TypeError(f"index must be an Index, not {type(index).__name__}")
        elif path is not None or dtype is not None or not isinstance(metric, LeftOut):
            raise TypeError("an index has its own path, metric and dtype; give none of them")
        try:
            self._layout = TextLayout(index, embedding is not None, vector_field)
            if hybrid not in (None, self._layout.is_hybrid):
                raise ValueError(f"this index was built with hybrid={not hybrid}")
        except ValueError:
            if is_own:
                index.close()
            raise
        self.index = index
        self._weights = weights
        self._may_hold_texts = embedding is None or self._layout.has_schema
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
        return stored.store(self.index, self._layout, new, vectors) if new.texts else []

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
            objects = frozen.get(known) if self._may_hold_texts else [None] * len(known)
            return list(map(self._document, known, frozen.metadata(known), objects))

    def _document(self, id_: Any, record: dict[str, Any], object_: Any) -> Document:
        """The text is under the text key, or else is the object itself."""
        if isinstance(record.get(self._text_key), str):
            text = record.pop(self._text_key)
        else:
            text = text_in(object_)
        return Document(id=str(id_), page_content=text, metadata=record)

    def _document_of(self, hit: Hit) -> Document:
        return self._document(hit.id, hit.metadata, hit.object)

    def _embedded(self, text: str) -> TextQuery:
        model = self._embedding
        return TextQuery(text, None if model is None else model.embed_query(text))

    async def _aembedded(self, text: str) -> TextQuery:
        model = self._embedding
        return TextQuery(text, None if model is None else await model.aembed_query(text))

    def _hits(
        self,
        index: Index,
        query: TextQuery,
        k: int,
        needs_objects: bool,
        /,
        filter: Where = None,
        where: Where = None,
        score_threshold: float | None = None,
        fetch_k: int | None = None,
        **options: Any,
    ) -> list[tuple[Hit, float]]:
        """The hits in a snapshot of the index, each with its relevance score."""
        _refuse(options.keys() - _QUERY_OPTIONS)
        if len(shape := np.shape(query.vector)) > 1:
            raise ValueError(f"a search takes one vector, not an array of shape {shape}")
        if fetch_k is not None:  # The filter applies first, so more candidates would add nothing.
            check_count("fetch_k", fetch_k)
        if score_threshold is not None:
            _check_share("score_threshold", score_threshold)
        if options.get("among") is not None:
            options["among"] = stored.sought_ids(index, options["among"])
        if options.get("weights") is None and query.text is not None:
            options["weights"] = self._weights
        objects = needs_objects or self._may_hold_texts
        hits: list[Hit] = index.query(
            self._layout.values(*query), k, where=_both(filter, where), objects=objects, **options
        )
        relevance = self._layout.relevance(index, query, options.get("weights"))
        scored = [(hit, relevance(hit.distance)) for hit in hits]
        return [(hit, score) for hit, score in scored if score >= (score_threshold or 0)]

    def _with_distances(
        self, query: TextQuery, k: int, /, **options: Any
    ) -> list[tuple[Document, float]]:
        with self.index.snapshot() as frozen:
            hits = self._hits(frozen, query, k, False, **options)
        return [(self._document_of(hit), hit.distance) for hit, _ in hits]

    def _with_relevance(
        self, query: TextQuery, k: int, /, **options: Any
    ) -> list[tuple[Document, float]]:
        with self.index.snapshot() as frozen:
            hits = self._hits(frozen, query, k, False, **options)
        return [(self._document_of(hit), score) for hit, score in hits]

    def _similarity_search_with_relevance_scores(
        self, query: str, k: int = 4, **options: Any
    ) -> list[tuple[Document, float]]:
        return self._with_relevance(self._embedded(query), k, **options)

    async def _asimilarity_search_with_relevance_scores(
        self, query: str, k: int = 4, **options: Any
    ) -> list[tuple[Document, float]]:
        asked = await self._aembedded(query)
        return await asyncio.to_thread(self._with_relevance, asked, k, **options)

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
        return self._with_distances(TextQuery(None, embedding), k, **options)

    def similarity_search_with_score(
        self, query: str, k: int = 4, **options: Any
    ) -> list[tuple[Document, float]]:
        """The k documents nearest to a text, each with its distance: lower is nearer."""
        return self._with_distances(self._embedded(query), k, **options)

    async def asimilarity_search_with_score(
        self, query: str, k: int = 4, **options: Any
    ) -> list[tuple[Document, float]]:
        """The async form of `similarity_search_with_score`."""
        asked = await self._aembedded(query)
        return await asyncio.to_thread(self._with_distances, asked, k, **options)

    def similarity_search_by_vector(
        self, embedding: list[float], k: int = 4, **options: Any
    ) -> list[Document]:
        """The k documents nearest to a vector."""
        return _documents(self.similarity_search_with_score_by_vector(embedding, k, **options))

    def similarity_search(self, query: str, k: int = 4, **options: Any) -> list[Document]:
        """The k documents nearest to a text."""
        return _documents(self.similarity_search_with_score(query, k, **options))

    async def asimilarity_search(self, query: str, k: int = 4, **options: Any) -> list[Document]:
        """The async form of `similarity_search`."""
        return _documents(await self.asimilarity_search_with_score(query, k, **options))

    def max_marginal_relevance_search_by_vector(
        self,
        embedding: list[float],
        k: int = 4,
        fetch_k: int = 20,
        lambda_mult: float = 0.5,
        **options: Any,
    ) -> list[Document]:
        """k of the `fetch_k` documents nearest to a vector, chosen to be unlike each other too."""
        return self._most_marginal(TextQuery(None, embedding), k, fetch_k, lambda_mult, **options)

    def _most_marginal(
        self, query: TextQuery, k: int, fetch_k: int, lambda_mult: float, /, **options: Any
    ) -> list[Document]:
        if not self._layout.has_schema and isinstance(self._layout.values(*query), str):
            raise TypeError("maximal marginal relevance compares vectors, so it needs an embedding")
        _check_share("lambda_mult", lambda_mult)
        candidates = max(check_count("k", k), check_count("fetch_k", fetch_k))
        with self.index.snapshot() as frozen:
            if not (scored := self._hits(frozen, query, candidates, True, **options)):
                return []
            hits, scores = zip(*scored, strict=True)
            documents = list(map(self._document_of, hits))
            if self._layout.has_schema:
                texts = [document.page_content for document in documents]
                likeness = self._layout.likeness(frozen, [hit.id for hit in hits], texts)
                chosen = most_marginal(np.array(scores), likeness, lambda_mult, k)
            else:
                vectors = [hit.object.astype(np.float64) for hit in hits]
                chosen = maximal_marginal_relevance(np.array(query.vector), vectors, lambda_mult, k)
        return [documents[at] for at in chosen]

    def max_marginal_relevance_search(
        self, query: str, k: int = 4, fetch_k: int = 20, lambda_mult: float = 0.5, **options: Any
    ) -> list[Document]:
        """k of the `fetch_k` documents nearest to a text, chosen to be unlike each other too."""
        return self._most_marginal(self._embedded(query), k, fetch_k, lambda_mult, **options)

    async def amax_marginal_relevance_search(
        self, query: str, k: int = 4, fetch_k: int = 20, lambda_mult: float = 0.5, **options: Any
    ) -> list[Document]:
        """The async form of `max_marginal_relevance_search`."""
        asked = await self._aembedded(query)
        return await asyncio.to_thread(
            self._most_marginal, asked, k, fetch_k, lambda_mult, **options
        )

    def _select_relevance_score_fn(self) -> Callable[[float], float]:
        if self._layout.has_schema:
            raise NotImplementedError("in this index, relevance depends on the query's fields")
        return self._layout.relevance(self.index, TextQuery(None, None), None)


def _open_index(
    path: Place | None, metric: Any, dtype: Any, hybrid: bool | None, has_embedding: bool
) -> Index:
    """The index at `path` or a new one. Options that were left out apply only to a new one."""
    info = None if path is None else _info_at(path)
    if isinstance(metric, LeftOut):
        metric = metric.default if info is None else None
    options: dict[str, Any] = {"metric": metric, "dtype": dtype}
    if info is None and hybrid:
        if not has_embedding:
            raise ValueError("hybrid=True needs an embedding; for words alone, give metric='bm25'")
        options = {"fields": {WORDS: "bm25", MEANING: Field(metric, dtype=dtype)}}
    elif info is not None and info.get("fields", {}).keys() == {WORDS, MEANING}:
        any_metric: Any = None
        options = {"fields": {WORDS: Field(any_metric), MEANING: Field(metric, dtype=dtype)}}
    return Index(**options) if path is None else Index.open_or_create(path, **options)


def _info_at(path: Place) -> dict[str, Any] | None:
    try:
        with Index.open(path, read_only=True) as index:
            return index.info()
    except (StoreNotFoundError, UnfinishedStoreError):
        return None


def _documents(scored: list[tuple[Document, float]]) -> list[Document]:
    return [document for document, _ in scored]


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
