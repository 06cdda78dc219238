"""The JSON routes, as one table from which they are both served and described."""

import json
import re
from collections.abc import Awaitable, Callable
from functools import cache, partial
from typing import Any, NamedTuple

import msgspec
from starlette.requests import Request
from starlette.responses import Response
from starlette.routing import Route

from gemini import __version__
from gemini.server import bodies, files, limits, queries, records, uploads, wire, writes
from gemini.server.batching import Batcher
from gemini.server.guard import expect_may_write
from gemini.server.served import Served
from gemini.server.workers import Workers

Runner = Callable[..., Awaitable[Any]]


def _info(served: Served) -> dict[str, Any]:
    info = served.files.info()
    return info if info["files"] else served.index.info()


def _health(served: Served) -> bodies.Health:
    served.snapshot()
    return bodies.Health()


class Call(NamedTuple):
    """A route that takes JSON by POST, or nothing by GET, and gives JSON."""

    path: str
    summary: str
    runner: Runner
    job: Callable[..., Any]
    body: type | None
    answer: Any

    def _answer(self, served: Served, content: bytes) -> bytes:
        arguments = () if self.body is None else (wire.decode(content, self.body),)
        answer = self.job(served, *arguments)
        return answer if isinstance(answer, bytes) else wire.encode(answer)

    def route(self, workers: Workers) -> Route:
        """Serves it. JSON too is read and written off the event loop."""

        async def endpoint(request: Request) -> Response:
            if self.runner is Workers.write:
                expect_may_write(request.scope)
            run = partial(self.runner, workers, self._answer)
            return wire.json_response(await wire.answered(request, run))

        return Route(self.path, endpoint, methods=["GET" if self.body is None else "POST"])


_query, _read_files, _write = Workers.query, Workers.read_files, Workers.write

CALLS = [
    Call("/query", "Find the nearest", _query, queries.query, bodies.QueryBody, bodies.Hits),
    Call(
        "/query/like", "Find more like a hit", _read_files, queries.like, bodies.Like, bodies.Hits
    ),
    Call("/explain", "Count each stage", _query, queries.explain, bodies.Explain, bodies.Funnel),
    Call(
        "/duplicates",
        "Find the groups of copies",
        Workers.compare_all,
        queries.duplicates,
        bodies.Duplicates,
        bodies.GroupsBody,
    ),
    Call("/get", "Read objects by id", _query, records.get, bodies.Get, bodies.Items),
    Call("/list", "List objects", _query, records.listing, bodies.Listing, bodies.CountedItems),
    Call("/count", "Count objects", _query, records.count, bodies.Counting, bodies.Count),
    Call("/facets", "Count a key's values", _query, records.facets, bodies.Faceting, bodies.Facets),
    Call("/add", "Insert objects", _write, writes.add, bodies.Add, bodies.Added),
    Call(
        "/upsert", "Insert or replace objects", _write, writes.upsert, bodies.Upsert, bodies.Added
    ),
    Call("/update", "Change metadata", _write, writes.update, bodies.Update, bodies.Count),
    Call("/remove", "Delete objects", _write, writes.remove, bodies.Remove, bodies.Count),
    Call("/info", "Say what the collection holds", _query, _info, None, bodies.Record),
    Call("/health", "Check that it can be read", _query, _health, None, bodies.Health),
]


class _FileQuery(bodies.Body):
    k: bodies.K | None = 10
    radius: bodies.Radius | None = None
    where: bodies.Where | None = None
    offset: bodies.Offset = 0
    weights: bodies.Weights | None = None
    ids_as_strings: bodies.AsStrings = False


def _file_hits(served: Served, upload: uploads.Upload, asked: _FileQuery) -> bytes:
    extent = bodies.HitsAsked(**msgspec.structs.asdict(asked))
    return queries.file_hits(served, upload.queries(served.view().searcher.kind), extent)


def routes(workers: Workers) -> list[Route]:
    """All of the API."""

    batcher = Batcher(workers)

    async def query(request: Request) -> Response:
        return wire.json_response(await wire.answered(request, batcher.answer))

    async def query_file(request: Request) -> Response:
        asked = uploads.arguments_of(request, _FileQuery)
        async with uploads.received(request, workers.served.holds_files) as upload:
            hits = workers.read_files(_file_hits, upload, asked)
            return wire.json_response(await wire.while_connected(request, hits))

    async def file(request: Request) -> Response:
        return await workers.query(files.response, request.query_params.get("id", ""))

    async def openapi(request: Request) -> Response:
        servers = [{"url": request.scope.get("root_path") or "/"}]
        return wire.json_response(wire.encode(description() | {"servers": servers}))

    return [
        Route("/query", query, methods=["POST"]),
        *(call.route(workers) for call in CALLS if call.path != "/query"),
        Route("/query/file", query_file, methods=["POST"]),
        Route("/file", file),
        Route("/openapi.json", openapi),
    ]


def _with_published_names(schemas: Any) -> Any:
    """Schemas without the suffix "Body" in their names, titles and references."""
    return json.loads(re.sub(r'(?<=[a-z])Body"', '"', json.dumps(schemas)))


@cache
def description() -> dict[str, Any]:
    """The OpenAPI description."""
    forms = [form for call in CALLS for form in (call.body, call.answer) if form] + [bodies.Error]
    listed, components = _with_published_names(
        msgspec.json.schema_components(forms, ref_template="#/components/schemas/{name}")
    )
    schemas = dict(zip(forms, listed, strict=True))

    def as_json(form: Any) -> dict[str, Any]:
        return {"application/json": {"schema": schemas[form]}}

    def operation(path: str, summary: str, answer: dict[str, Any], **more: Any) -> dict[str, Any]:
        responses = {
            "200": {"description": "The answer.", "content": answer},
            "4XX": {"description": "Nothing was changed.", "content": as_json(bodies.Error)},
        }
        name = path.strip("/").replace("/", "_")
        return {"operationId": name, "summary": summary, "responses": responses, **more}

    def text(name: str, about: str) -> dict[str, Any]:
        schema = {"type": "string", "minLength": 1}
        return {
            "name": name,
            "in": "query",
            "required": True,
            "description": about,
            "schema": schema,
        }

    paths: dict[str, Any] = {}
    for path, summary, _, _, body, answer in CALLS:
        more = {"requestBody": {"required": True, "content": as_json(body)}} if body else {}
        paths[path] = {"post" if body else "get": operation(path, summary, as_json(answer), **more)}
    paths["/health"]["get"]["security"] = []
    fields = msgspec.json.schema(_FileQuery)["$defs"][_FileQuery.__name__]["properties"]
    binary = {"schema": {"type": "string", "format": "binary"}}
    paths["/query/file"] = {
        "post": operation(
            "/query/file",
            "Find what is nearest to an uploaded file",
            as_json(bodies.Hits),
            parameters=[
                text("name", "The file's name, whose suffix gives its format."),
                *(
                    {"name": name, "in": "query", "content": {"application/json": {"schema": each}}}
                    for name, each in fields.items()
                ),
            ],
            requestBody={"required": True, "content": {"application/octet-stream": binary}},
        )
    }
    parameters = [text("id", "The id of a hit.")]
    paths["/file"] = {
        "get": operation("/file", "Get a file", {"*/*": binary}, parameters=parameters)
    }
    about = (
        f"Exact similarity search. A request may have {limits.BODY_BYTES:,} bytes of JSON or "
        f"{limits.UPLOAD_BYTES:,} of a file, and {limits.QUERIES:,} queries. An answer may have "
        f"{limits.HITS:,} hits and {limits.ANSWER_BYTES:,} bytes."
    )
    token = {"token": {"type": "http", "scheme": "bearer"}}
    return {
        "openapi": "3.1.0",
        "info": {"title": "gemini-search", "version": __version__, "description": about},
        "paths": paths,
        "components": {"schemas": components, "securitySchemes": token},
        "security": [{}, {"token": []}],
    }
