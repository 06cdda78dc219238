"""The page: its own files, and the routes that only it calls."""

from collections.abc import Awaitable, Callable
from importlib.resources import files as package_files
from typing import Any

from starlette.datastructures import QueryParams
from starlette.requests import Request
from starlette.responses import Response
from starlette.routing import Route

from gemini.media import html
from gemini.media.excerpt import playable_excerpt
from gemini.server import browsing, files, narrowing, results, review, thumbnails, uploads, wire
from gemini.server.api import Call, Runner
from gemini.server.cards import CardMaker
from gemini.server.guard import Access
from gemini.server.served import Served
from gemini.server.workers import Workers

_SCRIPTS = ("page.js", "filter.js", "viewer.js")


def _static(path: str, name: str, media_type: str, before: str = "") -> Route:
    content = before + package_files(__package__).joinpath("static", name).read_text("utf-8")

    async def endpoint(_: Request) -> Response:
        return Response(content, media_type=media_type)

    return Route(path, endpoint)


def static_routes() -> list[Route]:
    """The empty page."""
    return [
        _static("/", "page.html", "text/html"),
        _static("/page/page.css", "page.css", "text/css", before=html.style()),
        *(_static(f"/page/{name}", name, "text/javascript") for name in _SCRIPTS),
    ]


def _about(served: Served) -> dict[str, Any]:
    path = served.index.path
    view = served.view()
    return served.files.info() | {
        "name": "gemini-search" if path is None else path.name,
        "holds_files": served.holds_files,
        "holds_lists": served.holds_lists,
        "accepts_text": view.searcher.kind.accepts_text,
        "has_duplicates": not view.searcher.kind.hits_are_windows,
        "field_names": served.fields,
        "keys": narrowing.keys_of(view),
    }


def _clip(served: Served, id_: str, start: float) -> Response:
    content = playable_excerpt(files.path_of(served, id_), start)
    return Response(content, media_type="video/webm")


def _media(path: str, answer: Callable[[str, QueryParams], Awaitable[Response]]) -> Route:
    """A route for something that is made from the file whose id is in the address."""

    async def endpoint(request: Request) -> Response:
        asked = request.query_params
        return await wire.answered(request, lambda _: answer(asked.get("id", ""), asked))

    return Route(path, endpoint)


def routes(workers: Workers, access: Access) -> list[Route]:
    """All that the page needs. These are no part of the API, and may change with it."""
    kept = thumbnails.Thumbnails()

    def with_cards(show: Callable[..., Any]) -> Callable[..., Any]:
        return lambda served, *asked: show(CardMaker(served, access), *asked)

    async def upload(request: Request) -> Response:
        asked = uploads.arguments_of(request, results.SearchAsked)
        async with uploads.received(request, workers.served.holds_files) as file:
            shown = workers.read_files(with_cards(results.search), asked, file)
            return wire.json_response(wire.encode(await wire.while_connected(request, shown)))

    def thumbnail(id_: str, asked: QueryParams) -> Awaitable[Response]:
        return workers.draw(kept.response, id_, float(asked["at"]) if "at" in asked else None)

    def picture(id_: str, _: QueryParams) -> Awaitable[Response]:
        return workers.read_files(thumbnails.picture, id_)

    def clip(id_: str, asked: QueryParams) -> Awaitable[Response]:
        return workers.read_files(_clip, id_, float(asked.get("start", 0)))

    def call(name: str, runner: Runner, job: Callable[..., Any], body: type | None) -> Route:
        return Call(f"/page/{name}", "", runner, job, body, None).route(workers)

    return [
        *static_routes(),
        call("about", Workers.query, _about, None),
        call("values", Workers.query, narrowing.values, narrowing.ValuesAsked),
        call("browse", Workers.read_files, with_cards(browsing.browse), browsing.BrowseAsked),
        call("search", Workers.read_files, with_cards(results.search), results.SearchAsked),
        call("duplicates", Workers.compare_all, with_cards(review.duplicates), review.ReviewAsked),
        call("chosen", Workers.compare_all, with_cards(review.chosen), review.ReviewAsked),
        Route("/page/upload", upload, methods=["POST"]),
        _media("/page/thumbnail", thumbnail),
        _media("/page/picture", picture),
        _media("/page/clip", clip),
    ]
