"""BM25 as the textbook has it, and texts to try it on. It imports no product code."""

import math
from collections import Counter

import numpy as np


def scores(texts, query, terms=str.split, k1=1.2, b=0.75):
    """Each text's score. `texts` are all the live ones, and `terms` is the analysis."""
    return scores_of_each(texts, [query], terms, k1, b)[0]


def scores_of_each(texts, queries, terms=str.split, k1=1.2, b=0.75):
    """`scores` for several queries, one row each."""
    counts = [Counter(terms(text)) for text in texts]
    lengths = [count.total() for count in counts]
    mean_length = sum(lengths) / max(len(texts), 1)
    table = np.zeros((len(queries), len(texts)))
    for at, query in enumerate(queries):
        for term in terms(query):
            holders = [row for row, count in enumerate(counts) if term in count]
            idf = math.log1p((len(texts) - len(holders) + 0.5) / (len(holders) + 0.5))
            for row in holders:
                tf = counts[row][term]
                table[at, row] += idf * tf / (tf + k1 * (1 - b + b * lengths[row] / mean_length))
    return table


def as_distances(table):
    """Scores as the checks of `oracle` take them: minus each, or infinity for what is no hit."""
    return np.where(table > 0, -table, np.inf)


def random_texts(count, seed=0, n_stems=400, longest=30):
    """Texts of made-up words that follow Zipf's law. A stem has several forms in English."""
    rng = np.random.default_rng(seed)
    syllables = [first + second for first in "bdgkmnptvz" for second in "aou"]
    stems = [
        "".join(syllables[number // 30**place % 30] for place in range(3)) + "rk"
        for number in range(n_stems)
    ]
    words = [stem + ending for stem in stems for ending in ("", "s", "ing")]
    shares = 1 / np.arange(1, len(words) + 1)
    lengths = rng.integers(0, longest, count, endpoint=True)
    drawn = iter(rng.choice(len(words), lengths.sum(), p=shares / shares.sum()).tolist())
    return [" ".join(words[next(drawn)] for _ in range(length)) for length in lengths]
