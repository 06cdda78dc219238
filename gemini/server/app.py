"""The ASGI application."""

import asyncio
import re
from collections.abc import AsyncIterator, Iterable, Mapping
from contextlib import ExitStack, asynccontextmanager
from urllib.parse import quote

from starlette.applications import Starlette
from starlette.concurrency import run_in_threadpool
from starlette.exceptions import HTTPException
from starlette.middleware import Middleware
from starlette.middleware.cors import CORSMiddleware
from starlette.requests import Request
from starlette.responses import RedirectResponse, Response
from starlette.routing import BaseRoute, Mount, Route, Router
from starlette.types import ASGIApp, Receive, Scope, Send

from gemini.server import api, bodies, page, wire
from gemini.server.guard import Access, Guard
from gemini.server.workers import Source, Workers

_NAME = re.compile(r"(?!\.+\Z)[^/{}\x00-\x1f]+")


def create_app(
    index: Source | Mapping[str, Source],
    *,
    writable: bool = False,
    token: str | None = None,
    allowed_hosts: Iterable[str] = (),
    public: bool = False,
    read_token: str | None = None,
    cors_origins: Iterable[str] = (),
) -> Starlette:
    """Make the application that `gemini-search serve` runs, to run or to mount in another.

    Parameters
    ----------
    index : path, Index, FileIndex, or a dict of them
        The collection, or several by name, each of which is served under `/collections/NAME/`. A
        path is opened at once, and closed when the server shuts down. A mounted application gets no
        lifespan, so it closes with the event loop that brought its requests. An open collection is
        left for the caller to close.
    writable : bool, default False
        Whether clients may add, change and remove objects.
    token : str, optional
        What clients must send as `Authorization: Bearer TOKEN`. Without one, only requests that
        reach the server on loopback are answered.
    allowed_hosts : sequence of str, optional
        The names by which clients reach the server, besides "localhost" and its addresses. Behind
        a proxy on a port of its own, give "NAME:PORT".
    public : bool, default False
        Whether to answer on any address without a token, for an enclosing application that checks
        who is asking.
    read_token : str, optional
        A token with which clients may read but not write.
    cors_origins : sequence of str, optional
        The other sites whose pages may ask, such as "https://example.org". "*" needs a token.

    Returns
    -------
    starlette.applications.Starlette
        An ASGI application, for a server that runs on asyncio.

    Raises
    ------
    gemini.StoreError
        If the path holds no collection, or a damaged one.
    TypeError, ValueError
        If `index` is no collection, or a name, token, host or origin is malformed.

    Examples
    --------
    >>> from gemini import Index
    >>> site = Starlette()
    >>> site.mount("/search", create_app(Index.build([[0, 0], [3, 4]])))
    """
    access = Access(token, allowed_hosts, public, read_token, cors_origins)
    if isinstance(index, Mapping):
        named = _opened(index, writable)
        closer = _Closer(list(named.values()))
        routes = _routes_of_several(named, access)
    else:
        workers = Workers(index, writable)
        closer = _Closer([workers])
        routes = _routes_of(workers, access)

    async def refuse(_: Request, error: Exception) -> Response:
        return wire.error_response(error)

    middleware = [Middleware(closer.around), Middleware(Guard, access)]
    if access.cors_origins:
        cors = Middleware(
            CORSMiddleware,
            allow_origins=access.cors_origins,
            allow_methods=["GET", "POST"],
            allow_headers=["Authorization", "Content-Type", "Range"],
        )
        middleware.insert(0, cors)
    app = Starlette(
        routes=routes,
        middleware=middleware,
        exception_handlers={HTTPException: refuse},
        lifespan=closer.lifespan,
    )
    app.router.redirect_slashes = False  # It would send a proxy's clients to the inner address.
    return app


def _opened(sources: Mapping[str, Source], writable: bool) -> dict[str, Workers]:
    named = {}
    with ExitStack() as on_failure:
        for name, source in sources.items():
            if not (isinstance(name, str) and _NAME.fullmatch(name)):
                raise ValueError(f"a collection's name must suit an address, unlike {name!r}")
            named[name] = Workers(source, writable)
            on_failure.callback(named[name].close)
        on_failure.pop_all()
    return named


def _routes_of(workers: Workers, access: Access) -> list[BaseRoute]:
    return [*api.routes(workers), *page.routes(workers, access)]


def _routes_of_several(named: dict[str, Workers], access: Access) -> list[BaseRoute]:
    async def counts() -> list[bodies.Named]:
        return [
            bodies.Named(name, await workers.query(lambda served: len(served.index)))
            for name, workers in named.items()
        ]

    async def listing(_: Request) -> Response:
        return wire.json_response(wire.encode(bodies.Collections(await counts())))

    async def health(_: Request) -> Response:
        await counts()
        return wire.json_response(wire.encode(bodies.Health()))

    async def with_slash(request: Request) -> Response:
        return RedirectResponse(f"./{quote(request.path_params['name'], safe='')}/")

    async def unknown(request: Request) -> Response:
        raise KeyError(f"there is no collection {request.path_params['name']!r}; see /collections")

    def mounted(name: str, workers: Workers) -> Mount:
        router = Router(_routes_of(workers, access), redirect_slashes=False)
        return Mount(f"/collections/{name}", router)

    return [
        *(mounted(name, workers) for name, workers in named.items()),
        Route("/collections", listing),
        Route("/collections/{name}", with_slash),
        Route("/collections/{name}/{rest:path}", unknown, methods=["GET", "POST"]),
        Route("/health", health),
        Route("/page/about", listing),
        *page.static_routes(),
    ]


class _Closer:
    """Closes the collections at the end of the lifespan or, without one, of the event loop."""

    def __init__(self, workers: list[Workers]) -> None:
        self._workers = workers
        self._has_lifespan = False
        self._waiter: asyncio.Task[None] | None = None

    def _close(self) -> None:
        with ExitStack() as stack:
            for workers in self._workers:
                stack.callback(workers.close)

    @asynccontextmanager
    async def lifespan(self, _: Starlette) -> AsyncIterator[None]:
        self._has_lifespan = True
        try:
            yield
        finally:
            self._has_lifespan = False
            await run_in_threadpool(self._close)

    async def _wait_for_the_end(self) -> None:
        try:
            await asyncio.Event().wait()
        except asyncio.CancelledError:  # A loop cancels the tasks that are left as it ends.
            self._waiter = None
            await asyncio.sleep(0)  # The requests that were cancelled too withdraw their writes.
            self._close()
            raise

    def around(self, app: ASGIApp) -> ASGIApp:
        """Middleware that notices a request outside any lifespan."""

        async def watched(scope: Scope, receive: Receive, send: Send) -> None:
            if scope["type"] == "http" and not self._has_lifespan and self._waiter is None:
                self._waiter = asyncio.create_task(self._wait_for_the_end())
            await app(scope, receive, send)

        return watched
