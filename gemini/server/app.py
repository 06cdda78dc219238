"""The ASGI application."""

from collections.abc import AsyncIterator, Iterable
from contextlib import asynccontextmanager

from starlette.applications import Starlette
from starlette.concurrency import run_in_threadpool
from starlette.exceptions import HTTPException
from starlette.middleware import Middleware
from starlette.requests import Request
from starlette.responses import Response

from gemini.server import api, page
from gemini.server.guard import Access, Guard
from gemini.server.served import Source, Workers
from gemini.server.wire import error_response


def create_app(
    index: Source,
    *,
    writable: bool = False,
    token: str | None = None,
    allowed_hosts: Iterable[str] = (),
    public: bool = False,
) -> Starlette:
    """Make the application that `gemini-search serve` runs, to run or to mount in another.

    Parameters
    ----------
    index : path, Index or FileIndex
        The collection. A path is opened at once, and closed when the server shuts down. An open
        one is left for the caller to close.
    writable : bool, default False
        Whether clients may add, change and remove objects.
    token : str, optional
        What clients must send as `Authorization: Bearer TOKEN`. Without one, only requests that
        reach the server on loopback are answered.
    allowed_hosts : sequence of str, optional
        The names by which clients reach the server, besides "localhost" and its addresses.
    public : bool, default False
        Whether to answer on any address without a token, for an enclosing application that checks
        who is asking.

    Returns
    -------
    starlette.applications.Starlette
        An ASGI application, for a server that runs on asyncio.

    Raises
    ------
    gemini.StoreError
        If the path holds no collection, or a damaged one.
    TypeError, ValueError
        If `index` is no collection, or the token or a host is malformed.

    Examples
    --------
    >>> from gemini import Index
    >>> site = Starlette()
    >>> site.mount("/search", create_app(Index.build([[0, 0], [3, 4]])))
    """
    access = Access(token, allowed_hosts, public)
    workers = Workers(index, writable)

    @asynccontextmanager
    async def lifespan(_: Starlette) -> AsyncIterator[None]:
        try:
            yield
        finally:
            await run_in_threadpool(workers.close)

    async def refuse(_: Request, error: Exception) -> Response:
        return error_response(error)

    return Starlette(
        routes=[*api.routes(workers), *page.routes(workers, access)],
        middleware=[Middleware(Guard, access)],
        exception_handlers={HTTPException: refuse},
        lifespan=lifespan,
    )
