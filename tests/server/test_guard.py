"""Who is answered. Rules about other addresses are tested without a socket."""

import asyncio
import hmac
import socket

import pytest

from gemini import Index
from gemini.cli import main
from gemini.server import create_app
from tests.server.running import refusal, serving

ELSEWHERE = "192.0.2.1"  # Reserved for documentation, and only ever a string here.


def status(headers=None, path="/info", reached="127.0.0.1", **options):
    """The status of a GET that is handed straight to the application."""
    sent, headers = [], {"host": "localhost:8000"} | (headers or {})
    scope = {
        "type": "http",
        "method": "GET",
        "path": path,
        "query_string": b"",
        "server": (reached, 8000),
        "headers": [(name.encode(), value.encode("latin-1")) for name, value in headers.items()],
    }

    async def receive():
        return {"type": "http.request"}

    async def send(message):
        sent.append(message)

    asyncio.run(create_app(Index(), **options)(scope, receive, send))
    return sent[0]["status"]


@pytest.mark.parametrize("host", ["localhost", "LOCALHOST:1", "127.0.0.1:8000", "[::1]:8000"])
def test_loopback_names_are_answered(host):
    assert status({"host": host}) == 200


@pytest.mark.parametrize(
    "host",
    ["", "other.test", "localhost.other.test", "127.0.0.1.other.test", "a@localhost", ELSEWHERE],
)
@pytest.mark.parametrize("path", ["/", "/info"])
def test_other_names_are_refused(host, path):
    assert status({"host": host}, path) == 403


def test_a_name_can_be_allowed():
    named = {"host": "search.test:8000", "authorization": "Bearer secret"}
    assert status(named, token="secret") == 403
    assert status(named, token="secret", allowed_hosts=["Search.test"]) == 200
    assert status({"origin": "https://search.test"}, allowed_hosts="search.test") == 200
    assert status({"origin": "https://search.test:444"}, allowed_hosts="search.test") == 403
    with pytest.raises(ValueError, match="a name such as"):
        create_app(Index(), allowed_hosts=["https://search.test/"])


@pytest.mark.parametrize(
    ("headers", "expected"),
    [
        ({"origin": "http://localhost:8000"}, 200),
        ({"origin": "http://localhost:8001"}, 403),
        ({"origin": "http://other.test"}, 403),
        ({"origin": "null"}, 403),
        ({"origin": ""}, 403),
        ({"sec-fetch-site": "same-origin"}, 200),
        ({"sec-fetch-site": "same-site"}, 403),
        ({"sec-fetch-site": "cross-site"}, 403),
    ],
    ids=str,
)
def test_other_sites_pages_are_refused(headers, expected):
    assert status(headers) == expected


def test_another_site_may_link_to_the_page():
    assert status({"sec-fetch-site": "cross-site"}, "/") == 200


def test_an_application_without_a_token_answers_only_on_loopback():
    assert status(reached=ELSEWHERE) == 403
    assert status(reached="::ffff:127.0.0.1") == 200
    assert status({"host": ELSEWHERE}, reached=ELSEWHERE, public=True) == 200
    headers = {"host": ELSEWHERE, "authorization": "Bearer secret"}
    assert status(headers, reached=ELSEWHERE, token="secret") == 200


@pytest.mark.parametrize("given", ["", "secret", "Bearer", "Bearer secre", "Bearer s\xe9cret"])
def test_a_wrong_token_is_refused(given):
    assert status({"authorization": given}, token="secret") == 401


def test_the_token_is_compared_in_constant_time(monkeypatch):
    monkeypatch.setattr(hmac, "compare_digest", lambda *_: False)
    assert status({"authorization": "Bearer secret"}, token="secret") == 401


def test_every_route_that_tells_of_the_collection_needs_the_token():
    paths = {route.path for route in create_app(Index()).routes}
    is_open = {path for path in paths if status(path=path, token="secret") != 401}
    static = {f"/page/{name}" for name in ("page.js", "filter.js", "viewer.js", "page.css")}
    assert is_open == {"/", "/health", "/openapi.json"} | static


def test_another_sites_form_cannot_write():
    index = Index.build([[0]])
    with serving(index, writable=True) as client:
        headers = {"origin": "http://other.test", "content-type": "text/plain"}
        response = client.post("/remove", content='{"where": {}}', headers=headers)
    refusal(response, 403)
    assert len(index) == 1
    assert not [name for name in response.headers if name.startswith("access-control")]
    assert response.headers["content-security-policy"].startswith("default-src 'none'")


@pytest.mark.parametrize(
    ("words", "cause"),
    [
        *(
            (["--host", host], "needs a token")
            for host in ("0.0.0.0", "::", "", ELSEWHERE, "a.test")
        ),
        (["--host", "0.0.0.0", "--token", ""], "needs a token"),
    ],
    ids=str,
)
def test_the_command_refuses_other_addresses_without_a_token(words, cause, monkeypatch, capsys):
    monkeypatch.setenv("GEMINI_SEARCH_TOKEN", "")
    monkeypatch.setattr(socket, "create_server", lambda *_, **__: pytest.fail("it would listen"))
    assert main(["serve", "any.gemini", *words]) == 1
    assert cause in capsys.readouterr().err


def test_an_empty_token_is_an_error():
    with pytest.raises(ValueError, match="token"):
        create_app(Index(), token="")
