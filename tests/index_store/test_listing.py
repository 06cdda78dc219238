"""The public `facets` and `ids`, against plain Python."""

from collections import Counter

import pytest

from gemini import Index
from tests.index_store.model import points


def test_facets_and_pages_of_ids_follow_the_present_metadata(index):
    records = {
        row: {"shop": {"price": row * 7 % 11}, "tags": [f"t{row % 2}", f"t{row % 3}"]}
        for row in range(400)
    }
    index.add(points(400), metadata=records.values())
    index.update(drop="shop.price", where={"shop.price": 4})
    index.remove(range(50))
    where = {"tags": "t1"}
    kept = [row for row in range(50, 400) if "t1" in records[row]["tags"]]
    counts = Counter(tag for row in kept for tag in set(records[row]["tags"]))
    assert index.facets("tags", where) == counts.most_common()
    assert index.facets("tags", where, limit=1) == [("t1", len(kept))]
    prices = {row: records[row]["shop"]["price"] for row in kept}
    priced = [row for row in kept if prices[row] != 4]
    for descending in False, True:
        expected = sorted(priced, key=prices.get, reverse=descending)
        expected += [row for row in kept if row not in priced]
        order = {"order_by": "shop.price", "descending": descending}
        assert index.ids(where, **order).tolist() == expected
        assert index.ids(where, 30, 20, **order).tolist() == expected[30:50]
    assert index.ids(where, 1, 2, descending=True).tolist() == kept[::-1][1:3]


@pytest.mark.parametrize(
    ("call", "error", "message"),
    [
        (lambda index: index.facets(["a", "b"]), TypeError, "key must be one key"),
        (lambda index: index.facets("a", limit=-1), ValueError, "limit must be at least 0"),
        (lambda index: index.ids(order_by=("a", "b")), TypeError, "order_by must be one key"),
        (lambda index: index.ids(descending="no"), TypeError, "True or False"),
        (lambda index: index.query([0], among=["0"]), TypeError, "has integer ids"),
        (lambda index: index.update(0, drop={"acl": "bob"}), TypeError, "not the dict"),
    ],
)
def test_a_bad_argument_is_named(call, error, message):
    with pytest.raises(error, match=message):
        call(Index.build([[0]]))
