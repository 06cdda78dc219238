"""The stores in `format-3.zip`, which hold what format 3 added. Every later release must open them.

`python -m tests.fields.frozen` wrote them. It must never be run again.
"""

import os
import pickle
import shutil
from pathlib import Path
from tempfile import TemporaryDirectory

from gemini import Field, Index
from tests.media.stand_ins import word_counts

ARCHIVE = Path(__file__).with_name("format-3.zip")
FIELDS = {"words": "bm25", "meaning": Field("cosine", model=word_counts), "size": "euclidean"}
WORDS = ["rent", "rents", "café", "E-4012", "the", "parse_config", "cat", "東京都", "due"]


def text(number):
    """By arithmetic, since a random generator's stream may change."""
    return " ".join(WORDS[number * step % 11 % 9] for step in range(1, 2 + number % 6))


def record(number):
    return {
        "words": None if number % 13 == 5 else text(number),
        "meaning": text(number + number % 2),
        "size": None if number % 7 == 2 else [number % 23, number // 23],
    }


def write(index, make):
    """A segment, a tail, and removals from both."""
    for numbers in range(300), range(298, 304):
        index.upsert([make(n) for n in numbers], numbers, [{"n": n % 4} for n in numbers])
    index.remove([7, 301])
    return index


def write_all(folder):
    write(Index("bm25", path=folder / "keywords"), text).close()
    write(Index(fields=FIELDS, path=folder / "fields"), record).close()
    (folder / "fields.pickle").write_bytes(pickle.dumps(write(Index(fields=FIELDS), record)))


if __name__ == "__main__":
    os.environ["GEMINI_SEARCH_KERNELS"] = "wait"  # Or small segments would only be scanned.
    with TemporaryDirectory() as scratch:
        write_all(Path(scratch))
        shutil.make_archive(ARCHIVE.with_suffix(""), "zip", scratch)
