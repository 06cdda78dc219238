"""The examples under each command's `--help` work as they are written, one after another."""

import re
import shlex

import numpy as np
import pandas as pd
import soundfile

from gemini.cli import COMMANDS, _parsers
from tests.media import samples
from tests.media.stand_ins import write_pdf

# These never end, or take long, and have tests of their own. CLIP would have to be downloaded.
ONLY_PARSED = re.compile(r"^(serve|warmup|demo) |^(warmup|demo)$|clip-ViT")
EXPECTED = {
    "search photos.gemini": "Pictures/3.png",
    "search music.gemini": "Music/1.wav",
    "search notes.gemini": "tax.pdf",
    "search spelling.gemini": "receive",
    "search heart.gemini": "700",
    "search wines.gemini": "wine 30",
    "duplicates photos.gemini": "blurred.jpg",
    "duplicates notes.gemini": "draft.txt",
}


def write_files(home):
    """All that the examples name."""
    rng, pictures = np.random.default_rng(0), samples.write_pictures(home / "Pictures", 40)
    for seed, name in enumerate(["blurred.jpg", "2009/a.jpg", "Screenshots/b.png"]):
        (pictures / name).parent.mkdir(exist_ok=True)
        samples.picture(50 * seed).save(pictures / name)
    samples.picture(3).save(home / "beach.jpg")
    samples.write_tunes(home / "Music", 2)
    soundfile.write(home / "clip.mp3", samples.tune(1, 16_000, 2.0, 5.0), 16_000)
    words = [f"{start}{end}" for start in ("sun", "rain", "wind", "snow") for end in range(9)]
    texts = {f"{at}.txt": " ".join(rng.choice(words, 30)) for at in range(8)}
    samples.write_texts(home / "notes" / "weather", texts | {"draft.txt": texts["0.txt"]})
    write_pdf(home / "notes" / "tax.pdf", ["Your tax return for 2023 is due in April."])
    (home / "words.txt").write_text("receive\nrelieve\nbanana\n")
    wines = pd.DataFrame(rng.random((60, 6)).round(3), columns=list("abcdef"))
    wines.insert(0, "name", ["Rioja 2011", *(f"wine {at}" for at in range(1, 60))])
    wines["grape"], wines["year"] = ["red", "white"] * 30, 2000 + np.arange(60) % 25 + 15
    wines[:50].to_excel(home / "wines.xlsx", index=False)
    for name, rows in {"wines": wines, "more-wines": wines[50:], "tasted": wines[30:31]}.items():
        rows.to_csv(home / f"{name}.csv", index=False)
    heart = rng.standard_normal(3000).cumsum()
    np.savetxt(home / "ecg.csv", heart)
    np.savetxt(home / "beat.csv", heart[700:956])
    np.save(home / "vectors.npy", rng.standard_normal((120, 12)).cumsum(axis=1))


def examples_in(text):
    return re.findall(r"^  (?:\S+=\S+ )?gemini-search (.*)$", text, re.MULTILINE)


def follow(run, home, examples):
    for example in examples:
        words = [word.replace("~", str(home)) for word in shlex.split(example)]
        if ONLY_PARSED.search(example):
            _parsers()[1][words[0]].parse_intermixed_args(words[1:])
        else:
            printed = run(*words).out.replace("\\", "/")
            assert EXPECTED.get(" ".join(words[:2]), "") in printed, example


def test_the_examples_of_every_command(run, tmp_path):
    write_files(tmp_path)
    for command in sorted(COMMANDS, key=lambda name: name == "remove"):
        examples = examples_in(run(command, "--help").out)
        assert examples, command
        follow(run, tmp_path, examples)


def test_the_examples_of_the_program_itself(run, tmp_path):
    write_files(tmp_path)
    examples = examples_in(run("--help").out)
    assert len(examples) > 3
    follow(run, tmp_path, examples)
