"""The LangChain store on indexes with keywords, a model or fields."""

import asyncio

import numpy as np
import pytest
from langchain_core.embeddings import Embeddings
from scipy.spatial.distance import cdist

from gemini import Field, Index
from gemini.integrations.langchain import GeminiVectorStore
from gemini.metrics import BM25
from tests.media.stand_ins import word_counts
from tests.support.bm25 import scores_of_each

_numbers = np.random.default_rng(0).integers(90, size=(40, 7))
TEXTS = [" ".join(f"w{number}" for number in row) for row in _numbers]
IDS = [f"d{row}" for row in range(len(TEXTS))]
ROWS = [{"odd": row % 2} for row in range(len(TEXTS))]
QUERY = "w1 w2 w3 w40"
SCORES = np.array(scores_of_each(TEXTS, [QUERY], BM25().terms)[0])
SHARES = SCORES / SCORES.max()


def blurred(texts):
    return word_counts(texts) + np.random.default_rng(0).random(64) / 9


COSINES = 1 - cdist(blurred([QUERY]), blurred(TEXTS), "cosine")[0]


class Blurred(Embeddings):
    def embed_documents(self, texts):
        return blurred(texts).tolist()

    def embed_query(self, text):
        return self.embed_documents([text])[0]


def filled(embedding, **options):
    return GeminiVectorStore.from_texts(TEXTS, embedding, ROWS, ids=IDS, **options)


def expect(found, relevance, rows=range(40)):
    best = sorted((row for row in rows if relevance[row] > 0), key=lambda row: -relevance[row])[:5]
    assert [(d.id, d.page_content, d.metadata) for d, _ in found] == [
        (IDS[row], TEXTS[row], ROWS[row]) for row in best
    ]
    assert [score for _, score in found] == pytest.approx(relevance[best], abs=1e-6)


@pytest.mark.parametrize(("words", "meaning"), [(1, 1), (3, 0.5), (0, 2), (2, 0)])
def test_a_hybrid_store_ranks_by_the_weighted_mean(words, meaning):
    weights = {"words": words, "meaning": meaning}
    relevance = (words * SHARES + meaning * COSINES) / (words + meaning)
    store = filled(Blurred(), hybrid=True)
    search = store.similarity_search_with_relevance_scores
    expect(search(QUERY, 5, weights=weights), relevance)
    for odd in 0, 1:
        expect(search(QUERY, 5, weights=weights, filter={"odd": odd}), relevance, range(odd, 40, 2))
    weighted = GeminiVectorStore(Blurred(), index=store.index, weights=weights)
    expect(asyncio.run(weighted.asimilarity_search_with_relevance_scores(QUERY, 5)), relevance)
    least = np.sort(relevance)[-2] - 1e-5
    assert len(weighted.similarity_search(QUERY, 40, score_threshold=least)) == sum(
        relevance >= least
    )
    by_vector = weighted.similarity_search_by_vector(Blurred().embed_query(QUERY), 1)
    assert by_vector[0].id == IDS[COSINES.argmax()]


@pytest.mark.parametrize(
    ("options", "embedding", "relevance"),
    [
        ({"metric": "bm25"}, None, SHARES),
        ({"model": blurred}, None, COSINES),
        ({"fields": {"a": "bm25", "b": Field("cosine", blurred)}}, None, (SHARES + COSINES) / 2),
        (
            {"fields": {"a": "bm25", "b": "cosine", "c": "jaccard"}},
            Blurred(),
            (SHARES + COSINES) / 2,
        ),
    ],
)
def test_any_index_serves(options, embedding, relevance):
    store = filled(embedding, index=Index(**options))
    expect(store.similarity_search_with_relevance_scores(QUERY, 5), relevance)
    first = store.similarity_search(QUERY, 1)[0]
    store.add_texts([first.page_content], ids=["copy"])
    assert store.similarity_search(QUERY, 2)[1].id == "copy"
    mmr = store.max_marginal_relevance_search
    assert mmr(QUERY, 4, lambda_mult=1) == store.similarity_search(QUERY, 4)
    varied = mmr(QUERY, 3, lambda_mult=0.3)
    assert varied[0] == first and len({each.page_content for each in varied}) == 3
    assert mmr(QUERY, filter={"odd": 2}) == []


def test_texts_come_from_the_fields_of_an_index_that_a_program_filled():
    index = Index(fields={"photo": "cosine", "title": "bm25", "text": "cosine"})
    index.add({"photo": [[1, 0]], "title": ["w1 shoes"], "text": blurred(["w1"])})
    with pytest.raises(ValueError, match="vector_field which of 'photo', 'text'"):
        GeminiVectorStore(Blurred(), index=index)
    store = GeminiVectorStore(Blurred(), index=index, vector_field="text")
    assert store.similarity_search("w1") == store.get_by_ids(["0"])
    assert store.get_by_ids(["0"])[0].page_content == "w1 shoes"


@pytest.mark.parametrize("options", [{}, {"hybrid": True}, {"metric": "cosine"}])
def test_a_hybrid_store_opens_again(tmp_path, options):
    filled(Blurred(), path=tmp_path, hybrid=True).close()
    store = GeminiVectorStore(Blurred(), tmp_path, **options)
    expect(store.similarity_search_with_relevance_scores(QUERY, 5), (SHARES + COSINES) / 2)
    store.close()


def test_what_cannot_be_done_is_refused(tmp_path):
    filled(Blurred(), path=tmp_path / "plain").close()
    filled(Blurred(), path=tmp_path / "both", hybrid=True).close()
    for embedding, options, cause in [
        (Blurred(), {"path": tmp_path / "plain", "hybrid": True}, "hybrid=False"),
        (Blurred(), {"path": tmp_path / "both", "hybrid": False}, "hybrid=True"),
        (Blurred(), {"path": tmp_path / "both", "metric": "euclidean"}, "cosine"),
        (Blurred(), {"metric": "bm25"}, "give None"),
        (Blurred(), {"index": Index(model=blurred)}, "give None"),
        (None, {"hybrid": True}, "needs an embedding"),
        (None, {"index": Index(fields={"a": "cosine"})}, "needs an embedding"),
    ]:
        with pytest.raises(ValueError, match=cause):
            GeminiVectorStore(embedding, **options)
    with pytest.raises(ValueError, match="no field of vectors"):
        filled(None, metric="bm25").similarity_search_by_vector([1.0])
    with pytest.raises(ValueError, match="no field 'word'"):
        filled(Blurred(), hybrid=True).similarity_search(QUERY, weights={"word": 1})
