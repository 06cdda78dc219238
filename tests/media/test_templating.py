"""Templates escape whatever they are given, so a forgotten call cannot let markup through."""

from gemini.media import html
from gemini.media.results import Match, Preview
from gemini.media.templating import render

MARKUP = "<i title='x'>\u202e&"
AS_TEXT = "&lt;i title=&#39;x&#39;&gt;\\u202e&amp;"


def test_a_title_is_text(tmp_path):
    html.write_page(tmp_path / "page.html", MARKUP, [], lambda *_: Preview())
    assert f"<h1>{AS_TEXT}</h1>" in (tmp_path / "page.html").read_text("utf-8")


def test_a_value_is_markup_only_if_a_template_made_it():
    def shown(heading):
        return html.section(heading, None, [Match("", 1, 0.0)], lambda *_: Preview())

    assert f"<h2>{AS_TEXT}</h2>" in shown(MARKUP)
    made = render("gemini.server", "funnel.html", stages=[], remarks=[MARKUP])
    assert f"<p>{AS_TEXT}</p>" in shown(made)


def test_a_rows_names_and_values_are_text():
    preview = Preview(values=((MARKUP, MARKUP),))
    markup = html.section("", None, [Match("", 1, 0.0)], lambda *_: preview)
    assert markup.count(f">{AS_TEXT}</d") == 2
