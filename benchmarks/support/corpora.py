"""Collections of texts: SciFact with its authors' relevance labels, and a dictionary's passages."""

import gzip
import io
import json
import math
import random
import re
import urllib.request
import zipfile
from collections import defaultdict
from collections.abc import Iterable, Sequence
from pathlib import Path
from statistics import fmean
from typing import NamedTuple

from benchmarks.support.datasets import N_QUERIES, cache_folder, debian_files

SCIFACT_URL = "https://public.ukp.informatik.tu-darmstadt.de/thakur/BEIR/datasets/scifact.zip"
LEAST_WORDS = 5
SHORT_QUERY_WORDS = 3
_SOURCE_NOTE = re.compile(r"\[[^]]*(?:Webster|WordNet|PJC)[^]]*\]")


class JudgedCorpus(NamedTuple):
    """Texts, queries and, for each query, the grade of each relevant text by its place."""

    texts: list[str]
    queries: list[str]
    grades: list[dict[int, int]]

    def ndcg(self, rankings: Iterable[Sequence[int]], k: int = 10) -> float:
        """The mean nDCG at k of one ranking of places for each query, as trec_eval has it."""

        def gain(grades: Sequence[int]) -> float:
            return sum(grade / math.log2(rank + 2) for rank, grade in enumerate(grades[:k]))

        return fmean(
            gain([grades.get(place, 0) for place in ranking])
            / gain(sorted(grades.values(), reverse=True))
            for grades, ranking in zip(self.grades, rankings, strict=True)
        )


class Passages(NamedTuple):
    """Texts, and queries that were made from other passages of the same work."""

    texts: list[str]
    long_queries: list[str]  # A passage without the note of its source.
    short_queries: list[str]  # Three of its words.
    full_queries: list[str]  # The passage with the note of its source, as in "[1913 Webster]".


def _lines(folder: Path, *names: str) -> list[str]:
    """The lines of the first of these files that exists, plain or compressed."""
    for name in names:
        if (path := folder / name).exists():
            return path.read_text(encoding="utf-8").rstrip("\n").split("\n")
        if (path := folder / f"{name}.gz").exists():
            return gzip.decompress(path.read_bytes()).decode().rstrip("\n").split("\n")
    raise SystemExit(f"{folder} has no {' or '.join(names)}.")


def read_beir(folder: Path) -> JudgedCorpus:
    """A collection in BEIR's layout. A text is its title and its body."""
    documents = [json.loads(line) for line in _lines(folder, "corpus.jsonl")]
    places = {document["_id"]: place for place, document in enumerate(documents)}
    queries = {
        each["_id"]: each["text"] for each in map(json.loads, _lines(folder, "queries.jsonl"))
    }
    grades: dict[str, dict[int, int]] = defaultdict(dict)
    for line in _lines(folder, "qrels/test.tsv", "qrels.tsv")[1:]:
        query, document, grade = line.split()
        if int(grade) > 0:
            grades[query][places[document]] = int(grade)
    texts = [f"{document.get('title', '')} {document['text']}" for document in documents]
    return JudgedCorpus(texts, [queries[query] for query in grades], list(grades.values()))


def scifact(data: Path | None = None) -> JudgedCorpus:
    """SciFact (Wadden and others, 2020), from `data` or its folder `scifact`, or else from BEIR."""
    if data is not None:
        return read_beir(data / "scifact" if (data / "scifact").is_dir() else data)
    folder = cache_folder() / "scifact"
    if not (folder / "qrels" / "test.tsv").exists():
        try:
            with urllib.request.urlopen(SCIFACT_URL, timeout=60) as response:
                zipfile.ZipFile(io.BytesIO(response.read())).extractall(folder.parent)
        except OSError as error:
            raise SystemExit(f"Cannot fetch {SCIFACT_URL} ({error}); pass --data.") from None
    return read_beir(folder)


def gcide() -> Passages:
    """Debian's dict-gcide, split at blank lines. The passages that give queries are held out."""
    path = next(path for path in debian_files("dict-gcide") if path.name.endswith(".dict.dz"))
    content = gzip.decompress(path.read_bytes()).decode(errors="replace")
    split = (passage.split() for passage in re.split(r"\n\s*\n", content))
    passages = [" ".join(words) for words in split if len(words) >= LEAST_WORDS]
    rng = random.Random(0)
    short_queries = {}
    while len(short_queries) < N_QUERIES:
        place = rng.randrange(len(passages))
        # Few words of four letters are stop words, which would cost nothing. The note of the source
        # is left out, since nearly every passage has the same, and it would dominate the times.
        words = re.findall(r"[A-Za-z]{4,}", _SOURCE_NOTE.sub("", passages[place]))
        if len(words) >= SHORT_QUERY_WORDS:
            short_queries[place] = " ".join(rng.sample(words, SHORT_QUERY_WORDS))
    return Passages(
        [passage for place, passage in enumerate(passages) if place not in short_queries],
        [_SOURCE_NOTE.sub("", passages[place]) for place in short_queries],
        list(short_queries.values()),
        [passages[place] for place in short_queries],
    )
