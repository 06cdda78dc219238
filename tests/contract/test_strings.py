"""The contract under edit distance."""

import pytest

from gemini import Index
from tests.support import strings


@pytest.mark.parametrize("alphabet", strings.ALPHABETS)
@pytest.mark.parametrize(("count", "longest"), [(1, 3), (400, 12), (40, 200)])
def test_answers_equal_the_textbooks(alphabet, count, longest, answered_by):
    texts = strings.families(count + 3, longest, alphabet)
    objects = dict(enumerate(["", *texts[:count]]))
    index = Index.build(list(objects.values()), "levenshtein")
    strings.check_answers(index, objects, ["", *texts[count - 1 :]])
    assert index.explain("").path == answered_by


def test_writes_filters_and_reopening(tmp_path):
    texts = strings.families(700, 20)
    strings.check_life_cycle(tmp_path / "index", texts, strings.reference, {"metric": "edit"}, {})
