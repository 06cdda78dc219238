"""What is asked of each frozen object: once to record the answers, and again by the tests."""

import json
from pathlib import Path
from zipfile import ZipFile

import numpy as np
from scipy import sparse

from gemini import Index, SeriesIndex

HERE = Path(__file__).parent
RELEASES = {"0.1.0": HERE, "0.2.0": HERE / "0.2.0"}


def recorded(archive_name):
    """For each release and each thing that it froze in such an archive, the recorded answers."""
    records = {}
    for release, folder in RELEASES.items():
        with ZipFile(folder / archive_name) as archive:
            answers = json.loads(archive.read("answers.json"))
        records |= {(release, name): record for name, record in answers.items()}
    return records


def plain(value):
    """As JSON, which keeps every bit of a float."""
    if sparse.issparse(value):
        return value.toarray().tolist()
    if isinstance(value, np.ndarray | np.generic):
        return value.tolist()
    if isinstance(value, dict):
        return {key: plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [plain(item) for item in value]
    return sorted(value) if isinstance(value, set | frozenset) else value


def as_queries(record):
    """The batch that a record holds as JSON."""
    forms = {
        "array": np.array,
        "csr_array": lambda rows: sparse.csr_array(np.array(rows)),
        "list": lambda rows: [tuple(row) if isinstance(row, list) else row for row in rows],
    }
    return forms[record["form"]](record["queries"])


def assert_close(found, expected, tolerance):
    """Floats may differ by the tolerance, and dicts may gain keys."""
    if isinstance(expected, dict):
        for key, item in expected.items():
            assert_close(found[key], item, tolerance)
    elif isinstance(expected, list):
        assert len(found) == len(expected)
        for pair in zip(found, expected, strict=True):
            assert_close(*pair, tolerance)
    elif isinstance(expected, float):
        np.testing.assert_allclose(found, expected, rtol=tolerance, atol=tolerance)
    else:
        assert found == expected


def ask_index(index, queries):
    nearest = index.search(queries, k=7)
    ids = index.ids()
    some = ids[[0, len(ids) // 2, -1]].tolist()
    answers = {
        "count": len(index),
        "search": nearest,
        "range": index.range_search(queries, float(nearest.distances[0, 4])),
        "among": index.search(queries, k=3, among=ids[::3].tolist()),
        "get": index.get(some),
        "metadata": index.metadata(some),
    }
    if any(answers["metadata"]):
        answers["where"] = index.search(queries, k=5, where={"group": 1})
    return answers


def ask_pickled(thing, queries):
    if isinstance(thing, Index):
        return plain(ask_index(thing, queries))
    if isinstance(thing, SeriesIndex):
        nearest = thing.search(queries, k=4)
        within = thing.range_search(queries[0], float(nearest[0].distances[-1]), exclusion=0)
        return plain({"count": len(thing), "search": nearest, "range": within})
    answers = {}
    for name in "transform", "predict", "fold_in", "kneighbors", "radius_neighbors_graph":
        if hasattr(thing, name):
            answers[name] = getattr(thing, name)(queries)
    return plain(answers)


def listed(matches, sources):
    """Without the query's label, and with the test's own folder spelt as SOURCES."""

    def neutral(value):
        return value.replace(str(sources), "SOURCES") if isinstance(value, str) else value

    return [
        {
            "id": neutral(match.id),
            "distance": match.distance,
            "offset": match.offset,
            "metadata": {key: neutral(item) for key, item in (match.metadata or {}).items()},
        }
        for match in matches
    ]


def ask_files(files, sources, texts):
    """Query a collection, add the file in `later`, and query with that file."""
    (query,), (later,) = (sources / "query").iterdir(), (sources / "later").iterdir()
    info = files.info()
    answers = {
        "info": {key: info[key] for key in info.keys() - {"bytes", "object_bytes", "embedding"}},
        "by file": listed(files.search(query, k=3), sources),
        "by text": [listed(files.search(text, k=3, typed=True), sources) for text in texts],
    }
    if info["kind"] != "series":
        answers["duplicates"] = [listed(group, sources) for group in files.duplicates()]
    answers["added"] = files.add(later).added
    answers["later"] = listed(files.search(later, k=3), sources)
    return plain(answers)
