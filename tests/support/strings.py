"""Strings for the tests, and the answers that they should get."""

import unicodedata

import numpy as np
from rapidfuzz.distance import Levenshtein

from gemini import Index
from tests.support import oracle

# The last letters all fall on one slot of a table of 256.
ALPHABETS = ["ab", "acgt", "etaoinshrdlu", "aeé\u0301\0😀中\ud800", "a\u0161\u0261\u0461\u4e61"]


def reference(left, right):
    return Levenshtein.distance(*(unicodedata.normalize("NFC", text) for text in (left, right)))


def mutated(text, edits, alphabet, rng):
    letters = list(text)
    for _ in range(edits):
        at = rng.integers(len(letters) + 1)
        letters[at : at + rng.integers(2)] = alphabet[rng.integers(len(alphabet))] * rng.integers(2)
    return "".join(letters)


def families(count, longest, alphabet="etaoinshrdlu", seed=0):
    """Random strings, most of them a few edits from an earlier one."""
    rng, texts = np.random.default_rng(seed), []
    while len(texts) < count:
        if texts and rng.random() < 0.7:
            parent = texts[rng.integers(len(texts))]
            texts.append(mutated(parent, rng.integers(len(parent) // 2 + 2), alphabet, rng))
        else:
            picks = rng.integers(len(alphabet), size=rng.integers(longest + 1))
            texts.append("".join(alphabet[pick] for pick in picks))
    return texts


def ranking(query, objects, distance=reference):
    """(distance, id) for a dict of objects by id: nearest first, then in order of insertion."""
    found = [(float(distance(query, item)), key) for key, item in objects.items()]
    return sorted(found, key=lambda pair: pair[0])


def listed(neighbors):
    return list(zip(neighbors.distances.tolist(), neighbors.ids.tolist(), strict=True))


def check_answers(index, objects, queries, distance=reference, **filters):
    """kNN and range queries, singly and as a batch, against a scan of `objects`."""
    truths = [[distance(query, item) for item in objects.values()] for query in queries]
    oracle.check_index(index, queries, truths, [1, 7, 40], ids=objects, is_exact=True, **filters)
    for query in queries:
        copies = [pair for pair in ranking(query, objects, distance) if pair[0] == 0]
        assert listed(index.range_search(query, 0, **filters)) == copies


def check_life_cycle(path, items, distance, options, code):
    """Ids, filters, writes and reopening. `code` is what opening needs."""
    queries, items = items[::97], items[1:]
    objects = {f"id{at}": item for at, item in enumerate(items[:-340])}
    tags = [{"group": at % 5} for at in range(len(objects))]
    with Index.build(
        list(objects.values()), ids=list(objects), metadata=tags, path=path, **options
    ) as index:
        check_answers(index, objects, queries, distance)
        group = dict(list(objects.items())[3::5])
        check_answers(index, group, queries, distance, where={"group": 3})
        few = dict(list(objects.items())[10:14])
        check_answers(index, few, queries, distance, among=list(few))
        for prefix, more in ("many", items[-340:-40]), ("few", items[-40:]):
            added = {f"{prefix}{at}": item for at, item in enumerate(more)}
            index.add(more, ids=list(added))
            objects |= added
        gone = list(objects)[::3]
        index.remove(gone)
        index.upsert([queries[1]], ["id1"])
        objects = {key: objects[key] for key in objects if key not in {*gone, "id1"}}
        objects["id1"] = queries[1]
        check_answers(index, objects, queries, distance)
    with Index.open(path, **code) as index:
        check_answers(index, objects, queries, distance)
        index.compact()
        index.verify()
        assert list(index.nearest(queries[2])) == ranking(queries[2], objects, distance)
