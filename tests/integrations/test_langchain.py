import datetime

import numpy as np
import pytest
from langchain_core.documents import Document
from langchain_core.embeddings import DeterministicFakeEmbedding, Embeddings
from langchain_core.indexing import InMemoryRecordManager, index
from langchain_core.vectorstores import InMemoryVectorStore
from langchain_tests.integration_tests import VectorStoreIntegrationTests

from gemini.integrations.langchain import GeminiVectorStore

MODEL = DeterministicFakeEmbedding(size=12)
TEXTS = [f"text {number}" for number in range(60)]
OPTIONS = {"metadatas": [{"n": n, "text": "own"} for n in range(60)], "ids": TEXTS}


class TestLangChainsOwnSuite(VectorStoreIntegrationTests):
    @pytest.fixture(params=["in memory", "stored"])
    def vectorstore(self, request, tmp_path):
        store = GeminiVectorStore(MODEL, tmp_path if request.param == "stored" else None)
        yield store
        store.close()


@pytest.fixture(scope="module")
def twins():
    return [
        kind.from_texts(TEXTS, MODEL, **OPTIONS)
        for kind in (GeminiVectorStore, InMemoryVectorStore)
    ]


def test_filters_scores_and_mmr_agree_with_langchains_own_store(twins):
    ours, theirs = twins
    where, check = {"n": {"$lt": 40}}, lambda document: document.metadata["n"] < 40
    expected = theirs.similarity_search_with_score("query", 40, filter=check)
    found = ours.similarity_search_with_score("query", 50, filter=where)
    assert found == [(document, pytest.approx(1 - score)) for document, score in expected]
    relevant = ours.similarity_search_with_relevance_scores("query", 50, filter=where)
    assert relevant == [(document, pytest.approx(max(score, 0))) for document, score in expected]
    retriever = ours.as_retriever(search_type="mmr", search_kwargs={"k": 6, "filter": where})
    assert retriever.invoke("query") == theirs.max_marginal_relevance_search(
        "query", 6, filter=check
    )
    assert ours.max_marginal_relevance_search("query", filter={"n": -1}) == []
    with pytest.raises(TypeError, match="fliter"):
        ours.similarity_search("query", fliter=where)


class OnlyAsync(Embeddings):
    embed_documents = embed_query = None

    async def aembed_documents(self, texts):
        return MODEL.embed_documents(texts)

    async def aembed_query(self, text):
        return MODEL.embed_query(text)


async def test_async_calls_await_the_model(twins):
    store, options = await GeminiVectorStore.afrom_texts(TEXTS, OnlyAsync(), **OPTIONS), {"k": 3}
    for kind in "similarity", "mmr", "similarity_score_threshold":
        assert await store.asearch("query", kind, **options) == twins[0].search("query", kind, k=3)


def test_a_folder_is_opened_again_and_documents_are_deleted_by_filter(tmp_path):
    days = [{"day": datetime.date(2025, 1, day)} for day in (1, 2, 3)]
    GeminiVectorStore.from_texts(
        ["a", "b", "c"], MODEL, days, ids=["1", "2", "2"], path=tmp_path
    ).close()
    store = GeminiVectorStore(MODEL, tmp_path)
    with pytest.raises(ValueError, match="delete needs"):
        store.delete()
    store.delete(filter={"day": {"$lt": datetime.date(2025, 1, 2)}})
    assert store.get_by_ids(["1", "2"]) == [Document("c", id="2", metadata={"day": "2025-01-03"})]
    store.close()


def test_vectors_are_narrowed_only_if_that_changes_nothing():
    class Float32(DeterministicFakeEmbedding):
        def embed_documents(self, texts):
            return np.float32(super().embed_documents(texts)).tolist()

    for model, dtype in (Float32(size=12), np.float32), (MODEL, np.float64):
        vector = GeminiVectorStore.from_texts(["a"], model, ids=["a"]).index.get("a")
        assert (vector.dtype, [vector.tolist()]) == (dtype, model.embed_documents(["a"]))


def test_langchains_indexing_keeps_it_in_step():
    store, manager = GeminiVectorStore(MODEL), InMemoryRecordManager("test")
    for texts in TEXTS[:5], TEXTS[3:9]:
        index(map(Document, texts), manager, store, cleanup="full", key_encoder="sha256")
    assert sorted(each.page_content for each in store.similarity_search("query", 99)) == TEXTS[3:9]
