"""One small collection of each kind of file, which no test changes."""

import shutil

import av
import numpy as np
import pytest
import soundfile

from gemini.media import FileIndex
from tests.media.samples import picture, tune, write_pictures, write_texts, write_tunes

MARKUP = "<img src=x onerror=document.title='run'>"
TEXTS = {
    "bread.txt": "Knead the dough, let it rise, and bake the bread in a hot oven.",
    "sky.txt": "The telescope shows a spiral galaxy and the rings of Saturn.",
    "oven.txt": "Clean the oven once it is cold.",
    "page.html": "<script>document.title='run'</script><p>A comet crosses the sky.",
    f"{MARKUP}\"'&.txt": f"A zebra wrote {MARKUP} </p><script>document.title='run'</script>",
}


def built(folder, **options):
    path = folder.parent / f"{folder.stem}.gemini"
    FileIndex.build(path, folder, **options).close()
    return path


@pytest.fixture(scope="session")
def photos(tmp_path_factory):
    """Eight pictures, and two more that are copies of the first."""
    folder = write_pictures(tmp_path_factory.mktemp("served") / "photos", 8)
    shutil.copy(folder / "0.png", folder / "0 copy.png")
    picture(0, (96, 64)).save(folder / "0 small.jpg", quality=90)
    return built(folder)


@pytest.fixture(scope="session")
def notes(tmp_path_factory):
    return built(write_texts(tmp_path_factory.mktemp("served") / "notes", TEXTS))


@pytest.fixture(scope="session")
def music(tmp_path_factory):
    """Two recordings that a browser plays, and one that it does not."""
    folder = write_tunes(tmp_path_factory.mktemp("served") / "music", 2)
    soundfile.write(folder / "2.aiff", tune(2, 16_000), 16_000)
    return built(folder)


def write_film(path, codec, first_seed):
    """Six seconds, each of which shows one picture."""
    with av.open(path, "w") as container:
        stream = container.add_stream(codec, 5)
        encoder = stream.codec_context
        encoder.width, encoder.height, encoder.bit_rate = 192, 128, 400_000
        for number in range(30):
            frame = av.VideoFrame.from_image(picture(first_seed + number // 5))
            container.mux(stream.encode(frame))
        container.mux(stream.encode())


@pytest.fixture(scope="session")
def films(tmp_path_factory):
    """A video that a browser plays, and one that it does not."""
    folder = tmp_path_factory.mktemp("served") / "films"
    folder.mkdir()
    write_film(folder / "new.webm", "libvpx", 100)
    write_film(folder / "old.avi", "mpeg4", 200)
    return built(folder)


@pytest.fixture(scope="session")
def walk():
    return np.random.default_rng(0).standard_normal(600).cumsum().round(3)


@pytest.fixture(scope="session")
def sensors(tmp_path_factory, walk):
    table = tmp_path_factory.mktemp("served") / "sensors.csv"
    np.savetxt(table, walk, "%.3f")
    return built(table, window=16)
