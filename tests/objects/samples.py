"""Strings for the tests, and the answers that they should get."""

import unicodedata

import numpy as np
from rapidfuzz.distance import Levenshtein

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
