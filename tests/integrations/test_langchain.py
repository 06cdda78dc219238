import datetime

import numpy as np
import pytest
from langchain_core.documents import Document
from langchain_core.embeddings import DeterministicFakeEmbedding, Embeddings
from langchain_core.indexing import InMemoryRecordManager, index
from langchain_core.vectorstores import InMemoryVectorStore
from langchain_tests.integration_tests import VectorStoreIntegrationTests

from gemini import Index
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


class Recording(Embeddings):
    embed_query = None

    def __init__(self):
        self.batches = []

    def embed_documents(self, texts):
        self.batches.append(texts)
        return [[len(text), 1.0] for text in texts]


async def test_ready_vectors_are_stored_and_the_model_gets_only_the_rest_in_batches():
    model = Recording()
    store = GeminiVectorStore.from_documents([Document("a", id="a")], model, embeddings=[[7, 0]])
    store.add_texts(["b", "old", "c"], ids=["b", "c", "c"], embeddings=np.eye(3, 2)[::-1])
    await store.aadd_documents([Document("d", id="d")], ids=None, embeddings=[[0.0, 5.0]])
    assert store.index.get(["a", "b", "c", "d"]).tolist() == [[7, 0], [0, 0], [1, 0], [0, 5]]
    assert model.batches == []
    store.add_texts(["e", "ff", "ggg"], ids=["e", "f", "g"], batch_size=2)
    assert model.batches == [["e", "ff"], ["ggg"]]
    assert store.index.get("g").tolist() == [3, 1]


@pytest.mark.parametrize(
    ("call", "error", "message"),
    [
        (lambda s: s.add_texts(["x"], metadata=[{}]), TypeError, "no argument 'metadata'"),
        (lambda s: s.add_documents([Document("x")], namespace="n"), TypeError, "'namespace'"),
        (lambda s: s.add_texts(["x", "y"], ids="xy"), TypeError, "not one string"),
        (lambda s: s.add_texts(["x"], ids=[1.5]), TypeError, "not 1.5"),
        (lambda s: s.add_texts([None]), TypeError, "row 0 must be a string"),
        (lambda s: s.add_texts([], embeddings=[[1.0] * 12]), ValueError, "1 embeddings for 0"),
        (lambda s: s.add_texts(["x", "y"], embeddings=[1, 2]), ValueError, "one vector per text"),
        (lambda s: s.delete(["a"], namespace="n"), TypeError, "'namespace'"),
        (lambda s: s.delete([Document("a", id="a")]), TypeError, "an id must be"),
        (lambda s: s.similarity_search("x", objects=True), TypeError, "'objects'"),
        (lambda s: s.similarity_search("x", score_threshold=2), ValueError, "from 0 to 1"),
        (lambda s: s.similarity_search("x", fetch_k=0), ValueError, "fetch_k must be"),
        (lambda s: s.similarity_search_by_vector([[1.0] * 12]), ValueError, "one vector"),
        (lambda s: GeminiVectorStore(MODEL, index=s.index, metric="cosine"), TypeError, "its own"),
    ],
)
def test_what_cannot_be_acted_on_is_refused(call, error, message):
    store = GeminiVectorStore.from_texts(["a"], MODEL, ids=["a"])
    with pytest.raises(error, match=message):
        call(store)
    assert store.index.ids().tolist() == ["a"]


async def test_a_filter_under_either_name_limits_a_deletion_and_a_search():
    store = GeminiVectorStore.from_texts(TEXTS, MODEL, **OPTIONS)
    store.delete(TEXTS[:10], where={"n": {"$lt": 2}})
    await store.adelete(filter={"n": {"$gt": 3}}, where={"n": {"$lt": 59}})
    assert store.index.ids().tolist() == ["text 2", "text 3", "text 59"]
    assert [each.id for each in store.similarity_search("query", where={"n": 3})] == ["text 3"]


def test_every_search_takes_a_threshold_and_fetch_k(twins):
    ours, theirs = twins
    scored = theirs.similarity_search_with_score("query", 60)
    expected = [document for document, score in scored if score >= 0.3]
    assert 1 < len(expected) < 20
    options = {"k": 30, "score_threshold": 0.3, "fetch_k": 30}
    for kind in "similarity", "similarity_score_threshold":
        assert (
            ours.as_retriever(search_type=kind, search_kwargs=options).invoke("query") == expected
        )
    assert [each for each, _ in ours.similarity_search_with_score("query", **options)] == expected
    diverse = ours.max_marginal_relevance_search("query", **options)
    assert sorted(each.id for each in diverse) == sorted(each.id for each in expected)


def test_an_index_keeps_its_own_metric_ids_and_key_of_the_text(tmp_path):
    records = [{"body": text, "n": 1} for text in TEXTS[:3]]
    Index.build(MODEL.embed_documents(TEXTS[:3]), metadata=records, path=tmp_path).close()
    with pytest.raises(ValueError, match="cosine"):
        GeminiVectorStore(MODEL, tmp_path, metric="cosine")
    store = GeminiVectorStore(MODEL, tmp_path, text_key="body")
    (nearest,) = store.similarity_search(TEXTS[0], among=["1"])
    assert nearest == Document(TEXTS[1], id="1", metadata={"n": 1})
    assert store.get_by_ids(["1", "01", "unknown", "9" * 19]) == [nearest]
    assert store.add_texts(["x", "y", "z"], ids=[None, "7", 0]) == ["8", "7", "0"]
    with pytest.raises(TypeError, match="integer ids, but row 0 has the id 'a'"):
        store.add_texts(["x"], ids=["a"])
    store.delete([nearest.id, "unknown"])
    assert store.index.ids().tolist() == [2, 8, 7, 0]
    store.close()


def test_without_a_model_the_index_is_given_the_texts():
    store = GeminiVectorStore(None, index=Index.build(["kitten"], "levenshtein"))
    store.add_texts(["mitten"])
    kitten = Document("kitten", id="0")
    found = store.similarity_search_with_score("mittens")
    assert found == [(Document("mitten", id="1"), 1), (kitten, 2)]
    assert store.get_by_ids(["0"]) == [kitten]
    with pytest.raises(TypeError, match="needs an embedding"):
        store.max_marginal_relevance_search("mittens")
