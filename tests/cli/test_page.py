"""The HTML page, as headless Chromium builds it."""

import base64
import io
import os
import shutil
import subprocess
from html.parser import HTMLParser
from typing import NamedTuple

import numpy as np
import pytest
import soundfile
from PIL import Image

from gemini.media import html
from tests.media.samples import picture, tune, write_pictures, write_texts, write_tunes

MARKUP = "<b id=x>&amp;\"'<img src=y onerror=document.write(1)>"
BROWSER_FLAGS = (
    "--headless --disable-gpu --disable-quic --no-first-run --disable-background-networking "
    "--disable-component-update --disable-sync"
)


class Element(NamedTuple):
    tag: str
    attributes: dict
    texts: list


class Document(HTMLParser):
    """Every element, with the text that directly follows its opening tag."""

    def __init__(self, markup):
        super().__init__()
        self.elements = []
        self.feed(markup)

    def handle_starttag(self, tag, attrs):
        self.elements.append(Element(tag, dict(attrs), []))

    def handle_data(self, data):
        if self.elements:
            self.elements[-1].texts.append(data)

    def all(self, tag):
        return [element for element in self.elements if element.tag == tag]

    def texts(self, tag):
        return [element.texts[0] for element in self.all(tag)]


@pytest.fixture
def browse(tmp_path):
    def open_page(*flags):
        browser = shutil.which("chromium") or shutil.which("chromium-browser")
        assert browser, "these tests need Chromium on the PATH"
        own = [f"--user-data-dir={tmp_path / '.profile'}", *["--no-sandbox"] * (os.geteuid() == 0)]
        address = (tmp_path / "html.html").as_uri()
        command = [browser, *BROWSER_FLAGS.split(), *own, *flags, "--dump-dom", address]
        shown = subprocess.run(command, capture_output=True, check=True, timeout=300)
        document = Document(shown.stdout.decode())
        assert not document.all("script") and not document.all("b")
        for element in document.elements:
            assert element.attributes.get("src", "data:").startswith("data:")
            assert not element.attributes.keys() & {"href", "onerror"}
        return document

    return open_page


def test_thumbnails_are_drawn_and_names_stay_text(run, browse, tmp_path):
    write_pictures(tmp_path / MARKUP, 2)
    Image.new("RGB", (600, 400), (255, 0, 255)).save(tmp_path / MARKUP / f"{MARKUP}é.png")
    run("build", "index", MARKUP)
    run("search", "index", f"{MARKUP}/0.png", "--html", "html.html")
    shutil.rmtree(tmp_path / MARKUP)
    document = browse(f"--screenshot={tmp_path / 'shot.png'}", "--window-size=1200,700")
    assert document.texts("h2") == [f"{MARKUP}/0.png"]
    assert set(document.texts("bdi")) == {"Query", "0.png", "1.png", f"{MARKUP}é.png"}
    encoded = document.all("img")[1].attributes["src"].partition(",")[2]
    thumbnail = Image.open(io.BytesIO(base64.b64decode(encoded)))
    assert np.abs(np.asarray(thumbnail, float) - np.asarray(picture(0))).mean() < 4
    screen = np.asarray(Image.open(tmp_path / "shot.png").convert("RGB"), int)
    assert (np.abs(screen - (255, 0, 255)).sum(axis=2) < 12).sum() > 20_000


def test_snippets_show_the_typed_words_as_text(run, browse, tmp_path):
    texts = {"a.txt": "filler " * 200 + f"{MARKUP} Okapi </p><script>x</script>", "b.txt": "other"}
    run("build", "index", write_texts(tmp_path / "texts", texts))
    run("search", "index", "<b> okapi", "--html", "html.html")
    document = browse()
    assert document.texts("h2") == ["<b> okapi"]
    assert "Okapi" in document.texts("mark")
    assert "</p><script>x</script>" in "".join(document.all("mark")[-1].texts)


def test_duplicate_rows_are_plotted_with_their_metadata(run, browse, tmp_path):
    write_texts(tmp_path, {"t.tsv": f"x\ty\tnote\n1\t5\t{MARKUP}\n1\t5\tplain\n9\t0\tfar\n"})
    run("build", "index", "t.tsv")
    run("duplicates", "index", "--html", "html.html")
    document = browse()
    assert document.texts("h2") == ["Group 1: 2 alike"]
    values = list(zip(document.texts("dt"), document.texts("dd"), strict=True))
    assert [value for name, value in values if name == "note"] == [MARKUP, "plain"]
    for line in document.all("polyline"):
        (_, first_y), (_, second_y) = (p.split(",") for p in line.attributes["points"].split())
        assert float(first_y) > float(second_y)
    assert len(document.all("polyline")) == 2


def test_a_match_in_a_series_is_drawn_over_its_query(run, browse, tmp_path):
    walk = np.random.default_rng(0).standard_normal(3000).cumsum()
    np.save("walk.npy", walk)
    np.save("query.npy", 5 * walk[1200:1232] + 100)
    run("build", "index", "walk.npy", "--window", 32)
    run("search", "index", "query.npy", "-k", 2, "--html", "html.html")
    document = browse()
    query, under, best, _, second = (line.attributes["points"] for line in document.all("polyline"))
    assert query == under == best != second and len(query.split()) == 32
    assert any(text.endswith("at point 1,200") for text in document.all("div")[1].texts)


def test_a_clip_s_page_gives_the_time_and_survives_a_moved_file(run, tmp_path):
    run("build", "index", write_tunes(tmp_path / "music", 2))
    soundfile.write("clip.wav", tune(1, 8000, 4.5, 3), 8000)
    (tmp_path / "music/0.wav").unlink()
    assert "offset" in run("search", "index", "clip.wav", "--radius", 2, "--html", "html.html").out
    text = (tmp_path / "html.html").read_text()
    assert "at 4.50 s" in text and "has been moved" in text
    assert len(Document(text).all("svg")) == 2


def test_direction_controls_are_spelt_out_wherever_text_is_shown(run, tmp_path):
    write_texts(tmp_path / "in\u2067", {"a\u202etxt.b.txt": "pay \u202e001 now"})
    run("build", "index", "in\u2067")
    run("search", "index", "pay \u202d", "--html", "html.html")
    page = (tmp_path / "html.html").read_text("utf-8")
    assert page.isascii()
    for shown in ("a\\u202etxt.b.txt", "in\\u2067", "\\u202e001", "pay \\u202d"):
        assert shown in page


def test_a_page_says_when_it_stops_short(run, tmp_path, monkeypatch):
    monkeypatch.setattr(html, "MOST_CARDS", 2)
    run("build", "index", write_texts(tmp_path, {"t.csv": "1,2\n3,4\n5,6\n"}))
    for k, is_cut in ((2, False), (3, True)):
        run("search", "index", "0,0", "-k", k, "--html", "html.html")
        assert ("stops short" in (tmp_path / "html.html").read_text()) == is_cut
