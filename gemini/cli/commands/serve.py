"""Answer queries over HTTP, and show a page to search by eye.

examples:
  gemini-search serve photos.gemini
  gemini-search serve chunks.gemini --port 9000 --writable --create cosine
  gemini-search serve photos.gemini notes.gemini
  GEMINI_SEARCH_TOKEN=... gemini-search serve chunks.gemini --host 0.0.0.0
"""

import argparse
import os
from pathlib import Path

from gemini.cli import options
from gemini.cli.output import print_line
from index_store.storage.database.place import Database, Place

TOKEN_VARIABLE = "GEMINI_SEARCH_TOKEN"
READ_TOKEN_VARIABLE = "GEMINI_SEARCH_READ_TOKEN"


def configure(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    text = "the collection's folder or its database's URL, or several"
    add("indexes", nargs="+", metavar="INDEX", type=options.place, help=text)
    add("--port", type=int, default=8000, metavar="N", help="default: 8000; 0 is any free one")
    add("--host", default="127.0.0.1", metavar="ADDRESS", help="all but loopback need a token")
    add("--writable", action="store_true", help="let clients add, change and remove objects")
    add("--create", metavar="METRIC", help="make an empty index if there is none")
    add("--token", help=f"what clients must send; default: ${TOKEN_VARIABLE}, which ps hides")
    add("--read-token", help=f"a token that cannot write; default: ${READ_TOKEN_VARIABLE}")
    add(
        "--cors",
        action="append",
        default=[],
        metavar="ORIGIN",
        help="another site whose pages may ask; may be repeated",
    )
    add(
        "--allow-host",
        action="append",
        default=[],
        metavar="NAME",
        help="a name by which clients reach the server, with a proxy's port; may be repeated",
    )
    add("--access-log", action="store_true", help="print a line for each request")


def _token(given: str | None, variable: str) -> str | None:
    return os.environ.get(variable) or None if given is None else given


def _by_name(places: list[Place]) -> dict[str, Place]:
    """Each collection under its name in a database, or its folder's less ".gemini"."""
    named: dict[str, Place] = {}
    for place in places:
        if isinstance(place, Database):
            name = place.name
        else:
            name = Path(os.path.abspath(place)).name.removesuffix(".gemini")  # noqa: PTH100
        if name in named:
            raise ValueError(f"two collections would have the name {name!r}; rename or link one")
        named[name] = place
    return named


def run(arguments: argparse.Namespace) -> None:
    from gemini.index import Index
    from gemini.server import create_app, guard, listener

    host = arguments.host
    places = arguments.indexes
    source = places[0] if len(places) == 1 else _by_name(places)
    token = _token(arguments.token, TOKEN_VARIABLE)
    read_token = _token(arguments.read_token, READ_TOKEN_VARIABLE)
    if not (token or read_token) and not guard.is_loopback(host):
        raise ValueError(
            f"other computers could reach {host!r}, so it needs a token: "
            f"set {TOKEN_VARIABLE} or pass --token"
        )
    with listener.listen(host, arguments.port) as socket:
        if arguments.create is not None:
            for place in places:
                Index.open_or_create(place, arguments.create).close()
        hosts = arguments.allow_host + ([host] if host and not guard.is_loopback(host) else [])
        app = create_app(
            source,
            writable=arguments.writable,
            token=token,
            allowed_hosts=hosts,
            read_token=read_token,
            cors_origins=arguments.cors,
        )
        shown = f"[{host}]" if ":" in host else host or "localhost"
        mode = "writable" if arguments.writable else "read-only"
        address = f"http://{shown}:{socket.getsockname()[1]}/"
        listener.run(
            app,
            socket,
            lambda: print_line(f"Serving {', '.join(map(str, places))} ({mode}) at {address}"),
            arguments.access_log,
        )
