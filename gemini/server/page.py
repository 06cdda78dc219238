"""The page: its three files, and the routes that only it calls."""

from importlib.resources import files as package_files
from typing import Any

from starlette.requests import Request
from starlette.responses import Response
from starlette.routing import Route

from gemini.media import html
from gemini.media.excerpt import playable_excerpt
from gemini.server import files, uploads, wire
from gemini.server.api import Call
from gemini.server.guard import Access
from gemini.server.results import DuplicatesAsked, Results, SearchAsked
from gemini.server.served import Served, Workers


def _static(path: str, name: str, media_type: str, before: str = "") -> Route:
    content = before + package_files(__package__).joinpath("static", name).read_text("utf-8")

    async def endpoint(_: Request) -> Response:
        return Response(content, media_type=media_type)

    return Route(path, endpoint)


def _about(served: Served) -> dict[str, Any]:
    info, path = served.files.info(), served.index.path
    return info | {
        "name": "gemini-search" if path is None else path.name,
        "holds_files": served.holds_files,
        "holds_lists": served.holds_lists,
        "accepts_text": served.view().searcher.kind.accepts_text,
    }


def _clip(served: Served, id_: str, start: float) -> Response:
    content = playable_excerpt(files.path_of(served, id_), start)
    return Response(content, media_type="video/webm")


def routes(workers: Workers, access: Access) -> list[Route]:
    """All that the page needs. These are no part of the API, and may change with it."""
    results = Results(access)

    async def upload(request: Request) -> Response:
        asked = uploads.arguments_of(request, SearchAsked)
        async with uploads.received(request) as file:
            shown = await workers.read_files(results.search, asked, file)
        return wire.json_response(wire.encode(shown))

    async def clip(request: Request) -> Response:
        asked = request.query_params
        return await workers.read_files(_clip, asked.get("id", ""), float(asked.get("start", 0)))

    calls = [
        Call("/page/about", "", Workers.query, _about, None, None),
        Call("/page/sample", "", Workers.read_files, results.sample, None, None),
        Call("/page/search", "", Workers.read_files, results.search, SearchAsked, None),
        Call("/page/duplicates", "", Workers.read_files, results.duplicates, DuplicatesAsked, None),
    ]
    return [
        _static("/", "page.html", "text/html"),
        _static("/page/page.js", "page.js", "text/javascript"),
        _static("/page/page.css", "page.css", "text/css", before=html.style()),
        *(call.route(workers) for call in calls),
        Route("/page/upload", upload, methods=["POST"]),
        Route("/page/clip", clip),
    ]
