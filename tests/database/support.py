"""What the tests of databases share."""

from pathlib import Path

import numpy as np
from sqlalchemy import text

POINTS = np.random.default_rng(0).random((400, 6))


def add(index, ids):
    ids = list(ids)
    index.add(POINTS[ids], ids, [{"n": n} for n in ids])


def expect(index, ids):
    """The index holds these rows of POINTS, and answers as a scan of them does."""
    ids = np.array(sorted(ids), int)
    assert sorted(index.ids().tolist()) == ids.tolist()
    for query in POINTS[[0, 200]] + 0.01:
        nearest = ids[np.argsort(np.linalg.norm(POINTS[ids] - query, axis=1))[:5]].tolist()
        hits = index.query(query, k=5)
        assert [(hit.id, hit.metadata) for hit in hits] == [(n, {"n": n}) for n in nearest]


def sql(engine, statement, **values):
    with engine.begin() as connection:
        result = connection.execute(text(statement), values)
        return result.scalars().all() if result.returns_rows else None


def stored_segments(engine, files):
    if files is None:
        return set(sql(engine, "SELECT segment FROM gemini_pieces"))
    if not files.startswith("s3://"):
        return {path.name for path in Path(files).rglob("*") if path.is_file()}
    from obstore.store import S3Store

    listed = S3Store.from_url(files, client_options={"allow_http": True}).list().collect()
    return {entry["path"].rpartition("/")[2] for entry in listed}


def named_segments(engine):
    return set(sql(engine, "SELECT name FROM gemini_records WHERE kind = 'segments'"))
