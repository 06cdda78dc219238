import dask.array as da
import numpy as np
import pandas as pd
import pytest
from scipy import sparse

from gemini import Index, StoreError
from gemini.cluster import ShardedIndex
from tests.cluster.twins import assert_twins, grid, labels
from tests.index_store import frozen

OBJECTS, QUERIES = grid(900), grid(6, seed=9)


def saved(folder, parts):
    paths = [folder / f"part-{number}.npy" for number in range(len(parts))]
    for path, part in zip(paths, parts, strict=True):
        np.save(path, part)
    return paths


def unknown_sizes(_):
    padded = da.from_array(np.vstack([-np.ones((100, 4)), OBJECTS]), chunks=(100, 4))
    return padded[padded[:, 0] >= 0]


SOURCES = {
    "frame": lambda _: pd.DataFrame(OBJECTS),
    "chunks": lambda _: iter(np.array_split(OBJECTS, 7)),
    "dask": lambda _: da.from_array(OBJECTS, chunks=(250, 3)),
    "dask of unknown sizes": unknown_sizes,
    "one file": lambda folder: str(saved(folder, [np.asfortranarray(OBJECTS, ">i2")])[0]),
    "files": lambda folder: saved(folder, [OBJECTS[0], OBJECTS[1:500], OBJECTS[500:]]),
    "pattern": lambda folder: saved(folder, np.split(OBJECTS, 3))[0].with_name("part-*.npy"),
}


@pytest.mark.parametrize("source", SOURCES)
def test_every_source_gives_the_same_index(client, tmp_path, source):
    options = {"ids": np.arange(900)[::-1], "metadata": labels(900)}
    sharded = ShardedIndex.build(SOURCES[source](tmp_path), tmp_path / "index", **options)
    single = Index.build(OBJECTS, **options)
    assert len(list(sharded.path.glob("shard-*"))) == len(client.nthreads())
    assert sharded.add(SOURCES[source](tmp_path)).tolist() == single.add(OBJECTS).tolist()
    assert_twins(sharded, single, QUERIES)
    assert_twins(sharded, single, QUERIES, where={"label": 2})


def test_sparse_objects(client, tmp_path):
    objects = sparse.csr_array(OBJECTS[:200])
    single = Index.build(objects)
    sharded = ShardedIndex.build(objects, tmp_path / "index", 3, client)
    assert_twins(sharded, single, sparse.csr_array(QUERIES))


def test_a_dask_array_is_computed_only_on_the_workers(client, tmp_path):
    def on_a_worker(block):
        from distributed import get_worker

        get_worker()  # Raises anywhere else.
        return block

    lazy = da.from_array(OBJECTS, chunks=(300, 4)).map_blocks(on_a_worker, meta=OBJECTS[:0])
    with client.as_current(), pytest.MonkeyPatch.context() as patch:
        patch.setattr(da.Array, "compute", None)
        sharded = ShardedIndex.build(lazy, tmp_path / "index", 3, client)
    assert_twins(sharded, Index.build(OBJECTS), QUERIES)


def test_the_other_columns_of_tables_are_metadata(client, tmp_path):
    table = pd.DataFrame(OBJECTS, columns=list("wxyz")).assign(kind=["a", "b", "c"] * 300)
    paths = [tmp_path / "first.csv", tmp_path / "second.parquet"]
    table[:400].to_csv(paths[0], index=False)
    table[400:].to_parquet(paths[1], index=False)
    sharded = ShardedIndex.build(paths, tmp_path / "index", 3, client)
    assert_twins(
        sharded, Index.build(OBJECTS, metadata=table[["kind"]]), QUERIES, where={"kind": "b"}
    )
    table[list("xwyz")].to_parquet(paths[1], index=False)
    with pytest.raises(ValueError, match=r"second\.parquet: its columns are not those of"):
        sharded.add(paths)


def with_nan(row):
    objects = OBJECTS.copy()
    objects[row, 1] = np.nan
    return objects


@pytest.mark.parametrize(
    ("source", "message"),
    [
        (lambda _: da.from_array(with_nan(777), chunks=(100, 4)), "row 777 holds NaN"),
        (lambda _: da.ones(5), "2-D Dask array"),
        (lambda folder: saved(folder, [OBJECTS, with_nan(5)]), r"part-1\.npy: row 5 holds NaN"),
        (lambda folder: saved(folder, [OBJECTS, OBJECTS[:, :3]]), r"part-1\.npy: row 0 has 3"),
        (lambda folder: folder / "absent-*.npy", "absent-.*No such file"),
    ],
)
def test_a_failed_build_names_the_cause_and_leaves_nothing(client, tmp_path, source, message):
    with pytest.raises(ValueError, match=message):
        ShardedIndex.build(source(tmp_path), tmp_path / "new" / "index", 3, client)
    assert not (tmp_path / "new").exists()


def test_nothing_is_written_over(client, tmp_path):
    ShardedIndex.build(OBJECTS, tmp_path / "index", 2, client)
    (tmp_path / "notes.txt").write_text("mine")
    before = sorted(tmp_path.rglob("*"))
    for path in tmp_path / "index", tmp_path, tmp_path / "notes.txt":
        with pytest.raises(FileExistsError):
            ShardedIndex.build(OBJECTS, path, 2, client)
    assert sorted(tmp_path.rglob("*")) == before
    with pytest.raises(StoreError, match="no sharded index"):
        ShardedIndex.open(tmp_path, client=client)


@pytest.mark.parametrize(
    ("options", "error"),
    [
        ({"shards": 0}, ValueError),
        ({"shards": 10**6}, ValueError),
        ({"shards": 2.0}, TypeError),
        ({"client": "a scheduler"}, TypeError),
        ({"metric": "nearness"}, ValueError),
    ],
)
def test_bad_options(client, tmp_path, options, error):
    with pytest.raises(error, match=next(iter(options))):
        ShardedIndex.build(OBJECTS, tmp_path / "index", **{"client": client} | options)
    assert not (tmp_path / "index").exists()


@pytest.mark.parametrize("version", frozen.VERSIONS)
def test_shards_of_every_format_can_be_searched_and_changed(client, tmp_path, version):
    single = Index.build(frozen.POINTS)
    single.remove([5])
    with ShardedIndex.open(frozen.unpack_layouts(tmp_path, version) / "shards", client) as sharded:
        sharded.verify()
        for index in single, sharded:
            index.add(frozen.POINTS[:3])
        assert_twins(sharded, single, frozen.POINTS[:8], radius=9.0)
