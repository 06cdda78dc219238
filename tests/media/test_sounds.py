"""A clip finds its recording and its time."""

import sys
from pathlib import Path

import numpy as np
import pytest
import soundfile
from scipy.spatial.distance import cdist

from gemini.media import FileIndex, ReadingWarning, UnreadableFileError
from gemini.media.kinds.moments import nearest_files
from gemini.media.kinds.sounds import Sounds
from gemini.media.readers import audio, samples
from gemini.search.request import Request
from tests.media.samples import encode, tune, write_tunes


@pytest.fixture(scope="module")
def music(tmp_path_factory):
    return FileIndex.build(None, write_tunes(tmp_path_factory.mktemp("music"), 6))


def write_clip(path, seed, start, rate=16_000, gains=(1,), seconds=3):
    soundfile.write(path, np.outer(tune(seed, rate, start, seconds), gains), rate)
    return path


@pytest.mark.parametrize(
    ("suffix", "rate", "gains", "seconds"),
    [
        ("wav", 8_000, (1,), 3),
        ("flac", 11_025, (0.01,), 3),
        ("mp3", 44_100, (1, 0.5), 3),
        ("ogg", 22_050, (0, 1), 3),
        ("aiff", 96_000, (1, 1, 0.2, 0.2, 0, 0), 3),
        ("wav", 16_000, (1,), 8),
    ],
)
def test_rate_channels_loudness_and_codec_do_not_matter(
    music, tmp_path, suffix, rate, gains, seconds
):
    for seed, start in [(1, 0.0), (4, 3.217)]:
        clip = write_clip(tmp_path / f"clip.{suffix}", seed, start, rate, gains, seconds)
        best, runner_up, *_ = music.search(clip, radius=2)
        assert music.search(clip, k=2) == [best]
        assert Path(best.id).name == f"{seed}.wav"
        assert best.offset == pytest.approx(start, abs=0.01)
        assert best.distance < runner_up.distance / 2


def test_recordings_rank_as_a_scan_of_their_windows_does(music, tmp_path):
    clip = write_clip(tmp_path / "clip.wav", 99, 1.0)
    ids = music.index.ids()
    paths = np.array([row["path"] for row in music.index.metadata(ids)])
    nearest = cdist(Sounds({}).file_queries(clip)[0].objects, music.index.get(ids)).min(axis=0)
    distances, names = zip(*sorted((nearest[paths == p].min(), p) for p in set(paths)), strict=True)
    matches = music.search(clip, radius=2)
    assert [match.id for match in matches] == list(names)
    assert [match.distance for match in matches] == pytest.approx(distances, rel=1e-9)
    assert music.search(clip, radius=matches[2].distance) == matches[:3]
    others = {"name": {"$ne": Path(names[0]).name}}
    assert music.search(clip, radius=2, where=others) == matches[1:]
    vectors = Sounds({}).file_queries(clip)[0].objects
    for k in (1, 3, 10):
        hits = nearest_files(music.index, vectors, Request(k))
        assert [hit.moment["path"] for hit in hits] == list(names[:k])
    assert len(nearest_files(music.index, vectors, Request(5, matches[2].distance))) == 3


def test_the_spectrogram_does_not_depend_on_how_the_file_is_read(tmp_path, monkeypatch):
    clip = write_clip(tmp_path / "clip.wav", 0, 0, 11_025)
    whole = audio.read_spectrogram(clip, 40)
    monkeypatch.setattr(samples, "_BLOCK_SAMPLES", 777)
    np.testing.assert_allclose(audio.read_spectrogram(clip, 40), whole, 1e-3, whole.max() * 1e-9)
    assert len(whole) == 113  # A frame every 25 ms, the last starting 0.2 s before the end.


def test_sounds_shorter_than_a_window_and_steady_tones_find_themselves(tmp_path):
    for hertz, seconds in [(300, 0.05), (500, 1), (900, 1), (440, 5), (660, 5)]:
        for folder, rate in (("stored", 8_000), ("asked", 44_100)):
            (tmp_path / folder).mkdir(exist_ok=True)
            tone = 0.5 * np.sin(2 * np.pi * hertz * np.arange(seconds * rate) / rate)
            soundfile.write(tmp_path / folder / f"{hertz}.wav", tone, rate)
    matches = FileIndex.build(None, tmp_path / "stored").search(tmp_path / "asked", k=1)
    assert [Path(m.id).name for m in matches] == [Path(m.query).name for m in matches]
    assert len(matches) == 5


def test_a_converted_recording_is_a_duplicate_but_an_excerpt_is_not(tmp_path):
    write_tunes(tmp_path, 3)
    write_clip(tmp_path / "copy.mp3", 1, 0, 22_050, (0.5, 0.5), 12)
    write_clip(tmp_path / "intro.wav", 2, 0)
    groups = FileIndex.build(None, tmp_path).duplicates()
    assert [[Path(member.id).name for member in group] for group in groups] == [
        ["1.wav", "copy.mp3"]
    ]


def test_bad_sound_is_refused_by_name(music, tmp_path):
    soundfile.write(tmp_path / "silent.wav", np.zeros(9000), 8000)
    soundfile.write(tmp_path / "nan.wav", np.full(9000, np.nan), 8000, "FLOAT")
    (tmp_path / "junk.wav").write_text("not sound")
    for name, cause in [("silent", "silence"), ("nan", "NaN"), ("junk", "as sound")]:
        with pytest.raises(UnreadableFileError, match=rf"{name}\.wav: .*{cause}"):
            music.search(tmp_path / f"{name}.wav")


@pytest.mark.parametrize(("gains", "subtype"), [((1, -1), "PCM_16"), ((1,), "GSM610")])
def test_clips_with_opposed_channels_or_no_seeking_are_found(tmp_path, gains, subtype):
    files = FileIndex.build(None, write_tunes(tmp_path / "music", 2))
    # After a silence, the clip's best window is one that must be sought.
    sound = np.r_[np.zeros(16_000), tune(1, 8000, 4, 4)]
    soundfile.write(tmp_path / "clip.wav", np.outer(sound, gains), 8000, subtype)
    (match,) = files.search(tmp_path / "clip.wav", k=1)
    assert match.id.endswith("1.wav") and match.offset == pytest.approx(2, abs=0.05)


def test_a_clip_that_is_in_no_recording_matches_nothing(music, tmp_path):
    for seed, seconds in [(97, 0.7), (98, 3), (99, 8)]:
        assert music.search(write_clip(tmp_path / "clip.wav", seed, 1.0, seconds=seconds)) == []


def test_a_noisy_clip_is_still_found(music, tmp_path):
    clip = tune(3, 16_000, 5, 4)
    noise = np.random.default_rng(0).normal(0, clip.std() / 2, len(clip))
    soundfile.write(tmp_path / "clip.wav", (clip + noise) / 2, 16_000)
    (match,) = music.search(tmp_path / "clip.wav")
    assert match.id.endswith("3.wav") and match.offset == pytest.approx(5, abs=0.02)


def test_recordings_that_are_out_of_reach_are_judged_by_their_windows(tmp_path):
    files = FileIndex.build(None, write_tunes(tmp_path / "music", 2))
    (tmp_path / "music").rename(tmp_path / "unplugged")
    (match,) = files.search(write_clip(tmp_path / "clip.wav", 1, 4.0))
    assert match.id.endswith("1.wav")
    assert files.search(write_clip(tmp_path / "clip.wav", 99, 4.0)) == []


def read_all(path, start=0, seconds=None):
    with samples.open_sound(path, start, seconds) as (rate, blocks):
        return rate, np.concatenate(list(blocks))


@pytest.mark.parametrize(
    ("suffix", "codec"), [("m4a", "aac"), ("aac", "aac"), ("m4a", "alac"), ("mp3", "libmp3lame")]
)
def test_compressed_sound_is_read_and_sought(tmp_path, suffix, codec):
    path = encode(tmp_path / f"a.{suffix}", sound=tune(0, 16_000, 0, 16), codecs=(None, codec))
    rate, whole = read_all(path)
    assert len(whole) / rate == pytest.approx(16, abs=0.15)
    for start in (2, 13):
        expected = whole[start * rate :][:rate]
        np.testing.assert_allclose(read_all(path, start, 1)[1], expected, atol=0.02)
    (match,) = FileIndex.build(None, path).search(write_clip(tmp_path / "clip.wav", 0, 12))
    assert match.offset == pytest.approx(12, abs=0.1)


@pytest.mark.parametrize("suffix", ["mp3", "ogg"])
@pytest.mark.parametrize(("rate", "gains"), [(16_000, (1,)), (44_100, (1, 1))])
def test_joined_streams_are_read_to_their_end(tmp_path, suffix, rate, gains):
    parts = [
        write_clip(tmp_path / f"first.{suffix}", 0, 0, seconds=4),
        write_clip(tmp_path / f"second.{suffix}", 1, 0, rate, gains, seconds=5),
    ]
    (tmp_path / f"joined.{suffix}").write_bytes(b"".join(part.read_bytes() for part in parts))
    files = FileIndex.build(None, tmp_path / f"joined.{suffix}")
    (match,) = files.search(write_clip(tmp_path / "clip.wav", 1, 1.5))
    assert match.offset == pytest.approx(5.5, abs=0.25)
    assert match.metadata["seconds"] == pytest.approx(9, abs=0.3)


def test_without_ffmpeg_an_mp3_is_read_with_a_warning(tmp_path, monkeypatch):
    m4a = encode(tmp_path / "a.m4a", sound=tune(0, 16_000, 0, 1))
    monkeypatch.setitem(sys.modules, "av", None)
    with pytest.warns(ReadingWarning, match="only its first part"):
        assert len(read_all(write_clip(tmp_path / "a.mp3", 0, 0))[1]) == 48_000
    with pytest.raises(UnreadableFileError, match="pip install"):
        read_all(m4a)


def test_a_playlist_is_not_followed(tmp_path):
    write_clip(tmp_path / "other.wav", 0, 0)
    (tmp_path / "list.m4a").write_text("ffconcat version 1.0\nfile other.wav\n")
    with pytest.raises(UnreadableFileError, match="no known format"):
        read_all(tmp_path / "list.m4a")
