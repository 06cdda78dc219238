"""What a user gives as an index's place and options is acted on or refused."""

import pytest

from gemini import Index
from gemini.embeddings import LetterCounts, RandomProjection

INEXACT = {"embedding": RandomProjection(4, scaling="jl"), "exact": False}


@pytest.mark.parametrize(
    "options",
    [
        INEXACT,
        {"metric": "levenshtein", "embedding": LetterCounts()},
        {"metric": "cosine", "tree": "rstar", "dtype": "float16"},
    ],
)
def test_open_or_create_takes_the_stored_value_of_each_option_left_out(path, options):
    with Index.open_or_create(path, **options) as index:
        expected = index.info()
    for given in {}, options, *({name: value} for name, value in options.items()):
        with Index.open_or_create(path, **given) as index:
            assert index.info() == expected


def test_open_or_create_is_exact_if_asked_and_by_default(path):
    with pytest.raises(ValueError, match="exact=False"):
        Index.open_or_create(path, embedding=INEXACT["embedding"])
    Index.open_or_create(path, **INEXACT).close()
    with pytest.raises(ValueError, match="built with exact=False, not True"):
        Index.open_or_create(path, exact=True)
