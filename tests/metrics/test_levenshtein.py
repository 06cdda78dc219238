import numpy as np
import pytest

from gemini.metrics.registry import resolve_metric
from tests.support.strings import ALPHABETS, families, reference

metric = resolve_metric("levenshtein")


def measured(texts, cutoff=np.inf):
    rows, everyone = metric.read(texts).rows, np.arange(len(texts))
    return np.array([metric.distances(rows, query, rows, everyone, cutoff) for query in everyone])


@pytest.mark.parametrize("alphabet", ALPHABETS, ids=ascii)
@pytest.mark.parametrize("longest", [5, 70, 200, 1500])
def test_distances_are_rapidfuzzs_up_to_the_cutoff(alphabet, longest):
    texts = families(30, longest, alphabet)
    expected = np.array([[reference(left, right) for right in texts] for left in texts])
    assert np.array_equal(measured(texts), expected)
    for cutoff in (0, 1, 2.5, longest // 10, longest // 3):
        found, is_within = measured(texts, cutoff), expected <= cutoff
        assert np.array_equal(found[is_within], expected[is_within])
        assert (found[~is_within] > cutoff).all()


def test_shifts_at_the_edges_of_words_and_bands():
    base = "".join(chr(0x4E00 + code) for code in range(400))
    sizes = (0, 1, 63, 64, 65, 127, 128, 129)
    texts = [base[shift : shift + size] for shift in sizes for size in (*sizes, 270)]
    expected = np.array([[reference(left, right) for right in texts] for left in texts])
    assert np.array_equal(measured(texts), expected)
    for cutoff in (1, 2, 63, 64, 65, 128, 130):
        capped = np.minimum(measured(texts, cutoff), cutoff + 1)
        assert np.array_equal(capped, np.minimum(expected, cutoff + 1))


def test_known_distances():
    assert measured(["kitten", "sitting", ""])[0].tolist() == [0, 3, 6]
    assert measured(["café", "cafe\u0301", "cafe", "caf😀"])[1].tolist() == [0, 0, 1, 1]


def test_strings_come_back_as_they_were_given():
    texts = ["", "cafe\u0301", "café", "\u212b", "end\0", "\udc80", "\ud83d\ude00", "\ufeffa"]
    assert metric.export(metric.load(metric.read(texts).rows.to_arrays())) == texts


@pytest.mark.parametrize("form", [tuple, np.array, lambda texts: np.array(texts, object)])
def test_any_column_of_strings_is_a_batch(form):
    rows, single = metric.read(form(["one", "two"]))
    assert (metric.export(rows), single) == (["one", "two"], False)


@pytest.mark.parametrize(
    ("objects", "error", "message"),
    [
        (["a", None], TypeError, "row 11 holds None"),
        (["a", b"b"], TypeError, "row 11 holds b'b'"),
        (b"bytes", TypeError, "not bytes"),
        (7, TypeError, "not int"),
        (np.array([["a", "b"]]), ValueError, r"shape \(1, 2\)"),
    ],
)
def test_what_is_no_string_is_refused(objects, error, message):
    with pytest.raises(error, match=message):
        metric.read(objects, 10)
