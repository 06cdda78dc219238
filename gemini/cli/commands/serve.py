"""Answer queries over HTTP, and show a page to search by eye.

examples:
  gemini-search serve photos.gemini
  gemini-search serve chunks.gemini --port 9000 --writable --create cosine
  GEMINI_SEARCH_TOKEN=... gemini-search serve chunks.gemini --host 0.0.0.0
"""

import argparse
import os

from gemini.cli import options
from gemini.cli.output import print_line

TOKEN_VARIABLE = "GEMINI_SEARCH_TOKEN"


def configure(parser: argparse.ArgumentParser) -> None:
    options.add_index(parser)
    add = parser.add_argument
    add("--port", type=int, default=8000, metavar="N", help="default: 8000; 0 is any free one")
    add("--host", default="127.0.0.1", metavar="ADDRESS", help="all but loopback need a token")
    add("--writable", action="store_true", help="let clients add, change and remove objects")
    add("--create", metavar="METRIC", help="make an empty index if there is none")
    add("--token", help=f"what clients must send; default: ${TOKEN_VARIABLE}, which ps hides")
    add(
        "--allow-host",
        action="append",
        default=[],
        metavar="NAME",
        help="a name by which clients reach the server; may be repeated",
    )
    add("--access-log", action="store_true", help="print a line for each request")


def run(arguments: argparse.Namespace) -> None:
    from gemini.index import Index
    from gemini.server import create_app, guard, listener

    host = arguments.host
    token = os.environ.get(TOKEN_VARIABLE) or None
    token = token if arguments.token is None else arguments.token
    if not token and not guard.is_loopback(host):
        raise ValueError(
            f"other computers could reach {host!r}, so it needs a token: "
            f"set {TOKEN_VARIABLE} or pass --token"
        )
    with listener.listen(host, arguments.port) as socket:
        if arguments.create is not None:
            Index.open_or_create(arguments.index, arguments.create).close()
        hosts = arguments.allow_host + ([host] if host and not guard.is_loopback(host) else [])
        app = create_app(
            arguments.index, writable=arguments.writable, token=token, allowed_hosts=hosts
        )
        shown = f"[{host}]" if ":" in host else host or "localhost"
        mode = "writable" if arguments.writable else "read-only"
        address = f"http://{shown}:{socket.getsockname()[1]}/"
        listener.run(
            app,
            socket,
            lambda: print_line(f"Serving {arguments.index} ({mode}) at {address}"),
            arguments.access_log,
        )
