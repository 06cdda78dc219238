"""A still or a clip finds its video and its second, and copies of a video are grouped."""

import io
import os
from concurrent.futures import ThreadPoolExecutor
from functools import cache
from pathlib import Path

import numpy as np
import pytest
from PIL import Image, ImageDraw, ImageFont, ImageOps

from gemini.media import FileIndex, UnreadableFileError
from gemini.media.kinds.videos import Videos
from gemini.media.readers.video import frame_at, still_at, stills
from tests.media.samples import duplicate_names, encode, picture, tune

SIZE = (128, 96)


@cache
def scenery(seed):
    coarse = np.random.default_rng(seed).integers(256, size=(6, 40, 3), dtype=np.uint8)
    return Image.fromarray(coarse).resize((640, 96), Image.Resampling.BICUBIC)


def shot(seed, second, size=SIZE):
    """From a camera that pans steadily."""
    return scenery(seed).resize(size, box=(40 * second, 0, 40 * second + 128, 96))


def film(seed, start=0, seconds=6, rate=10, size=SIZE):
    return [shot(seed, start + n / rate, size) for n in range(round(seconds * rate))]


def gap(one, other):
    return np.abs(np.asarray(one, float) - np.asarray(other)).mean()


@pytest.fixture(scope="module")
def films(tmp_path_factory):
    folder = tmp_path_factory.mktemp("films")
    for seed in range(3):
        encode(folder / f"{seed}.mp4", film(seed))
    return FileIndex.build(None, folder)


@pytest.mark.parametrize(
    ("suffix", "codec"),
    [
        *[(suffix, "libx264") for suffix in ("mp4", "mkv", "ts", "flv")],
        *[("avi", "mpeg4"), ("mpg", "mpeg2video"), ("wmv", "wmv2")],
    ],
)
def test_frames_come_at_their_seconds_in_every_format(tmp_path, suffix, codec):
    path = encode(tmp_path / f"a.{suffix}", film(0, seconds=4, rate=25), 25, codecs=(codec,))
    samples = list(stills(path, 1, None))
    assert [second for second, _ in samples] == pytest.approx([0, 1, 2, 3, 3.96], abs=0.13)
    # MPEG program streams time only some of their frames, and FFmpeg's guess can be one out.
    limit = 12 if suffix == "mpg" else 8
    assert max(gap(still, shot(0, second)) for second, still in samples) < limit
    for second in (0, 0.5, 1.9, 3.1):
        frame = frame_at(path, second)
        assert second - 0.041 < frame.second <= second + 1e-6
        assert gap(frame.picture(None), shot(0, frame.second)) < limit
    assert frame_at(path, 99).second == pytest.approx(3.96)


def test_rotation_and_the_shape_of_pixels_are_applied(tmp_path):
    sideways = [shot(0, 0).rotate(90, expand=True)] * 2
    phone = encode(tmp_path / "a.mp4", sideways, prepare=lambda s: s.set_display_rotation(-90))
    assert gap(still_at(phone, 0, None), shot(0, 0)) < 8
    assert frame_at(phone, 0).size == SIZE

    def widen(stream):
        stream.codec_context.sample_aspect_ratio = 2

    squeezed = encode(tmp_path / "b.mp4", film(0, 0, 0.2, size=(64, 96)), prepare=widen)
    assert gap(still_at(squeezed, 0, None), shot(0, 0)) < 8


@pytest.mark.parametrize(
    "alter", [lambda p: p.resize((96, 72)), ImageOps.mirror, lambda p: ImageOps.expand(p, (0, 30))]
)
def test_a_still_finds_its_video_and_its_frame(films, tmp_path, alter):
    for seed, second in [(0, 0), (1, 3.3), (2, 5.9)]:
        alter(shot(seed, second)).save(tmp_path / "still.jpg", quality=50)
        (match,) = films.search(tmp_path / "still.jpg")
        assert (Path(match.id).name, match.offset) == (f"{seed}.mp4", pytest.approx(second))


def test_a_clip_finds_its_video_and_its_start(films, tmp_path):
    clip = encode(tmp_path / "clip.avi", film(1, 2.3, 2, 15, (96, 72)), 15, codecs=("mpeg4",))
    (match,) = films.search(clip)
    assert match.id.endswith("1.mp4") and match.offset == pytest.approx(2.3, abs=0.1)
    assert films.search(clip, where={"name": "0.mp4"}) == []


def test_what_is_in_no_video_matches_nothing_unless_a_radius_is_given(films, tmp_path):
    shot(9, 1).save(tmp_path / "still.png")
    encode(tmp_path / "clip.mp4", film(9, 1, 2))
    assert films.search(tmp_path) == []
    assert len(films.search(tmp_path, radius=9)) == 6


def test_a_preview_is_of_the_matching_second(films, tmp_path):
    shot(2, 4).save(tmp_path / "still.png")
    (match,) = films.search(tmp_path / "still.png")
    preview = Videos({}).preview_match(films.index, match, None)
    assert gap(Image.open(io.BytesIO(preview.jpeg)), shot(2, 4)) < 10


def test_a_video_that_is_out_of_reach_is_judged_by_its_stored_frames(tmp_path):
    files = FileIndex.build(None, encode(tmp_path / "a.mp4", film(0)))
    (tmp_path / "a.mp4").unlink()
    shot(0, 2).save(tmp_path / "still.png")
    assert [match.offset for match in files.search(tmp_path / "still.png")] == [2]


def test_copies_are_grouped_but_not_excerpts_or_other_endings(tmp_path):
    encode(tmp_path / "a.mp4", film(0))
    encode(tmp_path / "b resized.avi", film(0, size=(96, 72)), codecs=("mpeg4",))
    encode(tmp_path / "c trimmed.mkv", film(0, 1.1, 4))
    encode(tmp_path / "d slower.mp4", film(0, rate=5), 5)
    encode(tmp_path / "e barred.mp4", [ImageOps.expand(f, (0, 16)) for f in film(0, 0, 5)])
    encode(tmp_path / "excerpt.mp4", film(0, 1, 2))
    encode(tmp_path / "other.mp4", film(1))
    encode(tmp_path / "other ending.mp4", film(1, 0, 5) + film(2, 0, 1))
    assert [[name[:2] for name in group] for group in duplicate_names(tmp_path)] == [
        ["a.", "b ", "c ", "d ", "e "]
    ]


def test_one_picture_with_two_soundtracks_is_two_videos(tmp_path):
    for name, seed, start in [("a", 0, 0), ("b", 1, 0), ("c", 0, 1)]:
        sound = tune(seed, 16_000, start, 5 - start)
        encode(tmp_path / f"{name}.mp4", [picture(0)] * 10 * (5 - start), sound=sound)
    assert duplicate_names(tmp_path) == [["a.mp4", "c.mp4"]]


def test_slides_that_differ_in_a_word_stay_apart(tmp_path):
    for name, word, codec in [
        ("a", "rose", "libx264"),
        ("b", "fell", "libx264"),
        ("c", "fell", "mpeg4"),
    ]:
        slides = [Image.new("RGB", (320, 240), "white") for _ in range(2)]
        for slide, text in zip(slides, ["Results", f"Sales {word}"], strict=True):
            slide.paste("navy", (0, 0, 320, 50))
            ImageDraw.Draw(slide).text((40, 100), text, "black", ImageFont.load_default(14))
        encode(tmp_path / f"{name}.mp4", [slides[0]] * 20 + [slides[1]] * 10, codecs=(codec,))
    assert duplicate_names(tmp_path) == [["b.mp4", "c.mp4"]]


def test_bad_videos_are_refused_by_name_and_typescript_is_no_video(tmp_path):
    whole = encode(tmp_path / "whole.mp4", film(0, 0, 1)).read_bytes()
    (tmp_path / "cut.mp4").write_bytes(whole[: len(whole) // 2])
    encode(tmp_path / "radio.mp4", sound=tune(0, 16_000, 0, 1))
    for name, cause in [("cut", "damaged"), ("radio", "holds no video")]:
        with pytest.raises(UnreadableFileError, match=rf"{name}\.mp4: .*{cause}"):
            FileIndex.build(None, tmp_path / f"{name}.mp4")
    (tmp_path / "code.ts").write_text("export const a = 1;\n" * 99)
    assert not Videos.takes(tmp_path / "code.ts")
    assert Videos.takes(encode(tmp_path / "stream.ts", film(0, 0, 1)))


@pytest.mark.parametrize("changed", [0, 1, 2])
def test_one_held_frame_that_differs_keeps_videos_apart(tmp_path, changed):
    slides = [shot(seed, 0) for seed in range(3)]
    encode(tmp_path / "a.mp4", slides, 1)
    encode(tmp_path / "b.mkv", slides, 1)
    slides[changed].paste("white", (60, 40, 68, 48))
    encode(tmp_path / "c.mp4", slides, 1)
    assert duplicate_names(tmp_path) == [["a.mp4", "b.mkv"]]


@pytest.mark.skipif(not Path("/proc/self/task").exists(), reason="counts threads as Linux does")
def test_reading_leaves_no_threads_for_a_forked_child_to_wait_for(tmp_path):
    path = encode(tmp_path / "a.mp4", film(0, 0, 2))

    def new_threads():
        before = set(os.listdir("/proc/self/task"))  # noqa: PTH208
        list(stills(path, 1, 48))
        still_at(path, 1, 48)
        return set(os.listdir("/proc/self/task")) - before  # noqa: PTH208

    with ThreadPoolExecutor(1) as pool:
        assert pool.submit(new_threads).result() == set()
