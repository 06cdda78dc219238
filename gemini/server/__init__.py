"""A collection over HTTP: a JSON API, and a page to search by eye."""

from gemini.extras import require

require("msgspec", "server")
require("starlette", "server")

from gemini.server.app import create_app  # noqa: E402

__all__ = ["create_app"]
