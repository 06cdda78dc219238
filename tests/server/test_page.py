"""The page, in Chromium. It is never skipped: without the browser these tests fail."""

import base64
import html
import io
import re
import shutil
from contextlib import ExitStack

import numpy as np
import pillow_heif
import pytest
import soundfile
from playwright.sync_api import expect, sync_playwright

from gemini import Index
from gemini.media import FileIndex
from gemini.media.kinds import pictures
from gemini.server import notices, review
from tests.media.samples import picture, tune, write_pictures
from tests.server.conftest import MARKUP
from tests.server.proxy import PREFIX, proxy
from tests.server.running import serving

expect.set_options(timeout=60_000)  # A first search may have to compile.


@pytest.fixture(scope="module")
def browser():
    program = shutil.which("chromium")
    assert program, "these tests need Chromium: apt-get install chromium"
    with sync_playwright() as playwright:
        arguments = ["--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1", "--disable-gpu"]
        arguments += ["--disable-background-networking", "--disable-component-update"]
        browser = playwright.chromium.launch(executable_path=program, args=arguments)
        yield browser
        browser.close()


@pytest.fixture
def visit(browser):
    """Opens a collection's page. It must raise nothing, break no policy and fetch from no other."""
    faults = []
    with ExitStack() as stack:

        def visit(index, token=None, **context):
            url = str(stack.enter_context(serving(index, token=token)).base_url)
            page = stack.enter_context(browser.new_context(**context)).new_page()
            page.set_default_timeout(120_000)
            page.on("pageerror", faults.append)
            page.on("console", lambda said: "Policy" in said.text and faults.append(said.text))
            own = (url, "data:", f"blob:{url}")
            page.on("request", lambda sent: sent.url.startswith(own) or faults.append(sent.url))
            page.goto(url)
            expect(page.locator("#status")).not_to_have_text(re.compile("^$|Loading"))
            return page

        yield visit
    assert faults == []


def names(page):
    return page.locator("figure.match bdi")


def search(page, text):
    page.get_by_label("Query").fill(text)
    page.keyboard.press("Enter")


def send(page, event, name, content):
    """Drop or paste a file."""
    page.evaluate(
        """([type, name, content]) => {
            const data = new DataTransfer();
            data.items.add(new File([Uint8Array.from(atob(content), c => c.charCodeAt(0))], name));
            document.body.dispatchEvent(type === "drop"
                ? new DragEvent(type, {dataTransfer: data, bubbles: true})
                : new ClipboardEvent(type, {clipboardData: data, bubbles: true}));
        }""",
        [event, name, base64.b64encode(content).decode()],
    )


def png(seed):
    picture(seed).save(encoded := io.BytesIO(), "PNG")
    return encoded.getvalue()


def test_pictures_are_dropped_pasted_chosen_and_clicked(visit, photos):
    page = visit(photos)
    expect(names(page)).to_have_count(10)
    expect(page.locator("#about")).to_contain_text("10 pictures")
    send(page, "drop", "dropped.png", png(3))
    expect(names(page).first).to_have_text("3.png")
    send(page, "paste", "image.png", png(4))
    expect(names(page).first).to_have_text("4.png")
    with page.expect_file_chooser() as chooser:
        page.get_by_role("button", name="choose one").click()
    chooser.value.set_files(photos.parent / "photos" / "5.png")
    expect(names(page).first).to_have_text("5.png")
    expect(page.locator("h2")).to_have_text(["5.png: confirmed copies", "Others that are alike"])
    page.wait_for_function("() => [...document.images].every(each => each.complete)")
    widths = page.locator("img").evaluate_all("all => all.map(each => each.naturalWidth)")
    assert sorted(widths) == [96] + [192] * 10
    page.locator("figure.match", has_text="6.png").locator("bdi").click()
    expect(page.locator("h2")).to_have_text(["Like 6.png"])
    expect(names(page)).to_have_count(9)
    assert "6.png" not in names(page).all_inner_texts()
    page.go_back()
    expect(page.locator("h2").first).to_contain_text("5.png")
    page.reload()
    expect(page.get_by_role("alert")).to_contain_text("Choose 5.png again")
    send(page, "drop", "broken.png", b"no picture")
    expect(page.get_by_role("alert")).to_contain_text("broken.png: ")


def test_duplicates_stand_side_by_side_and_nothing_is_deleted(visit, photos):
    folder = photos.parent / "photos"
    before, page = sorted(folder.iterdir()), visit(photos)
    page.get_by_role("button", name="Duplicates").click()
    sizes = {path.name: path.stat().st_size for path in before}
    gain = f"{(sizes['0 copy.png'] + sizes['0 small.jpg']) / 1000:.1f} kB to gain"
    expect(page.locator("h2")).to_have_text(f"Group 1: 3 alike, {gain}")
    expect(names(page)).to_have_text(["0.png", "0 copy.png", "0 small.jpg"])
    expect(page.locator("figure").first).to_contain_text("Best to keep")
    cards = page.locator("figure").all()
    assert len({card.bounding_box()["y"] for card in cards}) == 1
    size = f"{(folder / '0 copy.png').stat().st_size / 1000:.1f} kB"
    expect(cards[0].locator(".facts")).to_have_text(re.compile(rf"{size} · \d{{4}}-\d\d-\d\d"))

    def exported():
        with page.expect_download() as download:
            page.get_by_role("button", name="Export").click()
        return download.value.path().read_text().splitlines()

    assert exported() == [str(folder / "0 copy.png"), str(folder / "0 small.jpg")]
    cards[0].get_by_role("checkbox").check()
    expect(page.locator("#notices")).to_contain_text("none would be kept")
    page.get_by_role("button", name="Compare").click()
    expect(page.locator("#stage img[src^='page/picture']")).to_have_count(3)
    assert len({each.bounding_box()["y"] for each in page.locator("#stage figure").all()}) == 1
    page.locator("#stage").get_by_role("checkbox").nth(1).uncheck()
    expect(page.get_by_role("status")).to_contain_text("2 on the list")
    page.reload()
    assert exported() == [str(folder / "0.png"), str(folder / "0 small.jpg")]
    assert sorted(folder.iterdir()) == before


def test_words_by_keyboard_alone(visit, notes):
    with notices.diverted():
        page = visit(notes)
        page.keyboard.type("spiral galaxy\n")
        expect(page.locator("mark")).to_have_text(["spiral", "galaxy"])
        for _ in range(16):
            page.keyboard.press("Tab")
            if page.locator(".like:focus").count():
                break
        page.keyboard.press("Enter")
        expect(page.locator("h2")).to_have_text(["Like sky.txt"])
        expect(page.get_by_role("status")).to_be_focused()
        page.keyboard.type("/xylophone\n")
        expect(page.locator("#notices")).to_contain_text("no word of 'xylophone'")


def test_users_text_stays_text(visit, notes):
    page = visit(notes)
    search(page, query := f"zebra {MARKUP}")
    expect(page.locator("h2")).to_have_text(query)
    expect(names(page).first).to_have_text(f"{MARKUP}\"'&.txt")
    expect(page.locator("figure p").first).to_contain_text("</p><script>")
    assert page.locator("#results img, #results script").count() == 0
    with page.expect_popup() as opened:
        page.get_by_role("link", name="Open").first.click()
    expect(opened.value.locator("body")).to_contain_text("A zebra wrote <img")
    page.get_by_role("button", name="More like this").first.click()
    expect(page.locator("h2")).to_have_text(f"Like {MARKUP}\"'&.txt")
    assert page.title() == "notes.gemini"


@pytest.fixture
def line():
    """Points at distances 0 to 29 from the origin, with ids that JavaScript would round."""
    records = [{"n": n, "name": f"point, {n}"} for n in range(30)]
    ids = [2**60 + n for n in range(30)]
    return Index.build([[n, 0] for n in range(30)], ids=ids, metadata=records)


def test_k_radius_filters_and_the_funnel(visit, line):
    page = visit(line)
    search(page, "0, 0")
    status = page.get_by_role("status")
    expect(status).to_contain_text("24 found")
    for label, value, count in [
        ("Radius", "26.5", 27),
        ("Results", "12", 12),
        ("Filter", "n >= 20, n != 21", 6),
        ("Filter", 'name = "point, 3"', 1),
        ("Filter", "name ~ 2", 9),
        ("Filter", '{"n": {"$in": [5, 7]}}', 2),
    ]:
        page.locator("#search").get_by_label(label).fill(value)
        page.keyboard.press("Enter")
        expect(status).to_have_text(re.compile(f"^{count} found"))
        expect(names(page)).to_have_count(count)
    page.get_by_text("How it was found").click()
    expect(page.locator("#funnel")).to_contain_text("for 2 objects")
    expect(page.locator("#funnel tbody tr").last.locator("td").nth(3)).to_have_text("2")
    names(page).nth(1).click()
    expect(page.locator("h2")).to_have_text(f"Like {2**60 + 7}")


def test_empty_loading_and_error_states(visit, line):
    expect(visit(Index()).get_by_role("status")).to_have_text("This collection is empty.")
    page, held = visit(line), []
    page.route("**/page/search", lambda route: held.append(route), times=1)
    with page.expect_request("**/page/search"):
        search(page, "1, 0")
    expect(page.get_by_role("status")).to_have_text("Searching…")
    expect(page.locator("#results")).to_have_attribute("aria-busy", "true")
    search(page, "1, 2, 3")
    expect(page.get_by_role("alert")).to_contain_text("has 3 numbers")
    page.get_by_label("Filter").fill("nonsense")
    search(page, "1, 0")
    expect(page.get_by_role("alert")).to_contain_text("is not a condition")
    page.get_by_label("Filter").fill("n > 99")
    page.keyboard.press("Enter")
    expect(page.locator("#results")).to_contain_text("Nothing matches.")
    expect(page.get_by_role("alert")).to_be_hidden()
    page.route("**/page/search", lambda route: route.abort())
    search(page, "2, 0")
    expect(page.get_by_role("alert")).to_contain_text("cannot be reached")


def test_groups_come_a_page_at_a_time(visit, tmp_path, monkeypatch):
    monkeypatch.setattr(review, "_GROUPS_IN_A_PAGE", 2)
    (tmp_path / "rows.csv").write_text("x,y\n" + "1,5\n2,3\n7,4\n" * 2)
    page = visit(FileIndex.build(None, tmp_path / "rows.csv"))
    page.get_by_role("button", name="Duplicates").click()
    expect(page.locator("h2")).to_have_text([f"Group {n}: 2 alike" for n in (1, 2)])
    page.get_by_role("button", name="Next").click()
    expect(page.locator("h2")).to_have_text(["Group 3: 2 alike"])
    expect(page.get_by_role("button", name="Next")).to_be_disabled()


def enter(page, label, text):
    page.locator("#search").get_by_label(label, exact=True).fill(text)
    page.keyboard.press("Enter")


def test_browsing_pages_sorts_filters_and_says_why_nothing_passes(visit, line):
    page = visit(line)
    status = page.get_by_role("status")
    expect(status).to_have_text("1 to 24 of 30")
    page.get_by_role("button", name="Next").click()
    expect(names(page)).to_have_text([str(2**60 + n) for n in range(24, 30)])
    page.get_by_label("Sort").select_option("n")
    page.get_by_label("Reversed").check()
    expect(names(page).first).to_have_text(str(2**60 + 29))
    enter(page, "Filter", "n < 3")
    expect(status).to_have_text("1 to 3 of 3")
    page.get_by_label("Values of a key").select_option("name")
    expect(page.locator("#values button")).to_have_text([f"point, {n} 1" for n in range(3)])
    page.get_by_role("button", name="point, 1").click()
    expect(names(page)).to_have_text([str(2**60 + 1)])
    for typed, reason in [
        ("colour = red", "The keys include n, name."),
        ("n > 99", "commonest values are 0, 1, 2"),
        ("n > 5, n < 3", "nothing passes them all"),
    ]:
        enter(page, "Filter", typed)
        expect(page.locator("#results")).to_contain_text(reason)


def test_the_address_holds_the_whole_search(visit, line):
    page = visit(line)
    enter(page, "Filter", "n > 9")
    search(page, "0, 0")
    enter(page, "Results", "3")
    page.get_by_role("button", name="Next").click()
    second = [str(2**60 + n) for n in (13, 14, 15)]
    expect(names(page)).to_have_text(second)
    bookmark = page.url
    page.go_back()
    expect(names(page).first).to_have_text(str(2**60 + 10))
    page.goto("about:blank")
    page.goto(bookmark)
    expect(names(page)).to_have_text(second)
    expect(page.get_by_label("Query")).to_have_value("0, 0")
    expect(page.get_by_label("Filter")).to_have_value("n > 9")


def test_folders_names_and_the_viewer(visit, tmp_path):
    for year, count in ("2023", 2), ("2024/sea", 3), ("20245", 1):
        (tmp_path / year).parent.mkdir(exist_ok=True)
        write_pictures(tmp_path / year, count)
    pillow_heif.from_pillow(picture(9, (640, 480))).save(tmp_path / "2024" / "Phone.heic")
    page = visit(FileIndex.build(None, tmp_path), token="secret")
    page.get_by_label("Token").fill("secret")
    page.keyboard.press("Enter")
    expect(page.locator(".folders .chips button")).to_have_text(["2023 2", "2024 4", "20245 1"])
    page.get_by_role("button", name="2024 4").click()
    expect(names(page)).to_have_text(["Phone.heic", "0.png", "1.png", "2.png"])
    page.get_by_role("button", name="Enlarge").first.click()
    large = page.locator("#stage img[src^='page/picture']")
    expect(large).to_have_js_property("naturalWidth", 640)
    page.keyboard.press("ArrowRight")
    expect(page.locator("#stage bdi")).to_have_text("0.png")
    page.keyboard.press("Escape")
    enter(page, "Name", "phone")
    expect(names(page)).to_have_text(["Phone.heic"])
    expect(page.locator("#results img")).to_have_js_property("naturalWidth", 240)


def test_the_viewer_steps_from_page_to_page(visit, tmp_path):
    for number in range(25):
        picture(number).save(tmp_path / f"{number:02}.png")
    page = visit(FileIndex.build(None, tmp_path))
    page.get_by_role("button", name="Enlarge").last.click()
    page.keyboard.press("ArrowRight")
    expect(page.locator("#stage bdi")).to_have_text("24.png")
    page.keyboard.press("ArrowRight")  # There is no further page.
    page.keyboard.press("ArrowLeft")
    expect(page.locator("#stage bdi")).to_have_text("23.png")
    expect(page.locator("#stage")).to_be_visible()
    expect(names(page).first).to_have_text("00.png")


def test_a_thumbnail_is_made_once(photos, monkeypatch):
    made = []
    thumbnail = pictures.thumbnail
    monkeypatch.setattr(pictures, "thumbnail", lambda path: made.append(path) or thumbnail(path))
    with serving(photos) as client:
        markup = client.post("/page/browse").json()["html"]
        assert made == []
        address = html.unescape(re.search(r'src="(page/thumbnail[^"]*)"', markup)[1])
        first, second = client.get(address), client.get(address)
    assert len(made) == 1
    assert first.content == second.content
    assert "immutable" in first.headers["cache-control"]


def test_confirmed_copies_stand_apart(visit, photos):
    page = visit(photos)
    page.locator("figure", has=page.get_by_text("0.png", exact=True)).locator(".like").click()
    expect(page.locator("h2")).to_have_text(
        ["Like 0.png: confirmed copies", "Others that are alike"]
    )
    copies, others = (each.locator(".match bdi") for each in page.locator("section").all())
    expect(copies).to_have_text(["0 copy.png", "0 small.jpg"])
    expect(others).to_have_count(7)


def test_rows_show_their_values_and_series_their_times(visit, tmp_path, walk):
    (tmp_path / "towns.csv").write_text("town,people,rain\nAyr,0,0.25\nEly,3000,4\nRye,9000,1\n")
    page = visit(FileIndex.build(None, tmp_path / "towns.csv", id_column="town", standardize=True))
    expect(page.locator("dl").first.locator("*")).to_have_text(["people", "0", "rain", "0.25"])
    days = np.datetime64("2020-01-01") + np.arange(100)
    lines = [f"{day},{value}\n" for day, value in zip(days, walk, strict=False)]
    (tmp_path / "level.csv").write_text("date,level\n" + "".join(reversed(lines)))
    page = visit(FileIndex.build(None, tmp_path / "level.csv", window=16, time_column="date"))
    search(page, ",".join(map(str, walk[31:47])))
    expect(page.locator(".match").first.locator("dd")).to_have_text(["2020-02-01", "2020-02-16"])


def test_one_of_several_collections_is_chosen_behind_a_proxy(browser, photos, line):
    with proxy() as outer, browser.new_context() as context:
        host = f"127.0.0.1:{outer.server_port}"
        with serving({"photos": photos, "line": line}, allowed_hosts=[host]) as client:
            outer.target = client.base_url.port
            page = context.new_page()
            page.goto(f"http://{host}{PREFIX}/")
            page.get_by_role("link", name="photos 10").click()
            expect(page.locator("#results img").first).to_have_js_property("naturalWidth", 192)
            page.goto(f"http://{host}{PREFIX}/collections/line")
            expect(page.get_by_role("status")).to_have_text("1 to 24 of 30")


def played(page, tag):
    """Play the first hit. Gives the route that it came by, and the second that it started at."""
    page.get_by_role("button", name="Play").first.click()
    script = f"""() => {{
        const player = document.querySelector("{tag}");
        if (!player?.played.length) return null;
        return [new URL(player.currentSrc).pathname, player.played.start(0)];
    }}"""
    return page.wait_for_function(script).json_value()


def test_sound_plays_from_the_matching_second_behind_a_token(visit, music):
    page = visit(music, token="secret")
    for token in "wrong", "secret":
        page.get_by_label("Token").fill(token)
        page.keyboard.press("Enter")
        expect(page.get_by_role("alert")).to_have_count(int(token == "wrong"))
    expect(names(page)).to_have_count(3)
    for seed, name, expected in (1, "1.wav", ["/file", 5]), (2, "2.aiff", ["/page/clip", 0]):
        soundfile.write(clip := io.BytesIO(), tune(seed, 16_000, 5, 3), 16_000, format="WAV")
        send(page, "drop", "clip.wav", clip.getvalue())
        expect(names(page).first).to_have_text(name)
        assert played(page, "audio") == pytest.approx(expected, abs=0.1)


def test_video_plays_from_the_matching_second(visit, films):
    page = visit(films)
    send(page, "drop", "still.png", png(103))
    expect(page.locator("h2")).to_have_text("still.png")
    expect(names(page).first).to_have_text("new.webm")
    route, second = played(page, "video")
    assert route == "/file"
    assert 2.95 <= second < 4
    send(page, "drop", "still.png", png(202))
    expect(names(page).first).to_have_text("old.avi")
    assert played(page, "video")[0] == "/page/clip"
    assert 2 < page.locator("video").evaluate("player => player.duration") < 4.1


def test_series_are_drawn_over_the_query(visit, sensors, walk):
    page = visit(sensors)
    search(page, ",".join(map(str, walk[100:116])))
    expect(page.locator("figure.match").first).to_contain_text("at point 100")
    card = page.locator("figure.match").nth(1)
    expect(card.locator("polyline")).to_have_class(["reference", "own"])
    place = re.search(r"at point \d+", card.inner_text())[0]
    card.click()
    expect(page.locator("h2")).to_contain_text(place)
    expect(page.locator("#results figure.match").first).to_be_visible()
    assert place not in re.findall(r"at point \d+", page.locator(".cards").inner_text())


def test_a_narrow_dark_screen(visit, photos):
    page = visit(photos, viewport={"width": 320, "height": 640}, color_scheme="dark")
    names(page).first.click()
    page.get_by_text("How it was found").click()
    assert page.evaluate("() => document.documentElement.scrollWidth") <= 320

    def brightness(name):
        colour = page.evaluate(f"() => getComputedStyle(document.body).{name}")
        return max(map(int, re.findall(r"\d+", colour)))

    assert brightness("backgroundColor") < 50 < 200 < brightness("color")
    page.emulate_media(color_scheme="light")
    assert brightness("color") < 50 < 200 < brightness("backgroundColor")


def test_shares_are_shown_and_weights_can_be_moved(visit):
    index = Index(fields={"title": "bm25", "body": "bm25"})
    index.add({"title": ["red shoes", "blue hat"], "body": ["leather", "red wool"]}, ids=["a", "b"])
    page = visit(index)
    search(page, "red")
    expect(names(page)).to_have_text(["a", "b"])
    expect(page.locator(".shares").first.locator("span")).to_have_text(["title", "0", "body", "1"])
    page.get_by_label("Weight of body").fill("2")
    expect(names(page)).to_have_text(["b", "a"])
    page.reload()
    expect(page.locator(".shares").last.locator("span")).to_have_text(["title", "0", "body", "2"])
    expect(page.get_by_label("Weight of body")).to_have_value("2")
