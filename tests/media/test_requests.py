"""Every kind of file answers the same request: k, radius, offset and the limit on hits."""

import warnings

import numpy as np
import pytest

from gemini.media import FileIndex
from gemini.media.file_index import searcher_of
from gemini.search.request import TooManyHitsError
from tests.media.samples import write_pictures, write_texts

WORDS = ["banana", "salad", "good", "wool", "tree", "mint", "plum", "aioli"]


def vowels(texts):
    return np.array([[text.count(letter) + 0.1 for letter in "aeiou"] for text in texts])


def table(folder):
    np.save(folder / "points.npy", np.arange(24.0).reshape(12, 2) ** 2)
    return FileIndex.build(None, folder), "3,3"


def pictures(folder):
    return FileIndex.build(None, write_pictures(folder, 8)), folder / "0.png"


def passages(folder):
    texts = {f"{word}.txt": f"{word} " * 300 + "moon " * at for at, word in enumerate(WORDS)}
    return FileIndex.build(None, write_texts(folder, texts), model=vowels), "moon"


def series(folder):
    walk = np.random.default_rng(0).standard_normal(300).cumsum()
    np.savetxt(folder / "walk.csv", walk, "%.3f")
    return FileIndex.build(None, folder, window=8), "1,2,3,4,3,2,1,0"


@pytest.fixture(scope="module", params=[table, pictures, passages, series])
def case(request, tmp_path_factory):
    files, query = request.param(tmp_path_factory.mktemp("files"))
    with files:
        yield files, query, files.search(query, radius=1e9)


def answer(case, n_queries=1, most_hits=None, **arguments):
    searcher = searcher_of(case[0])
    request = searcher.request(**arguments)._replace(most_hits=most_hits)
    return searcher.answer(searcher.read([case[1]] * n_queries), request)[-1].matches


def test_k_radius_and_offset_cut_one_ranking(case):
    ranking = case[2]
    radius = ranking[4].distance
    within = [match for match in ranking if match.distance <= radius]
    assert 5 <= len(within) < len(ranking)
    assert answer(case, k=3, offset=2) == ranking[2:5]
    assert answer(case, k=3, radius=radius) == ranking[:3]
    assert answer(case, k=100, radius=radius, offset=1) == within[1:]
    assert answer(case, radius=radius, offset=2) == within[2:]


@pytest.mark.parametrize("arguments", [{"k": 4, "offset": 1}, {"radius": 1e9}], ids=str)
def test_the_limit_on_hits_counts_all_queries(case, arguments):
    total = 3 * (5 if "k" in arguments else len(case[2]))
    assert answer(case, 3, total, **arguments) == answer(case, **arguments)
    with pytest.raises(TooManyHitsError, match=f"limit of {total - 1} hits"):
        answer(case, 3, total - 1, **arguments)


@pytest.mark.parametrize("build", [pictures, series])
def test_an_argument_that_a_kind_cannot_act_on_is_refused(build, tmp_path):
    case = build(tmp_path)
    for name, value in {"among": [], "group_by": "name", "objects": True}.items():
        with pytest.raises(ValueError, match=f"{name} does not apply"):
            answer(case, k=1, **{name: value})


def test_documents_are_grouped_and_chosen_by_id_but_are_no_objects(tmp_path):
    case = passages(tmp_path)
    ranking = answer(case, k=3)
    assert answer(case, k=3, group_by="suffix") == ranking[:1]
    assert answer(case, k=3, among=[ranking[1].id, "unknown"]) == ranking[1:2]
    assert answer(case, k=3, among=[]) == []
    with pytest.raises(ValueError, match="objects does not apply"):
        answer(case, k=1, objects=True)


@pytest.mark.parametrize("k", [2, 10])
def test_a_k_beside_a_radius_is_named_and_the_answer_is_as_released(tmp_path, k):
    files, query = table(tmp_path)
    with warnings.catch_warnings(action="error"):
        within = files.search(query, radius=1e9)
        assert files.search(query, k=None, radius=1e9) == within
    assert len(within) == 12
    with pytest.warns(UserWarning, match=f"k={k} is not applied") as caught:
        assert files.search(query, k=k, radius=1e9) == within
    assert caught[0].filename == __file__
    with pytest.warns(UserWarning, match=f"k={k} is not applied"):
        ((_, explanation),) = files.explain(query, k=k, radius=1e9)
    assert len(explanation.neighbors.ids) == 12
