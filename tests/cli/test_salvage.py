import numpy as np

from gemini import Index, SeriesIndex
from tests.media.samples import write_texts


def test_salvage_names_what_is_lost_and_add_restores_it(run, tmp_path):
    rows = "".join(f"town{number},{number}.25,0\n" for number in range(300))
    write_texts(tmp_path, {"towns.csv": "name,x,y\n" + rows})
    run("build", "towns", "towns.csv", "--id-column", "name")
    with Index.open("towns") as index:
        victim = index.get("town7").tobytes()
    (segment,) = (tmp_path / "towns").glob("*.segment")
    segment.write_bytes(segment.read_bytes().replace(victim, bytes(len(victim))))

    printed = run("salvage", "towns", "rescued").out.splitlines()
    lost = [line.removeprefix("lost: ") for line in printed if line.startswith("lost: ")]
    assert segment.name in printed[0]
    assert "town7" in lost
    with Index.open("rescued") as index:
        count = len(index)
        assert 200 < count <= 300 - len(lost)
        assert not any(id_ in index for id_ in lost)
    assert printed[-1].startswith(f"Copied {count} objects to rescued; {300 - count} are known")
    run("add", "rescued", "towns.csv", "--id-column", "name")
    with Index.open("rescued") as index:
        assert (len(index), index.get("town7").tobytes()) == (300, victim)
    assert "already exists" in run("salvage", "towns", "rescued", status=1).err


def test_long_series_are_salvaged_too(run, tmp_path):
    series = np.random.default_rng(0).standard_normal(200).cumsum()
    SeriesIndex.build(series, window=16, path="series").close()
    (tmp_path / "series" / "catalog.sqlite").unlink()
    assert "catalog.sqlite is missing" in run("salvage", "series", "rescued").out
    with SeriesIndex.open("rescued") as index:
        assert index.search(series[50:66], k=1).distances[0] < 1e-9
