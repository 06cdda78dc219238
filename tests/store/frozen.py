"""The stores in `format-1/`, which every later release must open.

`python -m tests.store.frozen FOLDER` writes them anew, as the fixture of a new format.
"""

import sys
from pathlib import Path

import numpy as np

from gemini import Index


def vector(number):
    """By arithmetic, since a random generator's stream may change."""
    return np.array([number * step % 23 - 11 for step in (1, 3, 5, 7, 11, 13)], np.float32)


def write_vectors(target):
    """A segment, a tail, and removals from both."""
    for numbers in range(300), range(298, 304):
        ids, metadata = [f"é{number}" for number in numbers], [{"n": n % 4} for n in numbers]
        target.upsert(np.array([vector(n) + n // 23 for n in numbers]), ids, metadata)
    target.remove(["é7", "é301"])


WORDS = ["kitten", "sitting", "mitten", "naïve", "", "smitten"]


def write_all(folder):
    with Index(path=folder / "vectors") as index:
        write_vectors(index)
    with Index.build(WORDS[:5], metric="levenshtein", path=folder / "words") as index:
        index.add(WORDS[5:])
        index.remove([2])


if __name__ == "__main__":
    write_all(Path(sys.argv[1]))
