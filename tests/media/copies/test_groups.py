"""Groups hold only confirmed copies of their best file."""

import pytest

from gemini.media import ReadingWarning, UnreadableFileError
from gemini.media.copies.groups import components, confirm

QUALITY = {"page": 3, "other page": 2, "thumbnail": 1}
CANDIDATES = [("thumbnail", "page", 0.1), ("thumbnail", "other page", 0), ("page", "other page", 0)]


@pytest.mark.parametrize(
    ("from_page", "from_other", "expected"),
    [
        (0.3, 0.9, [["page", "thumbnail"]]),
        (2.0, 0.9, [["other page", "thumbnail"]]),
        (0.8, 0.9, []),
        (1.1, 2.0, []),
    ],
)
def test_a_thumbnail_never_joins_two_different_pages(from_page, from_other, expected):
    known = {("page", "thumbnail"): from_page, ("other page", "thumbnail"): from_other}
    links = confirm(CANDIDATES, QUALITY.get, lambda *pair: known.get(pair, 5))
    assert components(links) == expected


def test_small_steps_do_not_add_up():
    steps = [(str(n), str(n + 1), 0.1) for n in range(3)]
    links = confirm(steps, lambda file: -int(file), lambda a, b: abs(int(a) - int(b)))
    assert components(links) == [["0", "1"], ["2", "3"]]


def test_an_unreadable_file_is_left_out_with_a_warning():
    def quality(file):
        if file == "page":
            raise UnreadableFileError("page: is gone")
        return QUALITY[file]

    with pytest.warns(ReadingWarning, match="page: left out.*is gone"):
        links = confirm(CANDIDATES, quality, lambda *_: 0)
    assert components(links) == [["other page", "thumbnail"]]
